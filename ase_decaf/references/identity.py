"""What tells one reference from another: its class, level of theory, charge and spin."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.mixing import LinearCombinationCalculator

from ase_decaf.structures.provenance import Identity
from ase_decaf.structures.state import stated_charge

# Settings of how and where a code runs. They differ between jobs, and leave the labels as they are.
_INCIDENTAL = {
    *("verbosity", "verbose", "txt", "log", "logfile", "log_file", "print_level", "keep_alive", "cache_api"),
    *("directory", "label", "prefix", "command", "profile", "restart", "chk", "outdir", "scratch", "tmp_dir"),
    *("nproc", "nprocs", "nprocshared", "num_threads", "ncore", "npar", "kpar", "nsim", "parallel", "device"),
    *("mem", "memory", "max_memory", "timeout", "port", "unixsocket"),
    *("max_iterations", "maxiter", "max_cycle", "max_scf", "nelm", "electron_maxstep"),
    *("mixer", "mixer_damping", "mixer_memory", "mixing_beta", "istart", "lwave", "lcharg"),
}


def identify(reference: Any) -> Identity:
    """``class`` and ``settings`` of a calculator, with ``charge`` and ``spin`` if it fixes them. JSON-able.

    Most settings left at their defaults are omitted, and ``spin`` is the number of unpaired electrons.
    """
    name = type(reference).__name__
    if isinstance(reference, LinearCombinationCalculator):
        parts = [identify(part) for part in reference.mixer.calcs]
        mixture: Identity = {"class": name, "settings": {"parts": parts}}
        mixture["settings"]["weights"] = _plain(list(reference.mixer.weights))
        for part in reversed(parts):
            for fixed in ("charge", "spin"):
                if fixed in part:
                    mixture[fixed] = part[fixed]
        return mixture

    defaults = _plain(getattr(reference, "default_parameters", None)) or {}
    given = _plain(getattr(reference, "parameters", None))
    given = (given if isinstance(given, dict) else {}) | _pyscf_settings(reference)
    identity: Identity = {"class": name, "settings": {}}
    if isinstance(given.get("charge"), Real):
        identity["charge"] = given.pop("charge")
    for key, offset in (("spin", 0), ("uhf", 0), ("multiplicity", 1), ("mult", 1)):
        if isinstance(given.get(key), Real) and not isinstance(given[key], bool):
            identity["spin"] = given.pop(key) - offset
    defaults.pop("method", None)  # Worth showing even when it is the default.
    identity["settings"] = {key: value for key, value in given.items() if value != defaults.get(key)}
    return identity


def describe(identity: Mapping[str, Any]) -> str:
    """One line for a person, such as ``TBLite(method='GFN1-xTB', charge=1)``."""
    shown = identity.get("settings", {}) | {
        key: identity[key] for key in ("charge", "spin") if identity.get(key)
    }
    if "parts" in shown:
        return f"{identity['class']}({', '.join(map(describe, shown['parts']))}, weights={shown['weights']})"
    return f"{identity['class']}({', '.join(f'{key}={value!r}' for key, value in shown.items())})"


def check_charge(reference: Any, atoms: Atoms) -> None:
    """Raise a ``ValueError`` if the reference would use another charge than the structure states."""
    stated = stated_charge(atoms)
    if stated is None:
        return
    used = identify(reference).get("charge")
    if used is None and any(kind.__name__ == "TBLite" for kind in type(reference).__mro__):
        used = round(float(atoms.get_initial_charges().sum()), 6)  # It does not read ``info``.
    if used is not None and abs(used - stated) > 1e-3:
        raise ValueError(
            f"the structure has charge {stated:g}, but the reference {type(reference).__name__} "
            f"would compute it with charge {used:g}: give both the same charge"
        )


def _pyscf_settings(reference: Any) -> dict[str, Any]:
    """PySCF's own adapter keeps the level of theory on its method object, not in ``parameters``."""
    method, mol = getattr(reference, "method", None), getattr(reference, "mol", None)
    if not type(method).__module__.startswith("pyscf") or mol is None:
        return {}
    field = getattr(method, "_scf", method)
    settings = {key: getattr(mol, key, None) for key in ("basis", "ecp", "pseudo", "charge", "spin")}
    settings |= {key: getattr(field, key, None) for key in ("xc", "nlc", "disp", "kpts")}
    settings |= {"method": type(method).__name__}
    plain = {key: value for key, value in _plain(settings).items() if value or key in ("charge", "spin")}
    return {key: value.lower() if isinstance(value, str) else value for key, value in plain.items()}


def _plain(value: Any) -> Any:
    """As JSON would give it back. An object with no plain form stands as the name of its class."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if str(key).lower() not in _INCIDENTAL}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return type(value).__name__
