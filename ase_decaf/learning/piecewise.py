"""Learning from pieces: the model answers every step, and where it is unsure it first learns more."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning.cutting import Cutting
from ase_decaf.learning.labeller import CallFailed
from ase_decaf.learning.learner import Learner
from ase_decaf.learning.ledger import Ledger
from ase_decaf.learning.monitor import Monitor, Verdict
from ase_decaf.learning.schedule import BudgetSpent
from ase_decaf.model.calibration import Miss
from ase_decaf.pieces.cutter import Piece
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.results import Results

_log = logging.getLogger(__name__)


class Scene(NamedTuple):
    """One step. In LAMMPS it lies on many ranks, so the ``whole`` is gathered only if a piece is wanted."""

    sample: Atoms  # the whole, or an earlier step of it with the same atoms
    whole: Callable[[], Atoms]
    predict: Callable[[], Results]  # by the model as it then is, with the ``forces_std`` of every atom


class Piecewise:
    """It keeps to the monitor's verdicts. A call that fails or is wrong is made up for by another piece."""

    def __init__(self, learner: Learner, monitor: Monitor) -> None:
        self._learner = learner
        self._monitor = monitor
        self.last_miss: Miss | None = None

    def answer(self, scene: Scene) -> Results:
        """The model's results, once it is sure of them or more pieces do not help."""
        learner, monitor = self._learner, self._monitor
        self.last_miss = None
        monitor.expect_crowd(learner.crowd(scene.sample))
        if learner.is_too_large(scene.sample) and not learner.cuttable:
            Cutting(learner, scene.whole())  # What cannot be cut is refused now, however sure the model is.
        self._introduce(scene)
        results = scene.predict()
        for done in range(tuning.PIECE_ROUNDS_IF_LOST):
            verdict = monitor.judge(learner.potential, None, scene.sample, results)
            if done >= tuning.PIECE_ROUNDS and not monitor.lost(learner.potential, scene.sample, results):
                break
            if verdict.action == "go on" or not self._act_on(verdict, scene, results):
                break
            results = scene.predict()
        if monitor.lost(learner.potential, scene.sample, results):
            monitor.stop_if_lost(learner.potential, scene.whole(), results, "More pieces have not helped")
        monitor.add_step(learner.potential, results)
        return results

    def _introduce(self, scene: Scene) -> None:
        """Teach what the model needs before it can answer at all."""
        learner = self._learner
        for done in range(tuning.PIECE_ROUNDS_IF_LOST):
            scope = learner.trainer.scope
            why = learner.why_ask(scene.sample, to_test_theory=True)
            if scope.knows_forces(scene.sample) and not (why and (done == 0 or not scope.reference)):
                return
            cutting = Cutting(learner, scene.whole())
            count = 1 if scope.count else learner.labeller.filled(tuning.FIRST_LABELS)
            self._teach(cutting.first(count), why or "", routine=False)

    def _act_on(self, verdict: Verdict, scene: Scene, results: Results) -> bool:
        """Returns whether there was anything new to ask."""
        learner, monitor = self._learner, self._monitor
        cutting = Cutting(learner, scene.whole())
        if verdict.action == "ask":
            limit, count = monitor.limit(learner.potential), learner.labeller.workers.size
            pieces = cutting.least_sure(results["forces_std"], limit, count)
            is_new = self._teach(pieces, verdict.reason, routine=False)
            monitor.advise(learner.potential, learner.trainer.labels)
            monitor.warn("pieces", _futility(monitor.ledger))
            return is_new
        calls = len(monitor.ledger.calls)
        with suppress(BudgetSpent):
            self._teach([cutting.anywhere()], verdict.reason, routine=True)
        if len(monitor.ledger.calls) == calls:
            monitor.ledger.put_off_check()
        return True

    def _teach(self, pieces: list[Piece], why: str, routine: bool) -> bool:
        """Label them side by side, and learn them in their order. Returns whether any was new."""
        learner, ledger = self._learner, self._monitor.ledger
        labeller = learner.labeller
        new = {structure_key(x.atoms): x for x in pieces if labeller.is_new(x.atoms)}
        _log.info("Reference call %d, for %d piece(s): %s", labeller.calls + 1, len(new), why)
        try:
            if labeller.workers.size > 1:
                learner.fetch([piece.atoms for piece in new.values()])
            for piece in new.values():
                with suppress(CallFailed):
                    answer = learner.label(piece.atoms, 1)
                    miss = answer.miss and answer.miss.of_first(piece.kept)
                    ledger.add_call(len(learner.trainer.labels.all), routine, miss, answer.key)
                    self.last_miss = self.last_miss or miss
        except BudgetSpent:
            raise BudgetSpent(why) from None
        learner.end_batch()
        ledger.retract(learner.retracted)
        self._monitor.warn("accuracy", self._monitor.schedule.review(ledger))
        return bool(new)


def _futility(ledger: Ledger) -> str | None:
    """What to change, if step after step has needed pieces."""
    waits = [call.steps for call in ledger.calls if call.steps][-tuning.RECENT :]
    if len(waits) < tuning.RECENT or max(waits) > 1:
        return None
    return (
        f"each of the last {len(waits)} steps has needed the reference. Unless something violent is going "
        "on, the pieces are too small to show what the model is unsure of, or their energies disagree: raise "
        "max_atoms, or use more k-points"
    )
