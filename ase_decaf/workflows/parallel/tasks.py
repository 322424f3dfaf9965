"""One reference calculation as a task: it travels to any worker, and shares no file with its sender."""

import inspect
import os
import pickle
import shutil
import socket
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, chdir, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4

from ase import Atoms

from ase_decaf.references.clock import Clock
from ase_decaf.references.identity import identify, warn_if_blank
from ase_decaf.references.making import maker_for
from ase_decaf.references.ordering import Listed, listed_settings
from ase_decaf.references.processes import descendants, end_descendants
from ase_decaf.references.running import ReferenceFailed, check_state, run_reference
from ase_decaf.references.specs import state_for
from ase_decaf.references.verdicts import check_input, missing_flag
from ase_decaf.references.wrappers import close, members
from ase_decaf.structures.provenance import Identity
from ase_decaf.structures.state import total_charge
from ase_decaf.workflows.parallel.executors import outcomes

# A worker gets a new copy of the recipe with each task, and keeps its times here.
_CLOCKS: dict[UUID, Clock] = {}


class Recipe:
    """How a worker makes a calculator of its own, from a SPEC, a function or a calculator to pickle.

    A SPEC takes its charge and spin from ``structures``, which must agree on them.
    """

    def __init__(self, reference: Any, structures: list[Atoms], call_timeout: float | None = None) -> None:
        self.clock = Clock(call_timeout)
        self._name = uuid4()
        spec = os.fspath(reference) if isinstance(reference, str | os.PathLike) else None
        # A calculator may read each structure's spin, but the store has one charge.
        states = {state_for(spec, atoms) if spec else (total_charge(atoms), 0) for atoms in structures}
        if len(states) > 1:
            raise ValueError(
                f"the structures differ in (charge, spin): {sorted(states)}. Give each kind its own store"
            )
        if spec:
            reference = maker_for(spec, structures[0])
        elif hasattr(reference, "get_potential_energy") and not isinstance(reference, type):
            try:
                reference = partial(pickle.loads, pickle.dumps(reference))
            except Exception as error:
                raise ValueError(
                    f"the reference {type(reference).__name__} cannot be sent to workers ({error}): "
                    "give a function that makes it"
                ) from None
        elif not callable(reference):
            raise ValueError(
                f"a reference is a SPEC, a calculator or a function that makes one: got {reference!r}"
            )
        self._make = reference
        self._sender = _this_process()
        self._example = structures[0]
        self.advice: str | None = None  # on a flag that the input seems to lack, until a label disproves it

    def identify(self) -> tuple[Identity, list[str], str | None, list[Listed]]:
        """Its identity, any warnings, the ``advice`` and its lists. Only a worker need have the code.

        What is sure to make every calculation fail is an error here, before the first is launched.
        """
        with (
            self._calculator() as calculator,
            warnings.catch_warnings(record=True, action="always") as caught,
        ):
            check_state(calculator, self._example)
            check_input(calculator)
            warn_if_blank(calculator)
            identity = identify(calculator)
            advice = missing_flag(calculator, "forces")
            return identity, [str(each.message) for each in caught], advice, listed_settings(calculator)

    def run(self, atoms: Atoms) -> Atoms:
        """The labelled structure, which is to be ``timed`` when it arrives."""
        is_worker = _this_process() != self._sender
        clock = _CLOCKS.setdefault(self._name, self.clock) if is_worker else self.clock
        may_exit = is_worker and threading.current_thread() is threading.main_thread()
        began = time.monotonic()
        with self._calculator() as calculator:
            labelled = clock.run(
                partial(run_reference, calculator, atoms), calculator, atoms, may_exit=may_exit
            )
        labelled.calc.parameters["seconds"] = time.monotonic() - began
        return labelled

    def timed(self, labelled: Atoms) -> Atoms:
        """Note how long a worker took, so that new workers know it too."""
        self.clock.note(labelled, labelled.calc.parameters.pop("seconds"))
        return labelled

    def run_on(self, executor: Executor | None, atoms: Atoms) -> Atoms:
        """``run`` on a worker, and wait for it."""
        [(_, outcome)] = outcomes(executor, self.run, [atoms], self.clock)
        if isinstance(outcome, BaseException):
            raise ReferenceFailed(str(outcome))
        return self.timed(outcome)

    def made_in(self, folder: Path) -> Any:
        """A new calculator, whose files go to this folder."""
        named = "directory" in inspect.signature(self._make).parameters
        calculator = self._make(**({"directory": str(folder)} if named else {}))
        if not hasattr(calculator, "get_potential_energy"):
            raise ValueError(f"the reference's function returned {calculator!r}, not an ASE calculator")
        for index, member in enumerate(members(calculator)):
            if hasattr(member, "directory") and not Path(member.directory).is_relative_to(folder):
                member.directory = folder / f"part-{index}" if index > 1 else folder
        return calculator

    @contextmanager
    def _calculator(self) -> Iterator[Any]:
        """A new calculator in a new folder, closed afterwards. The folder stays if a failure wrote to it."""
        folder = Path(tempfile.mkdtemp(prefix="ase-decaf-"))
        keep = False
        try:
            with ExitStack() as stack:
                alone = self._has_process_to_itself()
                if alone and (worker := _dask_worker()):
                    stack.enter_context(_ending_codes_if_cancelled(worker))
                calculator = self.made_in(folder)
                if alone:
                    stack.enter_context(chdir(folder))
                stack.callback(close, calculator)
                yield calculator
        except ReferenceFailed as error:
            keep = any(folder.iterdir())
            where = f" (its files are in {socket.gethostname()}:{folder})" if keep else ""
            # Without the cause, which may be of a class that only this worker can import.
            raise ReferenceFailed(f"{error}{where}") from None
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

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
def _ending_codes_if_cancelled(worker: Any) -> Iterator[None]:
    """Dask lets a task run on after the job that sent it has stopped. So end the codes that it started."""
    task = worker.state.tasks.get(worker.get_current_task())
    before = descendants()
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
