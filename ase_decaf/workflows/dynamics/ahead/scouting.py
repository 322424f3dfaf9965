"""Scouting: walkers run under the conditions of the steps ahead, and growing batches of them are learned.

A scout has the run's own velocities and random numbers, so at first it keeps close to the run's path. Later
on it shows the kinds of structure that the run will meet. That fails where atoms react, and scouts then keep
getting lost. Such a run is scouted a short leg at a time.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ase_decaf import tuning
from ase_decaf.learning.calls import Stopped
from ase_decaf.learning.schedule import foreseen_labels, usual_gap
from ase_decaf.workflows.dynamics.ahead.course import Course
from ase_decaf.workflows.dynamics.ahead.plan import entry_of, structure_of
from ase_decaf.workflows.dynamics.settings import Settings
from ase_decaf.workflows.scouting.batches import Batch, floor_above
from ase_decaf.workflows.scouting.walkers import Walk, Walker


class Scouting:
    """Each scout lays the bias of any ``plumed`` input afresh, in a folder of its own."""

    def __init__(self, course: Course, settings: Settings, plumed: Path | None) -> None:
        self._course = course
        self._settings = settings
        self._plumed = plumed
        self._plan = course.plan
        self._learner = course.learner

    def is_worthwhile(self, step: int) -> bool:
        """Whether enough steps and calls are left to pay for the least that scouting and its checks take."""
        course = self._course
        is_long = course.steps - step + 1 >= tuning.FEWEST_TO_SCOUT * course.laxity
        asks_always = course.calc.monitor.threshold.least < tuning.NEGLIGIBLE_ERROR
        return is_long and not asks_always and self._affordable >= 2 * tuning.FIRST_LABELS

    def run(self, step: int) -> None:
        """Until the model has the labels that are wanted before this step, and its scouts are not lost."""
        plan, learner = self._plan, self._learner
        while size := self._next_size():
            if self._count < tuning.FIRST_LABELS:
                batch = Batch.around([self._course.atoms], size, learner, self._settings.seed)
            else:
                walk = self._walk(step, size)
                plan.is_safe = not walk.was_lost
                is_futile = self._count - plan.first_labels >= tuning.SCOUTING_PATIENCE
                if self._count >= self._wanted if plan.is_safe else is_futile:
                    break
                batch = Batch.of(walk, size, size // tuning.DOUBTS_AMONG, learner)
            if not batch.structures:
                break
            self._label(batch)
        if self._count >= max(tuning.REBUILD_GROWTH * plan.first_labels, 1):
            self._course.tell(f"scouting: fitting {self._count} labels")
            learner.refit()
        plan.next_leg = math.inf if plan.is_safe else step

    def next_leg(self, step: int) -> None:
        """Run ahead along the run's own path, as far as a batch of labels is worth, and learn that."""
        course, plan = self._course, self._plan
        size = course.filled(tuning.LEAST_BATCH + 1)
        if self._is_short_of_calls(step, size):
            plan.next_leg = step + size * tuning.SHORTEST_GAP
            return
        if budget := course.budget:  # The legs take the place of the checks that it would pace.
            size = min(size, budget.for_checks - course.ledger.spent)
            worth = budget.step_for(course.ledger.spent + size) - step
        else:
            gap = usual_gap(self._count, self._error, course.accuracy or tuning.AIM)
            worth = size * gap * course.laxity / tuning.LEG_SHARE
        if size <= 0 or self._count < tuning.FIRST_LABELS:
            plan.next_leg = math.inf
            return
        worth = max(worth, size * tuning.SHORTEST_GAP)
        length = int(min(worth, course.steps - step + 1))
        walker = self._walker(self._settings, min(length, size * tuning.WIDEST_SPACING), size)
        walk = replace(walker, follows=step - 1).walk(self._learner.force_field, (), self._watcher(walker))
        if walk.steps < walker.steps:  # It has strayed, and the run would too.
            length = max(walk.steps, tuning.SHORTEST_GAP)
        plan.next_leg = step + length
        size = min(course.filled(math.ceil(size * length / worth)), size)
        self._label(Batch.of(walk, size, math.ceil(size / 2), self._learner))

    def finish_batch(self) -> None:
        """Teach the one in the plan, which a job that was stopped may have left."""
        course, plan = self._course, self._plan
        if not plan.batch:
            return
        batch = Batch([structure_of(entry, course.atoms) for entry in plan.batch], plan.predicted)
        course.ledger_file.is_scouting = True
        course.teach(batch, "scouting")
        course.ledger_file.is_scouting = False
        if errors := batch.errors(self._learner):
            plan.tests += [(plan.labels, error) for error in errors]
            plan.error = float(np.mean([x for _, x in plan.tests[-max(len(errors), tuning.CHECKS[0]) :]]))
            if course.accuracy and plan.error > course.accuracy:
                course.ledger.floor = floor_above(course.accuracy, plan.tests) or course.ledger.floor
        plan.batch = []
        plan.predicted = []
        course.save()

    @property
    def _error(self) -> float:
        """The model's mean force error, in eV/Å."""
        return self._plan.error or self._learner.potential.calibration.usual_error

    @property
    def _count(self) -> int:
        return self._learner.trainer.scope.count

    @property
    def _affordable(self) -> float:
        """The calls that it may still make. Some of a budget are left for the checks and the alarms."""
        if (budget := self._course.budget) is None:
            return math.inf
        kept = max(math.ceil(tuning.KEPT_FROM_SCOUTING * budget.calls), tuning.CHECKS[0] + 1)
        return budget.calls - kept - self._course.ledger.spent

    @property
    def _wanted(self) -> int:
        """The labels that the model should have before the run goes on."""
        course, count, error = self._course, self._count, self._error
        steps = course.steps / course.laxity
        if course.accuracy:  # Errors fall about as the root of the labels.
            wanted = count * min(error / course.accuracy, 2) ** 2 + 1 if error > course.accuracy else 0
        elif course.budget:
            wanted = count + self._affordable
        else:
            wanted = tuning.SCOUTED_SHARE * foreseen_labels(steps, error)
        most = count + steps / tuning.SHORTEST_GAP - course.ledger_file.tally.scouting
        return int(max(min(wanted, most), 2 * tuning.FIRST_LABELS))

    def _is_short_of_calls(self, step: int, size: int) -> bool:
        """Whether the alarms to come may need these calls. They grow about as the root of the steps."""
        budget, ledger = self._course.budget, self._course.ledger
        alarms = sum(not call.routine for call in ledger.calls if call.step)
        return bool(
            budget and ledger.spent + size + alarms * (math.sqrt(budget.steps / step) - 1) > budget.calls
        )

    def _next_size(self) -> int:
        """Of the next batch, or 0 if there is to be none."""
        course, count, wanted = self._course, self._count, self._wanted
        # Where the baseline fails, labels teach nothing.
        is_stuck = course.ledger_file.tally.scouting - count > tuning.SCOUTING_PATIENCE + count
        if is_stuck or (count >= wanted and self._plan.is_safe):
            return 0
        usual = max(count // 2, tuning.LEAST_BATCH)
        if count < tuning.FIRST_LABELS:  # Rattled copies teach little, so a budget buys no more of them.
            size = (
                tuning.FIRST_LABELS - count if course.budget else course.filled(tuning.FIRST_LABELS - count)
            )
        else:  # What would be left for a small last batch is taken now.
            size = course.filled(
                usual if wanted - count >= 1.5 * usual else max(wanted - count, tuning.LEAST_BATCH)
            )
        return int(max(min(size, self._affordable), 0))

    def _label(self, batch: Batch) -> None:
        plan = self._plan
        plan.batch = list(map(entry_of, batch.structures))
        plan.predicted = list(batch.predicted)
        plan.labels = self._count
        self._course.save()
        self.finish_batch()

    def _walk(self, step: int, size: int) -> Walk:
        """Scouts go further as the model grows, the last as far as the run. One that strays is replaced."""
        course, count = self._course, self._count
        length = int((course.steps - step + 1) * min((count + size) / self._wanted, 1.0))
        if not self._plumed:  # A bias takes its time to lead anywhere.
            length = min(length, tuning.WIDEST_SPACING * max(size, tuning.RECENT))
        length = max(length, tuning.SHORTEST_GAP * size)
        walker = self._walker(self._with_ramp(step, length), length, size)
        walks: list[Walk] = []
        while len(walks) < size and 2 * sum(walk.steps for walk in walks) < length:
            stream = step, count, self._learner.labeller.failures.total(), len(walks)
            scout = walker if walks else replace(walker, follows=step - 1)
            walks.append(scout.walk(self._learner.force_field, stream, self._watcher(walker)))
        return Walk.of(walks)

    def _walker(self, settings: Settings, length: int, size: int) -> Walker:
        atoms = self._course.atoms
        threshold = self._course.calc.monitor.threshold
        return Walker(
            atoms,
            settings,
            length,
            threshold,
            size,
            tuning.SHORTEST_GAP,
            keeps_energy=True,
            plumed=self._plumed,
        )

    def _watcher(self, walker: Walker) -> Callable[[int], None]:
        def on_step(done: int) -> None:
            if self._course.stop():
                raise Stopped
            self._course.tell(f"scouting: step {done} of {walker.steps} on {self._count} labels")

        return on_step

    def _with_ramp(self, step: int, length: int) -> Settings:
        """For a scout that goes through all of the run's ramp from this step on, in so many steps."""
        settings, last = self._settings, self._course.steps
        if settings.final_temperature is None:
            return settings
        share = max(min(settings.ramp_steps, last) - step + 1, 0) / (last - step + 1)
        return replace(
            settings,
            temperature=settings.temperature_at(step - 1),
            final_temperature=settings.temperature_at(last),
            ramp_steps=round(share * length),
        )
