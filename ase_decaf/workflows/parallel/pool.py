"""An executor's workers making the calls of a ``DECAF``, each on its own copy of the reference."""

import math
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_decaf import tuning
from ase_decaf.calculator import DECAF
from ase_decaf.learning.calls import InTurn, Order, Outcome
from ase_decaf.learning.labeller import Labeller
from ase_decaf.references.adapters import name_of
from ase_decaf.references.identity import identify
from ase_decaf.references.memory import memory_of
from ase_decaf.references.running import unlabelled
from ase_decaf.references.wrappers import close, is_a, members
from ase_decaf.workflows.parallel.benches import clear_benches, made_in
from ase_decaf.workflows.parallel.executors import Tasks, outcomes
from ase_decaf.workflows.parallel.tasks import Recipe, maker_of


class Pool:
    """``Workers`` for structures like ``example``. ``batch`` takes the place of their count."""

    def __init__(self, executor: Executor, labeller: Labeller, example: Atoms, batch: int | None) -> None:
        self._executor = executor
        self._labeller = labeller
        self._example = example.copy()
        self._batch = batch
        self._client = getattr(executor, "_client", None)  # Dask's

    @cached_property
    def recipe(self) -> Recipe:
        """The first way to copy the reference that gives its level of theory on a worker."""
        reference = self._labeller.reference
        for member in members(reference):
            if is_a(member, "CP2K"):  # Its program runs from the start, and would hold a worker's cores.
                close(member)
        problem: object = "it cannot be pickled"
        for make in _makers(reference, self._example):
            recipe = Recipe(make, self._labeller.clock, keeps=True)
            [(_, found)] = outcomes(self._executor, recipe.identify, [self._example])
            if not isinstance(found, BaseException) and found[0] == identify(reference):
                return recipe
            problem = found if isinstance(found, BaseException) else "its copy there has other settings"
        raise ValueError(
            f"the reference {name_of(reference)} cannot run on the workers, because {problem}. They need the "
            "same code and files. In Python, make the reference with make_reference"
        )

    @cached_property
    def size(self) -> int:
        """The workers, once one of them has answered."""
        _ = self.recipe
        if self._client and not self._batch:
            return max(sum(self._client.nthreads().values()), 1)
        return self._batch or getattr(self._executor, "_max_workers", tuning.USUAL_WORKERS)

    def tasks(self) -> Tasks:
        """For a job that starts its own."""
        return Tasks(self._executor, self._labeller.clock)

    def outcomes(self, orders: Iterable[Order]) -> Generator[tuple[Order, Outcome], None, None]:
        """As they arrive. None waits in the executor's queue, so a job that stops has begun no more."""
        recipe = self.recipe
        left = iter(orders)
        with closing(self.tasks()) as tasks:
            free = int(tasks.room) if math.isfinite(tasks.room) else self.size
            while True:
                for order in islice(left, free):
                    tasks.start(order, recipe.run, order._replace(atoms=unlabelled(order.atoms)))
                if (finished := tasks.finished()) is None:
                    return
                free = 1
                yield finished[0], recipe.received(finished[1])

    def dismiss(self) -> None:
        """Have Dask's workers close their calculators. Other processes do so when they end."""
        if self._client and "recipe" in vars(self):
            self._client.run(clear_benches, on_error="ignore")


@contextmanager
def employing(
    calc: DECAF | None, executor: Executor | None, example: Atoms, batch: int | None = None
) -> Iterator[None]:
    """Within it the executor's workers make the calculator's calls, in batches of a multiple of ``batch``."""
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if calc is None or not calc.policy.can_ask:
        if executor is not None:
            raise ValueError("workers need a DECAF calculator with a reference for them to run")
        yield
        return
    labeller = calc.learner.labeller
    with ExitStack() as stack:
        stack.callback(setattr, labeller, "workers", labeller.workers)
        if executor is not None:
            labeller.workers = Pool(executor, labeller, example, batch)
            stack.callback(clear_benches)
        elif batch:
            labeller.workers = InTurn(labeller.reference, labeller.clock, batch)
        yield
        if executor is not None and isinstance(labeller.workers, Pool):
            labeller.workers.dismiss()


@contextmanager
def calculator_for(
    reference: Any, structures: list[Atoms], store: str | os.PathLike[str], **options: Any
) -> Iterator[DECAF]:
    """A ``DECAF`` on a reference that is given as for ``label``."""
    made = made_in(maker_of(reference, structures), Path(store).expanduser().absolute() / "reference")
    try:
        with DECAF(reference=made, store=store, **options) as calc:
            yield calc
    finally:
        close(made)


def _makers(reference: Any, example: Atoms) -> Iterator[Callable[..., Any]]:
    """What made it, or a pickle of it, or its class: one that has run may hold what no pickle can."""
    if make := memory_of(reference).maker:
        yield make
    try:
        yield maker_of(reference, [example])
    except ValueError:
        yield partial(reference.__class__, **getattr(reference, "parameters", {}))
