"""The rigid motion between two sets of coordinates that a code prints for one structure."""

import numpy as np
from scipy.linalg import orthogonal_procrustes

_TOLERANCE = 0.02  # Å. A code that finds a symmetry moves the atoms a little to make it exact.


def superpose(source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The matrix and shift with ``source @ matrix + shift == target``; ``None`` if the shapes differ.

    The matrix is a rotation wherever a rotation will do, and otherwise a reflection.
    """
    if source.shape != target.shape:
        return None
    start, end = source - source.mean(axis=0), target - target.mean(axis=0)
    best = orthogonal_procrustes(start, end)[0]
    thinnest = np.linalg.eigh(start.T @ start)[1][:, 0]
    mirrored = best - 2 * np.outer(thinnest, thinnest @ best)
    for turn in sorted([best, mirrored], key=np.linalg.det, reverse=True):
        if np.abs(start @ turn - end).max() < _TOLERANCE:
            return turn, target.mean(axis=0) - source.mean(axis=0) @ turn
    return None
