"""Computed fingerprints, and the two ways to compare them."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Rows:
    """One row for each frame of each centre, in the order of the centres."""

    values: np.ndarray
    """(n, d) density times the root of the node's weight: Euclidean distance is the quadrature distance."""
    frames: np.ndarray
    """(n, 3, 3) orthogonal matrices with the axes as columns. They may be left-handed."""
    weights: np.ndarray
    """(n,) the share of each frame. Those of one centre sum to 1."""
    centers: np.ndarray
    """(n,) index of the atom, or of the point."""

    def distance(self, other: "Rows | None" = None) -> np.ndarray:
        """L2 distances between densities, (centres here, centres of ``other``).

        A centre with several frames has the weighted mean of their densities.
        """
        from scipy.spatial.distance import cdist

        return cdist(*self._means_with(other))

    def similarity(self, other: "Rows | None" = None) -> np.ndarray:
        """Normalised inner products of the same densities as in ``distance``.

        An empty neighbourhood has similarity 1 to another empty one, and 0 to any other.
        """
        mine, theirs = self._means_with(other)
        return _unit(mine) @ _unit(theirs).T

    def _means_with(self, other: "Rows | None") -> tuple[np.ndarray, np.ndarray]:
        other = self if other is None else other
        if other.values.shape[1] != self.values.shape[1]:
            raise ValueError(
                f"fingerprints of {self.values.shape[1]} and {other.values.shape[1]} columns cannot be "
                "compared: compute both with one Fingerprint that lists its elements"
            )
        return _means(self), _means(other)


def _means(rows: Rows) -> np.ndarray:
    starts = np.flatnonzero(np.diff(rows.centers, prepend=-1))
    return np.add.reduceat(rows.weights[:, None] * rows.values, starts)


def _unit(values: np.ndarray) -> np.ndarray:
    padded = np.column_stack([values, ~values.any(axis=1)])
    padded /= np.abs(padded).max(axis=1, keepdims=True)
    return padded / np.linalg.norm(padded, axis=1, keepdims=True)
