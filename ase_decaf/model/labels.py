"""A label: one structure with whatever a reference calculation gave for it."""

from dataclasses import dataclass
from hashlib import blake2b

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


def structure_key(atoms: Atoms) -> bytes:
    """Equal for structures whose elements, positions, cell and periodicity are equal to the last bit."""
    arrays = (atoms.numbers.astype(np.int64), atoms.positions + 0.0, atoms.cell.array + 0.0, atoms.pbc)
    return blake2b(b"".join(array.tobytes() for array in arrays), digest_size=16).digest()


class LabelSet:
    """Labels in order of arrival, with what must be known of them at every step."""

    def __init__(self) -> None:
        self.all: list[Label] = []
        self.distinct: list[Label] = []  # without those that repeat an earlier one
        self.numbers: set[int] = set()
        self.force_numbers: set[int] = set()  # the elements of the labels with forces
        self.properties: set[str] = set()
        self._by_structure: dict[bytes, list[Label]] = {}
        self._charges: dict[bytes, float] = {}

    def append(self, label: Label) -> None:
        """Add a label, unless ``check`` refuses it."""
        self.check(label.atoms)
        if self.is_new(label):
            self.distinct.append(label)
            self._by_structure.setdefault(structure_key(label.atoms), []).append(label)
        self.all.append(label)
        self.numbers.update(label.atoms.numbers.tolist())
        if "forces" in label.values:
            self.force_numbers.update(label.atoms.numbers.tolist())
        self.properties.update(label.values)
        self._charges[_formula(label.atoms)] = total_charge(label.atoms)

    def check(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` if the same atoms have been labelled with another total charge."""
        charge = total_charge(atoms)
        known = self._charges.get(_formula(atoms), charge)
        if abs(known - charge) > 1e-3:
            raise ValueError(
                f"{atoms.get_chemical_formula()} has been learned with charge {known:g}, not {charge:g}; "
                "one model cannot tell the two apart, so use one for each charge"
            )

    def with_known_charge(self, atoms: Atoms) -> Atoms:
        """The structure with the charge of the labels of its formula, for one that states no charge."""
        if charge := self._charges.get(_formula(atoms)):
            atoms = bare_structure(atoms)
            atoms.info["charge"] = charge
        return atoms

    def of(self, key: bytes) -> list[Label]:
        """The labels of the structure with this ``structure_key``."""
        return self._by_structure.get(key, [])

    def is_new(self, label: Label) -> bool:
        """Whether no earlier label has the same structure and the same values."""
        return not any(
            old.values.keys() == label.values.keys()
            and all(np.array_equal(value, label.values[name]) for name, value in old.values.items())
            for old in self.of(structure_key(label.atoms))
        )


def _formula(atoms: Atoms) -> bytes:
    return np.bincount(atoms.numbers).tobytes()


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
