"""What a vibrational analysis returns."""

from dataclasses import dataclass

import numpy as np

from ase_decaf.workflows.vibrations.thermochemistry import Thermochemistry


@dataclass(frozen=True)
class VibResult:
    """The n vibrations, in ascending order. Translations and rotations are not among them."""

    frequencies: np.ndarray
    """(n,) cm⁻¹. An imaginary one is negative."""
    errors: np.ndarray
    """(n,) cm⁻¹, one standard deviation."""
    intensities: np.ndarray | None
    """(n,) (D/Å)²/amu, if there are dipoles."""
    modes: np.ndarray
    """(n, n_atoms, 3) displacements, each with Σ m u² = 1 for masses in amu."""
    hessian: np.ndarray
    """(3 n_atoms, 3 n_atoms) eV/Å², zero for fixed coordinates."""
    zero_point_energy: float
    zero_point_error: float
    """Both in eV."""
    spectrum: np.ndarray
    """Rows of wavenumber (cm⁻¹) and intensity per cm⁻¹; with no dipoles, the density of modes."""
    reference_calls: int
    """Made by this job, with the relaxation's."""
    intensity_errors: np.ndarray | None = None
    """(n,) (D/Å)²/amu, one standard deviation, if the reference has tested the model's dipoles."""
    thermochemistry: Thermochemistry | None = None
    """Of the ideal gas, for a molecule with no fixed atom."""
