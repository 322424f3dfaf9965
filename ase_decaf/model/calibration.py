"""From a posterior's force deviation to the error to expect: √((factor · deviation)² + floor²).

Each label is predicted before it is learned, which is a free test. Factor and floor are the most likely
ones given the latest such checks, and are raised while those are few or hold few atoms. The floor is for
what the basis cannot fit: a model with more weights than labelled numbers reproduces them all, and so
sees none of it.
"""

import numpy as np

_MEMORY = 40  # checks
_COVERED = 0.97  # the share of atoms whose error should be under twice the expected
_FLATTERY = 1.2  # A label that is left out of the weights has still shaped the basis.
_NEGLIGIBLE = 1e-4  # eV/Å: errors this small say nothing of the large ones
_FREAK = 12.0  # One surprise may raise the expected error, but not without bound.


class Calibration:
    """``checks`` holds a (2, n_atoms) array for each label: the posterior's deviation, and the error."""

    def __init__(self, checks: list[np.ndarray]) -> None:
        self.checks = checks[-_MEMORY:]
        factor, floor = _most_likely(self.checks) if checks else (1.0, 0.0)
        n = len(self.checks)
        n_atoms = sum(check.shape[1] for check in self.checks[(n - 1) // 2 :])
        distrust = 1 + 4 / (1 + n) ** 2 + min(20 / max(n_atoms, 1), 1.5) ** 1.5
        self.factor, self.floor = distrust * factor, distrust * floor

    @classmethod
    def of_fit(cls, left_out: list[tuple[np.ndarray, np.ndarray]]) -> "Calibration":
        """From labels left out of a fit. They have no age, so each check is made a sample of them all."""
        if not left_out:
            return cls([])
        pooled = np.hstack([np.array([deviation, _FLATTERY * error]) for deviation, error in left_out])
        pooled = np.random.default_rng(0).permutation(np.tile(pooled, 2), axis=1)[:, : 256 * len(left_out)]
        return cls(np.array_split(pooled, len(left_out), axis=1))

    def __call__(self, deviation: np.ndarray) -> np.ndarray:
        """The expected error, in eV/Å."""
        return np.hypot(self.factor * deviation, self.floor)

    def extended(self, deviation: np.ndarray, error: np.ndarray) -> "Calibration":
        """With one more check. Of a large structure, an even sample of the atoms is kept."""
        return Calibration([*self.checks, np.array([deviation, error])[:, :: len(error) // 256 + 1]])


def _most_likely(checks: list[np.ndarray]) -> tuple[float, float]:
    n, sizes = len(checks), np.array([check.shape[1] for check in checks])
    ages = np.arange(n)[::-1]  # A young model changes fast, and its checks age as fast.
    weights = np.repeat(0.5 ** (ages / (0.3 * n)) * (ages <= 0.5 * n) / sizes, sizes)
    weights /= weights.sum()
    deviation, error = np.hstack(checks) + _NEGLIGIBLE
    error = np.minimum(error, _FREAK * np.maximum(deviation, np.median(error)))

    levels = np.exp(weights @ np.log(deviation)) * np.r_[0.0, np.geomspace(0.1, 10, 21)]
    shapes = np.hypot(deviation, levels[:, None])
    # However well the checks went, the posterior's own doubt stands.
    factors = np.maximum(np.sqrt((error / shapes) ** 2 @ weights), 1.0)
    ratios = error / (factors[:, None] * shapes)
    best = int(np.argmin((0.5 * ratios**2 - np.log(ratios)) @ weights))

    order = np.argsort(ratios[best])
    tail = ratios[best, order][np.searchsorted(np.cumsum(weights[order]), _COVERED)]
    factor = factors[best] * max(tail / 2.1, 1.0)
    usual = np.median(error[weights > 0])  # The floor is under every error, so no outlier may set it.
    return float(factor), float(min(factor * levels[best], 2 * usual))
