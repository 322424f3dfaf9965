"""From a posterior's force deviation to the error to expect: √((factor · deviation)² + floor²).

Each label is predicted before it is learned, which is a free test. Factor and floor are the most likely
ones given the latest such checks, and are raised while those are few or hold few atoms. The floor is for
what the basis cannot fit: a model with more weights than labelled numbers reproduces them all, and so
sees none of it.
"""

import numpy as np

from ase_decaf import tuning


class Calibration:
    """``checks`` holds a (2, n_atoms) array for each label: the posterior's deviation, and the error."""

    def __init__(self, checks: list[np.ndarray]) -> None:
        self.checks = checks[-tuning.CHECKS_KEPT :]
        factor, floor = _most_likely(self.checks) if checks else (1.0, 0.0)
        distrust = _distrust(self.checks)
        self.factor, self.floor = distrust * factor, distrust * floor

    @classmethod
    def of_fit(cls, left_out: list[tuple[np.ndarray, np.ndarray]]) -> "Calibration":
        """From labels left out of a fit. They have no age, so each check is made a sample of them all."""
        if not left_out:
            return cls([])
        pooled = np.hstack([np.array([deviation, tuning.FLATTERY * error]) for deviation, error in left_out])
        pooled = np.random.default_rng(0).permutation(np.tile(pooled, 2), axis=1)[
            :, : tuning.ATOMS_IN_A_CHECK * len(left_out)
        ]
        return cls(np.array_split(pooled, len(left_out), axis=1))

    def __call__(self, deviation: np.ndarray) -> np.ndarray:
        """The expected error, in eV/Å."""
        return np.hypot(self.factor * deviation, self.floor)

    def extended(self, deviation: np.ndarray, error: np.ndarray) -> "Calibration":
        """With one more check. Of a large structure, an even sample of the atoms is kept."""
        return Calibration(
            [*self.checks, np.array([deviation, error])[:, :: len(error) // tuning.ATOMS_IN_A_CHECK + 1]]
        )


def _distrust(checks: list[np.ndarray]) -> float:
    """By how much to raise factor and floor, because the checks in use are few or hold few atoms."""
    n_atoms = sum(check.shape[1] for check in checks[(len(checks) - 1) // 2 :])
    few_atoms = min(tuning.FEW_ATOMS / max(n_atoms, 1), tuning.FEW_ATOMS_CAP) ** tuning.FEW_ATOMS_POWER
    return 1 + tuning.FEW_CHECKS / (1 + len(checks)) ** 2 + few_atoms


def _most_likely(checks: list[np.ndarray]) -> tuple[float, float]:
    """Factor and floor by maximum likelihood on the later half of the checks, the newest counting most."""
    n, sizes = len(checks), np.array([check.shape[1] for check in checks])
    ages = np.arange(n)[::-1]
    weights = np.repeat(0.5 ** (ages / (tuning.CHECK_HALF_LIFE * n)) * (ages <= 0.5 * n) / sizes, sizes)
    weights /= weights.sum()
    deviation, error = np.hstack(checks) + tuning.NEGLIGIBLE_ERROR
    error = np.minimum(error, tuning.FREAK * np.maximum(deviation, np.median(error)))

    # For each trial ratio of floor to factor, the best factor has a closed form.
    levels = np.exp(weights @ np.log(deviation)) * np.r_[0.0, np.geomspace(0.1, 10, 21)]
    shapes = np.hypot(deviation, levels[:, None])
    # However well the checks went, the posterior's own doubt stands.
    factors = np.maximum(np.sqrt((error / shapes) ** 2 @ weights), 1.0)
    ratios = error / (factors[:, None] * shapes)
    best = int(np.argmin((0.5 * ratios**2 - np.log(ratios)) @ weights))

    # Errors have a longer tail than a normal distribution, and the factor must cover it.
    order = np.argsort(ratios[best])
    tail = ratios[best, order][np.searchsorted(np.cumsum(weights[order]), tuning.COVERED)]
    factor = factors[best] * max(tail / tuning.COVERED_WITHIN, 1.0)
    usual = np.median(error[weights > 0])  # The floor is under every error, so no outlier may set it.
    return float(factor), float(min(factor * levels[best], 2 * usual))
