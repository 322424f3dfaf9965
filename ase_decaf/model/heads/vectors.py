"""Vectors regressed in each frame and rotated back: direct forces, and dipoles.

An atom's vector is Σ w [ b₁ μ₁ + g (b₂ μ₂ + b₃ μ₃) ] over its frames with axes b, where g fades the
two axes that a collinear pair leaves undefined. Each axis also fades as the neighbour that sets it
nears the cutoff. μ₃ changes sign under the mirror, so it uses k₋.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ase_decaf.model.kernel.process import FrameProcess
from ase_decaf.model.kernel.values import embed, kernel_rows
from ase_decaf.model.part import Block
from ase_decaf.model.surroundings import Surroundings

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

_PARITIES = (1, 1, -1)  # of the three components


class Batch(NamedTuple):
    """Some frames of one element."""

    element: int
    centres: np.ndarray  # (n,)
    weights: np.ndarray  # (n,)
    axes: np.ndarray  # (n, 3, 3) as rows, weighted and faded
    kernels: tuple[np.ndarray, ...]  # (n, n_points) for each component


class Vectors(FrameProcess):
    """For each element, three components with one column for each inducing point."""

    name = "vectors"
    columns_per_point = 3.0

    def blocks(self) -> list[Block]:
        return [self.block(self.name, e, parity) for e in range(self.n_elements) for parity in _PARITIES]

    def components(self, columns: np.ndarray, e: int) -> list[np.ndarray]:
        """Views of the last axis for the three components of element e."""
        first, size = 3 * self.basis.sizes[:e].sum(), self.basis.sizes[e]
        return [columns[..., first + axis * size : first + (axis + 1) * size] for axis in range(3)]

    def batches(self, surroundings: Surroundings) -> Iterator[Batch]:
        """All frames of a structure."""
        for run in surroundings.runs:
            views = surroundings.views(run)
            frames, centres = views.frames, views.atoms[:, 0]
            axes = frames.axes * (frames.weights * views.strengths[:, 1, 0])[:, None, None]
            axes[:, 1:] *= (frames.fades[:, 0] * views.strengths[:, 2, 0])[:, None, None]
            species = surroundings.graph.species[centres]
            for e in np.unique(species):
                chosen = np.flatnonzero(species == e)
                both = kernel_rows(self.packed, e, *embed(self.basis, e, views.features, chosen))
                plus, minus = both[:, :, : self.basis.sizes[e]]
                yield Batch(e, centres[chosen], frames.weights[chosen], axes[chosen], (plus, plus, minus))

    def plain_vectors(self, geometry: "Geometry") -> "Tensor":
        """The definition: each atom's vector for a weight of 1 on each column, (n_atoms, 3, n_columns)."""
        from ase_decaf.fingerprint.smooth.differentiable import one_hot
        from ase_decaf.support.tensors import torch

        frames, columns = geometry.frames, []
        for e in range(self.n_elements):
            for axis, parity in enumerate(_PARITIES):
                mine, kernels = self.plain_kernels(geometry, e, parity)
                factor = frames.weights * frames.strengths[:, 1] * (frames.strengths[:, 2] if axis else 1.0)
                owners = one_hot(frames.atoms[mine, 0], len(geometry.atoms))
                directions = (factor[:, None] * frames.axes[:, axis])[mine]
                columns.append(torch.einsum("fi,fa,fm->iam", owners, directions, kernels))
        return torch.cat(columns, dim=2)
