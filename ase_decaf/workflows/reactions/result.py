"""What the search for a reaction path returns."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms


@dataclass(frozen=True)
class NEBResult:
    """Energies are in eV."""

    converged: bool
    """Whether the forces at the saddle are under ``fmax``, and it lies above both ends and every image."""
    from_reference: bool
    """Whether the barrier, the reaction energy and ``fmax`` are the reference's own, and not a model's."""
    barrier: float
    """The energy of the saddle above the relaxed reactant's."""
    reaction_energy: float
    """That of the relaxed product above it."""
    fmax: float
    """The largest force at the saddle, in eV/Å."""
    frequency: float | None
    """Of the saddle's lowest mode, in cm⁻¹. An imaginary one is negative. ``None`` if not converged."""
    saddle: Atoms
    images: list[Atoms]
    """The path with its ends and the saddle, each with its energy and forces."""
    energies: np.ndarray
    energies_std: np.ndarray
    """Of the images, above the reactant, and their expected errors. Those of labels are 0."""
    reference_calls: int
    """Made by this job, with the relaxations of the ends."""
