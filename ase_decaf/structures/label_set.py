"""The labels of one model, and the rules that they must keep among themselves."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from ase import Atoms

from ase_decaf.structures.label_arrays import labels_from_arrays, labels_to_arrays
from ase_decaf.structures.labels import Label, bare_structure, structure_key
from ase_decaf.structures.results import Property
from ase_decaf.structures.state import total_charge


class LabelSet:
    """Labels in order of arrival, with what must be known of them at every step."""

    def __init__(self) -> None:
        self.all: list[Label] = []
        self.distinct: list[Label] = []  # without those that repeat an earlier one
        self.numbers: set[int] = set()
        self.force_numbers: set[int] = set()  # the elements of the labels with forces
        self.properties: set[Property] = set()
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

    def describe(self) -> dict[str, Any]:
        """What the labels add to ``Model.describe``."""
        return {"labels": len(self.all)}

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """What a model file keeps of the labels: JSON values, and arrays."""
        return {}, labels_to_arrays(self.all)

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        """Undo ``state``. A file of format 1 gives an empty ``header``."""
        labels = cls()
        for label in labels_from_arrays(arrays):
            labels.append(label)
        return labels


def _formula(atoms: Atoms) -> bytes:
    return np.bincount(atoms.numbers).tobytes()
