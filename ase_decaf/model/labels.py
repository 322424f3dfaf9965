"""A label: one structure with whatever a reference calculation gave for it."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from ase_decaf.fingerprint.neighbours import check_structure

PROPERTIES = ("energy", "forces", "stress", "dipole")


def total_charge(atoms: Atoms) -> float:
    """``atoms.info["charge"]``, or else the sum of the initial charges, in e."""
    if "charge" in atoms.info:
        return float(atoms.info["charge"])
    charges = atoms.arrays.get("initial_charges")
    return 0.0 if charges is None else round(float(charges.sum()), 6)


def bare_structure(atoms: Atoms) -> Atoms:
    """A copy with elements, positions, cell, periodicity and total charge, and nothing else."""
    info = {"charge": total_charge(atoms)}
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell.array, pbc=atoms.pbc, info=info)


@dataclass(frozen=True)
class Label:
    """``values`` holds any of energy () eV, forces (n, 3) eV/Å, stress (6,) eV/Å³ and dipole (3,) e·Å."""

    atoms: Atoms
    values: dict[str, np.ndarray]

    @classmethod
    def from_atoms(cls, atoms: Atoms) -> "Label":
        """Take the labels from the calculator's stored results, or else from ``info`` and ``arrays``.

        Nothing is computed, and forces are raw: constraints are not applied. A periodic structure's
        dipole and an open structure's stress mean nothing, and are left out.
        """
        if not isinstance(atoms, Atoms):
            raise ValueError(f"expected labelled Atoms, got {type(atoms).__name__}")
        check_structure(atoms)
        found = {**atoms.info, **atoms.arrays, **_stored_results(atoms)}
        shapes = {"energy": (), "forces": (len(atoms), 3), "stress": (6,), "dipole": (3,)}
        if atoms.pbc.any():
            del shapes["dipole"]
        if not (atoms.pbc.any() and atoms.cell.rank == 3):
            del shapes["stress"]
        values = {
            name: _checked(name, found[name], shape)
            for name, shape in shapes.items()
            if found.get(name) is not None
        }
        if not values:
            raise ValueError("the structure carries no label: no energy, forces, stress or dipole")
        return cls(bare_structure(atoms), values)

    def to_atoms(self) -> Atoms:
        """The structure with the values on a ``SinglePointCalculator``."""
        atoms = self.atoms.copy()
        results = {name: float(value) if name == "energy" else value for name, value in self.values.items()}
        atoms.calc = SinglePointCalculator(atoms, **results)
        return atoms


def _stored_results(atoms: Atoms) -> dict[str, np.ndarray]:
    results = getattr(atoms.calc, "results", None) or {}
    computed = getattr(atoms.calc, "atoms", None)
    if results and computed is not None:
        same = (
            np.array_equal(computed.numbers, atoms.numbers)
            and np.allclose(computed.positions, atoms.positions, rtol=0, atol=1e-7)
            and np.allclose(computed.cell.array, atoms.cell.array, rtol=0, atol=1e-7)
        )
        if not same:
            raise ValueError(
                "the results on its calculator belong to another geometry: "
                "give each frame its own SinglePointCalculator"
            )
    return results


def _checked(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"the {name} label is not a number: {value!r}") from None
    if name == "stress" and array.size == 9:
        array = full_3x3_to_voigt_6_stress(array.reshape(3, 3))
    if name == "energy" and array.size == 1:
        array = array.reshape(())
    if array.shape != shape:
        raise ValueError(f"the {name} label has shape {array.shape}, not {shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"the {name} label is NaN or infinite")
    return array
