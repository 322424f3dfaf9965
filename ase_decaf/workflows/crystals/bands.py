"""What follows from the force constants: bands with their errors, and sums over all modes."""

from typing import Any

import numpy as np
from ase import units

from ase_decaf import tuning
from ase_decaf.workflows.crystals import lattice
from ase_decaf.workflows.crystals.force_constants import Estimate

_MESH = 60.0  # Å that the mesh of q-points spans in real space


def bands(phonon: Any, estimate: Estimate, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and their errors at these q-points, in THz. ``phonon`` keeps the best constants."""
    best, *errors = estimate.constants
    draws = np.array([lattice.frequencies(phonon, best + error, points) for error in errors])
    found = lattice.frequencies(phonon, best, points)
    return found, tuning.PHONON_MARGIN * np.sqrt(np.square(draws - found).mean(axis=0))


def sums(phonon: Any) -> tuple[np.ndarray, np.ndarray]:
    """The density of states and the thermal properties, as ``PhononResult`` has them."""
    mesh = np.ceil(_MESH / np.linalg.norm(phonon.primitive.cell, axis=1)).astype(int)
    phonon.run_mesh(mesh, is_gamma_center=True)  # A shifted mesh would break the symmetry of some lattices.
    phonon.run_total_dos()
    phonon.run_thermal_properties(t_min=0, t_max=1000, t_step=10, cutoff_frequency=0.01)
    temperatures, free, entropy, capacity = phonon.thermal_properties.thermal_properties
    per_mole = units.kJ / units.mol
    thermal = np.column_stack(
        [temperatures, free * per_mole, *(x * per_mole / 1000 for x in (entropy, capacity))]
    )
    return np.column_stack([phonon.total_dos.frequency_points, phonon.total_dos.dos]), thermal
