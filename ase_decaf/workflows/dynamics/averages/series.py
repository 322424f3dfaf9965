"""The mean of a series in time: where it has settled, its standard error, and how long a run it needs."""

import logging
from functools import cache
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from ase_decaf import tuning
from ase_decaf.workflows.dynamics.log import Digest
from ase_decaf.workflows.dynamics.settings import Settings

Estimate = tuple[float, float]
"""A value and its standard error."""

_FEWEST_BLOCKS, _STARTS = 20, 10  # in a run, and tried as its start. More starts would pick a lucky one.


class Window(NamedTuple):
    """The part of a run that has settled. Times are in ps."""

    start: float
    end: float
    slowest: float
    """The longest time between independent samples that anything in the run shows."""

    @property
    def n_samples(self) -> float:
        """Independent ones."""
        return (self.end - self.start) / self.slowest

    @property
    def is_long_enough(self) -> bool:
        """Whether it can give an error bar."""
        return self.n_samples >= tuning.FEWEST_SAMPLES

    @property
    def needed(self) -> float:
        """The length of the whole run at which it would be. A short run shows too short a correlation."""
        return self.start + 2 * tuning.FEWEST_SAMPLES * max(self.slowest, 2 * tuning.SHORTEST_SAMPLE)

    def at_least(self, time: float) -> Self:
        """With samples no closer than this."""
        return self._replace(slowest=max(self.slowest, time))

    def mean(self, values: np.ndarray) -> Estimate:
        """Of evenly spaced values that fill the window.

        Few samples give a rough correlation time, and hide its tail. The error is widened for that.
        """
        size = round(len(values) * tuning.SHORTEST_SAMPLE / (self.end - self.start))
        blocks = in_blocks(values, size)
        error = blocks.std(ddof=1) * np.sqrt(inefficiency(blocks) / len(blocks))
        return float(values.mean()), float(error * (1 + tuning.FEW_SAMPLES / np.sqrt(self.n_samples)))


def settled_window(digest: Digest, settings: Settings) -> Window:
    """From the energy and the volume after any ramp, by Chodera, J. Chem. Theory Comput. 12, 1799 (2016)."""
    end, ramp = digest.at_end("time_fs") / 1000, settings.ramp_steps * settings.timestep / 1000
    whole = Window(min(ramp, end), end, tuning.SHORTEST_SAMPLE)
    series = [logged(digest, "potential_eV", whole)]
    if settings.ensemble != "nve":
        series[0] = series[0] + logged(digest, "kinetic_eV", whole)
    if settings.ensemble == "npt":
        series.append(logged(digest, "volume_A3", whole))
    if (count := len(series[0])) < _FEWEST_BLOCKS:
        return whole._replace(start=(whole.start + end) / 2)
    spacing = (end - whole.start) / count
    size = int(np.clip(round(tuning.SHORTEST_SAMPLE / spacing), 1, count // _FEWEST_BLOCKS))
    series = [in_blocks(values, size) for values in series]
    n = len(series[0])
    starts = [_timeseries().detect_equilibration(x, fast=False, nskip=n // _STARTS)[0] for x in series]
    first = int(np.clip(max(starts), 1, n // 2))  # What drifts after that shows as a long correlation.
    slowest = max(inefficiency(values[first:]) for values in series) * size * spacing
    return whole._replace(start=end - (n - first) * size * spacing).at_least(slowest)


def logged(digest: Digest, name: str, window: Window) -> np.ndarray:
    """A column of the log within the window, as the digest has pooled it, less any rows that were lost."""
    time, energy = (digest.binned(column)[0][:-1] for column in ("time_fs", "potential_eV"))
    return digest.binned(name)[0][:-1][(time >= 1000 * window.start) & np.isfinite(energy)]


def in_blocks(values: np.ndarray, size: int) -> np.ndarray:
    """The means of so many values at a time, up to the last."""
    size = max(size, 1)
    return values[len(values) % size :].reshape(-1, size).mean(axis=1)


def inefficiency(values: np.ndarray) -> float:
    """How many of the values make one independent sample."""
    return float(_timeseries().statistical_inefficiency(values, mintime=1)) if values.std() else 1.0


@cache
def _timeseries() -> ModuleType:
    """pymbar logs advice as it loads, which Python would print."""
    logger = logging.getLogger("pymbar")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        from pymbar import timeseries
    finally:
        logger.setLevel(level)
    return timeseries
