"""The posterior of independent exact Gaussian processes on one set of rows. Needs no torch."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular


class ExactPosterior:
    """Starts as the prior. ``hyper`` has a row (length, amplitude, noise ratio) for each of m outputs."""

    def __init__(self, hyper: np.ndarray, x_mean: np.ndarray, y_mean: np.ndarray) -> None:
        self.hyper, self.x_mean, self.y_mean = hyper, x_mean, y_mean
        self.x = np.zeros((0, len(x_mean)))
        self._factors = [np.zeros((0, 0)) for _ in hyper]  # L Lᵀ = K / amplitude² + ratio · I
        self._whitened = [np.zeros(0) for _ in hyper]  # L⁻¹ y
        self._weights = [np.zeros(0) for _ in hyper]  # L⁻ᵀ L⁻¹ y

    def extend(self, x: np.ndarray, y: np.ndarray) -> float:
        """Condition on more rows, (k, d) with targets (k, m), at a cost of k n².

        Returns how far they lay from their prediction: the largest RMS over outputs, in standard deviations.
        """
        x, n, surprise = x - self.x_mean, len(self.x), 0.0
        across, within = _squared_distances(self.x, x), _squared_distances(x, x)
        # New lists, so that a shallow copy made before stays as it was.
        self._factors, self._whitened, self._weights = [*self._factors], [*self._whitened], [*self._weights]
        for c, (length, amplitude, ratio) in enumerate(self.hyper):
            link = _solve(self._factors[c], _correlation(across, length))
            corner = _correlation(within, length)
            corner.flat[:: len(x) + 1] += ratio
            if n:
                corner -= link.T @ link
            factor = corner = cholesky(corner.T, lower=True, overwrite_a=True, check_finite=False)
            news = _solve(corner, y[:, c] - self.y_mean[c] - link.T @ self._whitened[c])
            if n:
                factor = np.zeros((n + len(x), n + len(x)), order="F")
                factor[:n, :n], factor[n:, :n], factor[n:, n:] = self._factors[c], link.T, corner
            self._factors[c], self._whitened[c] = factor, np.concatenate([self._whitened[c], news])
            self._weights[c] = _solve(factor, self._whitened[c], "T")
            surprise = max(surprise, np.sqrt(np.mean(news**2)) / amplitude)
        self.x = np.vstack([self.x, x])
        return surprise

    def predict(self, x: np.ndarray, variance: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance, each (k, m), at rows (k, d). The variance includes the noise, if asked for."""
        means, variances = np.zeros((2, len(x), len(self.hyper)))
        for start in range(0, len(x), 1024):
            part = slice(start, start + 1024)
            squared = _squared_distances(x[part] - self.x_mean, self.x)
            for c, (length, amplitude, ratio) in enumerate(self.hyper):
                correlation = _correlation(squared, length)
                means[part, c] = correlation @ self._weights[c]
                if variance:
                    explained = (_solve(self._factors[c], correlation.T) ** 2).sum(axis=0)
                    variances[part, c] = amplitude**2 * (np.maximum(1 - explained, 0) + ratio)
        return means + self.y_mean, variances

    def left_out(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Error and variance, each (k, m), that these training rows would have if all were left out."""
        rows = np.flatnonzero((_squared_distances(x - self.x_mean, self.x) == 0).any(axis=0))
        selector = np.zeros((len(self.x), len(rows)))
        selector[rows, np.arange(len(rows))] = 1
        errors, variances = np.zeros((2, len(rows), len(self.hyper)))
        for c, (_, amplitude, _) in enumerate(self.hyper):
            half = _solve(self._factors[c], selector)
            covariance = np.linalg.inv(half.T @ half)
            errors[:, c] = covariance @ self._weights[c][rows]
            variances[:, c] = amplitude**2 * np.abs(covariance.diagonal())
        return errors, variances


def _squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    from scipy.spatial.distance import cdist

    # Differences, not inner products: nearly noise-free fits magnify roundoff a millionfold.
    return cdist(a, b, "sqeuclidean")


def _correlation(squared: np.ndarray, length: float) -> np.ndarray:
    exponent = squared * (-0.5 / length**2)
    return np.exp(np.maximum(exponent, -60, out=exponent), out=exponent)  # Subnormal numbers are slow.


def _solve(factor: np.ndarray, right: np.ndarray, trans: str = "N") -> np.ndarray:
    return solve_triangular(factor, right, trans, lower=True, check_finite=False) if len(factor) else right
