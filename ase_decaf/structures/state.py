"""The state that a structure is in: its total charge, its spin, and whether it moves."""

import numpy as np
from ase import Atoms


def is_moving(atoms: Atoms) -> bool:
    """Whether any atom has a velocity, as in dynamics."""
    return bool(atoms.has("momenta") and atoms.arrays["momenta"].any())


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
    moments = atoms.arrays.get("initial_magmoms")
    return 0.0 if moments is None else round(float(np.linalg.norm(moments.sum(axis=0))), 6)


def demands_spin(atoms: Atoms) -> bool:
    """Whether ``info`` states the spin. Magnetic moments alone may be no more than a starting guess."""
    return "spin" in atoms.info or "multiplicity" in atoms.info


def state_key(atoms: Atoms) -> tuple[object, ...]:
    """Equal for structures with the same elements, which say the same of their charge, spin and moments."""
    arrays = (atoms.arrays.get(name) for name in ("numbers", "initial_charges", "initial_magmoms"))
    stated = (str(atoms.info.get(name)) for name in ("charge", "spin", "multiplicity"))
    return (*(None if array is None else array.tobytes() for array in arrays), *stated)


def known_spin(atoms: Atoms) -> float | None:
    """The spin that a labelled structure shows by itself. A crystal's moments do not show it."""
    try:
        if demands_spin(atoms) or (atoms.has("initial_magmoms") and not atoms.pbc.any()):
            return stated_spin(atoms) - bool(parity_problem(atoms))
    except (TypeError, ValueError):  # Some files have a word there, such as "polarised".
        pass
    return None


def parity_problem(atoms: Atoms, charge: float | None = None) -> str | None:
    """Why ``info["spin"]`` cannot be this molecule's number of unpaired electrons, if it cannot."""
    if "spin" not in atoms.info or atoms.pbc.any():
        return None
    spin = stated_spin(atoms)
    electrons = atoms.numbers.sum() - (total_charge(atoms) if charge is None else charge)
    if spin < 1 or (electrons - spin) % 2 != 1:
        return None
    return (
        f"{atoms.get_chemical_formula()} has {electrons:g} electrons, which cannot have {spin:g} unpaired. "
        "Here spin is the number of unpaired electrons, while files in the style of OMol give the "
        f"multiplicity under that name: if this is one, the spin is {spin - 1:g}"
    )


def spread_moments(atoms: Atoms, spin: float) -> None:
    """Make the initial magnetic moments sum to ``spin`` to the last bit, since some adapters cut the sum off.

    Moments that have about that sum keep their pattern. Others are replaced by an even share for each atom.
    """
    moments = atoms.get_initial_magnetic_moments()
    if abs(stated_spin(Atoms(atoms.numbers, magmoms=moments)) - spin) > 1e-3:
        moments = np.full(len(atoms), spin / len(atoms))
    elif moments.ndim > 1 or abs(moments.sum()) == spin:
        return
    moments = np.round(moments * 2**20) / 2**20  # Such numbers add without rounding, in any order.
    moments[np.abs(moments).argmax()] += np.copysign(spin, moments.sum()) - moments.sum()
    atoms.set_initial_magnetic_moments(None)
    atoms.set_initial_magnetic_moments(moments)
