"""Hyperparameters of an exact Gaussian process, from GPyTorch's marginal likelihood.

k(x, x') = amplitude² · exp(−|x − x'|² / 2 length²), with noise of variance ratio · amplitude². The search is
over the logarithms of (length, amplitude, ratio). Broad normal priors on them settle what a handful of labels
cannot, and hardly matter after a dozen.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from ase_decaf import tuning
from ase_decaf.support.tensors import exact_solves, gpytorch, positive, torch

_PRIOR_WIDTH = np.array(tuning.PAPER_PRIOR_WIDTHS)


class ScalarProcess(gpytorch.models.ExactGP):
    """One scalar process with a known mean, in double precision and with no floor on the noise."""

    def __init__(self, x: np.ndarray, y: np.ndarray, logs: np.ndarray, mean: float = 0.0) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=positive())
        super().__init__(torch.tensor(x), torch.tensor(y), likelihood)
        shape = gpytorch.kernels.RBFKernel(lengthscale_constraint=positive())
        self.kernel = gpytorch.kernels.ScaleKernel(shape, outputscale_constraint=positive())
        self.mean = mean
        self.double()
        self._raw = [shape.raw_lengthscale, self.kernel.raw_outputscale, likelihood.noise_covar.raw_noise]
        self._raw_from_logs = np.array([[1.0, 0, 0], [0, 2, 0], [0, 2, 1]])
        self._set(logs)

    def forward(self, x: torch.Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(x.new_full((len(x),), self.mean), self.kernel(x))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with exact_solves():
            return super().__call__(*args, **kwargs)

    def cost(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log marginal likelihood, and its gradient."""
        self._set(logs)
        evidence = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        with torch.enable_grad(), exact_solves():
            cost = -len(self.train_targets) * evidence(self(*self.train_inputs), self.train_targets)
            gradient = [part.item() for part in torch.autograd.grad(cost, self._raw)]
        return cost.item(), np.array(gradient) @ self._raw_from_logs

    def _set(self, logs: np.ndarray) -> None:
        for parameter, value in zip(self._raw, self._raw_from_logs @ logs, strict=True):
            parameter.data.fill_(value)


def search(x: np.ndarray, y: np.ndarray, floor: float) -> np.ndarray:
    """Rows (length, amplitude, ratio), one for each column of the centred targets ``y``, (n, m).

    The amplitude is at least ``floor``, so that labels that happen to be alike do not give certainty.
    """
    least_ratio = 1e-14 * max(len(x), 100)  # Keeps the covariance matrix positive definite under roundoff.
    chosen = np.sort(np.random.default_rng(0).permutation(len(x))[: tuning.PAPER_SEARCH_ROWS])
    spread = max(np.sqrt(2 * x.var(axis=0).sum()), 3e-3 * np.linalg.norm(x.mean(axis=0)), 1e-6)
    sizes = np.maximum(np.sqrt((y**2).mean(axis=0)), floor)
    x, y = x[chosen] - x.mean(axis=0), y[chosen]
    centres = np.log([(spread, size, tuning.PAPER_NOISE_RATIO) for size in sizes])
    lower = np.log([spread / 300, floor, least_ratio])
    upper = np.log([(30 * spread, 100 * size, 100) for size in sizes])
    starts = _scan(x, y, centres, lower, upper)
    return np.exp([_polish(x, y[:, c], starts[c], centres[c], lower, upper[c]) for c in range(y.shape[1])])


def _prior(logs: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return 0.5 * (((logs - centre) / _PRIOR_WIDTH) ** 2).sum(axis=-1)


def _scan(
    x: np.ndarray, y: np.ndarray, centres: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """The best point of a grid for each column. One eigendecomposition serves all that share a length."""
    squared = squareform(pdist(x, "sqeuclidean"))
    best, starts = np.full(len(centres), np.inf), centres.copy()
    ratios = np.linspace(lower[2], upper[0, 2], 40)
    for length in np.linspace(lower[0], upper[0, 0], 16):
        eigenvalues, vectors = np.linalg.eigh(np.exp(np.maximum(-0.5 * squared * np.exp(-2 * length), -60)))
        variances = np.maximum(eigenvalues, 0) + np.exp(ratios)[:, None]
        misfits, log_det = (1 / variances) @ (vectors.T @ y) ** 2, np.log(variances).sum(axis=1)
        for c, centre in enumerate(centres):
            amplitudes = np.linspace(lower[1], upper[c, 1], 100)[:, None]
            logs = np.stack(np.broadcast_arrays(length, amplitudes, ratios), axis=-1)
            cost = 0.5 * (misfits[:, c] * np.exp(-2 * amplitudes) + log_det) + len(x) * amplitudes
            cost += _prior(logs, centre)
            if cost.min() < best[c]:
                best[c], starts[c] = cost.min(), logs.reshape(-1, 3)[cost.argmin()]
    return starts


def _polish(
    x: np.ndarray, y: np.ndarray, start: np.ndarray, centre: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    process = ScalarProcess(x, y, start)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = process.cost(logs)
        return (value + _prior(logs, centre)) / len(x), (gradient + (logs - centre) / _PRIOR_WIDTH**2) / len(
            x
        )

    bounds = list(zip(lower, upper, strict=True))
    options = {"maxfun": tuning.PAPER_EVALUATIONS, "maxls": 5, "ftol": 1e-4}
    return minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
