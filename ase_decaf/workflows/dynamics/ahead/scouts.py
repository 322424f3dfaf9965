"""A run's scouts, and the batches that come of them.

The first scout of a round has the run's own velocities and random numbers, so for a while it keeps close to
the run's path. Beyond that it shows the kinds of structure that the run will meet.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ase_decaf import tuning
from ase_decaf.learning.calls import Stopped
from ase_decaf.workflows.dynamics.ahead.course import Course
from ase_decaf.workflows.dynamics.ahead.plan import entry_of, structure_of
from ase_decaf.workflows.dynamics.settings import Settings
from ase_decaf.workflows.scouting.batches import Batch, floor_above
from ase_decaf.workflows.scouting.walkers import Walk, Walker


class Scouts:
    """Each lays the bias of any ``plumed`` input afresh, in a folder of its own."""

    def __init__(self, course: Course, settings: Settings, plumed: Path | None) -> None:
        self.course = course
        self.settings = settings
        self.plumed = plumed

    def walk(self, step: int, length: int, size: int, settings: Settings, number: int = 0) -> Walk:
        """From before this step, for a batch of this size. One with a ``number`` draws new velocities."""
        course = self.course
        walker = Walker(
            course.atoms,
            settings,
            length,
            course.calc.monitor.threshold,
            size,
            check_every=tuning.SHORTEST_GAP,
            keeps_energy=True,
            follows=None if number else step - 1,
            plumed=self.plumed,
        )

        def on_step(done: int) -> None:
            if course.stop():
                raise Stopped
            course.tell(f"scouting: step {done} of {length} on {course.n_labels} labels")

        stream = step, course.n_labels, course.learner.labeller.failures.total(), number
        return walker.walk(course.learner.force_field, stream, on_step)

    def through_ramp(self, step: int, length: int) -> Settings:
        """For a scout that goes through all of the run's ramp from this step on, in so many steps."""
        settings, last = self.settings, self.course.steps
        if settings.final_temperature is None:
            return settings
        share = max(min(settings.ramp_steps, last) - step + 1, 0) / (last - step + 1)
        return replace(
            settings,
            temperature=settings.temperature_at(step - 1),
            final_temperature=settings.temperature_at(last),
            ramp_steps=round(share * length),
        )

    def teach(self, batch: Batch) -> None:
        """It is put in the plan first."""
        plan = self.course.plan
        plan.batch = [entry_of(atoms, self.course.atoms) for atoms in batch.structures]
        plan.predicted = list(batch.predicted)
        plan.labels = self.course.n_labels
        self.course.save()
        self.finish_batch()

    def finish_batch(self) -> None:
        """Teach the one in the plan, which a job that was stopped may have left."""
        course, plan = self.course, self.course.plan
        if not plan.batch:
            return
        batch = Batch([structure_of(entry, course.atoms) for entry in plan.batch], plan.predicted)
        course.ledger_file.is_scouting = True
        course.teach(batch, "scouting")
        course.ledger_file.is_scouting = False
        if errors := batch.errors(course.learner):
            plan.tests += [(plan.labels, error) for error in errors]
            latest = plan.tests[-max(len(errors), tuning.CHECKS[0]) :]
            plan.error = float(np.mean([error for _, error in latest]))
            if course.accuracy and plan.error > course.accuracy:
                course.ledger.floor = floor_above(course.accuracy, plan.tests) or course.ledger.floor
        plan.batch = []
        plan.predicted = []
        course.save()
