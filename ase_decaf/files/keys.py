"""Which of a frame's keys holds which label."""

import re
from typing import Any

import numpy as np
from ase import Atoms

_TAG = "(ref|dft|qm|true|target|total|tot|potential)"
_STEMS = {
    "energy": "energy",
    "forces": "forces?|frc",
    "stress": "stress(es)?|virials?",
    "dipole": "dipoles?|dipole_?moment|mu",
}
_USUAL = {
    name: re.compile(f"({_TAG}[_-]?)*({stem})([_-]{_TAG})?", re.IGNORECASE) for name, stem in _STEMS.items()
}
_ALIKE = {
    "energy": "energ|^e$|^e_?(tot|pot)",
    "forces": "force|grad|^f$",
    "stress": "stress|virial",
    "dipole": "dipole",
}


def entries(atoms: Atoms) -> dict[str, Any]:
    """All that the frame carries. A key with different values in two places becomes ``place.key``."""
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


def usual_key(name: str, found: dict[str, Any], n_atoms: int) -> str | None:
    """The one usual key of the label ``name``, or ``None`` if nothing in the frame looks like that label."""
    sizes = {"energy": (1,), "forces": (3 * n_atoms,), "stress": (6, 9), "dipole": (3,)}[name]
    usual = [key for key in found if _USUAL[name].fullmatch(key.split(".")[-1])]
    # ``mu`` may be a chemical potential, and ``dipoles`` one for each atom.
    usual = [key for key in usual if name != "dipole" or key == name or np.size(found[key]) == 3]
    if len(usual) == 1:
        return usual[0]
    if usual:
        problem = f"more than one key could hold the {name} ({', '.join(usual)})"
    else:
        alike = [
            key
            for key, value in found.items()
            if re.search(_ALIKE[name], key, re.IGNORECASE)
            and not isinstance(value, str)
            and np.size(value) in sizes
        ]
        if not alike:
            return None
        problem = f"no usual key holds the {name}, but {' or '.join(alike)} may"
    raise ValueError(f"{problem}: name one with --{name}-key, or none for no {name}; {seen(found)}")


def seen(found: dict[str, Any]) -> str:
    return f"keys seen: {', '.join(found) or 'none'}"
