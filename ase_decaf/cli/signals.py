"""Ctrl-C, and the SIGTERM with which a scheduler ends a job."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_STOPS = [signal.SIGINT, signal.SIGTERM]


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds a command as Ctrl-C does."""


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    with _handling([signal.SIGTERM], _interrupt):
        yield


@contextmanager
def ending_codes() -> Iterator[None]:
    """An interrupt first ends the processes started in this block, while they can still be traced to it."""
    from ase_decaf.references.processes import descendants, end_descendants

    before = descendants()

    def stop(number: int, frame: object) -> None:
        end_descendants(before)
        _interrupt(number, frame)

    heeded = [number for number in _STOPS if signal.getsignal(number) is not signal.SIG_IGN]
    with _handling(heeded, stop):
        yield


@contextmanager
def deferred() -> Iterator[list[int]]:
    """Yield a list that takes the first signal, so that work in hand can finish. A second interrupts."""
    received: list[int] = []
    outer = signal.getsignal(signal.SIGTERM)

    def note(number: int, frame: Any) -> None:
        if received:
            (outer if callable(outer) else _interrupt)(number, frame)
        received.append(number)
        os.write(2, b"\nStopping after this step. Interrupt again to stop at once.\n")

    with _handling(_STOPS, note):
        yield received


def _interrupt(number: int, frame: object) -> None:
    raise Terminated if number == signal.SIGTERM else KeyboardInterrupt


@contextmanager
def _handling(numbers: list[signal.Signals], handler: Callable[[int, object], None]) -> Iterator[None]:
    allowed = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in numbers if allowed}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
