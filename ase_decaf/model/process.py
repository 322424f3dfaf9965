"""The statistics in GPyTorch: the kernel on inducing points, and the process on whitened design rows.

Importing this module imports torch. Everything here is in double precision, and sets nothing global.
"""

import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # torch adds filters as it loads.
    import gpytorch
    import torch
    import torch.fx.experimental.symbolic_shapes  # Otherwise loaded, with sympy's filter, at the first fit.
    from linear_operator.operators import DiagLinearOperator


def _positive() -> Any:
    """GPyTorch's own constraint on the noise has a floor of 1e-4."""
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


class MirroredKernel:
    """k± of ``kernel`` between points whose odd coordinates start at ``d_even``, at unit length scale."""

    def __init__(self, d_even: int, parity: int = 1) -> None:
        self._d_even, self._parity = d_even, parity
        self._kernel = gpytorch.kernels.RBFKernel(lengthscale_constraint=_positive()).double()

    def __call__(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """(len(a), len(b))"""
        both = np.vstack([b, b])
        both[len(b) :, self._d_even :] *= -1
        with torch.no_grad():
            values = self._kernel.forward(torch.from_numpy(a), torch.from_numpy(both)).numpy()
        return 0.5 * (values[:, : len(b)] + self._parity * values[:, len(b) :])

    def diagonal(self, a: np.ndarray) -> np.ndarray:
        """(len(a),)"""
        return 0.5 * (1 + self._parity * np.exp(-2 * (a[:, self._d_even :] ** 2).sum(axis=1)))


class _OrthogonalLinearKernel(gpytorch.kernels.Kernel):
    """The linear kernel on mutually orthogonal rows, each given by its squared length."""

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, diag: bool = False, **params: Any) -> Any:
        return x1[:, 0] if diag else DiagLinearOperator(x1[:, 0])


class Process(gpytorch.models.ExactGP):
    """Labels that have been rotated so that their whitened design rows are orthogonal.

    A rotation changes neither likelihood nor posterior, and makes the covariance diagonal. Rows and
    targets come scaled such that the output scale and the noise are expected near 1.
    """

    def __init__(self, squares: np.ndarray, targets: np.ndarray) -> None:
        def prior() -> Any:
            return gpytorch.priors.LogNormalPrior(0.0, 0.7)

        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_prior=prior(), noise_constraint=_positive()
        )
        super().__init__(torch.from_numpy(squares)[:, None], torch.from_numpy(targets), likelihood)
        self.kernel = gpytorch.kernels.ScaleKernel(
            _OrthogonalLinearKernel(), outputscale_prior=prior(), outputscale_constraint=_positive()
        )
        self.double()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        """The prior at the labels."""
        return gpytorch.distributions.MultivariateNormal(
            torch.zeros_like(x[:, 0]), self.kernel(x).evaluate_kernel()
        )


def condition(squares: np.ndarray, targets: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Maximise the marginal likelihood. Returns output scale, noise variance and (K + noise)⁻¹ · targets.

    The noise may fall only a little. A basis drawn from the labels fits them better than it fits anything
    else, so with about as many weights as labelled numbers the likelihood asks for too little noise.
    """
    with torch.inference_mode(False), torch.enable_grad():
        process = Process(squares, targets)
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(process.likelihood, process)
        parameters = [process.kernel.raw_outputscale, process.likelihood.raw_noise]

        def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
            for parameter, value in zip(parameters, logs, strict=True):
                parameter.data.fill_(value)
            total = -likelihood(process(*process.train_inputs), process.train_targets)
            return total.item(), np.array([part.item() for part in torch.autograd.grad(total, parameters)])

        loss(minimize(loss, np.zeros(2), jac=True, method="L-BFGS-B", bounds=[(-3, 8), (-1, 8)], tol=1e-6).x)
        covariance = process.likelihood(process(*process.train_inputs)).lazy_covariance_matrix
        solved = covariance.solve(process.train_targets)
        return process.kernel.outputscale.item(), process.likelihood.noise.item(), solved.detach().numpy()
