"""Scouting a whole run before it begins, in rounds whose batches and walks grow with the model."""

import math

from ase_decaf import tuning
from ase_decaf.learning.schedule import foreseen_labels
from ase_decaf.workflows.dynamics.ahead.course import Course
from ase_decaf.workflows.dynamics.ahead.scouts import Scouts
from ase_decaf.workflows.scouting.batches import Batch
from ase_decaf.workflows.scouting.walkers import Walk


def is_worthwhile(course: Course, step: int) -> bool:
    """Whether enough steps and calls are left to pay for the least that scouting and its checks take."""
    is_long = course.steps - step + 1 >= tuning.FEWEST_TO_SCOUT * course.laxity
    asks_always = course.calc.monitor.threshold.least < tuning.NEGLIGIBLE_ERROR
    return is_long and not asks_always and _affordable(course) >= 2 * tuning.FIRST_LABELS


def scout_in_rounds(scouts: Scouts, step: int) -> bool:
    """Until the model has the labels wanted. Returns ``False`` if scouts kept getting lost instead."""
    course, plan = scouts.course, scouts.course.plan
    is_futile = False
    while size := _next_size(course):
        if course.n_labels < tuning.FIRST_LABELS:
            batch = Batch.around([course.atoms], size, course.learner, scouts.settings.seed)
        else:
            walk = _walk(scouts, step, size)
            plan.is_safe = not walk.was_lost
            is_futile = walk.was_lost and course.n_labels - plan.first_labels >= tuning.SCOUTING_PATIENCE
            if is_futile or (plan.is_safe and course.n_labels >= _wanted(course)):
                break
            batch = Batch.of(walk, size, size // tuning.DOUBTS_AMONG, course.learner)
        if not batch.structures:
            break
        scouts.teach(batch)
    if course.n_labels >= max(tuning.REBUILD_GROWTH * plan.first_labels, 1):
        course.tell(f"scouting: fitting {course.n_labels} labels")
        course.learner.refit()
    return not is_futile


def _affordable(course: Course) -> float:
    """The calls that scouting may still make. Some of a budget are left for the checks and the alarms."""
    if course.budget is None:
        return math.inf
    kept = max(math.ceil(tuning.KEPT_FROM_SCOUTING * course.budget.calls), tuning.CHECKS[0] + 1)
    return course.budget.calls - kept - course.ledger.spent


def _wanted(course: Course) -> int:
    """The labels that the model should have before the run goes on."""
    count, error = course.n_labels, course.error
    steps = course.steps / course.laxity
    if course.accuracy:  # Errors fall about as the root of the labels.
        wanted = count * min(error / course.accuracy, 2) ** 2 + 1 if error > course.accuracy else 0
    elif course.budget:
        wanted = count + _affordable(course)
    else:
        wanted = tuning.SCOUTED_SHARE * foreseen_labels(steps, error)
    most = count + steps / tuning.SHORTEST_GAP - course.ledger_file.tally.scouting
    return int(max(min(wanted, most), 2 * tuning.FIRST_LABELS))


def _next_size(course: Course) -> int:
    """Of the next batch, or 0 if there is to be none."""
    count = course.n_labels
    lacking = _wanted(course) - count
    unlearned = course.ledger_file.tally.scouting - count  # as where the baseline fails
    if unlearned > count + tuning.SCOUTING_PATIENCE or (lacking <= 0 and course.plan.is_safe):
        return 0
    size = max(count // 2, tuning.LEAST_BATCH)
    if count < tuning.FIRST_LABELS:
        size = tuning.FIRST_LABELS - count
    elif lacking < 1.5 * size:  # No small batch is left for the last.
        size = max(lacking, tuning.LEAST_BATCH)
    if count >= tuning.FIRST_LABELS or not course.budget:  # A budget is not spent on more rattled copies.
        size = course.filled(size)
    return int(max(min(size, _affordable(course)), 0))


def _walk(scouts: Scouts, step: int, size: int) -> Walk:
    """Scouts go further as the model grows, the last as far as the run. One that strays is replaced.

    Any batch may decide that an accuracy is met. Its scout then goes all the way, and on a path of its own,
    since the labels so far would flatter the model on theirs.
    """
    course = scouts.course
    share = 1.0 if course.accuracy else min((course.n_labels + size) / _wanted(course), 1.0)
    length = int((course.steps - step + 1) * share)
    if not scouts.plumed:  # A bias takes its time to lead anywhere.
        length = min(length, tuning.WIDEST_SPACING * max(size, tuning.RECENT))
    length = max(length, tuning.SHORTEST_GAP * size)
    walks: list[Walk] = []
    while len(walks) < size and 2 * sum(walk.steps for walk in walks) < length:
        number = len(walks) + bool(course.accuracy)
        walks.append(scouts.walk(step, length, size, scouts.through_ramp(step, length), number))
    return Walk.of(walks)
