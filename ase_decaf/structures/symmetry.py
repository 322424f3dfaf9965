"""The space group of a crystal."""

import warnings
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.linalg import polar


def space_group(cell: np.ndarray, scaled: np.ndarray, kinds: np.ndarray, tolerance: float) -> Any:
    """spglib's data set, or ``None``. That would print as it searches, and warn of how it reports errors."""
    import spglib

    crystal: Any = cell, scaled, kinds
    with (
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        patch.dict("os.environ", SPGLIB_WARNING="OFF"),
    ):
        return spglib.get_symmetry_dataset(crystal, tolerance)


def in_cartesian_axes(rotation: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """One of spglib's rotations. It is made orthogonal, since the cell has the symmetry only nearly."""
    return polar(cell.T @ rotation @ np.linalg.inv(cell.T))[0]
