"""A cheap calculator under the model, which then learns only the reference's difference from it.

A model records a baseline that came as a SPEC, such as ``xtb``, and can then make it for itself. Of a network
or a saved model it also records a digest of the weights. Of any other calculator it records a description,
and has to be given the calculator again.
"""

import hashlib
import os
import re
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from ase import Atoms

from ase_decaf.model.force_field import ForceField
from ase_decaf.model.trainer import Trainer
from ase_decaf.references.calling import offers
from ase_decaf.references.format_1 import recorded_identity
from ase_decaf.references.identity import identify
from ase_decaf.references.networks import Network
from ase_decaf.references.running import BaselineFailed, run_baseline
from ase_decaf.references.saved import DIGITS, SavedModel, model_file
from ase_decaf.references.specs import built_in, has_electrons, make_code
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.labels import Label, bare_structure
from ase_decaf.structures.provenance import Energy, describe
from ase_decaf.structures.results import BORN, Values
from ase_decaf.structures.scope import BaselineRecord, Scope
from ase_decaf.support.progress import Progress

SPECS = "xtb, gfn1, emt, pyscf:XC/BASIS, sevennet, mace:MODEL, chgnet or the path of a model or a store"

# What was recorded of a built-in baseline that came as a calculator, less any charge and spin.
_DESCRIBED = {"TBLite(method='GFN2-xTB')": "xtb", "TBLite(method='GFN1-xTB')": "gfn1", "EMT()": "emt"}


def baseline_spec(given: Any) -> str | None:
    """The SPEC in one spelling, if it names a baseline that a model can record and make."""
    if not isinstance(given, str | os.PathLike):
        return None
    text = os.fspath(given)
    return built_in(text) or (str(path) if (path := model_file(text)) else None)


class Baseline:
    """It is ``given`` a SPEC or a calculator. Given ``None``, it has no values."""

    def __init__(self, given: Any) -> None:
        self.spec = baseline_spec(given)
        self.pace: float | None = None  # the seconds that its last call took
        self._calculator = None
        self._made: dict[tuple[int, int], Any] = {}  # from the SPEC, by charge and spin
        self._names: list[str | None] = [self.spec]
        self._needed: str | None = None  # the weights that a file has recorded
        self._is_from_file = False
        if given is None or self.spec:
            return
        if isinstance(given, type) or not hasattr(given, "get_forces"):
            raise ValueError(f"the baseline must be {SPECS}, or an ASE calculator object, not {given!r}")
        self._calculator = given  # The second name is the one that a model of format 1 has for it.
        self._names = [describe(identify(given)), describe(recorded_identity(given))]

    @classmethod
    def recorded(cls, record: BaselineRecord, from_file: bool = True) -> Self:
        """The baseline that a model has recorded as a SPEC, or else none."""
        own = cls(None)
        name = record.name or ""
        own.spec = built_in(name) or (name if os.path.isabs(name) else None)
        own._names = [own.spec]
        own._needed = record.digest
        own._is_from_file = from_file
        return own

    @classmethod
    def like(cls, scope: Scope) -> Self:
        """The built-in baseline that equals the calculator which a model has described, or else none."""
        name = scope.baseline.name
        # A calculator need not have used the spin of the labels, so its description does not settle that.
        unsure = name and ("spin=" in name or max(scope.spins.values(), default=0) > 1)
        return cls(None if unsure else _spec_of(name))

    @property
    def name(self) -> str | None:
        """Its SPEC or its description."""
        return self._names[0]

    @property
    def record(self) -> BaselineRecord:
        """What a model keeps of it."""
        return BaselineRecord(self.name, self.weights)

    @cached_property
    def weights(self) -> str | None:
        """A digest of the weights of a network or a saved model.

        A model file may have come from anyone. So what it names is never downloaded, and no network is read
        from a path that it gives, since reading one runs any code in it.
        """
        if self.spec is None:
            return None
        if os.path.isabs(self.spec):
            if not os.path.isfile(self.spec):
                raise self._not_at_hand("that file is not there")
            return self._saved.parameters["weights"]
        if (network := Network.of(self.spec)) is None:
            return None
        if self._is_from_file and not network.is_installed:
            raise self._not_at_hand(
                "weights that a model file names are never downloaded or read from a path"
            )
        return network.digest()

    def fits(self, record: BaselineRecord) -> bool:
        """Whether a model with this record has learned its difference from this baseline."""
        if record.digest or self.weights:
            return record.digest in (self.weights, *map(_digest, self._names))
        if record.name in self._names:
            return True
        either_is_spec = self.spec is not None or bool(record.name and built_in(record.name))
        return either_is_spec and _spec_of(record.name) == _spec_of(self.name)

    def refuse_model(self, path: Path) -> None:
        """Raise a ``ValueError`` if it is the model in this file, which is about to be replaced."""
        if self.spec == str(path.resolve()):
            raise ValueError(
                f"the model of the store {path.parent} cannot be its own baseline: use a new store"
            )

    def prepare(self) -> None:
        """Raise now, before any reference call, if its package is missing or its SPEC is wrong."""
        if self.spec:
            self._built(0, 0)

    def __call__(self, atoms: Atoms, scope: Scope) -> Values:
        """Its values for a structure, as a model of this scope needs them for a prediction."""
        if self.name is None:
            return {}
        scope.check_elements(atoms)  # The model's own complaint is the clearer one.
        return self._values(atoms, scope, scope.energy, None)

    def difference(self, label: Label, atoms: Atoms, scope: Scope) -> Label:
        """What a model of this scope should learn of a label, which was read from ``atoms``."""
        if self.name is None or label.values.keys() == {BORN}:
            return label
        energy = scope.energy or label.origin.energy
        cheap = self._values(label.atoms if self.spec else atoms, scope, energy, label.origin.spin)
        cheap = {name: cheap[name] for name in label.values if name in cheap and name != BORN}
        if not cheap:
            raise ValueError(f"the baseline {self.name} gives no {' or '.join(label.values)}")
        values = {name: label.values[name] - cheap[name] for name in cheap}
        values |= {BORN: label.values[BORN]} if BORN in label.values else {}  # They are learned whole.
        weights = {name: weight for name, weight in label.weights.items() if name in values}
        return replace(label, values=values, weights=weights, baseline=cheap)

    def differences(self, pairs: Iterable[tuple[Label, Atoms]], scope: Scope) -> list[Label]:
        """The same for many. Those on which the baseline fails are left out, with one warning."""
        found, failures = [], []
        for label, atoms in pairs:
            try:
                found.append(self.difference(label, atoms, scope))
            except BaselineFailed as error:
                failures.append(error)
        if failures:
            message = f"{len(failures)} label(s) cannot be learned and are left out, because {failures[0]}"
            warnings.warn(message, stacklevel=3)
        return found

    def difference_set(self, frames: Sequence[Atoms], labels: LabelSet, progress: Progress) -> LabelSet:
        """The same for the labels of a fit, which were read from ``frames``."""
        if self.name is None:
            return labels

        def pairs() -> Iterator[tuple[Label, Atoms]]:
            for done, pair in enumerate(zip(labels.all, frames, strict=True)):
                progress(f"baseline of frame {done + 1}", 0.0)
                yield pair

        found = LabelSet(self.differences(pairs(), labels.scope))
        found.amend(orders=labels.scope.orders)
        if not found.all:
            raise ValueError(f"the baseline {self.name} fails on every frame")
        return found

    def _values(self, atoms: Atoms, scope: Scope, energy: Energy | None, spin: float | None) -> Values:
        """One that came as a SPEC takes the charge and the spin that the reference would use."""
        calculator = self._calculator
        charge, spin = scope.state_of(atoms, spin)
        if self.spec:
            atoms = bare_structure(atoms)
            atoms.info["charge"] = charge
            calculator = self._built(round(charge), round(spin))
        began = time.perf_counter()
        values = Label.from_atoms(run_baseline(calculator, atoms), energy).values
        self.pace = time.perf_counter() - began
        if not offers(calculator, "dipole"):  # The model then learns all but what the total charge gives.
            values["dipole"] = charge * atoms.positions.mean(axis=0)
        return values

    def _built(self, charge: int, spin: int) -> Any:
        assert self.spec is not None
        state = (charge, spin) if has_electrons(self.spec) else (0, 0)
        if state not in self._made:
            if self.weights != (self._needed or self.weights):
                raise self._not_at_hand(f"the weights there are now {self.weights}")
            self._made[state] = self._saved if os.path.isabs(self.spec) else make_code(self.spec, *state)
        return self._made[state]

    @cached_property
    def _saved(self) -> SavedModel:
        return saved_calculator(Path(str(self.spec)), checked=False)

    def _not_at_hand(self, why: str) -> ValueError:
        if not self._is_from_file:
            return ValueError(f"the baseline {self.spec} cannot be used: {why}")
        return ValueError(
            f"the model needs baseline={self.spec} with the weights {self._needed}, but {why}: "
            "give that baseline yourself, as in DECAF(model, baseline=...) or with --baseline"
        )


def saved_calculator(path: Path, checked: bool) -> SavedModel:
    """A model file as a calculator, with its own baseline under it."""
    potential = Trainer.load(path).potential
    record = potential.scope.baseline
    own = Baseline.recorded(record)
    if record.name != own.name:
        raise ValueError(
            f"{path} needs the calculator {record.name} as its baseline, so it cannot serve as a SPEC: "
            "give DECAF(model, baseline=...) as the calculator instead"
        )
    if "forces" not in potential.scope.properties:
        raise ValueError(f"{path} has learned no forces")
    return SavedModel(ForceField(potential, own), checked)


def shareable(record: BaselineRecord) -> BaselineRecord:
    """The record with no path in it. A file keeps its name, a calculator its class, and each its digest."""
    if record.name is not None and record.digest:
        return record._replace(name=os.path.basename(record.name))
    if record.name is None or _spec_of(record.name):
        return record
    return BaselineRecord(record.name.partition("(")[0], _digest(record.name))


def _digest(description: str | None) -> str:
    return hashlib.sha256(str(description).encode()).hexdigest()[:DIGITS]


def _spec_of(name: str | None) -> str | None:
    """The built-in SPEC behind a model's record. No other text from a file is ever made into a calculator."""
    return name and (built_in(name) or _DESCRIBED.get(re.sub(r", (charge|spin)=[-\d.]+", "", name)))
