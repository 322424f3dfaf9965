"""The space group of a crystal."""

import warnings
from typing import Any
from unittest.mock import patch

import numpy as np


def space_group(cell: np.ndarray, scaled: np.ndarray, kinds: np.ndarray, tolerance: float) -> Any:
    """spglib's data set, or ``None``. That would print as it searches, and warn of how it reports errors."""
    import spglib

    crystal: Any = cell, scaled, kinds
    with (
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        patch.dict("os.environ", SPGLIB_WARNING="OFF"),
    ):
        return spglib.get_symmetry_dataset(crystal, tolerance)
