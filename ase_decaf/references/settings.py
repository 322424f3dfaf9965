"""A calculator's settings as plain values, wherever and in whatever form its adapter keeps them."""

import inspect
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from ase_decaf.references.adapters import adapter_for, code_of
from ase_decaf.references.adapters.inputs import Settings, checksum

# Settings of how and where any code runs. They differ between jobs, and leave the labels as they are.
INCIDENTAL = {
    *("verbosity", "verbose", "txt", "log", "logfile", "log_file", "print_level", "keep_alive", "cache_api"),
    *("directory", "label", "prefix", "command", "profile", "restart", "chk", "outdir", "scratch", "tmp_dir"),
    *("nproc", "nprocs", "nprocshared", "num_threads", "ncore", "npar", "kpar", "nsim", "parallel", "device"),
    *("mem", "memory", "max_memory", "timeout", "port", "unixsocket"),
    *("max_iterations", "maxiter", "max_cycle", "max_scf", "nelm", "electron_maxstep"),
    *("mixer", "mixer_damping", "mixer_memory", "mixing_beta", "istart", "lwave", "lcharg"),
}

_LONGEST_ARRAY = 200  # A longer one stands as its checksum.
_DEEPEST = 8  # Objects can hold each other in a circle.


def settings_of(calculator: Any) -> Settings:
    """All its settings, incidental ones and defaults too, with one form for each way of writing them."""
    adapter = adapter_for(code_of(calculator))
    parameters = adapter.parameters(calculator)
    if not isinstance(parameters, Mapping):
        parameters = parameters.todict() if hasattr(parameters, "todict") else {}
    more = {key: value for key in adapter.attributes if (value := getattr(calculator, key, None)) is not None}
    return adapter.in_one_form(plain(dict(parameters) | more | pyscf_settings(calculator)))


def input_of(calculator: Any) -> Settings:
    """The same as its code will read them, with whatever reaches the code in other ways."""
    settings = settings_of(calculator)
    read = adapter_for(code_of(calculator)).as_read(calculator, settings)
    return settings if read is settings else plain(read)


def theory_only(code: str, settings: Any) -> Any:
    """Without what is incidental for this code."""
    adapter = adapter_for(code)
    if isinstance(settings, str) and adapter.incidental_text:
        return " ".join(re.sub(adapter.incidental_text, "", settings, flags=re.I | re.S).split())
    if not isinstance(settings, dict):
        return settings
    kept = {}
    for key, value in settings.items():
        if key.lower() in INCIDENTAL or re.fullmatch(adapter.incidental, key, re.IGNORECASE):
            continue
        rest = theory_only(code, value)
        if rest not in ({}, "") or (code == "NWChem" and rest == ""):  # NWChem's switches have no value.
            kept[key] = " ".join(sorted(rest.lower().split())) if key == "orcasimpleinput" else rest
    return kept


def constructor_settings(thing: Any, depth: int = 0) -> dict[str, Any]:
    """The attributes that have the names of its constructor's parameters, and so were given, not computed."""
    try:
        names = inspect.signature(type(thing)).parameters
    except (TypeError, ValueError):
        return {}
    held = getattr(thing, "__dict__", {})
    return {name: plain(held[name], depth + 1) for name in names if name in held}


def pyscf_settings(calculator: Any) -> dict[str, Any]:
    """PySCF's own adapter keeps the level of theory on its method object, not in ``parameters``."""
    method, mol = getattr(calculator, "method", None), getattr(calculator, "mol", None)
    if not type(method).__module__.startswith("pyscf") or mol is None:
        return {}
    field = getattr(method, "_scf", method)
    settings = {key: getattr(mol, key, None) for key in ("basis", "ecp", "pseudo", "charge", "spin")}
    settings |= {key: getattr(field, key, None) for key in ("xc", "nlc", "disp", "kpts")}
    settings |= {"method": type(method).__name__}
    kept = {key: value for key, value in settings.items() if plain(value) or key in ("charge", "spin")}
    return {key: value.lower() if isinstance(value, str) else value for key, value in kept.items()}


def plain(value: Any, depth: int = 0) -> Any:
    """As JSON would give it back. An object stands as the name of its class, with what it was made from."""
    if isinstance(value, np.ndarray) and value.size > _LONGEST_ARRAY and value.dtype.kind in "biuf":
        return checksum(value.astype(float).round(9).tobytes())
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if depth > _DEEPEST or hasattr(value, "get_forces"):  # An inner calculator is a part, not a setting.
        return type(value).__name__
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = [plain(item, depth + 1) for item in value]
        return items if isinstance(value, list | tuple) else sorted(items, key=str)
    if inspect.isroutine(value) or isinstance(value, type):
        return value.__name__
    with suppress(AttributeError, TypeError):
        return plain(value.todict(), depth + 1)
    made_from = constructor_settings(value, depth)
    return {type(value).__name__: made_from} if made_from else type(value).__name__


@lru_cache(maxsize=64)
def source_of(kind: Any) -> str:
    """The text of a class, or nothing if that cannot be had."""
    try:
        return inspect.getsource(kind)
    except (OSError, TypeError):
        return ""
