"""Who answers for a structure that ASE asks about, the model or the reference."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning.finite_differences import Differences, Displacement, running_displacement
from ase_decaf.learning.inquiry import nearby
from ase_decaf.learning.labeller import CallFailed
from ase_decaf.learning.learner import Answer, Learner
from ase_decaf.learning.monitor import Monitor
from ase_decaf.learning.piecewise import Piecewise, Scene
from ase_decaf.learning.schedule import BudgetSpent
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
    4. One above ``max_atoms`` is answered by the model, which learns from pieces of it.
    5. The reference is asked for what the model cannot answer at all, and where the baseline fails.
    6. Otherwise the monitor decides, by the model's uncertainty. If the call that it wants fails or is wrong,
       the model answers after all, unless it is lost.
    """

    def __init__(self, learner: Learner, monitor: Monitor) -> None:
        self.learner = learner
        self.monitor = monitor
        self.frozen = False
        self.last_miss: Miss | None = None  # for ``DECAF.last_check``
        self._differences = Differences(learner)
        self._piecewise = Piecewise(learner, monitor)
        learner.labeller.before_call = monitor.begin_call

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
        learner.end_batch()
        learner.review()
        if learner.labeller.knows(structure_key(atoms)):
            return self.ask(atoms)
        if learner.is_too_large(atoms):
            return self.by_pieces(Scene(atoms, lambda: atoms, partial(self._from_model, atoms, dipole)))
        self.monitor.expect_crowd(1.0)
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
        if verdict.action == "check":
            results = self._check(atoms, verdict.reason) or self._from_model(atoms, dipole)
        elif verdict.action == "ask":
            results = self._on_alarm(atoms, verdict.reason, dipole)
        if verdict.action != "go on":
            self.tell_of_failure()
            self.monitor.advise(learner.potential, learner.trainer.labels)
        if not results["from_reference"]:
            self.monitor.add_step(learner.potential, results)
            self.monitor.warn("mixing", self._differences.note(atoms, from_reference=False))
        return results

    def by_pieces(self, scene: Scene) -> Results:
        """The model's results, after it has learned what it must."""
        results = self._piecewise.answer(scene)
        self.last_miss = self._piecewise.last_miss or self.last_miss
        self.tell_of_failure()
        return results

    def ask(self, atoms: Atoms, why: str = "it was requested", insists: bool = True) -> Results:
        """The reference's results, however sure the model is. Unless it ``insists``, a failure is raised."""
        results = self._from_reference(atoms, why, partial(self.learner.insist, atoms, insists))
        assert results is not None
        if insists:
            self.tell_of_failure()
        return results

    def tell_of_failure(self) -> None:
        """Warn of the first call that has failed."""
        if failure := self.learner.labeller.last_failure:
            self.monitor.warn("failure", f"{failure}. The job goes on, unless several calls fail in a row")

    def _check(self, atoms: Atoms, why: str) -> Results | None:
        with suppress(CallFailed, BudgetSpent):
            return self._from_reference(atoms, why, partial(self.learner.label, atoms, 1), routine=True)
        self.monitor.ledger.put_off_check()
        return None

    def _on_alarm(self, atoms: Atoms, why: str, dipole: bool) -> Results:
        """Try the structure, again afresh, and then one nearby. A model that is still lost gets no say."""
        attempts = (atoms, 2), (next(nearby(atoms, tuning.NEAR)), 1)
        for target, tries in attempts:
            with suppress(CallFailed):
                results = self._from_reference(target, why, partial(self.learner.label, target, tries))
                if results and target is atoms:
                    return results
                break
        results = self._from_model(atoms, dipole)
        return self.ask(atoms, why) if self.monitor.lost(self.learner.potential, atoms, results) else results

    def _from_model(self, atoms: Atoms, dipole: bool) -> Results:
        results = self.learner.predict(atoms, self.can_ask or self.monitor.is_watching, dipole)
        results["from_reference"] = False
        return results

    def _from_reference(
        self, atoms: Atoms, why: str, obtain: Callable[[], Answer], routine: bool = False
    ) -> Results | None:
        """Note in the ledger what ``obtain`` gives. That is ``None`` if the label was a mistake."""
        monitor = self.monitor
        key = structure_key(atoms)
        is_new = not self.learner.labeller.knows(key)
        answer = self._obtained(obtain, why, is_new)
        labels = self.learner.trainer.labels
        if is_new or monitor.lacks_call(labels, key):
            monitor.ledger.add_call(len(labels.all), routine, answer.miss, answer.key)
            monitor.warn("accuracy", monitor.schedule.review(monitor.ledger))
        monitor.ledger.retract(self.learner.retracted)
        if answer.results is None:
            return None
        monitor.warn("mixing", self._differences.note(atoms, from_reference=True))
        return _certain(answer.results)

    def _obtained(self, obtain: Callable[[], Answer], why: str, is_new: bool) -> Answer:
        labeller = self.learner.labeller
        if is_new:
            _log.info("Reference call %d: %s", labeller.calls + 1, why)
            self.last_miss = None
        try:
            answer = obtain()
        except BudgetSpent:
            raise BudgetSpent(why) from None
        if is_new:
            self.last_miss = answer.miss
        return answer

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
            why = "it answered at the centre of these finite differences"
            is_new = not self.learner.labeller.knows(structure_key(atoms))
            answer = self._obtained(partial(self.learner.insist, atoms, True), why, is_new)
            assert answer.results is not None
            return _certain(answer.results)
        results = self._from_model(atoms, dipole)
        limit = self.monitor.limit(self.learner.potential)
        if (std := results["forces_std"].max()) > limit:
            self.monitor.warn(
                "unchecked",
                f"forces_std is {std:.3g} eV/Å, above the threshold of {limit:g}, but the model is held "
                "still during finite differences: see ase_decaf.workflows.vib",
            )
        return results


def _certain(results: Results) -> Results:
    """A label's values, with uncertainties of zero."""
    n_atoms = len(results["forces"])
    results.update({"forces_std": np.zeros(n_atoms), "energy_std": 0.0, "from_reference": True})
    if "stress" in results:
        results["stress_std"] = np.zeros(6)
    if BORN in results:
        results["born_effective_charges_std"] = np.zeros(n_atoms)
    return results
