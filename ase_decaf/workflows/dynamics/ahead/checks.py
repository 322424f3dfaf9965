"""Routine checks in batches: evenly spaced steps are kept with the model's answers, and labelled later."""

import numpy as np

from ase_decaf import tuning
from ase_decaf.learning.cutting import Cutting
from ase_decaf.model.calibration import Miss
from ase_decaf.model.samples import spaced
from ase_decaf.structures.labels import structure_key
from ase_decaf.workflows.dynamics.ahead.course import Course
from ase_decaf.workflows.dynamics.ahead.plan import entry_of, structure_of
from ase_decaf.workflows.scouting.batches import Batch

_ANSWERS = ("forces", "forces_std", "energy", "stress")


def space_checks(course: Course, step: int) -> None:
    """From this step on. Each lies in the middle of the steps that it stands for."""
    count = int(np.clip(course.ledger_file.tally.scouting // tuning.LABELS_FOR_A_CHECK, *tuning.CHECKS))
    if course.learner.is_too_large(course.atoms):  # Each then tests only a dozen atoms.
        count = tuning.CHECKS[1]
    if course.budget:
        count = max(min(count, course.budget.calls - course.ledger.spent), 1)
    plan = course.plan
    plan.spacing = min(course.steps / course.filled(count), tuning.LONGEST_GAP * course.laxity)
    plan.next_check = step - 1 + min(plan.spacing, course.steps - step) / 2
    course.ledger.sampled_from = course.ledger.sampled_from or step


def keep_if_due(course: Course, step: int) -> None:
    """After a step. If the reference has answered that, the next one that the model answers is kept."""
    plan, results = course.plan, course.calc.results
    if step < plan.next_check or results["from_reference"]:
        return
    atoms, kept = course.atoms, len(course.atoms)
    if course.learner.is_too_large(atoms):
        atoms, _, _, kept = Cutting(course.learner, atoms).anywhere()
        results = course.learner.predict(atoms, True, False)
    answers = {name: results[name] for name in _ANSWERS if name in results}
    plan.checks.append(entry_of(atoms, course.atoms) | answers | {"step": step, "kept": kept})
    plan.next_check += plan.spacing * (1 + (step - plan.next_check) // plan.spacing)
    course.ledger.add_call(len(course.learner.trainer.labels.all), True, None)
    course.save()


def make_checks(course: Course, is_last: bool) -> None:
    """Label the steps that were kept, and measure on them how wrong the model's answers were."""
    plan, learner = course.plan, course.learner
    if not plan.checks:
        return
    if course.budget:  # Until the end, half of the calls that remain are for alarms.
        _thin_out(course, (course.budget.calls - course.ledger.spent) // (1 if is_last else 2))
    structures = [structure_of(entry, course.atoms) for entry in plan.checks]
    course.teach(Batch(structures), "checking")
    errors = []
    for entry, key in zip(plan.checks, map(structure_key, structures), strict=True):
        if label := learner.labeller.recall(key):
            miss = Miss.of_values(entry, label | {"energy": learner.on_surface(label)}).of_first(
                entry["kept"]
            )
            course.ledger.measure(entry["step"], miss, key)
            errors.append(miss.mean_error)
    if errors and course.accuracy and (error := float(np.mean(errors))) > course.accuracy:
        plan.error = error
        plan.task = []  # So the run scouts again.
    plan.checks = []
    course.save()


def _thin_out(course: Course, calls: int) -> None:
    """Drop evenly those that so many calls cannot label."""
    plan, labeller = course.plan, course.learner.labeller
    new = [entry["step"] for entry in plan.checks if labeller.is_new(structure_of(entry, course.atoms))]
    dropped = set(new).difference(spaced(new, calls) if calls > 0 else [])
    plan.checks = [entry for entry in plan.checks if entry["step"] not in dropped]
    course.save()
