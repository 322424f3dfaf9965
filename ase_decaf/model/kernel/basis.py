"""The basis of a Gaussian process on frames: how features are projected, and the inducing points."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ase_decaf.compiled.arrays import aligned
from ase_decaf.compiled.products import PANEL, padded, padded_transpose

if TYPE_CHECKING:
    from ase_decaf.model.kernel.mirrored import MirroredKernel

JITTER = 1e-10
"""Added to the kernel's diagonal, above the roundoff of 2,048 points, so that its Cholesky factor exists."""


class Basis(NamedTuple):
    """Projection and inducing points of every element, zero-padded to common shapes."""

    means: np.ndarray  # (n_elements, n_features)
    even: np.ndarray  # (n_elements, n_even_features, d_even) perpendicular columns, over the length scale
    odd: np.ndarray  # (n_elements, n_odd_features, d_odd)
    lengths: np.ndarray  # (n_elements,)
    points: np.ndarray  # (n_elements, n_points, d_even + d_odd)
    sizes: np.ndarray  # (n_elements,) points in use

    def resized(self, factor: float, n_points: int) -> "Basis":
        """The first ``n_points`` of each element, with length scales ``factor`` times as long."""
        points = self.points[:, : padded(n_points)] / factor
        sizes = np.minimum(self.sizes, n_points)
        return Basis(self.means, self.even / factor, self.odd / factor, self.lengths * factor, points, sizes)


@dataclass(eq=False)
class Inducing:
    """One element's inducing points, under k₊ or k₋. A weight on each is one function of the frame."""

    basis: Basis
    element: int
    parity: int

    @property
    def points(self) -> np.ndarray:
        """(n_points, d), in units of the length scale."""
        return self.basis.points[self.element, : self.basis.sizes[self.element]]

    @property
    def length(self) -> float:
        """The length scale, in the units of the features."""
        return float(self.basis.lengths[self.element])

    @cached_property
    def kernel(self) -> "MirroredKernel":
        """The kernel for points in the units of the features."""
        from ase_decaf.model.kernel.mirrored import MirroredKernel

        return MirroredKernel(self.basis.even.shape[2], self.parity, self.length)

    def gram(self) -> np.ndarray:
        """The kernel among the points. The prior covariance of their weights is a multiple of its inverse."""
        from ase_decaf.model.kernel.mirrored import MirroredKernel

        matrix = MirroredKernel(self.basis.even.shape[2], self.parity).matrix(self.points, self.points)
        return matrix + JITTER * np.eye(len(matrix))


class Packed(NamedTuple):
    """A ``Basis`` laid out for the products."""

    basis: Basis
    even_back: np.ndarray  # (n_elements, d_even, n_even_features padded)
    odd_back: np.ndarray
    panels: np.ndarray  # (n_elements, n_points / PANEL, d, PANEL)
    half_squares: np.ndarray  # (n_elements, n_points / PANEL, PANEL) |z|² / 2, and huge for padding
    unstretch: np.ndarray  # (n_elements, d) turns u² into the square that it has without any emphasis


def pack(basis: Basis) -> Packed:
    """Prepare a basis for the compiled loops."""
    basis = Basis(*map(aligned, basis))
    n_elements, n_points, d = basis.points.shape
    even, odd = (aligned(padded_transpose(part)) for part in (basis.even, basis.odd))
    panels = aligned(basis.points.reshape(n_elements, -1, PANEL, d).transpose(0, 1, 3, 2))
    used = np.arange(n_points) < basis.sizes[:, None]
    half_squares = np.where(used, 0.5 * (basis.points**2).sum(axis=2), 1e30).reshape(n_elements, -1, PANEL)
    stretch = (
        np.hstack([(part**2).sum(axis=1) for part in (basis.even, basis.odd)]) * basis.lengths[:, None] ** 2
    )
    return Packed(basis, even, odd, panels, half_squares, 1 / np.where(stretch > 1e-12, stretch, 1.0))
