"""One reference calculation as a task: it travels to any worker, and shares no file with its sender."""

import os
import pickle
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from functools import partial
from typing import Any
from uuid import uuid4

from ase import Atoms

from ase_decaf.learning.calls import Order, Outcome
from ase_decaf.references.clock import Clock
from ase_decaf.references.identity import identify, warn_if_blank
from ase_decaf.references.making import maker_for
from ase_decaf.references.ordering import Listed, listed_settings
from ase_decaf.references.processes import end_descendants
from ase_decaf.references.running import ReferenceFailed, check_state
from ase_decaf.references.specs import state_for
from ase_decaf.references.verdicts import check_input, missing_flag
from ase_decaf.references.wrappers import others_than
from ase_decaf.structures.provenance import Identity
from ase_decaf.structures.state import total_charge
from ase_decaf.workflows.parallel.benches import Bench, borrowed


def maker_of(reference: Any, structures: list[Atoms]) -> Callable[..., Any]:
    """What makes a calculator, from a SPEC, a function or a calculator to pickle.

    A SPEC takes its charge and spin from ``structures``, which must agree on them.
    """
    spec = os.fspath(reference) if isinstance(reference, str | os.PathLike) else None
    # A calculator may read each structure's spin, but the store has one charge.
    states = {state_for(spec, atoms) if spec else (total_charge(atoms), 0) for atoms in structures}
    if len(states) > 1:
        raise ValueError(
            f"the structures differ in (charge, spin): {sorted(states)}. Give each kind its own store"
        )
    if spec:
        return maker_for(spec, structures[0])
    if hasattr(reference, "get_potential_energy") and not isinstance(reference, type):
        try:
            return partial(pickle.loads, pickle.dumps(reference))
        except Exception as error:
            raise ValueError(
                f"the reference {type(reference).__name__} cannot be sent to workers ({error}): "
                "give a function that makes it"
            ) from None
    if not callable(reference):
        raise ValueError(
            f"a reference is a SPEC, a calculator or a function that makes one: got {reference!r}"
        )
    return reference


class Recipe:
    """How a worker gets a calculator of its own. If it ``keeps`` that, an SCF can start from the last one."""

    def __init__(self, make: Callable[..., Any], clock: Clock, keeps: bool) -> None:
        self.clock = clock
        self.name = uuid4()
        self._make = make
        self._keeps = keeps
        self._sender = _this_process()

    def identify(self, example: Atoms) -> tuple[Identity, list[str], str | None, list[Listed]]:
        """Its identity, any warnings, any flag that its input seems to lack, and its lists.

        What is sure to make every calculation fail is an error here, before the first is launched.
        """
        with self._bench() as bench, warnings.catch_warnings(record=True, action="always") as caught:
            calculator = bench.calculator
            check_state(calculator, example)
            check_input(calculator)
            warn_if_blank(calculator)
            identity = identify(calculator)
            advice = missing_flag(calculator, "forces")
            return identity, [str(each.message) for each in caught], advice, listed_settings(calculator)

    def run(self, order: Order) -> Outcome:
        """On the worker. What comes back is to be ``received``."""
        may_exit = _this_process() != self._sender and threading.current_thread() is threading.main_thread()
        with self._bench() as bench:
            result, seconds = order.run(bench.calculator, bench.clock, may_exit)
            if isinstance(result, ReferenceFailed):
                kept = bench.abandon()
                where = f" (its files are in {socket.gethostname()}:{kept})" if kept else ""
                # Without the cause, which may be of a class that only this worker can import.
                result = ReferenceFailed(f"{result}{where}")
        return Outcome(result, seconds)

    def received(self, outcome: Outcome | BaseException) -> Outcome:
        """Any error of a task is a failed call. The time of a label is noted, so that new workers know it."""
        if isinstance(outcome, BaseException):
            return Outcome(ReferenceFailed(str(outcome)))
        if isinstance(outcome.result, Atoms):
            self.clock.note(outcome.result, outcome.seconds)
        return outcome

    @contextmanager
    def _bench(self) -> Iterator[Bench]:
        with borrowed(self.name, self.clock, self._keeps) as bench, ExitStack() as stack:
            bench.equip(self._make)
            if self._has_process_to_itself():
                stack.enter_context(chdir(bench.folder))
                if worker := _dask_worker():
                    stack.enter_context(_ending_codes_if_cancelled(worker, bench.calculator))
            yield bench

    def _has_process_to_itself(self) -> bool:
        """Whether the current directory, which all threads share, may be changed for this task."""
        if _this_process() == self._sender:
            return False
        if threading.current_thread() is threading.main_thread():
            return True
        return bool((worker := _dask_worker()) and worker.state.nthreads == 1)


def _dask_worker() -> Any:
    try:
        return sys.modules["distributed"].get_worker()
    except (KeyError, ValueError):
        return None


@contextmanager
def _ending_codes_if_cancelled(worker: Any, calculator: Any) -> Iterator[None]:
    """Dask lets a task run on after the job that sent it has stopped. So end the codes that it started."""
    task = worker.state.tasks.get(worker.get_current_task())
    before = others_than(calculator)
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.5):
            if task.state == "cancelled":
                end_descendants(before)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()
