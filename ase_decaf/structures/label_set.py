"""The labels of one model, and the rules that they must keep among themselves."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.structures.label_arrays import labels_from_arrays, labels_to_arrays
from ase_decaf.structures.labels import Label, bare_structure, structure_key
from ase_decaf.structures.magnetism import Orders
from ase_decaf.structures.provenance import OVERRULE, Energy, Identity, Origin, describe, other_theory
from ase_decaf.structures.results import Property
from ase_decaf.structures.state import (
    demands_spin,
    known_spin,
    parity_problem,
    stated_charge,
    stated_spin,
    total_charge,
)

_SAME_SPIN = 0.25  # Moments that come from a calculation sum only roughly to the spin.


class LabelSet:
    """Labels in order of arrival, of one level of theory, and with one charge and spin for each formula."""

    def __init__(self) -> None:
        self.all: list[Label] = []
        self.distinct: list[Label] = []  # without those that repeat an earlier one
        self.numbers: set[int] = set()
        self.force_numbers: set[int] = set()  # the elements of the labels with forces
        self.properties: set[Property] = set()
        self.reference: Identity | None = None  # what made them, if any label has said
        self.energy: Energy | None = None  # which energy they hold, if that has mattered
        self.spins: dict[str, float] = {}  # by formula, where a label has said
        self.orders = Orders()  # Whoever has a label's moments notes them here.
        self._by_structure: dict[bytes, list[Label]] = {}
        self._charges: dict[bytes, float] = {}

    def append(self, label: Label) -> None:
        """Add a label, unless ``check`` refuses it."""
        self.check(label.atoms, label.origin)
        if self.is_new(label):
            self.distinct.append(label)
            self._by_structure.setdefault(structure_key(label.atoms), []).append(label)
        self.all.append(label)
        self.numbers.update(label.atoms.numbers.tolist())
        if "forces" in label.values:
            self.force_numbers.update(label.atoms.numbers.tolist())
        self.properties.update(label.values)
        self._charges[_formula(label.atoms)] = total_charge(label.atoms)
        origin = label.origin
        if origin.reference and (self.reference is None or self.reference.get("partial")):
            self.reference = origin.reference
        self.energy = self.energy or origin.energy
        if origin.spin is not None:
            self.spins.setdefault(label.atoms.get_chemical_formula(), origin.spin)

    def extended(self, labels: Iterable[Label]) -> "LabelSet":
        """A new set with these labels too."""
        more = LabelSet()
        more.orders = Orders(self.orders.state())
        for label in [*self._with_origins(), *labels]:
            more.append(label)
        return more

    def frames(self, whole: bool = True) -> list[Atoms]:
        """The labelled structures, which say where they came from. If ``whole``, any baseline is put back."""
        return [(x if whole else replace(x, baseline={})).to_atoms() for x in self._with_origins()]

    def check(self, atoms: Atoms, origin: Origin) -> None:
        """Raise a ``ValueError`` if a label of this structure and origin would not go with the others."""
        self.check_reference(origin.reference)
        if self.energy and origin.energy and self.energy != origin.energy:
            raise ValueError(
                f"the labels so far hold the reference's {self.energy}, and this one its {origin.energy}; "
                "with smearing the two differ, and one model cannot learn both"
            )
        charge = total_charge(atoms)
        known = self._charges.get(_formula(atoms), charge)
        if abs(known - charge) > 1e-3:
            raise _other_state(atoms, "charge", known, charge)
        if origin.spin is not None and self.spins:
            known = self.spins.get(atoms.get_chemical_formula(), origin.spin)
            if abs(known - origin.spin) > _SAME_SPIN:
                raise _other_state(atoms, "spin", known, origin.spin)

    def check_reference(self, reference: Identity | None) -> None:
        """Raise a ``ValueError`` if the labels are known to have another level of theory."""
        if self.reference and reference and (other := other_theory(self.reference, reference)):
            raise ValueError(
                f"the model's labels were made with the reference {other}; "
                f"one model cannot learn two levels of theory, so start a new one. {OVERRULE}"
            )

    def check_asked(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` if a structure to be predicted states another charge, spin or order."""
        has_moments = atoms.has("initial_magmoms")
        spin = known_spin(atoms)
        if not demands_spin(atoms) and "spin" in (self.reference or {}):
            spin = None  # Moments are a guess, which the reference overruled in the labels too.
        elif spin is None and has_moments and self.spins.get(atoms.get_chemical_formula()) == 0:
            spin = stated_spin(Atoms(atoms.numbers, magmoms=atoms.get_initial_magnetic_moments()))
        states_charge = "charge" in atoms.info or atoms.has("initial_charges")
        self.check(atoms if states_charge else self.with_known_charge(atoms), Origin(spin=spin))
        if has_moments:
            self.orders.check(atoms)
        if problem := self.new_state(atoms):
            raise ValueError(f"{problem}: give the model a reference, or labels in that state")

    def new_state(self, atoms: Atoms) -> str | None:
        """For a new formula: why the labels say nothing of its charge or its spin, if so."""
        if _formula(atoms) in self._charges:
            return None
        if abs(charge := total_charge(atoms)) > 1e-3 and not any(self._charges.values()):
            return f"{atoms.get_chemical_formula()} has charge {charge:g}, and every label is neutral"
        spin = demands_spin(atoms) and known_spin(atoms) or 0
        if self.spins and max(self.spins.values()) < 1 + _SAME_SPIN < spin:
            return f"{atoms.get_chemical_formula()} has spin {spin:g}, and no label has a spin above 1"
        return None

    def fixes_energy_of(self, atoms: Atoms) -> bool:
        """Whether its composition is a sum or a difference of those of the labels with energies."""
        numbers = [label.atoms.numbers for label in self.distinct if "energy" in label.values]
        counts = np.array(
            [np.bincount(each, minlength=len(chemical_symbols)) for each in [*numbers, atoms.numbers]]
        )
        return bool(numbers) and np.linalg.matrix_rank(counts) == np.linalg.matrix_rank(counts[:-1])

    def with_known_charge(self, atoms: Atoms) -> Atoms:
        """The structure with the charge of the labels of its formula, for one that states no charge."""
        if charge := self._charges.get(_formula(atoms)):
            atoms = bare_structure(atoms)
            atoms.info["charge"] = charge
        return atoms

    def state_of(self, atoms: Atoms, spin: float | None = None) -> tuple[float, float]:
        """The charge and the spin that the reference would use. A label may give its own ``spin``."""
        fixed: Mapping[str, Any] = self.reference or {}
        if (charge := stated_charge(atoms)) is None:
            charge = self._charges.get(_formula(atoms), fixed.get("charge", 0.0))
        known = spin, self.spins.get(atoms.get_chemical_formula()), fixed.get("spin"), known_spin(atoms), 0
        spin = round(next(each for each in known if each is not None))
        odd = (atoms.numbers.sum() - round(charge) - spin) % 2
        return charge, abs(spin - odd)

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

    def describe(self) -> dict[str, Any]:
        """What the labels add to ``Model.describe``."""
        return {
            "labels": len(self.all),
            "reference": self.reference and describe(self.reference),
            "energy": self.energy or "free_energy",
            "spins": dict(self.spins),
        }

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What a model file keeps of the labels: JSON values, and arrays."""
        header = {"reference": self.reference, "energy": self.energy, "spins": dict(self.spins)}
        return header | {"orders": self.orders.state()}, labels_to_arrays(self.all)

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """Undo ``state``. A file of format 1 gives an empty ``header``."""
        labels = cls()
        for label in labels_from_arrays(arrays):
            labels.append(label)
        labels.reference, labels.spins = header.get("reference"), dict(header.get("spins", {}))
        labels.orders = Orders(header.get("orders"))
        labels.energy = header.get("energy", "energy")  # Format 1 never learned the free energy.
        return labels

    def _with_origins(self) -> list[Label]:
        spins = [self.spins.get(label.atoms.get_chemical_formula()) for label in self.all]
        return [
            replace(label, origin=Origin(self.reference, spin, self.energy))
            for label, spin in zip(self.all, spins, strict=True)
        ]


def check_stated_spins(frames: Sequence[Atoms], labels: list[Label]) -> None:
    """For the labels of one fit: warn of multiplicities given as ``spin``, and refuse a mixture of states.

    A molecule that states no spin has the lowest that it can, if others of its formula do state theirs.
    """
    stated = (atoms for atoms in frames if known_spin(atoms) is not None)
    if problem := next(filter(None, map(parity_problem, stated)), None):
        warnings.warn(f"{problem}. It is taken as the multiplicity", stacklevel=4)
    high = {_formula(x.atoms): spin for x in labels if (spin := x.origin.spin or 0) > 1 + _SAME_SPIN}
    for index, label in enumerate(labels if high else []):
        if label.origin.spin is None and not label.atoms.pbc.any() and _formula(label.atoms) in high:
            raise ValueError(
                f"frame {index} states no spin, while other frames of {label.atoms.get_chemical_formula()} "
                f"have spin {high[_formula(label.atoms)]:g}; one model cannot learn two states, "
                "so state the spin of every frame, or fit one model for each"
            )


def _other_state(atoms: Atoms, what: str, known: float, now: float) -> ValueError:
    return ValueError(
        f"{atoms.get_chemical_formula()} has been learned with {what} {known:g}, not {now:g}; "
        f"one model cannot tell the two apart, so use one for each {what}"
    )


def _formula(atoms: Atoms) -> bytes:
    return np.bincount(atoms.numbers).tobytes()
