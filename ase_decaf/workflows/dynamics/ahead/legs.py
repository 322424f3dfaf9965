"""Scouting a short leg at a time, for a run whose atoms react: labels from far ahead would not serve it."""

import math

from ase_decaf import tuning
from ase_decaf.learning.schedule import usual_gap
from ase_decaf.workflows.dynamics.ahead.course import Course
from ase_decaf.workflows.dynamics.ahead.scouts import Scouts
from ase_decaf.workflows.scouting.batches import Batch


def scout_next_leg(scouts: Scouts, step: int) -> None:
    """Run ahead along the run's own path, as far as a batch of labels is worth, and learn that."""
    course, plan = scouts.course, scouts.course.plan
    size = course.filled(tuning.LEAST_BATCH + 1)
    if not _can_afford(course, step, size):
        plan.next_leg = step + size * tuning.SHORTEST_GAP
        return
    if course.budget:
        size = min(size, course.budget.for_checks - course.ledger.spent)
    worth = max(_steps_worth(course, step, size), size * tuning.SHORTEST_GAP)
    length = int(min(worth, course.steps - step + 1))
    walked = min(length, size * tuning.WIDEST_SPACING)
    walk = scouts.walk(step, walked, size, scouts.settings)
    if walk.steps < walked:  # It has strayed, and the run would too.
        length = max(walk.steps, tuning.SHORTEST_GAP)
    plan.next_leg = step + length
    size = min(course.filled(math.ceil(size * length / worth)), size)
    scouts.teach(Batch.of(walk, size, math.ceil(size / 2), course.learner))


def _steps_worth(course: Course, step: int, size: int) -> float:
    """The legs take the place of the routine checks that the calculator would make, and keep their pace."""
    if course.accuracy and course.error > course.accuracy:
        return 0.0
    if course.budget:
        return course.budget.step_for(course.ledger.spent + size) - step
    gap = usual_gap(course.n_labels, course.error, max(course.accuracy or 0.0, tuning.AIM))
    return size * gap * course.laxity / tuning.LEG_SHARE


def _can_afford(course: Course, step: int, size: int) -> bool:
    """Whether a budget leaves enough for the alarms to come. They grow about as the root of the steps."""
    if (budget := course.budget) is None:
        return True
    ledger = course.ledger
    alarms = sum(not call.routine for call in ledger.calls if call.step)
    to_come = alarms * (math.sqrt(budget.steps / step) - 1)
    return ledger.spent < budget.for_checks and ledger.spent + size + to_come <= budget.calls
