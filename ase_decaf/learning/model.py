"""``Model``: the public face of a trainer and its baseline."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ase import Atoms

from ase_decaf.fingerprint.fingerprint import Fingerprint
from ase_decaf.learning.screening import leave_out_mistakes
from ase_decaf.learning.sharing import without_paths
from ase_decaf.model.force_field import ForceField
from ase_decaf.model.formats import archive
from ase_decaf.model.formats.upgrades import upgrade
from ase_decaf.model.trainer import Trainer
from ase_decaf.references.baseline import SPECS, Baseline, baseline_spec
from ase_decaf.structures.label_set import LabelSet, checked_label
from ase_decaf.structures.provenance import describe
from ase_decaf.structures.results import PROPERTIES, Results, for_users
from ase_decaf.structures.scope import BaselineRecord
from ase_decaf.structures.standing import is_set_aside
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
        # These two are for the package's other layers. The second is none if a calculator has to be given.
        self.trainer = Trainer(forces, Fingerprint() if fingerprint is None else fingerprint)
        if baseline is not None and not baseline_spec(baseline):
            raise ValueError(f"a Model's baseline is {SPECS}, not {baseline!r}: give others to DECAF")
        self.own_baseline = Baseline(baseline)
        self.trainer.amend(baseline=self.own_baseline.record)

    @classmethod
    def paper(cls) -> Self:
        """The method as published by Tang, Zhang and Karniadakis (2018)."""
        return cls(forces="direct", fingerprint=Fingerprint.paper())

    @property
    def forces(self) -> str:
        """``"conservative"`` or ``"direct"``."""
        return self.trainer.forces

    @property
    def fingerprint(self) -> Fingerprint:
        """The descriptor."""
        return self.trainer.fingerprint

    @property
    def baseline(self) -> str | None:
        """If it learned a difference: the SPEC of its baseline, or the description of a calculator."""
        return self.trainer.scope.baseline.name

    @property
    def frames(self) -> list[Atoms]:
        """Copies of the labelled structures, in the order learned."""
        return self.trainer.labels.frames(whole=self.own_baseline.spec is not None)

    @property
    def elements(self) -> tuple[str, ...]:
        """Symbols of the elements learned."""
        return self.trainer.scope.elements

    @property
    def properties(self) -> tuple[str, ...]:
        """Which of energy, forces, stress, dipole and born_effective_charges the labels had."""
        return tuple(name for name in PROPERTIES if name in self.trainer.scope.properties)

    def fit(
        self,
        frames: Iterable[Atoms],
        *,
        progress: Progress | None = None,
        same_reference: bool = False,
        keep_all: bool = False,
    ) -> Self:
        """Forget what was learned, and fit to labelled structures. If that fails, the model is unchanged.

        Each structure may carry any of energy, forces, stress, dipole and Born charges, on its calculator or
        in ``info`` and ``arrays``. ``progress`` is told the name of a stage and the fraction that is done.
        Labels that are known to come from different references are refused, unless ``same_reference``.
        So are a model's predictions, such as most snapshots of ``md.traj``. Labels that the others
        contradict are named in a warning and left out, unless you ``keep_all``.
        """
        frames = [frames] if isinstance(frames, Atoms) else list(frames)
        fit_difference(self, frames, self.own_baseline, progress or silent, same_reference, keep_all)
        return self

    def learn(self, frame: Atoms) -> None:
        """Absorb one more labelled structure, far more cheaply than a fit. If that fails, nothing changes."""
        scope = self.trainer.scope
        label = checked_label(frame, scope.energy)
        if has_moments := frame.has("initial_magmoms"):
            scope.orders.check(frame)
        self.trainer.learn(self.own_baseline.difference(label, frame, scope))
        if has_moments:
            self.trainer.amend(orders=scope.orders.including([frame]))

    def predict(self, atoms: Atoms, *, uncertainty: bool = True) -> Results:
        """Whichever of ``energy``, ``energies``, ``forces``, ``stress`` and ``dipole`` it can give.

        ``forces_std``, (n_atoms,) eV/Å, is the expected length of each atom's force error, and ``energy_std``
        and ``stress_std`` are the expected errors of those two. Leaving out the ``uncertainty`` makes a call
        faster. A stress that the labels do not determine is left out. ``born_effective_charges``,
        (n_atoms, 3, 3) e, come too if they were learned, with ``born_effective_charges_std`` for each atom.

        A ``baseline`` that came by its name is included. A model whose baseline was a calculator predicts
        only through ``DECAF``. That is a ``ValueError``, and so is another charge, spin or magnetic order.
        """
        if self.baseline is not None and not self.own_baseline.spec:
            raise ValueError(
                f"the model holds only the difference from its baseline {self.baseline}: "
                "DECAF(model, baseline=...) gives the whole answer"
            )
        potential = self.trainer.potential
        potential.scope.check_asked(atoms)
        results = for_users(ForceField(potential, self.own_baseline).predict(atoms, uncertainty, dipole=True))
        if not potential.scope.settles_stress:
            results.pop("stress", None)
        results.update(potential.born_charges(atoms, uncertainty))
        return results

    def to_gpytorch(self) -> "GP":
        """The model as a GPyTorch process on the same labels. docs/gpytorch.md shows how to use it.

        It is a copy, which takes about as long to make as a fit, and does not follow what is learned later.
        """
        self.trainer.scope.require_labels()
        self.trainer.require_its_labels()
        return self.trainer.solver.to_gpytorch(self.trainer.labels.distinct)

    def describe(self) -> dict[str, Any]:
        """What the model is and what it has learned, as plain values."""
        scope = self.trainer.scope
        potential = self.trainer.solver.potential
        return {
            "forces": self.forces,
            "frames": self.fingerprint.frames,
            "cutoff": potential.cutoff,
            "labels": scope.count,
            **({} if self.trainer.has_its_labels else {"labels_kept": False}),
            "reference": scope.reference and describe(scope.reference),
            "energy": scope.energy or "free_energy",
            "spins": dict(scope.spins),
            "elements": list(self.elements),
            "properties": list(self.properties),
            "baseline": self.baseline,
            **({} if self.baseline is None else {"baseline_weight": potential.baseline_weight}),
        }

    def save(self, path: str | os.PathLike[str], *, labels: bool = True) -> None:
        """Write the model to one file, atomically.

        With ``labels=False`` the file holds no labelled structure and no path of this machine. It predicts
        just the same, but cannot learn more.
        """
        self.trainer.scope.require_labels()
        if not labels and self.fingerprint.frames == "minisum":
            raise ValueError("the paper's model is made of its labels, and cannot be saved without them")
        archive.write(
            path, *self.trainer.state(None if labels else without_paths(self.trainer.potential.scope))
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that ``save`` wrote. A damaged or newer one is a ``ValueError``."""
        model = cls()
        model.trainer = Trainer.load(path)
        model.own_baseline = Baseline.recorded(model.trainer.scope.baseline)
        return model

    def __getstate__(self) -> tuple[Any, ...]:
        learned = self.trainer.state() if self.trainer.scope.count else None
        return self.forces, self.fingerprint, self.baseline, learned

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        forces, fingerprint, baseline, learned = state
        self.trainer = Trainer(forces, fingerprint)
        self.trainer.amend(baseline=BaselineRecord(baseline))
        if learned is not None:  # A pickle from the time of format 1 does not state its format.
            implied = {"format": 1, "fingerprint": {"cutoff": fingerprint.cutoff}}
            self.trainer.restore(*upgrade(implied | learned[0], learned[1]))
        # A pickle may run any code as it is.
        self.own_baseline = Baseline.recorded(self.trainer.scope.baseline, from_file=False)

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{key}={value!r}' for key, value in self.describe().items())})"


def fit_difference(
    model: Model,
    frames: Sequence[Atoms],
    baseline: Baseline,
    progress: Progress,
    same_reference: bool = False,
    keep_all: bool = False,
) -> list[int]:
    """``fit``, on a baseline that may be a calculator too. Returns the places of the frames left out."""
    marked = [i for i, x in enumerate(frames) if isinstance(x, Atoms) and is_set_aside(x) and not keep_all]
    believed = [atoms for place, atoms in enumerate(frames) if place not in marked]
    trainer = Trainer(model.forces, model.fingerprint)
    labels = LabelSet.of_frames(believed, same_reference)
    trainer.fit(baseline.difference_set(believed, labels, progress), progress)
    remedy = "give --keep-all (in Python, keep_all=True)"
    mistakes = [] if keep_all else leave_out_mistakes(trainer, frames, progress, remedy)
    trainer.amend(baseline=model.trainer.scope.baseline)
    model.trainer = trainer
    return sorted({*marked, *mistakes})


def settled_baseline(model: Model, given: Baseline, file: Path | None = None) -> Baseline:
    """The baseline to run under this model. A new model records it, and one that has another is an error.

    ``file`` is the model's, if it is a store's.
    """
    scope = model.trainer.scope
    if given.name is None:
        given = model.own_baseline if model.own_baseline.spec else Baseline.like(scope)
    given.prepare()
    if scope.count and model.baseline is None and given.name is not None:
        raise ValueError(f"the model was learned without a baseline, so {given.name} cannot be added to it")
    if scope.count and not given.fits(scope.baseline):
        instead = f", not {given.record}" if given.name else ""
        afresh = f". To do without, delete {file}, and the labels are fitted afresh" if file else ""
        raise ValueError(
            "the model learned the difference from a baseline, "
            f"and needs baseline={scope.baseline}{instead}{afresh}"
        )
    if not scope.count or given.weights:  # Weights may have another name or place by now.
        model.trainer.amend(baseline=given.record)
        model.own_baseline = given if given.spec else Baseline(None)
    return model.own_baseline if model.own_baseline.spec else given
