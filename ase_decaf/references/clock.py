"""Timing the reference's calls, and ending one that hangs."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from statistics import median
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.references.processes import end_descendants
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.references.wrappers import close_dead, others_than
from ase_decaf.structures.symmetry import space_group
from ase_decaf.support.progress import duration, waiting

_SIGNAL = getattr(signal, "SIGVTALRM", None)  # Schedulers and timers use the others. Windows has none.
_LAST_GRACE = 10.0  # s after which a worker that heeds no signal ends itself


class _TimeIsUp(BaseException):
    """No ``except Exception`` in a calculator may swallow it."""


class Clock:
    """A ``limit`` in seconds takes the place of the one that follows from the calls so far."""

    def __init__(self, limit: float | None = None) -> None:
        if limit is not None and (isinstance(limit, bool) or not isinstance(limit, Real) or not limit > 0):
            raise ValueError(f"call_timeout must be a positive number of seconds, not {limit!r}")
        self._limit = limit
        self._timed: list[tuple[float, float]] = []  # seconds, and ``_cost``
        self._patience = 1.0  # It grows after each call that was ended, in case that was only slow.

    @property
    def usual(self) -> float | None:
        """The seconds of a recent call."""
        return median(seconds for seconds, _ in self._timed[-tuning.RECENT :]) if self._timed else None

    def note(self, atoms: Atoms, *seconds: float) -> None:
        """Calls on this structure have taken so long."""
        cost = _cost(atoms)
        self._timed += [(each, cost) for each in seconds]

    def limit_for(self, atoms: Atoms) -> float:
        """In seconds: many times the longest call so far, and more for a dearer structure."""
        if self._limit is not None or not self._timed:
            return float(self._limit or np.inf)
        cost = _cost(atoms)
        longest = max(seconds * max(cost / its_cost, 1.0) for seconds, its_cost in self._timed)
        return self._patience * max(tuning.HUNG * longest, tuning.LEAST_HUNG)

    def run(
        self,
        call: Callable[[], Atoms],
        calculator: Any,
        atoms: Atoms,
        is_dear: bool = False,
        may_exit: bool = False,
    ) -> Atoms:
        """Make the call, or raise ``ReferenceFailed`` at the limit. One that ``is_dear`` has no usual limit.

        A worker ``may_exit`` as the last resort, since it is then replaced.
        """
        limit = np.inf if is_dear and self._limit is None else self.limit_for(atoms)
        expired = threading.Event()
        began = time.monotonic()
        try:
            with waiting(self.usual), _ending_after(limit, calculator, expired, may_exit):
                labelled = call()
            if expired.is_set():  # Its program was ended, and it has made do in some other way.
                raise _TimeIsUp
        except (ReferenceFailed, _TimeIsUp):
            close_dead(calculator)
            if not expired.is_set():
                raise
            self._patience *= 2
            usual = f", where {duration(self.usual)} is usual" if self.usual else ""
            raise ReferenceFailed(
                f"the reference was ended after {duration(limit)}{usual} (--call-timeout sets the limit)"
            ) from None
        self._patience = 1.0
        self.note(atoms, time.monotonic() - began)
        return labelled


@contextmanager
def _ending_after(
    seconds: float, calculator: Any, expired: threading.Event, may_exit: bool
) -> Iterator[None]:
    """Then end the calculator's programs, and interrupt the block if it is in the main thread."""
    if seconds > threading.TIMEOUT_MAX:
        yield
        return
    others = others_than(calculator)
    thread = threading.current_thread()
    interrupts = _SIGNAL is not None and thread is threading.main_thread()
    done = threading.Event()

    def interrupt(*_: object) -> None:
        if not done.is_set():
            done.set()
            raise _TimeIsUp

    def watch() -> None:
        wait = seconds
        while not done.wait(wait):
            wait = 0.5
            if not expired.is_set():
                deadline = time.monotonic() + _LAST_GRACE
            expired.set()
            end_descendants(others)
            if interrupts and not done.is_set():
                signal.pthread_kill(thread.ident or 0, _SIGNAL or 0)
            if may_exit and time.monotonic() > deadline:
                os._exit(1)

    before = signal.signal(_SIGNAL or 0, interrupt) if interrupts else None
    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        if interrupts:
            signal.signal(_SIGNAL or 0, before)
        if expired.is_set():  # The calculator may have started its program again meanwhile.
            end_descendants(others)


def _cost(atoms: Atoms) -> float:
    """What DFT takes at most, but for a factor: the cube of the size, over the symmetry that it can use."""
    found = None
    if atoms.cell.rank == 3 and atoms.pbc.any():
        found = space_group(atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers, 1e-5)
    symmetry = len(np.unique(found.rotations, axis=0)) if found else 1
    return float(atoms.numbers.sum()) ** 3 * (atoms.cell.volume or 1.0) / symmetry
