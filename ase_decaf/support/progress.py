"""How a long job tells its caller how far it has come."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, float], None]
"""Told what the job is doing, and the fraction of the work that is done."""

_waits: list[tuple[float, float | None]] = []  # when each began, and the seconds that are usual


def silent(status: str, fraction: float) -> None:
    """The ``Progress`` of a caller who does not ask."""


def stage(progress: Progress, first: float, last: float) -> Progress:
    """The ``Progress`` of a stage that takes the whole job from the fraction ``first`` to ``last``."""
    return lambda status, done: progress(status, first + (last - first) * done)


@contextmanager
def waiting(usual: float | None) -> Iterator[None]:
    """Within it the job waits for the reference and cannot report, so ``longest_wait`` tells of it."""
    _waits.append(wait := (time.monotonic(), usual))
    try:
        yield
    finally:
        _waits.remove(wait)


def longest_wait() -> str:
    """For the end of a status line. It is empty unless a wait has lasted a few seconds."""
    for began, usual in _waits[:1]:
        if (seconds := time.monotonic() - began) > 3:
            beside = f", where {duration(usual)} is usual" if usual else ""
            return f"; waiting for the reference for {duration(round(seconds))}{beside}"
    return ""


def duration(seconds: float) -> str:
    """With a unit that suits it."""
    size, unit = (3600, "h") if seconds >= 5400 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{seconds / size:.3g} {unit}" if seconds < 3.6e6 else f"{seconds / size:.0f} {unit}"
