"""A cheap calculator under the model, which then learns only the reference's difference from it.

A model records a built-in baseline as its SPEC, such as ``xtb``, and can then make it for itself. Of any
other calculator it records a description, and has to be given the calculator again.
"""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

from ase import Atoms

from ase_decaf.references.format_1 import recorded_identity
from ase_decaf.references.identity import describe, identify
from ase_decaf.references.running import BaselineFailed, run_baseline
from ase_decaf.references.specs import BUILT_IN, built_in, make_reference
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.labels import Label, bare_structure
from ase_decaf.structures.provenance import Energy
from ase_decaf.structures.results import BORN, PROPERTIES, Results, Values
from ase_decaf.support.progress import Progress

# What was recorded of a built-in baseline that came as a calculator, less any charge and spin.
_DESCRIBED = {"TBLite(method='GFN2-xTB')": "xtb", "TBLite(method='GFN1-xTB')": "gfn1", "EMT()": "emt"}


class Baseline:
    """It is ``given`` a built-in SPEC or a calculator. Given ``None``, it adds and subtracts nothing."""

    def __init__(self, given: Any) -> None:
        self.spec = built_in(given) if isinstance(given, str) else None
        self._calculator, self._made = None, dict[tuple[int, int], Any]()
        self._names: list[str | None] = [self.spec]
        if given is None or self.spec:
            return
        if isinstance(given, type) or not hasattr(given, "get_forces"):
            raise ValueError(f"the baseline must be {BUILT_IN}, or an ASE calculator object, not {given!r}")
        self._calculator = given  # The second name is the one that a model of format 1 has for it.
        self._names = [describe(identify(given)), describe(recorded_identity(given))]

    @classmethod
    def recorded(cls, name: str | None, labels: LabelSet) -> Self:
        """The baseline that a model can make from its record of one, which may be none."""
        # A calculator need not have used the spin of the labels, so its description does not settle that.
        unsure = (
            name and not built_in(name) and ("spin=" in name or max(labels.spins.values(), default=0) > 1)
        )
        return cls(None if unsure else _spec_of(name))

    @property
    def name(self) -> str | None:
        """What a model records of it."""
        return self._names[0]

    def fits(self, recorded: str | None) -> bool:
        """Whether a model with this record has learned its difference from this baseline."""
        if recorded in self._names:
            return True
        either_is_spec = self.spec is not None or bool(recorded and built_in(recorded))
        return either_is_spec and _spec_of(recorded) == _spec_of(self.name)

    def prepare(self) -> None:
        """Raise now, before any reference call, if its package is missing or its SPEC is wrong."""
        if self.spec:
            self._built(0, 0)

    def add_to(self, results: Results, atoms: Atoms, labels: LabelSet) -> None:
        """Complete the results of a model of these labels. A property that the baseline lacks is dropped."""
        if self.name is None or not results:
            return
        added = self.values(atoms, labels, labels.energy)
        results.pop("energies", None)
        for name in PROPERTIES:
            if name not in results or name not in added:
                results.pop(name, None)
            elif name == "energy":
                results["energy"] += float(added[name])
            else:
                results[name] = results[name] + added[name]

    def lowered(self, label: Label, atoms: Atoms, labels: LabelSet) -> Label:
        """What a model of ``labels`` should learn of one more, which was read from ``atoms``."""
        if self.name is None or label.values.keys() == {BORN}:
            return label
        if self.spec:
            atoms = label.atoms
        cheap = self.values(atoms, labels, labels.energy or label.origin.energy, label.origin.spin)
        cheap = {name: cheap[name] for name in label.values if name in cheap and name != BORN}
        if not cheap:
            raise ValueError(f"the baseline {self.name} gives no {' or '.join(label.values)}")
        values = {name: label.values[name] - cheap[name] for name in cheap}
        values |= {BORN: label.values[BORN]} if BORN in label.values else {}  # They are learned whole.
        weights = {name: weight for name, weight in label.weights.items() if name in values}
        return replace(label, values=values, weights=weights, baseline=cheap if self.spec else {})

    def all_lowered(self, pairs: Iterable[tuple[Label, Atoms]], labels: LabelSet) -> list[Label]:
        """``lowered`` for many. Those on which the baseline fails are left out, with one warning."""
        found, failures = [], []
        for label, atoms in pairs:
            try:
                found.append(self.lowered(label, atoms, labels))
            except BaselineFailed as error:
                failures.append(error)
        if failures:
            message = f"{len(failures)} label(s) cannot be learned and are left out, because {failures[0]}"
            warnings.warn(message, stacklevel=3)
        return found

    def values(
        self, atoms: Atoms, labels: LabelSet, energy: Energy | None, spin: float | None = None
    ) -> Values:
        """Its own values. A built-in one takes the charge and the ``spin`` that the reference would use."""
        if self.name is None:
            return {}
        calculator = self._calculator
        if self.spec:
            charge, spin = labels.state_of(atoms, spin)
            atoms = bare_structure(atoms)
            atoms.info["charge"] = charge
            calculator = self._built(round(charge), round(spin))
        return Label.from_atoms(run_baseline(calculator, atoms), energy).values

    def _built(self, charge: int, spin: int) -> Any:
        assert self.spec is not None
        state = (0, 0) if self.spec == "emt" else (charge, spin)
        if state not in self._made:
            self._made[state] = make_reference(self.spec, *state)
        return self._made[state]


def lowered_set(
    baseline: Baseline, frames: Sequence[Atoms], labels: LabelSet, progress: Progress
) -> LabelSet:
    """The labels of a fit, which were read from ``frames``, less the baseline."""
    if baseline.name is None:
        return labels

    def pairs() -> Iterator[tuple[Label, Atoms]]:
        for done, pair in enumerate(zip(labels.all, frames, strict=True)):
            progress(f"baseline of frame {done + 1}", 0.0)
            yield pair

    lowered = LabelSet().extended(baseline.all_lowered(pairs(), labels))
    if not lowered.all:
        raise ValueError(f"the baseline {baseline.name} fails on every frame")
    return lowered


def _spec_of(name: str | None) -> str | None:
    """The built-in SPEC behind a model's record. No other text from a file is ever made into a calculator."""
    return name and (built_in(name) or _DESCRIBED.get(re.sub(r", (charge|spin)=[-\d.]+", "", name)))
