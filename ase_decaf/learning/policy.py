"""Who answers for a structure, the model or the reference. That decision is made here and nowhere else."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp
from types import FrameType

import numpy as np
from ase import Atoms

from ase_decaf.learning.finite_differences import Displacement, Trail, running_displacement
from ase_decaf.learning.learner import Learner
from ase_decaf.learning.ledger import Ledger
from ase_decaf.learning.schedule import BudgetSpent, Schedule
from ase_decaf.learning.store import failed_structure
from ase_decaf.learning.threshold import Alarm, Threshold
from ase_decaf.model.lost import Doubts, ModelLost, lost_above
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.extent import is_molecule
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.results import BORN, Results
from ase_decaf.structures.writing import write_structure

LOST = "lost.xyz"

_log = logging.getLogger(__name__)
_CALLER = 7  # How far up the stack a warning finds the code that asked ASE for a property.


class Policy:
    """The first of these rules that applies decides:

    1. While ``frozen`` the model answers. With no reference it does too, unless it is lost.
    2. A finite difference made by ASE is answered by whichever answered its centre.
    3. A structure that has been labelled is answered from its label.
    4. The reference is asked for a new element, charge or spin, where the baseline fails, and once to see
       that labels of unknown origin have its level of theory.
    5. It is asked in an alarm, when the doubt passes the ``threshold``.
    6. It is asked in a routine check, when the ``schedule`` says so.
    7. Otherwise the model answers.
    """

    def __init__(self, learner: Learner, threshold: Threshold, schedule: Schedule, uncertainty: bool) -> None:
        self.learner, self.threshold, self.schedule, self.ledger = learner, threshold, schedule, Ledger()
        self.frozen, self._uncertainty, self._trail = False, uncertainty, Trail()
        self.doubts = Doubts()
        self.folder: Path | None = None  # where the job wants a structure on which the model is lost
        self._warned: set[str] = set()
        self._held: tuple[FrameType, bool] | None = None  # a job of ASE's, and whether the reference has it

    @property
    def can_ask(self) -> bool:
        """Whether there is a reference, and the model is not being held still."""
        return self.learner.reference is not None and not self.frozen

    @property
    def limit(self) -> float:
        """The threshold in force, in eV/Å."""
        budget = self.schedule.budget
        return self.threshold.in_force(self.learner.core, budget.thrift(self.ledger) if budget else 1.0)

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
        key, core = structure_key(atoms), self.learner.core
        if self.learner.recall(key) is not None:
            return self.ask(atoms)
        if not core.knows_forces(atoms):
            return self.ask(atoms, "the model has no forces for one of these elements")
        if state := core.labels.new_state(atoms):
            return self.ask(atoms, state)
        # At the centre of finite differences, that call would bring one for each displacement.
        if not (core.labels.reference or displacement) and "energy" in core.labels.properties:
            return self.ask(atoms, "the model has no record of its labels' level of theory")
        if self._could_teach_stress(atoms):
            return self.ask(atoms, "the model's labels do not determine the stress")
        try:
            results = self._from_model(atoms, dipole)
        except BaselineFailed as error:
            return self.ask(atoms, str(error))
        doubt = self._doubt(atoms, results)
        if doubt and (doubt.about == "forces" or not displacement):  # A Hessian needs only the forces.
            return self._learn_from(atoms, doubt.reason, routine=False)
        if self.schedule.is_due(core, self.ledger, self.threshold.least, key):
            return self._learn_from(atoms, "a routine check, whatever the model's uncertainty", routine=True)
        self.ledger.add_step(results["forces_std"])
        self.doubts.add(results["forces_std"].max(), self.limit)
        self._note(atoms, from_reference=False)
        return results

    def ask(self, atoms: Atoms, why: str = "it was requested", routine: bool = False) -> Results:
        """The reference's results, however sure the model is."""
        ledger, core, budget = self.ledger, self.learner.core, self.schedule.budget
        key = structure_key(atoms)
        is_new = self.learner.recall(key) is None
        if is_new and budget and ledger.spent >= budget.calls:
            raise BudgetSpent(why)
        results = self._from_reference(atoms, why)
        if is_new or self._is_unrecorded(key):
            ledger.add_call(len(core.labels.all), routine, core.last_check)
            self._warn("accuracy", self.schedule.review(ledger))
        self._note(atoms, from_reference=True)
        return results

    def stop_if_lost(self, atoms: Atoms, results: Results) -> None:
        """Keep the structure and raise ``ModelLost``, if the model's ``results`` are far too unsure."""
        core = self.learner.core
        limit = lost_above(self.limit, core.calibration, len(atoms))
        if (doubt := self.threshold.doubt(core, atoms, results, limit, can_ask=False)) is None:
            return
        path = (self.folder or Path(mkdtemp(prefix="ase-decaf-"))) / LOST
        path.parent.mkdir(parents=True, exist_ok=True)
        structure = failed_structure(atoms)
        structure.arrays["forces_std"] = results["forces_std"]
        write_structure(path, structure)
        raise ModelLost(
            f"the model is lost, since {doubt.size}. The structure is in {path}. To go on, give the job a "
            "reference to learn from (--reference), or set threshold=inf (--threshold inf) to get an answer "
            "however unsure",
            path,
        )

    def _learn_from(self, atoms: Atoms, why: str, routine: bool) -> Results:
        """``ask``, and say so if what the labels show calls for a change of settings."""
        results = self.ask(atoms, why, routine)
        self._warn("stall", self.threshold.stall(self.learner.core, self.ledger))
        self._warn("rise", self.threshold.rise(self.learner.core, self.ledger))
        return results

    def _is_unrecorded(self, key: bytes) -> bool:
        """Whether this is the last label, from a run that was killed before its ledger had the call."""
        labels, calls = self.learner.core.labels.all, self.ledger.calls
        return len(labels) > (calls[-1].labels if calls else 0) and structure_key(labels[-1].atoms) == key

    def _could_teach_stress(self, atoms: Atoms) -> bool:
        """Whether the labels so far, which came from files, lack a stress that the reference would give."""
        core, reference = self.learner.core, self.learner.reference
        if core.labels.reference or self.learner.stress_advice or is_molecule(atoms):
            return False
        return "stress" in getattr(reference, "implemented_properties", ()) and bool(core.stress_problem)

    def _doubt(self, atoms: Atoms, results: Results) -> Alarm | None:
        return self.threshold.doubt(self.learner.core, atoms, results, self.limit, self.can_ask)

    def _from_model(self, atoms: Atoms, dipole: bool) -> Results:
        results = self.learner.predict(atoms, self._uncertainty, dipole)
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
        if BORN in results:
            results["born_effective_charges_std"] = np.zeros(len(atoms))
        return results

    def _answer_alone(self, atoms: Atoms, dipole: bool) -> Results:
        self.learner.core.check_state(atoms)
        results = self._from_model(atoms, dipole)
        if "forces_std" in results:
            self.doubts.add(results["forces_std"].max(), self.limit)
        if not self.frozen and (doubt := self._doubt(atoms, results)):
            self.stop_if_lost(atoms, results)
            self._warn("unchecked", f"{doubt.reason}, and there is no reference to ask")
        return results

    def _answer_displaced(self, displacement: Displacement, atoms: Atoms, dipole: bool) -> Results:
        if self._held is None or self._held[0] is not displacement.run:
            self._held = displacement.run, self._reference_holds(displacement, atoms)
        if self._held[1]:
            return self._from_reference(atoms, "it answered at the centre of these finite differences")
        results = self._from_model(atoms, dipole)
        if (doubt := self._doubt(atoms, results)) and doubt.about == "forces":
            self._warn(
                "unchecked",
                f"{doubt.reason}, but the model is held still during finite differences: "
                "see ase_decaf.workflows.vib",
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
        if "mixing" not in self._warned and self._trail.has_mixed():
            self._warn(
                "mixing",
                "these structures look like finite differences, and the reference answered some and the "
                "model others: hold it still in `with calc.frozen():`, or use ase_decaf.workflows.vib",
            )

    def _warn(self, topic: str, message: str | None) -> None:
        """Warn once of each topic in the life of the calculator."""
        if message and topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=_CALLER)
