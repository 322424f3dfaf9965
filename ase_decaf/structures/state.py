"""The electronic state that a structure asks for: its total charge and its spin."""

import numpy as np
from ase import Atoms


def total_charge(atoms: Atoms) -> float:
    """``atoms.info["charge"]``, or else the sum of the initial charges, in e."""
    if "charge" in atoms.info:
        return float(atoms.info["charge"])
    charges = atoms.arrays.get("initial_charges")
    return 0.0 if charges is None else round(float(charges.sum()), 6)


def stated_charge(atoms: Atoms) -> float | None:
    """The total charge in e, or ``None`` if the structure says nothing of it."""
    return total_charge(atoms) if "charge" in atoms.info or total_charge(atoms) else None


def stated_spin(atoms: Atoms) -> float:
    """Unpaired electrons: from ``info["spin"]``, ``info["multiplicity"]`` or the initial magnetic moments."""
    if "spin" in atoms.info:
        return float(atoms.info["spin"])
    if "multiplicity" in atoms.info:
        return float(atoms.info["multiplicity"]) - 1
    return round(float(np.linalg.norm(atoms.get_initial_magnetic_moments().sum(axis=0))), 6)
