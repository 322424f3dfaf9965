"""results.json: what each benchmark last measured, and when, on which hardware and with which code."""

import fcntl
import json
import os
import platform
import re
import subprocess
from datetime import date
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "results.json"
LIBRARIES = ("ase", "gpytorch", "numba", "numpy", "scipy", "torch")
EDITED = ", edited"


def read(path=RESULTS):
    """The entries by name. Each has its ``values``, and the keys of ``circumstances``."""
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def record(name, values, origin, path=RESULTS):
    """Replace one entry. The folder is locked meanwhile, so that runs side by side keep each other's."""
    entry = {"values": _rounded(values), **origin}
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


def circumstances():
    """What is recorded beside a figure that is measured now."""
    return {
        "hardware": hardware(),
        "commit": commit("../ase_decaf", "*.py", "structures"),
        "date": date.today().isoformat(),
        "versions": {name: version(name).split("+")[0] for name in LIBRARIES},
    }


def commit(*paths):
    """The last commit that changed these paths. It ends in ``EDITED`` if they have changed since."""

    def git(*words):
        return subprocess.run(["git", *words, "--", *paths], cwd=HERE, capture_output=True, text=True).stdout

    last = git("log", "-1", "--format=%h").strip()
    return last if last and not git("status", "--porcelain") else (last or "unknown") + EDITED


def hardware():
    """The processor and its cores. A virtual machine may give old and new processors one name."""
    path = Path("/proc/cpuinfo")
    details = dict(re.findall(r"(model name|cpu family)\s*: (.+)", path.read_text() if path.exists() else ""))
    family = f" of family {details['cpu family']}" if "cpu family" in details else ""
    return f"{details.get('model name', platform.machine())}{family}, {os.cpu_count()} cores"


def _rounded(value):
    """Plain Python values, with five significant digits."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _rounded(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_rounded(part) for part in value]
    return float(f"{value:.5g}") if isinstance(value, float) else value
