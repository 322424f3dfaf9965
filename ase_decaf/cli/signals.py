"""Ctrl-C, and the SIGTERM with which a scheduler ends a job."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds a command as Ctrl-C does."""


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    with _handling([signal.SIGTERM], _interrupt):
        yield


@contextmanager
def deferred() -> Iterator[list[int]]:
    """Yield a list that takes the first signal, so that work in hand can finish. A second interrupts."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if received:
            _interrupt(number, frame)
        received.append(number)
        os.write(2, b"\nStopping after this step. Interrupt again to stop at once.\n")

    with _handling([signal.SIGINT, signal.SIGTERM], note):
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
