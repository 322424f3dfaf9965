"""A cheap calculator under the model, which then learns only the reference's difference from it.

A model records a baseline that came as a SPEC, such as ``xtb``, and can then make it for itself. Of a network
or a saved model it also records a digest of the weights. Of any other calculator it records a description,
and has to be given the calculator again.
"""

import os
import re
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from ase import Atoms

from ase_decaf.model.core import Core
from ase_decaf.model.saved import SavedModel, model_file
from ase_decaf.references.calling import offers
from ase_decaf.references.format_1 import recorded_identity
from ase_decaf.references.identity import describe, identify
from ase_decaf.references.networks import Network
from ase_decaf.references.running import BaselineFailed, run_baseline
from ase_decaf.references.specs import built_in, has_electrons, make_code
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.labels import Label, bare_structure
from ase_decaf.structures.provenance import Energy
from ase_decaf.structures.results import BORN, Values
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
        self._calculator, self._made = None, dict[tuple[int, int], Any]()
        self._names: list[str | None] = [self.spec]
        self._needed: str | None = None  # the weights that a file has recorded
        self._is_from_file = False
        self.pace: float | None = None  # the seconds that its last call took
        if given is None or self.spec:
            return
        if isinstance(given, type) or not hasattr(given, "get_forces"):
            raise ValueError(f"the baseline must be {SPECS}, or an ASE calculator object, not {given!r}")
        self._calculator = given  # The second name is the one that a model of format 1 has for it.
        self._names = [describe(identify(given)), describe(recorded_identity(given))]

    @classmethod
    def of(cls, core: Core, from_file: bool = True) -> Self:
        """The baseline that a model has recorded as a SPEC, or else none."""
        own, name = cls(None), core.baseline or ""
        own.spec = built_in(name) or (name if os.path.isabs(name) else None)
        own._names, own._needed, own._is_from_file = [own.spec], core.baseline_weights, from_file
        return own

    @classmethod
    def like(cls, name: str | None, labels: LabelSet) -> Self:
        """The built-in baseline that equals the calculator of this description, or else none."""
        # A calculator need not have used the spin of the labels, so its description does not settle that.
        unsure = name and ("spin=" in name or max(labels.spins.values(), default=0) > 1)
        return cls(None if unsure else _spec_of(name))

    @property
    def name(self) -> str | None:
        """What a model records of it."""
        return self._names[0]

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

    def fits(self, core: Core) -> bool:
        """Whether this model has learned its difference from this baseline."""
        if core.baseline_weights or self.weights:
            return core.baseline_weights == self.weights
        if core.baseline in self._names:
            return True
        either_is_spec = self.spec is not None or bool(core.baseline and built_in(core.baseline))
        return either_is_spec and _spec_of(core.baseline) == _spec_of(self.name)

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

    def under(self, core: Core, atoms: Atoms) -> Values:
        """Its values for a structure, as this model needs them for a prediction."""
        if self.name is not None:  # The model's own complaint is the clearer one.
            core.check_elements(atoms)
        return self._values(atoms, core.labels, core.labels.energy, None)

    def lowered(self, label: Label, atoms: Atoms, labels: LabelSet) -> Label:
        """What a model of ``labels`` should learn of one more, which was read from ``atoms``."""
        if self.name is None or label.values.keys() == {BORN}:
            return label
        energy = labels.energy or label.origin.energy
        cheap = self._values(label.atoms if self.spec else atoms, labels, energy, label.origin.spin)
        cheap = {name: cheap[name] for name in label.values if name in cheap and name != BORN}
        if not cheap:
            raise ValueError(f"the baseline {self.name} gives no {' or '.join(label.values)}")
        values = {name: label.values[name] - cheap[name] for name in cheap}
        values |= {BORN: label.values[BORN]} if BORN in label.values else {}  # They are learned whole.
        weights = {name: weight for name, weight in label.weights.items() if name in values}
        return replace(label, values=values, weights=weights, baseline=cheap)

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

    def lowered_set(self, frames: Sequence[Atoms], labels: LabelSet, progress: Progress) -> LabelSet:
        """The same for the labels of a fit, which were read from ``frames``."""
        if self.name is None:
            return labels

        def pairs() -> Iterator[tuple[Label, Atoms]]:
            for done, pair in enumerate(zip(labels.all, frames, strict=True)):
                progress(f"baseline of frame {done + 1}", 0.0)
                yield pair

        lowered = LabelSet().extended(self.all_lowered(pairs(), labels))
        lowered.orders = labels.orders
        if not lowered.all:
            raise ValueError(f"the baseline {self.name} fails on every frame")
        return lowered

    def _values(self, atoms: Atoms, labels: LabelSet, energy: Energy | None, spin: float | None) -> Values:
        """One that came as a SPEC takes the charge and the spin that the reference would use."""
        if self.name is None:
            return {}
        calculator, (charge, spin) = self._calculator, labels.state_of(atoms, spin)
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
    core = Core.load(path)
    own = Baseline.of(core)
    if core.baseline != own.name:
        raise ValueError(
            f"{path} needs the calculator {core.baseline} as its baseline, so it cannot serve as a SPEC: "
            "give DECAF(model, baseline=...) as the calculator instead"
        )
    if "forces" not in core.labels.properties:
        raise ValueError(f"{path} has learned no forces")
    return SavedModel(core, partial(own.under, core), checked)


def _spec_of(name: str | None) -> str | None:
    """The built-in SPEC behind a model's record. No other text from a file is ever made into a calculator."""
    return name and (built_in(name) or _DESCRIBED.get(re.sub(r", (charge|spin)=[-\d.]+", "", name)))
