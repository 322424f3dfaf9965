"""The labels of one model."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.neighbours import check_separation
from ase_decaf.structures.predictions import refuse_prediction
from ase_decaf.structures.provenance import Energy, Origin
from ase_decaf.structures.scope import SAME_SPIN, Scope, composition_of
from ase_decaf.structures.state import known_spin, parity_problem


class LabelSet:
    """Labels in order of arrival, with the ``scope`` that they cover."""

    def __init__(self, labels: Iterable[Label] = ()) -> None:
        self.all: list[Label] = []
        self.distinct: list[Label] = []  # without those that repeat an earlier one
        self.scope = Scope()
        self._by_structure: dict[bytes, list[Label]] = {}
        for label in labels:
            self.append(label)

    @classmethod
    def of_frames(cls, frames: Sequence[Atoms], same_reference: bool) -> Self:
        """The labels of a fit, or a ``ValueError`` that names the first frame unlike the others."""
        # Labels of a model or a store that has kept to the other energy make all the rest keep to it.
        keeps = any(isinstance(x, Atoms) and Origin.stamped_on(x, []).energy == "energy" for x in frames)
        labels = cls()
        for i, atoms in enumerate(frames):
            try:
                label = checked_label(atoms, "energy" if keeps else None)
                if same_reference and labels.all:
                    label = replace(label, origin=Origin(spin=label.origin.spin))
                labels.append(label)
                if atoms.has("initial_magmoms"):
                    labels.scope.orders.check(atoms)
                    labels.amend(orders=labels.scope.orders.including([atoms]))
            except ValueError as error:
                raise ValueError(f"frame {i}: {error}") from None
        if not labels.all:
            raise ValueError("there are no frames to fit")
        _check_stated_spins(frames, labels.all)
        return labels

    def append(self, label: Label) -> None:
        """Add a label, unless the scope refuses it."""
        self.scope = self.scope.including(label)
        if self.is_new(label):
            self.distinct.append(label)
        if label.is_repeat or self.is_new(label):
            self._by_structure.setdefault(structure_key(label.atoms), []).append(label)
        self.all.append(label)

    def amend(self, **facts: Any) -> None:
        """Set those entries of the scope that labels do not carry themselves, such as magnetic orders."""
        self.scope = replace(self.scope, **facts)

    def extended(self, labels: Iterable[Label]) -> "LabelSet":
        """A new set with these labels too."""
        return self._like([*self._with_origins(), *labels])

    def without(self, labels: Iterable[Label]) -> "LabelSet":
        """A new set without these of its own labels, and any exact repeats of them."""
        gone = {content_of(label) for label in labels}
        return self._like([label for label in self._with_origins() if content_of(label) not in gone])

    def frames(self, whole: bool = True) -> list[Atoms]:
        """The labelled structures, which say where they came from. If ``whole``, any baseline is put back."""
        return [(x if whole else replace(x, baseline={})).to_atoms() for x in self._with_origins()]

    def of(self, key: bytes) -> list[Label]:
        """The labels of the structure with this ``structure_key``."""
        return self._by_structure.get(key, [])

    def is_new(self, label: Label) -> bool:
        """Whether it is no repeat, and no earlier label has the same structure and the same values."""
        return not label.is_repeat and not any(
            old.values.keys() == label.values.keys()
            and all(np.array_equal(value, label.values[name]) for name, value in old.values.items())
            for old in self.of(structure_key(label.atoms))
        )

    def _like(self, labels: list[Label]) -> "LabelSet":
        new = LabelSet(labels)
        new.amend(orders=self.scope.orders)
        return new

    def _with_origins(self) -> list[Label]:
        scope = self.scope
        spins = [scope.spins.get(label.atoms.get_chemical_formula()) for label in self.all]
        return [
            replace(label, origin=Origin(scope.reference, spin, scope.energy))
            for label, spin in zip(self.all, spins, strict=True)
        ]


def content_of(label: Label) -> tuple[bytes, ...]:
    """Its structure and its values."""
    return structure_key(label.atoms), *(label.values[name].tobytes() for name in sorted(label.values))


def spans_composition(labels: Iterable[Label], atoms: Atoms) -> bool:
    """Whether the structure's composition is a sum or a difference of those of the labels with energies."""
    kinds = {x.atoms.numbers.tobytes(): x.atoms for x in labels if "energy" in x.values}.values()
    counts = np.array([np.bincount(x.numbers, minlength=len(chemical_symbols)) for x in [*kinds, atoms]])
    return bool(kinds) and np.linalg.matrix_rank(counts) == np.linalg.matrix_rank(counts[:-1])


def checked_label(atoms: Atoms, energy: Energy | None = None) -> Label:
    """The label that a user's structure carries, unless it is a prediction or has atoms on one spot."""
    refuse_prediction(atoms)
    label = Label.from_atoms(atoms, energy)
    check_separation(label.atoms)
    return label


def _check_stated_spins(frames: Sequence[Atoms], labels: list[Label]) -> None:
    """Warn of multiplicities given as ``spin``, and refuse a mixture of states.

    A molecule that states no spin has the lowest that it can, if others of its formula do state theirs.
    """
    stated = (atoms for atoms in frames if known_spin(atoms) is not None)
    if problem := next(filter(None, map(parity_problem, stated)), None):
        warnings.warn(f"{problem}. It is taken as the multiplicity", stacklevel=4)
    high = {composition_of(x.atoms): spin for x in labels if (spin := x.origin.spin or 0) > 1 + SAME_SPIN}
    for index, label in enumerate(labels if high else []):
        spin = high.get(composition_of(label.atoms), 0)
        if spin and label.origin.spin is None and not label.atoms.pbc.any():
            raise ValueError(
                f"frame {index} states no spin, while other frames of {label.atoms.get_chemical_formula()} "
                f"have spin {spin:g}; one model cannot learn two states, "
                "so state the spin of every frame, or fit one model for each"
            )
