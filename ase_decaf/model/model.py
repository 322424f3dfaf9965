"""``Model``: the public face of a force field. ``core`` does the work."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from ase import Atoms

from ase_decaf.fingerprint.fingerprint import Fingerprint, to_options
from ase_decaf.model.baseline import SPECS, Baseline, baseline_spec
from ase_decaf.model.core import Core
from ase_decaf.model.formats import archive
from ase_decaf.model.formats.upgrades import upgrade
from ase_decaf.structures.label_set import LabelSet, check_stated_spins
from ase_decaf.structures.labels import Label
from ase_decaf.structures.neighbours import check_separation
from ase_decaf.structures.predictions import refuse_prediction
from ase_decaf.structures.provenance import Energy, Origin
from ase_decaf.structures.results import PROPERTIES, Results, for_users
from ase_decaf.support.progress import Progress, silent

if TYPE_CHECKING:
    from gpytorch.models import GP


class Model:
    """Energies, forces, stresses, dipoles and Born charges, learned from labelled structures.

    Args:
        forces: ``"conservative"`` forces are the gradient of the energy, and are what dynamics needs.
            ``"direct"`` forces are regressed in each frame and rotated back; they do not conserve energy.
        fingerprint: The descriptor. Smooth frames, the default, get sparse Gaussian processes. Minisum
            frames get the paper's exact ones, and allow direct forces only.
        baseline: A cheap calculator by its name, such as ``"xtb"`` or ``"sevennet"``, or the path of another
            model. The model learns how much of it to use, and what remains.
    """

    def __init__(
        self,
        *,
        forces: str = "conservative",
        fingerprint: Fingerprint | None = None,
        baseline: str | os.PathLike[str] | None = None,
    ) -> None:
        self._core = Core(forces, Fingerprint() if fingerprint is None else fingerprint)
        if baseline is not None and not baseline_spec(baseline):
            raise ValueError(f"a Model's baseline is {SPECS}, not {baseline!r}: give others to DECAF")
        adopt_baseline(self, Baseline(baseline))

    @classmethod
    def paper(cls) -> Self:
        """The method as published by Tang, Zhang and Karniadakis (2018)."""
        return cls(forces="direct", fingerprint=Fingerprint.paper())

    @property
    def forces(self) -> str:
        """``"conservative"`` or ``"direct"``."""
        return self._core.forces

    @property
    def fingerprint(self) -> Fingerprint:
        """The descriptor."""
        return self._core.fingerprint

    @property
    def baseline(self) -> str | None:
        """If it learned a difference: the SPEC of its baseline, or the description of a calculator."""
        return self._core.baseline

    @baseline.setter
    def baseline(self, name: str | None) -> None:
        if name != self._core.baseline:
            self._core.baseline, self._core.baseline_weights = name, None
            self._own = Baseline.of(self._core, from_file=False)

    @property
    def frames(self) -> list[Atoms]:
        """Copies of the labelled structures, in the order learned."""
        return self._core.labels.frames(whole=self._own.spec is not None)

    @property
    def elements(self) -> tuple[str, ...]:
        """Symbols of the elements learned."""
        return self._core.elements

    @property
    def properties(self) -> tuple[str, ...]:
        """Which of energy, forces, stress, dipole and born_effective_charges the labels had."""
        return tuple(name for name in PROPERTIES if name in self._core.labels.properties)

    def fit(
        self, frames: Iterable[Atoms], *, progress: Progress | None = None, same_reference: bool = False
    ) -> Self:
        """Forget what was learned, and fit to labelled structures. If that fails, the model is unchanged.

        Each structure may carry any of energy, forces, stress, dipole and Born charges, on its calculator or
        in ``info`` and ``arrays``. ``progress`` is told the name of a stage and the fraction that is done.
        Labels that are known to come from different references are refused, unless ``same_reference``.
        So are a model's predictions, such as most snapshots of ``md.traj``.
        """
        frames = [frames] if isinstance(frames, Atoms) else list(frames)
        labels, progress = checked_labels(frames, same_reference), progress or silent
        self._core.fit(self._own.lowered_set(frames, labels, progress), progress)
        return self

    def learn(self, frame: Atoms) -> None:
        """Absorb one more labelled structure, far more cheaply than a fit. If that fails, nothing changes."""
        core = self._core
        label, has_moments = _checked_label(frame, core.labels.energy), frame.has("initial_magmoms")
        if has_moments:
            core.labels.orders.check(frame)
        core.learn(self._own.lowered(label, frame, core.labels))
        if has_moments:
            core.labels.orders.note(frame)

    def predict(self, atoms: Atoms, *, uncertainty: bool = True) -> Results:
        """Whichever of ``energy``, ``energies``, ``forces``, ``stress`` and ``dipole`` it can give.

        ``forces_std``, (n_atoms,) eV/Å, is the expected length of each atom's force error, and ``energy_std``
        and ``stress_std`` are the expected errors of those two. Leaving out the ``uncertainty`` makes a call
        faster. A stress that the labels do not determine is left out. ``born_effective_charges``,
        (n_atoms, 3, 3) e, come too if they were learned, with ``born_effective_charges_std`` for each atom.

        A ``baseline`` that came by its name is included. A model whose baseline was a calculator predicts
        only through ``DECAF``. That is a ``ValueError``, and so is another charge, spin or magnetic order.
        """
        core = self._core
        if self.baseline is not None and not self._own.spec:
            raise ValueError(
                f"the model holds only the difference from its baseline {self.baseline}: "
                "DECAF(model, baseline=...) gives the whole answer"
            )
        core.check_state(atoms)
        results = for_users(core.predict(atoms, uncertainty, True, self._own.under(core, atoms)))
        if "stress" in results and core.stress_problem:
            del results["stress"]
        results.update(core.born_charges(atoms, uncertainty))
        return results

    def to_gpytorch(self) -> "GP":
        """The model as a GPyTorch process on the same labels. docs/gpytorch.md shows how to use it.

        It is a copy, which takes about as long to make as a fit, and does not follow what is learned later.
        """
        self._core.require_labels()
        return self._core.regressor.to_gpytorch(self._core.labels.distinct)

    def describe(self) -> dict[str, Any]:
        """What the model is and what it has learned, as plain values."""
        return {
            "forces": self.forces,
            "frames": self.fingerprint.frames,
            "cutoff": self._core.regressor.cutoff,
            **self._core.labels.describe(),
            "elements": list(self.elements),
            "properties": list(self.properties),
            "baseline": self.baseline,
            **({} if self.baseline is None else {"baseline_weight": self._core.baseline_weight}),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its labels to one file, atomically."""
        self._core.require_labels()
        header, arrays = self._core.state()
        archive.write(path, header | {"fingerprint": to_options(self.fingerprint)}, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that ``save`` wrote. A damaged or newer one is a ``ValueError``."""
        model = cls()
        model._core = Core.load(path)
        model._own = Baseline.of(model._core)
        return model

    def __getstate__(self) -> tuple[Any, ...]:
        return (
            self.forces,
            self.fingerprint,
            self.baseline,
            self._core.state() if self._core.labels.all else None,
        )

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        forces, fingerprint, baseline, learned = state
        self._core = Core(forces, fingerprint)
        self._core.baseline = baseline
        if learned is not None:  # A pickle from the time of format 1 does not state its format.
            implied = {"format": 1, "fingerprint": {"cutoff": fingerprint.cutoff}}
            self._core.restore(*upgrade(implied | learned[0], learned[1]))
        self._own = Baseline.of(self._core, from_file=False)  # A pickle may run any code as it is.

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{key}={value!r}' for key, value in self.describe().items())})"


def core_of(model: Model) -> Core:
    """The inside of a model, for the other layers. It is not part of the public interface."""
    return model._core  # noqa: SLF001


def own_baseline(model: Model) -> Baseline:
    """The baseline that the model makes for itself, which is none if it has to be given a calculator."""
    return model._own  # noqa: SLF001


def adopt_baseline(model: Model, baseline: Baseline) -> None:
    """Record the baseline. The model keeps one that came as a SPEC, and adds it from then on."""
    core = core_of(model)
    core.baseline, core.baseline_weights = baseline.name, baseline.weights
    model._own = baseline if baseline.spec else Baseline(None)  # noqa: SLF001


def checked_labels(frames: Sequence[Atoms], same_reference: bool) -> LabelSet:
    """The labels of a fit, or a ``ValueError`` that names the first frame unlike the others."""
    # Labels of a model or a store that has kept to the other energy make all the rest keep to it.
    keeps = any(isinstance(x, Atoms) and Origin.stamped_on(x, []).energy == "energy" for x in frames)
    labels = LabelSet()
    for i, atoms in enumerate(frames):
        try:
            label = _checked_label(atoms, "energy" if keeps else None)
            if same_reference and labels.all:
                label = replace(label, origin=Origin(spin=label.origin.spin))
            labels.append(label)
            if atoms.has("initial_magmoms"):
                labels.orders.check(atoms)
                labels.orders.note(atoms)
        except ValueError as error:
            raise ValueError(f"frame {i}: {error}") from None
    if not labels.all:
        raise ValueError("there are no frames to fit")
    check_stated_spins(frames, labels.all)
    return labels


def _checked_label(atoms: Atoms, energy: Energy | None = None) -> Label:
    refuse_prediction(atoms)
    label = Label.from_atoms(atoms, energy)
    check_separation(label.atoms)
    return label
