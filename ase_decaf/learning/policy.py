"""Who answers for a structure that ASE asks about, the model or the reference."""

import logging

import numpy as np
from ase import Atoms

from ase_decaf.learning.finite_differences import Differences, Displacement, running_displacement
from ase_decaf.learning.learner import Learner
from ase_decaf.learning.monitor import Monitor
from ase_decaf.model.calibration import Miss
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.results import BORN, Results

_log = logging.getLogger(__name__)


class Policy:
    """The first of these rules that applies decides:

    1. While ``frozen`` the model answers. With no reference it does too, unless it is lost.
    2. A finite difference made by ASE is answered by whichever answered its centre.
    3. A structure that has been labelled is answered from its label.
    4. The reference is asked for what the model cannot answer at all, and where the baseline fails.
    5. Otherwise the monitor decides, by the model's uncertainty.
    """

    def __init__(self, learner: Learner, monitor: Monitor) -> None:
        self.learner = learner
        self.monitor = monitor
        self.frozen = False
        self.last_miss: Miss | None = None  # for ``DECAF.last_check``
        self._differences = Differences(learner)

    @property
    def can_ask(self) -> bool:
        """Whether there is a reference, and the model is not being held still."""
        return self.learner.labeller.reference is not None and not self.frozen

    def answer(self, atoms: Atoms, dipole: bool) -> Results:
        """The results for a structure. The dipole may be left out unless ``dipole`` is set."""
        learner = self.learner
        if not self.can_ask:
            return self._answer_alone(atoms, dipole)
        displacement = running_displacement()
        if displacement and not displacement.is_centre:
            return self._answer_displaced(displacement, atoms, dipole)
        learner.check(atoms)
        if learner.labeller.knows(structure_key(atoms)):
            return self.ask(atoms)
        # At the centre of finite differences, a call brings one more for each displacement.
        if why := learner.why_ask(atoms, to_test_theory=not displacement):
            return self.ask(atoms, why)
        try:
            results = self._from_model(atoms, dipole)
        except BaselineFailed as error:
            return self.ask(atoms, str(error))
        verdict = self.monitor.judge(
            learner.potential, learner.trainer.labels, atoms, results, forces_only=bool(displacement)
        )
        if verdict.action == "go on":
            self.monitor.warn("mixing", self._differences.note(atoms, from_reference=False))
            return results
        results = self.ask(atoms, verdict.reason, routine=verdict.action == "check")
        self.monitor.advise(learner.potential, learner.trainer.labels)
        return results

    def ask(self, atoms: Atoms, why: str = "it was requested", routine: bool = False) -> Results:
        """The reference's results, however sure the model is."""
        monitor = self.monitor
        trainer = self.learner.trainer
        key = structure_key(atoms)
        if is_new := not self.learner.labeller.knows(key):
            monitor.require_call(why)
        results, miss = self._from_reference(atoms, why)
        if is_new or monitor.lacks_call(trainer.labels, key):
            monitor.ledger.add_call(trainer.scope.count, routine, miss)
            monitor.warn("accuracy", monitor.schedule.review(monitor.ledger))
        monitor.warn("mixing", self._differences.note(atoms, from_reference=True))
        return results

    def _from_model(self, atoms: Atoms, dipole: bool) -> Results:
        results = self.learner.predict(atoms, self.can_ask or self.monitor.is_watching, dipole)
        results["from_reference"] = False
        return results

    def _from_reference(self, atoms: Atoms, why: str) -> tuple[Results, Miss | None]:
        labeller = self.learner.labeller
        if is_new := not labeller.knows(structure_key(atoms)):
            _log.info("Reference call %d: %s", labeller.calls + 1, why)
        results, miss = self.learner.answer(atoms)
        if is_new:
            self.last_miss = miss
        results.update({"forces_std": np.zeros(len(atoms)), "energy_std": 0.0, "from_reference": True})
        if "stress" in results:
            results["stress_std"] = np.zeros(6)
        if BORN in results:
            results["born_effective_charges_std"] = np.zeros(len(atoms))
        return results, miss

    def _answer_alone(self, atoms: Atoms, dipole: bool) -> Results:
        potential = self.learner.potential
        if self.learner.labeller.reference is not None:  # Otherwise every prediction is checked.
            potential.scope.check_asked(atoms)
        results = self._from_model(atoms, dipole)
        if self.frozen:
            self.monitor.count(potential, results)
            return results
        verdict = self.monitor.watch(potential, atoms, results)
        if verdict.action == "stop":
            self.monitor.stop_if_lost(potential, atoms, results)
        if verdict.action == "ask":
            self.monitor.warn("unchecked", f"{verdict.reason}, and there is no reference to ask")
        return results

    def _answer_displaced(self, displacement: Displacement, atoms: Atoms, dipole: bool) -> Results:
        if self._differences.are_the_references(displacement, atoms):
            return self._from_reference(atoms, "it answered at the centre of these finite differences")[0]
        results = self._from_model(atoms, dipole)
        limit = self.monitor.limit(self.learner.potential)
        if (std := results["forces_std"].max()) > limit:
            self.monitor.warn(
                "unchecked",
                f"forces_std is {std:.3g} eV/Å, above the threshold of {limit:g}, but the model is held "
                "still during finite differences: see ase_decaf.workflows.vib",
            )
        return results
