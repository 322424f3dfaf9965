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
        """L2 distances, (centres here, centres of ``other``), each between the closest pair of frames."""
        from scipy.spatial.distance import cdist

        other = self._comparable(other)
        return self._by_centre(np.minimum, cdist(self.values, other.values), other)

    def similarity(self, other: "Rows | None" = None) -> np.ndarray:
        """Normalised inner products, shaped as ``distance``, each between the most alike pair of frames.

        An empty neighbourhood has similarity 1 to another empty one, and 0 to any other.
        """
        other = self._comparable(other)
        return self._by_centre(np.maximum, _unit(self.values) @ _unit(other.values).T, other)

    def _comparable(self, other: "Rows | None") -> "Rows":
        other = self if other is None else other
        if other.values.shape[1] != self.values.shape[1]:
            raise ValueError(
                f"fingerprints of {self.values.shape[1]} and {other.values.shape[1]} columns cannot be "
                "compared: compute both with one Fingerprint that lists its elements"
            )
        return other

    def _by_centre(self, best: np.ufunc, matrix: np.ndarray, other: "Rows") -> np.ndarray:
        for axis, rows in enumerate((self, other)):
            matrix = best.reduceat(matrix, np.unique(rows.centers, return_index=True)[1], axis=axis)
        return matrix


def _unit(values: np.ndarray) -> np.ndarray:
    padded = np.column_stack([values, ~values.any(axis=1)])
    padded /= np.abs(padded).max(axis=1, keepdims=True)
    return padded / np.linalg.norm(padded, axis=1, keepdims=True)
