"""Who answers for a structure, the model or the reference. That decision is made here and nowhere else."""

import logging
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning.learner import Learner
from ase_decaf.learning.respite import Respite
from ase_decaf.learning.stencil import Displacement, Trail, running_displacement
from ase_decaf.learning.threshold import Doubt, Threshold, advised, explain_floor, raised_audits, workable
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.provenance import Origin
from ase_decaf.structures.results import Results
from ase_decaf.structures.state import known_spin

_log = logging.getLogger(__name__)
_CALLER = 7  # How far up the stack a warning finds the code that asked ASE for a property.


class Policy:
    """The first of these rules that applies decides:

    1. With no reference, or while ``frozen``, the model answers.
    2. A finite difference made by ASE is answered by whichever answered its centre.
    3. A structure that has been labelled is answered from its label.
    4. The reference is asked about a new element or property, for an audit, when the baseline fails, and
       when the model is unsure. In a ``respite``, its uncertainty is that of a few steps before.
    5. Otherwise the model answers.
    """

    def __init__(self, learner: Learner, threshold: Threshold, uncertainty: bool) -> None:
        self.learner, self.threshold, self.frozen = learner, threshold, False
        self._uncertainty, self._trail, self.respite = uncertainty, Trail(), Respite()
        self._warned = self._warned_of_mixing = self._warned_of_rise = self._warned_of_stall = False
        self._unsure: deque[bool] = deque(maxlen=tuning.STALL[1])  # for each of the latest steps
        self._watched = 0.0  # the threshold at the last of those
        self._held: tuple[FrameType, bool] | None = None  # a job of ASE's, and whether the reference has it

    @property
    def can_ask(self) -> bool:
        """Whether there is a reference, and the model is not being held still."""
        return self.learner.reference is not None and not self.frozen

    @contextmanager
    def checking(self, wanted: bool) -> Iterator[None]:
        """Within it, a model that cannot ask works out its uncertainty only if that is ``wanted``."""
        before = self._uncertainty
        self._uncertainty = before and (wanted or self.can_ask)
        try:
            yield
        finally:
            self._uncertainty = before

    def answer(self, atoms: Atoms, dipole: bool) -> Results:
        """The results for a structure. The dipole may be left out unless ``dipole`` is set."""
        if not self.can_ask:
            return self._answer_alone(atoms, dipole)
        displacement = running_displacement()
        if displacement and not displacement.is_centre:
            return self._answer_displaced(displacement, atoms, dipole)
        self._held = None
        self.learner.check(atoms)
        key = structure_key(atoms)
        if self.learner.recall(key) is not None:
            return self.ask(atoms)
        if not self.learner.core.knows_forces(atoms):
            return self.ask(atoms, "the model has no forces for one of these elements")
        if self._could_teach_stress(atoms):
            return self.ask(atoms, "the model's labels do not determine the stress")
        if self.is_audit(key):
            return self.ask(atoms, "an audit, whatever the model's uncertainty")
        core, threshold = self.learner.core, self.threshold
        spared = self.respite.spares(atoms, (len(core.labels.all), threshold.in_force(core)))
        try:
            results = self._from_model(atoms, dipole, not spared)
        except BaselineFailed as error:
            return self.ask(atoms, str(error))
        if spared:
            self.respite.complete(results)
        elif self.respite.applies and "forces_std" in results:
            self.respite.grant(results, threshold.nearness(core, atoms, results), not threshold.is_auto)
        doubt = None if spared else self._doubt(atoms, results)
        self._watch_floor(doubt)
        if doubt and (doubt.about == "forces" or not displacement):  # A Hessian needs only the forces.
            return self.ask(atoms, doubt.reason)
        self._note(atoms, from_reference=False)
        return results

    def ask(self, atoms: Atoms, why: str = "it was requested") -> Results:
        """The reference's results, however sure the model is."""
        self.respite = Respite()
        results = self._from_reference(atoms, why)
        self._note(atoms, from_reference=True)
        return results

    def is_audit(self, key: bytes) -> bool:
        """Whether to test the model on the structure with this key, however sure it is.

        The key stands in for a random number, so that a rerun audits the same steps. A user who raises the
        threshold wants fewer calls, and gets fewer audits in proportion. A threshold that has risen by itself
        gets more, since only labels can bring it down.
        """
        core = self.learner.core
        share = max(tuning.FIRST_AUDITS / (1 + len(core.calibration.checks)) ** 2, tuning.LATER_AUDITS)
        share *= tuning.THRESHOLD / max(self.threshold.least, tuning.THRESHOLD)
        if (threshold := self.threshold.in_force(core)) > self.threshold.least:
            share = max(share, raised_audits(core, threshold / self.threshold.least))
        return int.from_bytes(key[:4], "little") < share * 2**32

    def _could_teach_stress(self, atoms: Atoms) -> bool:
        """Whether the labels so far, which came from files, lack a stress that the reference would give."""
        core, reference = self.learner.core, self.learner.reference
        if core.labels.reference or self.learner.stress_advice or not atoms.pbc.any():
            return False
        return "stress" in getattr(reference, "implemented_properties", ()) and bool(core.stress_problem)

    def _doubt(self, atoms: Atoms, results: Results) -> Doubt | None:
        return self.threshold.doubt(self.learner.core, atoms, results, self.can_ask)

    def _watch_floor(self, doubt: Doubt | None) -> None:
        """Say once that the threshold has risen, and once that labels no longer help."""
        core, setting = self.learner.core, self.threshold
        threshold = setting.in_force(core)
        if threshold > self._watched:  # The calls so far say nothing of a higher threshold.
            self._unsure.clear()
        self._watched = threshold
        self._unsure.append(doubt is not None and doubt.about == "forces")
        if threshold > setting.least and not self._warned_of_rise:
            self._warned_of_rise = True
            warnings.warn(
                f"the threshold has risen from {setting.least:g} to {threshold:g} eV/Å, because "
                f"{explain_floor(core)}. It falls again as the model improves, and never passes "
                f"{tuning.THRESHOLD_CAP:g}. Give a number to keep it fixed",
                stacklevel=_CALLER,
            )
        stalled = sum(self._unsure) >= tuning.STALL[0] and 0 < threshold < workable(core)
        if stalled and not self._warned_of_stall:
            self._warned_of_stall = True
            warnings.warn(
                f"nearly every step is a reference call at a threshold of {threshold:g} eV/Å, because "
                f"{explain_floor(core)}. A threshold of {advised(core):g} would work",
                stacklevel=_CALLER,
            )

    def _from_model(self, atoms: Atoms, dipole: bool, uncertainty: bool = True) -> Results:
        results = self.learner.predict(atoms, self._uncertainty and uncertainty, dipole)
        results["from_reference"] = False
        return results

    def _from_reference(self, atoms: Atoms, why: str) -> Results:
        self.learner.check_reference(atoms)
        results = self.learner.recall(structure_key(atoms))
        if results is None:
            _log.info("Reference call %d: %s", self.learner.calls + 1, why)
            results = self.learner.ask(atoms)
        results["forces_std"], results["from_reference"] = np.zeros(len(atoms)), True
        results["energy_std"] = 0.0
        if "stress" in results:
            results["stress_std"] = np.zeros(6)
        return results

    def _answer_alone(self, atoms: Atoms, dipole: bool) -> Results:
        results = self._from_model(atoms, dipole)
        if self.frozen or self._warned:
            return results
        try:
            labels, spin = self.learner.core.labels, known_spin(atoms)
            if "charge" in atoms.info or atoms.has("initial_charges"):
                labels.check(atoms, Origin(spin=spin))
            elif spin is not None:
                labels.check(labels.with_known_charge(atoms), Origin(spin=spin))
        except ValueError as error:
            self._warn(str(error))
        if doubt := self._doubt(atoms, results):
            self._warn(f"{doubt.reason}, and there is no reference to ask")
        return results

    def _answer_displaced(self, displacement: Displacement, atoms: Atoms, dipole: bool) -> Results:
        if self._held is None or self._held[0] is not displacement.run:
            self._held = displacement.run, self._reference_holds(displacement, atoms)
        if self._held[1]:
            return self._from_reference(atoms, "it answered at the centre of these finite differences")
        results = self._from_model(atoms, dipole)
        if (doubt := self._doubt(atoms, results)) and doubt.about == "forces":
            self._warn(
                f"{doubt.reason}, but the model is held still during finite differences: "
                "see ase_decaf.workflows.vib"
            )
        return results

    def _reference_holds(self, displacement: Displacement, atoms: Atoms) -> bool:
        """Whether the job's forces so far are the reference's, and not the present model's.

        A cache from any other surface is a ``ValueError``.
        """
        job, learner = displacement.job, self.learner
        if getattr(job.calc, "model", None) is learner.model and hasattr(job, "displacements"):
            finished = displacement.finished(atoms)
            if learner.are_labels([forces for _, forces in finished]):
                return True
            if learner.core.knows_forces(atoms) and all(
                np.allclose(learner.predict(moved, False, False)["forces"], forces, rtol=0, atol=1e-7)
                for moved, forces in finished
            ):
                return False
        elif sum(map(bool, job.cache.values())) == 1:
            # A sum of calculators or a supercell cannot be checked so, and must have just begun.
            was_label = self._trail.centre_was_label(atoms)
            if was_label is not None:
                return was_label
        raise ValueError(
            f"the forces cached in {job.name} are not known to come from this calculator's present surface, "
            f"and a Hessian cannot mix two: call the {type(job).__name__} object's clean(), and run it again"
        )

    def _note(self, atoms: Atoms, from_reference: bool) -> None:
        self._trail.add(atoms, from_reference)
        if not self._warned_of_mixing and self._trail.has_mixed():
            self._warned_of_mixing = True
            warnings.warn(
                "these structures look like finite differences, and the reference answered some and the "
                "model others: hold it still in `with calc.frozen():`, or use ase_decaf.workflows.vib",
                stacklevel=2,
            )

    def _warn(self, message: str) -> None:
        """Warn once in the life of the calculator."""
        if not self._warned:
            self._warned = True
            warnings.warn(message, stacklevel=_CALLER)
