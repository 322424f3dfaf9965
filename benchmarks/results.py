"""results.json: what each benchmark last measured, on which hardware, and with which code."""

import ast
import fcntl
import hashlib
import json
import os
import platform
import re
from functools import cache
from pathlib import Path

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "results.json"
_NO_FIGURE = {"cli", "files", "parallel"}  # These folders only read input, and hand out jobs.
_JOBS = {"crystals", "dynamics", "fitting", "lammps", "reactions", "relaxation", "vibrations"}


def read(path=RESULTS):
    """The entries by name. Each has its ``values``, its ``hardware`` and the digest of its ``code``."""
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def record(name, values, code, path=RESULTS):
    """Replace one entry. The folder is locked meanwhile, so that runs side by side keep each other's."""
    entry = {"values": _rounded(values), "hardware": hardware(), "code": code}
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        entries = sorted((read(path) | {name: entry}).items())
        lines = [f'"{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in entries]
        draft = path.with_suffix(".draft")
        draft.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
        draft.replace(path)
    finally:
        os.close(folder)


def digest(files, package, jobs=()):
    """Identifies these files of benchmarks/, and with ``package`` its core and these of its jobs."""
    paths = [HERE / name for name in files]
    if package:
        root, others = HERE.parent / "ase_decaf", _NO_FIGURE | _JOBS.difference(jobs)
        paths += sorted(x for x in root.rglob("*.py") if not others & set(x.relative_to(root).parts))
    return hashlib.sha256("\0".join(map(_code_of, paths)).encode()).hexdigest()[:12]


def hardware():
    """The processor's name, and the number of cores."""
    details = Path("/proc/cpuinfo")
    named = details.exists() and re.search(r"model name\s*: (.+)", details.read_text())
    return f"{named[1] if named else platform.machine()}, {os.cpu_count()} cores"


@cache
def _code_of(path):
    """A file's text. Python loses its comments, docstrings and layout, which cannot change a result."""
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".py":
        return text
    tree = ast.parse(text)
    for node in ast.walk(tree):
        if isinstance(getattr(node, "body", None), list):
            node.body = [line for line in node.body if not _is_docstring(line)]
    return ast.unparse(tree)


def _is_docstring(statement):
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _rounded(value):
    """Plain Python values, with five significant digits."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _rounded(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(part) for part in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value
