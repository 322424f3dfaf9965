"""The covariance between two labelled numbers, given as design rows. Importing this module imports torch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ase_decaf.model.kernel.basis import JITTER
from ase_decaf.model.part import Block
from ase_decaf.support.tensors import gpytorch, positive, torch


class BlockKernel(gpytorch.kernels.Kernel):
    """The covariance that one block of columns gives, at unit scale.

    For independent weights it is the linear kernel, x₁ x₂ᵀ. For inducing points Z, a row holds sums and
    derivatives of k(frame, Z), and the covariance is the subset-of-regressors form of k:

        x₁ k(Z, Z)⁻¹ x₂ᵀ

    Rows are (n, size) and (m, size), and the result is (n, m).
    """

    def __init__(self, block: Block, first: int) -> None:
        super().__init__(active_dims=range(first, first + block.size))
        self.base_kernel = block.inducing.kernel if block.inducing else None
        if block.inducing:
            points = torch.tensor(block.inducing.points * block.inducing.length)
            gram = block.inducing.kernel.forward(points, points)
            gram = gram + JITTER * torch.eye(block.size, dtype=torch.float64)
            self.register_buffer("inducing_points", points)
            self.register_buffer("root", torch.linalg.cholesky(gram))

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, diag: bool = False, **params: Any) -> torch.Tensor:
        """The kernel between two sets of rows."""
        if self.base_kernel is not None:
            x1, x2 = (torch.linalg.solve_triangular(self.root, x.mT, upper=False).mT for x in (x1, x2))
        return (x1 * x2).sum(dim=-1) if diag else x1 @ x2.mT


class SumOfTerms(gpytorch.kernels.Kernel):
    """A sum of named kernels. ``terms[name]`` is a ``ScaleKernel`` over the blocks that share that scale."""

    def __init__(self, blocks: Mapping[str, list[BlockKernel]], scales: Mapping[str, float]) -> None:
        super().__init__()
        self.terms = torch.nn.ModuleDict()
        for name, kernels in blocks.items():
            shape = kernels[0] if len(kernels) == 1 else gpytorch.kernels.AdditiveKernel(*kernels)
            self.terms[name] = gpytorch.kernels.ScaleKernel(shape, outputscale_constraint=positive()).double()
            self.terms[name].outputscale = torch.tensor(np.float64(scales[name]))

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, diag: bool = False, **params: Any) -> Any:
        """The sum, as a dense matrix."""
        return sum(term(x1, x2, diag=diag).to_dense() for term in self.terms.values())
