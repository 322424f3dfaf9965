"""Which of a structure's keys holds which label."""

import re
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.structures.results import BORN

_TAG = "(ref|dft|qm|true|target|total|tot|potential)"
_STEMS = {
    "energy": "energy",
    "forces": "forces?|frc",
    "stress": "stress(es)?|virials?",
    "dipole": "dipoles?|dipole_?moment|mu",
    BORN: "becs?|born_?(effective_?)?charges?",
}
_USUAL = {
    name: re.compile(f"({_TAG}[_-]?)*({stem})([_-]{_TAG})?", re.IGNORECASE) for name, stem in _STEMS.items()
}
_FREE_ENERGY = re.compile(f"({_TAG}[_-]?)*free[_-]?energy([_-]{_TAG})?", re.IGNORECASE)
_MOST_ENTROPY = 0.05  # eV for each atom
_ALIKE = {
    "energy": "energ|^e$|^e_?(tot|pot)",
    "forces": "force|grad|^f$",
    "stress": "stress|virial",
    "dipole": "dipole",
    BORN: "(?!)",  # They are seldom wanted, so a key that only resembles theirs is no cause to refuse a file.
}


def entries(atoms: Atoms) -> dict[str, Any]:
    """All that the structure carries. A key with different values in two places becomes ``place.key``."""
    places = {
        "calc": getattr(atoms.calc, "results", None) or {},
        "info": atoms.info,
        "arrays": {key: value for key, value in atoms.arrays.items() if key not in ("numbers", "positions")},
    }
    found: dict[str, Any] = {}
    for place, items in places.items():
        for key, value in items.items():
            others = [other[key] for other in places.values() if other is not items and key in other]
            clash = any(other is not None and not np.array_equal(other, value) for other in others)
            if value is not None:
                found[f"{place}.{key}" if clash else str(key)] = value
    return found


def usual_keys(name: str, found: dict[str, Any], n_atoms: int) -> list[str]:
    """The usual keys of the label ``name``. If it has none, nothing else may look like that label."""
    sizes = {"energy": (1,), "forces": (3 * n_atoms,), "stress": (6, 9), "dipole": (3,), BORN: ()}[name]
    usual = [key for key in found if _USUAL[name].fullmatch(key.split(".")[-1])]
    # ``mu`` may be a chemical potential, and ``dipoles`` one for each atom.
    usual = [key for key in usual if name != "dipole" or key == name or np.size(found[key]) == 3]
    usual = [key for key in usual if name != BORN or np.ndim(found[key])]  # not a mere note on them
    if name == "energy":
        usual = _free_energies(usual, found, n_atoms) or usual
    alike = [
        key
        for key, value in ({} if usual else found).items()
        if re.search(_ALIKE[name], key, re.IGNORECASE)
        and not re.search("weight|sigma$|mask", key, re.IGNORECASE)
        and not isinstance(value, str)
        and np.size(value) in sizes
    ]
    if alike:
        raise ambiguous(name, f"no usual key holds the {name}, but {' or '.join(alike)} may", found)
    return usual


def is_free_energy(key: str) -> bool:
    return _FREE_ENERGY.fullmatch(key.split(".")[-1]) is not None


def without_free(key: str) -> str:
    """``ref_energy`` for ``REF_free_energy``."""
    return re.sub("free[_-]?", "", key.lower())


def _free_energies(energies: list[str], found: dict[str, Any], n_atoms: int) -> list[str]:
    """With smearing, the forces are the derivatives of the free energy. Each energy gives way to its own."""
    free = [key for key in found if is_free_energy(key)]
    own = {without_free(key): key for key in free}
    if not (free and energies):
        return free
    if len(energies) > 1 or energies[0].lower() in own:
        return [own.get(key.lower(), key) for key in energies]
    # Under another prefix, it may come from another calculation. Entropy alone changes an energy little.
    try:
        gap = max(abs(float(np.squeeze(found[key] - found[energies[0]]))) for key in free)
    except (TypeError, ValueError):
        return energies
    return free if gap < _MOST_ENTROPY * n_atoms else energies + free


def ambiguous(name: str, problem: str, found: dict[str, Any]) -> ValueError:
    option = "born" if name == BORN else name
    return ValueError(f"{problem}: name one with --{option}-key, or none for no {name}; {seen(found)}")


def seen(found: dict[str, Any]) -> str:
    return f"keys seen: {', '.join(found) or 'none'}"
