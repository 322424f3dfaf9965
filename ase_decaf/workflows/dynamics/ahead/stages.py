"""When a run scouts, and when it makes a batch of checks."""

import math
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ase_decaf import tuning
from ase_decaf.learning.calls import Stopped
from ase_decaf.workflows.dynamics.ahead.checks import keep_if_due, make_checks, space_checks
from ase_decaf.workflows.dynamics.ahead.course import Course
from ase_decaf.workflows.dynamics.ahead.legs import scout_next_leg
from ase_decaf.workflows.dynamics.ahead.rounds import is_worthwhile, scout_in_rounds
from ase_decaf.workflows.dynamics.ahead.scouts import Scouts
from ase_decaf.workflows.dynamics.journal import Journal
from ase_decaf.workflows.dynamics.settings import Settings


class Ahead:
    """Call it ``before`` and ``after`` each step. Until it has scouted, the calculator's own rule holds."""

    def __init__(self, course: Course, settings: Settings, plumed: Path | None) -> None:
        self._course = course
        self._is_biased = plumed is not None
        self._scouts = Scouts(course, settings, plumed)
        self._seconds = self._reference_seconds = 0.0  # of the batches before the present step
        self._follow_plan()

    def before(self, step: int) -> None:
        """Make the batches that are due. The first step comes before any, so the run has begun by then."""
        course, plan = self._course, self._course.plan
        began, before = time.perf_counter(), course.calc.reference_seconds
        task = [course.steps, course.budget and course.budget.calls, course.calc.accuracy, course.laxity]
        if step and plan.task != task:
            self._begin(task, step)
        self._scouts.finish_batch()
        if len(plan.checks) >= course.filled(tuning.CHECKS[1]) and plan.next_check <= course.steps:
            make_checks(course, is_last=False)
        if plan.is_scouting:
            self._scout(step)
        if step >= plan.next_leg:
            scout_next_leg(self._scouts, step)
        self._seconds = time.perf_counter() - began
        self._reference_seconds = course.calc.reference_seconds - before

    def after(self, step: int, row: dict[str, float]) -> None:
        """Keep the step as a check if one is due, and charge its row with the time of those batches."""
        keep_if_due(self._course, step)
        row["seconds"] += self._seconds
        row["reference_seconds"] += self._reference_seconds

    def finish(self, journal: Journal) -> None:
        """After the run's last step, make the checks that are left. They go to that step's row of the log."""
        course = self._course
        if not (course.plan.checks and journal.last):
            return
        began, before = time.perf_counter(), course.calc.reference_seconds
        course.ledger.step = journal.last.info["step"]
        with suppress(Stopped):
            make_checks(course, is_last=True)
        journal.charge_last_row(
            course.ledger_file.tally.calls[course.ledger.step],
            course.calc.reference_seconds - before,
            time.perf_counter() - began,
        )

    def _begin(self, task: list[Any], step: int) -> None:
        """Drop what was scouted for another task. Those of its labels that have arrived are learned."""
        course, plan = self._course, self._course.plan
        plan.batch = []
        plan.is_scouting = False
        # Later on, the bias that a scout would lay is no longer the run's.
        if is_worthwhile(course, step) and not (self._is_biased and step > 1):
            make_checks(course, is_last=False)
            course.learner.end_batch()
            plan.first_labels = course.n_labels
            plan.is_scouting = True
            plan.is_safe = False
        else:
            self._leave_to_calculator()
        plan.task = task

    def _scout(self, step: int) -> None:
        course, plan = self._course, self._course.plan
        is_foreseen = scout_in_rounds(self._scouts, step)
        plan.next_leg = math.inf if is_foreseen else step
        if self._is_biased and not is_foreseen:
            self._leave_to_calculator()
        else:
            space_checks(course, step)
            plan.scouted = step, course.ledger.spent
        plan.is_scouting = False
        course.save()
        self._follow_plan()

    def _leave_to_calculator(self) -> None:
        plan = self._course.plan
        plan.scouted = None
        plan.next_check = plan.next_leg = math.inf
        self._follow_plan()

    def _follow_plan(self) -> None:
        course = self._course
        schedule = course.calc.monitor.schedule
        schedule.is_suspended = course.plan.scouted is not None
        scouted = (
            course.plan.scouted if math.isinf(course.plan.next_leg) else None
        )  # Legs keep the usual pace.
        schedule.budget = course.budget and course.budget._replace(scouted=scouted)
