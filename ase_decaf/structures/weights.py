"""How much each of a label's values counts in a fit.

A weight multiplies a value's squared error, and 1 is ordinary. A structure states its weights as MACE's files
do: ``config_weight`` in ``info`` is for all its values, and ``config_forces_weight`` and its like are for one
property. An array ``forces_weight`` has a further factor for each atom. A weight of 0 leaves the value out.
"""

import numpy as np
from ase import Atoms

from ase_decaf.structures.results import PROPERTIES, Property, Values

_WHOLE, _BY_ATOM = "config_weight", "forces_weight"
_BY_PROPERTY = {name: f"config_{name}_weight" for name in PROPERTIES}


def stated_weight(atoms: Atoms, name: Property) -> np.ndarray:
    """The weight of a property: one number, or for forces one for each atom."""
    weight = np.ones(len(atoms) if name == "forces" else ())
    stated = {key: atoms.info[key] for key in (_WHOLE, _BY_PROPERTY[name]) if key in atoms.info}
    if name == "forces" and _BY_ATOM in atoms.arrays:
        stated[_BY_ATOM] = atoms.arrays[_BY_ATOM]
    for key, value in stated.items():
        try:
            factor = np.array(value, dtype=float).reshape(len(atoms) if key == _BY_ATOM else ())
        except (TypeError, ValueError):
            factor = np.array(np.nan)
        if not (np.isfinite(factor) & (factor >= 0)).all():
            raise ValueError(f"{key} must be a number that is not negative, not {value!r}")
        weight = weight * factor
    return np.asarray(weight)


def set_weights(atoms: Atoms, weights: Values) -> None:
    """Make a structure state these weights and no others."""
    for key in (_WHOLE, *_BY_PROPERTY.values()):
        atoms.info.pop(key, None)
    atoms.arrays.pop(_BY_ATOM, None)
    for name, weight in weights.items():
        if name == "forces":
            atoms.arrays[_BY_ATOM] = weight.copy()
        else:
            atoms.info[_BY_PROPERTY[name]] = float(weight)
