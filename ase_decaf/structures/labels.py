"""A label: one structure with whatever a reference calculation gave for it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import get_args

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from ase_decaf.structures.checks import check_structure
from ase_decaf.structures.extent import Extent
from ase_decaf.structures.predictions import forget_prediction
from ase_decaf.structures.provenance import Energy, Origin
from ase_decaf.structures.results import BORN, Property, Values, as_results, shapes_for
from ase_decaf.structures.state import known_spin, total_charge
from ase_decaf.structures.weights import set_weights, stated_weight

BORN_KEYS = ("BEC", "bec")  # the arrays in which data sets keep Born charges
_SUM_SLACK = 0.3, 0.02  # in e, and as a share of all their sizes: what a coarse grid of k-points leaves


def bare_structure(atoms: Atoms) -> Atoms:
    """A copy with elements, positions, cell, periodicity and total charge, and nothing else."""
    info = {"charge": total_charge(atoms)}
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell.array, pbc=atoms.pbc, info=info)


@dataclass(frozen=True)
class Label:
    """``weights`` holds only those that are not 1: a number, or for forces one for each atom.

    ``baseline`` is what a baseline gave, which has been taken off the ``values``. A label that
    ``is_repeat`` only bore out another of nearly the same structure, and would teach nothing more.
    """

    atoms: Atoms
    values: Values
    weights: Values = field(default_factory=dict)
    origin: Origin = Origin()
    baseline: Values = field(default_factory=dict)
    is_repeat: bool = False

    @classmethod
    def from_atoms(cls, atoms: Atoms, energy: Energy | None = None) -> "Label":
        """Take the labels from the calculator's stored results, or else from ``info`` and ``arrays``.

        Nothing is computed, and forces are raw: constraints are not applied. An open structure's stress
        means nothing, and is left out. So is a value of weight 0, and the dipole of a charged periodic
        structure or along a direction in which its matter extends.
        The energy is ``free_energy`` where there is one, as the forces are its gradient, unless ``energy``
        names the other.
        """
        if not isinstance(atoms, Atoms):
            raise ValueError(f"expected labelled Atoms, got {type(atoms).__name__}")
        check_structure(atoms)
        stored = _stored_results(atoms)
        found = {**atoms.info, **atoms.arrays, **stored}
        # Both energies come from one place, since ``info`` may hold those of an earlier calculation.
        source = stored if stored.keys() & {"energy", "free_energy"} else found
        both = {name: source[name] for name in ("energy", "free_energy") if source.get(name) is not None}
        found["energy"] = both.get(energy or "free_energy", next(iter(both.values()), None))
        found.setdefault(BORN, next((found[key] for key in BORN_KEYS if key in atoms.arrays), None))
        shapes, across = shapes_for(len(atoms)), None
        if atoms.pbc.any() and found.get("dipole") is not None:
            extent = Extent.of(atoms)
            across = extent.across
            if extent.is_bulk or total_charge(atoms):
                del shapes["dipole"]
        if not (atoms.pbc.any() and atoms.cell.rank == 3):
            del shapes["stress"]
        weights = {name: stated_weight(atoms, name) for name in shapes if found.get(name) is not None}
        values = {name: _checked(name, found[name], shapes[name]) for name in weights if weights[name].any()}
        if "dipole" in values and across is not None:
            values["dipole"] = across @ values["dipole"]
        if BORN in values:
            _check_sum(values[BORN], total_charge(atoms))
        if not values:
            why = (
                "all its values have weight 0"
                if weights
                else "no energy, forces, stress or dipole, and no Born charges"
            )
            raise ValueError(f"the structure carries no label: {why}")
        unusual = {name: weights[name] for name in values if (weights[name] != 1).any()}
        return cls(
            bare_structure(atoms), values, unusual, _origin(atoms, both if "energy" in values else {}, energy)
        )

    def row_weights(self, name: Property) -> np.ndarray:
        """The weight of each number of a property, in the order of ``values[name].ravel()``."""
        weight = self.weights.get(name, np.ones(1))
        return np.repeat(weight, self.values[name].size // weight.size)

    def count(self, name: Property) -> int:
        """How many numbers of a property the label gives to a fit."""
        if name in self.weights:
            return int(np.count_nonzero(self.row_weights(name)))
        return self.values[name].size if name in self.values else 0

    def whole(self) -> "Label":
        """The reference's own values: the label with the ``baseline`` put back."""
        added = {name: self.values[name] + value for name, value in self.baseline.items()}
        return replace(self, values=self.values | added, baseline={})

    def is_of(self, labelled: Atoms) -> bool:
        """Whether it was read from this structure, and not from another with its positions."""
        if structure_key(labelled) != structure_key(self.atoms):
            return False
        own = self.whole().values
        candidates = (Label.from_atoms(labelled, energy).values for energy in get_args(Energy))
        return any(
            all(np.allclose(own[name], x[name], 0, 1e-7) for name in own.keys() & x.keys())
            for x in candidates
        )

    def to_atoms(self) -> Atoms:
        """The structure with the values, and the ``baseline`` put back, on a ``SinglePointCalculator``."""
        atoms = self.atoms.copy()
        forget_prediction(atoms)
        if self.weights:
            set_weights(atoms, self.weights)
        results = as_results(self.whole().values)
        self.origin.stamp(atoms, results.get("energy"))
        atoms.calc = SinglePointCalculator(atoms, **results)
        return atoms


def count_rows(properties: Iterable[Property], labels: Iterable[Label]) -> int:
    """How many numbers of these properties the labels hold."""
    return sum(label.count(name) for label in labels for name in properties)


def structure_key(atoms: Atoms) -> bytes:
    """Equal for structures whose elements, positions, cell and periodicity are equal to the last bit."""
    arrays = (atoms.numbers.astype(np.int64), atoms.positions + 0.0, atoms.cell.array + 0.0, atoms.pbc)
    return blake2b(b"".join(array.tobytes() for array in arrays), digest_size=16).digest()


def _origin(atoms: Atoms, both: dict[str, object], taken: Energy | None) -> Origin:
    energies = [_checked("energy", value, ()).item() for value in both.values()]
    origin = Origin.stamped_on(atoms, energies)
    if len(set(energies)) > 1:
        origin = replace(origin, energy=taken or "free_energy")
    return origin if origin.spin is not None else replace(origin, spin=known_spin(atoms))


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
    if name == BORN and array.shape == (shape[0], 9):  # as extended XYZ holds them
        array = array.reshape(shape)
    if name == "energy" and array.size == 1:
        array = array.reshape(())
    if array.shape != shape:
        raise ValueError(f"the {name} label has shape {array.shape}, not {shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"the {name} label is NaN or infinite")
    return array


def _check_sum(charges: np.ndarray, total: float) -> None:
    """Moving all the atoms together moves the dipole by the total charge."""
    miss, sizes = np.abs(charges.sum(axis=0) - total * np.eye(3)).max(), np.abs(charges).max(axis=(1, 2))
    if miss > _SUM_SLACK[0] + _SUM_SLACK[1] * sizes.sum():
        raise ValueError(
            f"the sum of its {BORN} is {miss:.2g} e from the total charge of {total:g}: state the charge, or "
            "converge the Born charges with more k-points"
        )
