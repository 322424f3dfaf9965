"""The kernel on frames, in GPyTorch. Importing this module imports torch."""

from typing import Any

import numpy as np

from ase_decaf.support.tensors import gpytorch, positive, torch


class MirroredKernel(gpytorch.kernels.Kernel):
    """The squared exponential kernel, averaged over a frame and its mirror image.

        k±(u, z) = [ exp(−|u − z|² / 2ℓ²) ± exp(−|u − z̄|² / 2ℓ²) ] / 2

    z̄ is z with the sign flipped on its coordinates from ``d_even`` on. ``parity`` +1 gives k₊, for what a
    mirror leaves alone, and −1 gives k₋, for what it reverses. Points (n, d) and (m, d) give (n, m).

    >>> MirroredKernel(d_even=1).matrix(np.array([[0.0, 1.0]]), np.array([[0.0, 1.0]]))  # (1 + e⁻²) / 2
    array([[0.56766764]])
    """

    has_lengthscale = True

    def __init__(self, d_even: int, parity: int = 1, length: float = 1.0) -> None:
        super().__init__(lengthscale_constraint=positive())
        self.d_even, self.parity = d_even, parity
        self.double()
        self.lengthscale = torch.tensor(length, dtype=torch.float64)
        self.requires_grad_(False)  # Inducing points and weights belong to one length scale.

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, diag: bool = False, **params: Any) -> torch.Tensor:
        """The kernel between two sets of points."""
        mirrored = torch.cat([x2[:, : self.d_even], -x2[:, self.d_even :]], dim=1)
        squares = _squared_distances(x1 / self.lengthscale, torch.cat([x2, mirrored]) / self.lengthscale)
        direct, reflected = torch.exp(squares / -2).split(len(x2), dim=1)
        values = 0.5 * (direct + self.parity * reflected)
        return values.diagonal() if diag else values

    def matrix(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """``forward`` for NumPy arrays."""
        with torch.no_grad():
            return self.forward(torch.from_numpy(a), torch.from_numpy(b)).numpy()

    def variances(self, a: np.ndarray) -> np.ndarray:
        """The diagonal of ``matrix(a, a)``, without the rest."""
        odd = a[:, self.d_even :] / self.lengthscale.item()
        return 0.5 * (1 + self.parity * np.exp(-2 * (odd**2).sum(axis=1)))


def _squared_distances(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    """By one product. GPyTorch's own loses the second derivative where a frame sits on an inducing point."""
    centre = a.mean(dim=0)
    a, b = a - centre, b - centre
    a_squared, b_squared = a.pow(2).sum(dim=1, keepdim=True), b.pow(2).sum(dim=1, keepdim=True)
    left = torch.cat([-2.0 * a, a_squared, torch.ones_like(a_squared)], dim=1)
    squares = left @ torch.cat([b, torch.ones_like(b_squared), b_squared], dim=1).T
    return squares - squares.detach().clamp_max(0)
