"""The trainer: it owns a model's labels and its posterior, and hands out a new potential as it learns."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.fingerprint.fingerprint import Fingerprint, density_of, from_options, to_options
from ase_decaf.model.calibration import Calibration, Check, Miss
from ase_decaf.model.formats import archive
from ase_decaf.model.formats.archive import FORMAT, prefixed, under
from ase_decaf.model.formats.upgrades import State, upgrade
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.inference.sizes import TooLarge
from ase_decaf.model.inference.solver import SparseSolver
from ase_decaf.model.paper.solver import ExactSolver
from ase_decaf.model.potential import Potential
from ase_decaf.model.samples import spaced
from ase_decaf.structures.label_arrays import labels_from_arrays, labels_to_arrays
from ase_decaf.structures.label_set import LabelSet, spans_composition
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.provenance import OVERRULE
from ase_decaf.structures.results import BORN
from ase_decaf.structures.scope import Scope
from ase_decaf.support.progress import Progress, silent

_log = logging.getLogger(__name__)


class Lesson(NamedTuple):
    """What came of teaching several labels."""

    misses: dict[bytes, Miss]  # by ``structure_key``, for those that were predicted first
    refused: list[str]  # why, for each that had no room


class Trainer:
    """If a fit or a label fails, nothing changes."""

    def __init__(self, forces: str, fingerprint: Fingerprint) -> None:
        if forces not in ("conservative", "direct"):
            raise ValueError(f"forces must be 'conservative' or 'direct', not {forces!r}")
        if not isinstance(fingerprint, Fingerprint):
            raise ValueError(f"fingerprint must be a Fingerprint, not {type(fingerprint).__name__}")
        if forces == "conservative" and fingerprint.frames != "smooth":
            raise ValueError(
                "conservative forces need smooth frames: with minisum frames, use forces='direct'"
            )
        self.forces = forces
        self.fingerprint = fingerprint
        self.labels = LabelSet()
        self.solver = self._new_solver()
        self._calibration = Calibration([])
        self._potential: Potential | None = None

    @property
    def scope(self) -> Scope:
        """What the labels cover. Only the potential's own tells whether they settle the stress."""
        return self.labels.scope

    @property
    def potential(self) -> Potential:
        """The surface as it stands now."""
        if self._potential is None:
            potential = replace(self.solver.potential, scope=self.scope, calibration=self._calibration)
            if self.labels.all and isinstance(self.solver, SparseSolver):
                scope = replace(self.scope, settles_stress=_settles_stress(potential, self.labels))
                potential = replace(potential, scope=scope)
            self._potential = potential
        return self._potential

    @property
    def has_its_labels(self) -> bool:
        """A model that was saved without them has not."""
        return len(self.labels.all) == self.scope.count

    def require_its_labels(self) -> None:
        """Raise a ``ValueError`` if it was saved without them."""
        if not self.has_its_labels:
            raise ValueError(
                "the model was saved without its labels, so it can only predict. To learn on top of it, "
                "give its path as the baseline of a new model"
            )

    def amend(self, **facts: Any) -> None:
        """Set those entries of the scope that labels do not carry themselves."""
        self.labels.amend(**facts)
        self._potential = None

    def fit(self, labels: LabelSet, progress: Progress = silent) -> None:
        """Forget what was learned, and fit to these labels."""
        solver = self._new_solver()
        solver.fit(labels.distinct, progress)
        calibration = Calibration.of_fit(solver.left_out(labels.distinct))
        labels.amend(baseline=self.scope.baseline)
        self.labels, self.solver = labels, solver
        self._calibrate(calibration)

    def learn(self, label: Label) -> Miss | None:
        """Test the model on a label, and then absorb it. Returns how wrong it was, if it could predict."""
        self.require_its_labels()
        self.scope.check(label.atoms, label.origin)
        self.check_theory(label)
        calibration = self._calibration
        miss = None
        if self.labels.is_new(label):
            if label.count("forces") == 3 * len(label.atoms) and self.scope.knows_forces(label.atoms):
                calibration, miss = self._test(label)
            self.solver.update([*self.labels.distinct, label])
        self.labels.append(label)
        self._calibrate(calibration)
        return miss

    def teach(self, labels: Sequence[Label], progress: Progress = silent) -> Lesson:
        """Learn a few labels one by one. Many are fitted afresh with the others, if that fit has room."""
        lesson = Lesson({}, [])
        if len(labels) > tuning.LEARN_ONE_BY_ONE:
            self.require_its_labels()
            self.check_theory(labels[0])
            status = f"fitting {self.scope.count + len(labels)} labels"
            with suppress(TooLarge):
                self.fit(self.labels.extended(labels), lambda _, done: progress(status, done))
                return lesson
        for done, label in enumerate(labels):
            progress(f"learning label {self.scope.count + 1}", done / len(labels))
            try:
                if miss := self.learn(label):
                    lesson.misses[structure_key(label.atoms)] = miss
            except TooLarge as error:
                lesson.refused.append(str(error))
        return lesson

    def unlearn(self, labels: Sequence[Label]) -> None:
        """Learn afresh, without these of its labels. No trace of them stays in the calibration."""
        fresh = Trainer(self.forces, self.fingerprint)
        fresh.teach(self.labels.without(labels).all)
        self.take_over(fresh)

    def without(self, gone: Sequence[Label], slight: bool, progress: Progress = silent) -> "Trainer":
        """Another trainer, fitted to the rest of the labels.

        If those that are ``gone`` have had only a ``slight`` say in a fit just made, the basis, the
        hyperparameters and the calibration of that fit stay, which saves nearly all of the time.
        """
        other, labels = Trainer(self.forces, self.fingerprint), self.labels.without(gone)
        solver, scope = self.solver, labels.scope
        slight &= solver.n_built == len(self.labels.distinct)
        slight &= (scope.numbers, scope.properties) == (self.scope.numbers, self.scope.properties)
        if slight and isinstance(solver, SparseSolver) and (rest := solver.without(gone, labels.distinct)):
            other.labels, other.solver = labels, rest
            other._calibrate(self._calibration)  # noqa: SLF001
        else:
            other.fit(labels, progress)
        return other

    def take_over(self, other: "Trainer") -> None:
        """Go on with what another trainer has made of some of these labels."""
        other.amend(orders=self.scope.orders, baseline=self.scope.baseline)
        self.labels, self.solver = other.labels, other.solver
        self._calibrate(other.potential.calibration)

    def check_theory(self, label: Label) -> None:
        """A model of plain files, or of format 1, has no record of its theory. Its energies still tell."""
        if self.scope.reference or not label.origin.reference or "energy" not in label.values:
            return
        if not spans_composition(self.labels.distinct, label.atoms):
            return
        results = self.potential.predict(label.atoms, True, baseline=label.baseline)
        jump = abs(label.values["energy"] - results["energy"])
        if jump > np.dot(tuning.OTHER_THEORY, [len(label.atoms), results.get("energy_std", 0.0)]):
            raise ValueError(
                f"the reference's energy is {jump:.3g} eV from the model's, whose labels seem to have "
                f"another level of theory; one model cannot learn two, so start a new one. {OVERRULE}"
            )

    def check_room(self, structures: Sequence[Atoms]) -> None:
        """Raise ``TooLarge`` if labels of these structures would take the model past the memory limit."""
        blanks = [Label(x, {"energy": np.zeros(()), "forces": np.zeros((len(x), 3))}) for x in structures]
        if blanks:
            self.solver.check_room(self.labels.distinct, blanks)

    def wants_born_charges(self, structures: Sequence[Atoms]) -> list[bool]:
        """Whether each of the next labels should have them. They cost several SCFs, and a few are enough."""
        if not isinstance(self.solver, SparseSolver):
            return [False] * len(structures)
        labels = self.labels.distinct
        have = {place: label.atoms for place, label in enumerate(labels, 1) if BORN in label.values}
        wanted = []
        for place, atoms in enumerate(structures, len(labels) + 1):
            known = {number for each in have.values() for number in each.numbers}
            is_due = place >= max(2 * max(have, default=0), tuning.SECOND_BORN)
            wanted.append(is_due or not known.issuperset(atoms.numbers))
            if wanted[-1]:
                have[place] = atoms
        return wanted

    def state(self, bare: Scope | None = None) -> State:
        """The header and the arrays of a model file. A ``bare`` scope takes the place of the labels."""
        header = {
            "format": FORMAT,
            "forces": self.forces,
            "fingerprint": to_options(self.fingerprint),
            **(bare or self.scope).state(),
            "regressor": self.solver.header(),
        }
        arrays = prefixed("regressor/", self.solver.potential.arrays())
        arrays |= prefixed("checks/", self._calibration.state())
        if self.labels.all and not bare:
            arrays |= prefixed("labels/", labels_to_arrays(self.labels.all))
        return header, arrays

    def restore(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        """Undo ``state``."""
        if (of_labels := under("labels/", arrays)) or "summary" not in header:
            self.labels = LabelSet(labels_from_arrays(of_labels))
        self.labels.scope = self.scope.restored(header)
        self.solver.restore(header["regressor"], under("regressor/", arrays), self.labels.distinct)
        self._calibration = Calibration.restore(under("checks/", arrays))
        self._potential = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """From a model file of any format so far."""
        header, arrays = archive.read(path)
        try:
            trainer = cls(header["forces"], from_options(header["fingerprint"]))
            trainer.restore(*upgrade(header, arrays))
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise archive.DamagedModel(path, repr(error)) from None
        return trainer

    def _test(self, label: Label) -> tuple[Calibration, Miss]:
        """The calibration with this label as one more check, and how wrong its prediction is."""
        results = self.solver.potential.uncalibrated(label.atoms, True, False, label.baseline)
        check = Check.of_prediction(results, label)
        calibration = self._calibration.extended(check, results.get("unfamiliar", 0.0))
        self._calibration.apply(results, label.atoms.numbers)
        miss = Miss.of_values(results, label.values)
        message = "The worst force error was %.3g eV/Å, and %.3g was expected"
        _log.info(message, miss.lengths.max(), miss.expected.max())
        return calibration, miss

    def _calibrate(self, calibration: Calibration) -> None:
        if calibration is not self._calibration and calibration.checks:
            message = "Calibration from %d checks: factor %.3g, floor %.3g eV/Å"
            _log.info(message, len(calibration.checks), calibration.factor, calibration.floor)
        self._calibration = calibration
        self._potential = None

    def _new_solver(self) -> SparseSolver | ExactSolver:
        if self.fingerprint.frames == "minisum":
            return ExactSolver(self.fingerprint)
        return SparseSolver(density_of(self.fingerprint), direct=self.forces == "direct")


def _settles_stress(potential: Potential, labels: LabelSet) -> bool:
    """With no label of the stress, the potential's own doubt about that of its labels tells."""
    if "stress" in labels.scope.properties:
        return True
    structures = [label.atoms for label in Surface.labels_among(labels.distinct)]
    periodic = [atoms for atoms in structures if atoms.pbc.any() and atoms.cell.rank == 3]
    found = [potential.predict(atoms, True) for atoms in spaced(periodic, tuning.STRESS_PROBES)]
    doubts = [results["removable"][1] for results in found if "removable" in results]
    return not doubts or bool(np.median(doubts) <= tuning.LEVERS[1] * tuning.THRESHOLD)
