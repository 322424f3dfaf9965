"""The factor that turns a posterior's force deviation into the error to expect.

Each label is predicted before it is learned, which is a free test. The factor comes from the latest such
checks, and is raised while they are few.
"""

import numpy as np

_MEMORY = 40  # checks
_HALF_LIFE = 12.0  # checks
_COVERED = 0.97  # the share of atoms whose error should be under twice the expected
_MARGIN = 1.15
_CHOSEN = 1.25  # A step is labelled when its draws happen to run high, so its check flatters the others.
_NEGLIGIBLE = 3e-4  # eV/Å: errors this small say nothing of the large ones
_FREAK = 12.0  # One surprise may raise the factor, but not without bound.


class Calibration:
    """``checks`` holds one (2, n_atoms) array for each label: the posterior's deviation and the true error."""

    def __init__(self, checks: list[np.ndarray]) -> None:
        self.checks = checks[-_MEMORY:]
        self.factor = _factor(self.checks)

    def extended(self, deviation: np.ndarray, error: np.ndarray, chosen: bool) -> "Calibration":
        """With one more check. Of a large structure, an even sample of the atoms is kept."""
        deviation = deviation / _CHOSEN if chosen else deviation
        return Calibration([*self.checks, np.array([deviation, error])[:, :: len(error) // 256 + 1]])


def _factor(checks: list[np.ndarray]) -> float:
    distrust = 1 + 3 / (1 + len(checks)) ** 1.5
    if not checks:
        return distrust
    ratios = [
        np.minimum((error + _NEGLIGIBLE) / (deviation + _NEGLIGIBLE), _FREAK) for deviation, error in checks
    ]
    ages = np.arange(len(checks))[::-1]
    weights = np.concatenate(
        [np.full(len(r), 0.5 ** (age / _HALF_LIFE) / len(r)) for r, age in zip(ratios, ages, strict=True)]
    )
    pooled = np.concatenate(ratios)
    order = np.argsort(pooled)
    tail = pooled[order][np.searchsorted(np.cumsum(weights[order]), _COVERED * weights.sum())]
    typical = np.sqrt(np.average(np.minimum(pooled, 2 * tail) ** 2, weights=weights))
    # Few checks cannot show that the posterior is too cautious.
    return float(distrust * max(_MARGIN * max(typical, tail / 2.2), 0.3 + 0.7 / len(checks) ** 0.5))
