"""A head: one family of outputs that are linear in one vector of weights."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from ase_decaf.fingerprint.simd import padded
from ase_decaf.model.kernel import Basis, pack
from ase_decaf.model.scene import Descriptor, Scene


class Block(NamedTuple):
    """A run of columns with one prior variance. ``parity`` is ±1 for the weights of k± and 0 otherwise."""

    size: int
    group: int
    element: int = 0
    parity: int = 0


class Head(ABC):
    """``weights`` is (n_sets, n_columns): the posterior mean, then deviations drawn from the posterior."""

    properties: tuple[str, ...]

    def __init__(self, descriptor: Descriptor, basis: Basis, terms: dict[str, np.ndarray]) -> None:
        self.descriptor, self.packed, self.terms = descriptor, pack(basis), terms
        self.basis = self.packed.basis
        self.n_elements = len(descriptor.elements)
        self.n_columns = sum(block.size for block in self.blocks())
        self.weights = np.zeros((0, self.n_columns))

    @abstractmethod
    def blocks(self) -> list[Block]:
        """The columns, in order."""

    @abstractmethod
    def rows(self, scene: Scene, names: list[str]) -> dict[str, np.ndarray]:
        """Design rows, (n_values, n_columns), of each named property."""

    def targets(self, scene: Scene, name: str, value: np.ndarray) -> np.ndarray:
        """What the rows of a property should give, (n_values,), for a label's ``value``."""
        return value.ravel()

    def check_shapes(self, weights: np.ndarray) -> None:
        """Raise a ``ValueError`` unless arrays from a file fit together. Compiled loops check no index."""
        basis, layout, n = self.basis, self.descriptor.layout, self.n_elements
        n_points, d_even, d_odd = basis.points.shape[1], basis.even.shape[2], basis.odd.shape[2]
        expected = [
            (basis.means, (n, len(layout.cells))),
            (basis.even, (n, layout.n_even, padded(d_even))),
            (basis.odd, (n, len(layout.cells) - layout.n_even, padded(d_odd))),
            (basis.lengths, (n,)),
            (basis.points, (n, padded(max(n_points, *basis.sizes)), d_even + d_odd)),
            (basis.sizes, (n,)),
            (self.terms["walls"], (n, n)),
            (self.terms.get("ranges", np.empty((n, n, 3))), (n, n, 3)),
            (weights, (len(weights), self.n_columns)),
        ]
        if any(array.shape != shape for array, shape in expected):
            raise ValueError("its arrays do not fit together")

    def set_weights(self, weights: np.ndarray) -> None:
        """Take new weights for prediction."""
        self.weights = weights

    def resized(self, factor: float, n_points: int) -> Self:
        """An untrained head with longer length scales and at most ``n_points`` inducing points an element."""
        return type(self)(self.descriptor, self.basis.resized(factor, n_points), dict(self.terms))

    def split(self, columns: np.ndarray) -> list[np.ndarray]:
        """Views of the last axis, block by block."""
        return np.split(columns, np.cumsum([block.size for block in self.blocks()])[:-1], axis=-1)
