"""Many relaxations through one model, whose reference calls run side by side."""

import os
from collections import defaultdict, deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from itertools import chain, count
from typing import Any

from ase import Atoms

from ase_decaf.calculator import DECAF
from ase_decaf.learning.calls import Order
from ase_decaf.learning.labeller import CallFailed
from ase_decaf.references.running import ReferenceFailed, unlabelled
from ase_decaf.structures.bonding import bond_changes
from ase_decaf.structures.labels import structure_key
from ase_decaf.support.progress import Progress, silent
from ase_decaf.workflows.jobs import Job, Retracted, output_folder, require_whole
from ase_decaf.workflows.parallel import ranking
from ase_decaf.workflows.parallel.executors import Tasks
from ase_decaf.workflows.parallel.labelling import checked_structures
from ase_decaf.workflows.parallel.pool import Pool, calculator_for, employing
from ase_decaf.workflows.parallel.ranking import Relaxed
from ase_decaf.workflows.parallel.tasks import Recipe
from ase_decaf.workflows.relaxation.descent import Goal
from ase_decaf.workflows.relaxation.steps import Relaxation


def relax_many(
    structures: Iterable[Atoms],
    reference: Any,
    store: str | os.PathLike[str],
    *,
    fmax: float = 0.02,
    cell: bool = False,
    pressure: float = 0.0,
    steps: int = 100,
    executor: Executor | None = None,
    model: Any = None,
    baseline: Any = None,
    same_reference: bool = False,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    call_timeout: float | None = None,
) -> list[Relaxed]:
    """``relax`` copies of ``structures``, all on one model, so that each gains from the others' labels.

    ``reference``, ``store`` and ``executor`` are as for ``label``, and ``model``, ``baseline`` and
    ``call_timeout`` as for ``DECAF``.
    A structure that fails does not end the rest, and a rerun tries it again. ``output``, by
    default the store, gets a table, a plot, and a folder for each structure.
    """
    structures = checked_structures(structures)
    goal = Goal.checked(fmax, cell, pressure)
    require_whole(0, steps=steps)
    options = {"model": model, "baseline": baseline, "same_reference": same_reference}
    with calculator_for(reference, structures, store, call_timeout=call_timeout, **options) as calc:
        return screen(structures, calc, goal, steps, output, progress or silent, executor)


def screen(
    structures: list[Atoms],
    calc: DECAF,
    goal: Goal,
    steps: int,
    output: str | os.PathLike[str] | None,
    progress: Progress,
    executor: Executor | None = None,
) -> list[Relaxed]:
    """The same on a calculator that is open. With no reference its model is used as it is."""
    folder = output_folder(calc, output)
    assert folder is not None
    ended: dict[int, Relaxed] = {}

    def course(index: int) -> Generator[Atoms, None, None]:
        start = structures[index]
        atoms = structures[index].copy()
        while index not in ended:
            try:
                job = Job(calc, folder / ranking.FOLDER / f"{index:03}")
                relaxation = Relaxation(job, atoms, goal, steps, silent)
                yield from relaxation.requests(run_ahead=True)
                ended[index] = Relaxed(atoms, relaxation.conclude(), bond_changes(start, atoms))
            except Retracted:
                continue
            except (ReferenceFailed, ValueError) as error:
                ended[index] = Relaxed(start, None, failure=str(error))
        progress(
            f"{len(ended)} of {len(structures)} ended, {calc.reference_calls} reference calls",
            len(ended) / len(structures),
        )

    with ExitStack() as stack:
        stack.enter_context(employing(calc, executor, structures[0]))
        courses = [stack.enter_context(closing(course(index))) for index in _unlike_first(structures)]
        if isinstance(pool := calc.learner.labeller.workers, Pool):
            _serve(calc, courses, stack.enter_context(closing(pool.tasks())), pool.recipe)
        else:  # Each relaxation makes its own calls.
            deque(chain(*courses), maxlen=0)
    outcomes = [ended[index] for index in range(len(structures))]
    ranking.write(folder, outcomes, goal)
    return outcomes


def _unlike_first(structures: list[Atoms]) -> list[int]:
    """One of each formula, and then again. Like ones gain more from following than from running together."""
    counters: dict[str, Iterator[int]] = defaultdict(count)
    turns = [next(counters[atoms.get_chemical_formula()]) for atoms in structures]
    return sorted(range(len(structures)), key=turns.__getitem__)


def _serve(calc: DECAF, courses: list[Generator[Atoms, None, None]], tasks: Tasks, recipe: Recipe) -> None:
    """Label what the relaxations ask for. One begins only when a worker is free, and so knows the most."""
    learner = calc.learner
    labeller = learner.labeller
    learner.end_batch()
    ready = deque(courses)
    waiting: dict[bytes, list[tuple[Generator[Atoms, None, None], Atoms]]] = {}
    while ready or waiting:
        while ready and len(waiting) < tasks.room:
            if (atoms := next(course := ready.popleft(), None)) is None:
                continue
            if (key := structure_key(atoms)) in labeller.labels or labeller.failures[key]:
                ready.appendleft(course)  # An earlier job found it wrong or failed on it.
                continue
            try:
                learner.check_labelling(atoms)
            except ValueError as error:
                _fail(course, error)
                continue
            if key not in waiting:
                tasks.start(key, recipe.run, Order(unlabelled(atoms)))
            waiting.setdefault(key, []).append((course, atoms))
        if (finished := tasks.finished()) is None:
            continue
        key, outcome = finished
        askers = waiting.pop(key)
        result, seconds = recipe.received(outcome)
        labeller.calls += 1
        labeller.seconds += seconds
        try:
            with suppress(CallFailed):  # The relaxation then finds its own way round.
                if not isinstance(result, Atoms):
                    raise labeller.note_failure(askers[0][1], result)
                learner.take(result)
            ready.extendleft(course for course, _ in askers)
        except (ReferenceFailed, ValueError) as error:
            for course, _ in askers:
                _fail(course, error)


def _fail(course: Generator[Atoms, None, None], error: Exception) -> None:
    with suppress(StopIteration):
        course.throw(error)
