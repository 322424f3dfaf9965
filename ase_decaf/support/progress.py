"""How a long job tells its caller how far it has come."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Told what the job is doing, and the fraction of the work that is done."""


def silent(status: str, fraction: float) -> None:
    """The ``Progress`` of a caller who does not ask."""


def stage(progress: Progress, first: float, last: float) -> Progress:
    """The ``Progress`` of a stage that takes the whole job from the fraction ``first`` to ``last``."""
    return lambda status, done: progress(status, first + (last - first) * done)
