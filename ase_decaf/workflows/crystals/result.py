"""What a calculation of phonons returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class PhononResult:
    """Frequencies are in THz, and an imaginary one is negative."""

    converged: bool
    """Whether the reference has tested the model, and the error bars are then within the tolerance."""
    qpoints: np.ndarray
    """(n_points, 3) along the band path, in the reciprocal basis of phonopy's primitive cell."""
    frequencies: np.ndarray
    errors: np.ndarray
    """Both (n_points, n_bands). An error is one standard deviation."""
    dos: np.ndarray
    """Rows of frequency, and states per THz in a primitive cell."""
    thermal: np.ndarray
    """Rows of temperature (K), free energy (eV), entropy and heat capacity (eV/K), for a primitive cell."""
    phonopy: Any
    """phonopy's own object, with the force constants."""
    reference_calls: int
    """Made by this job, with the relaxation's."""
    splitting: bool = False
    """Whether the frequencies have the LO–TO splitting."""
    infrared: np.ndarray | None = None
    """With Born charges, rows of frequency and intensity, in (D/Å)²/amu a cell, of the modes at Γ."""
