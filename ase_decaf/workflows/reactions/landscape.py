"""The model's energy surface between two labels, for the atoms of one reaction."""

from typing import NamedTuple

import numpy as np
from ase import Atoms

from ase_decaf.structures.results import Results
from ase_decaf.workflows.jobs import Job
from ase_decaf.workflows.vibrations.modes import fixed_coordinates


class Point(NamedTuple):
    """What is known of one structure. A fixed coordinate has no force."""

    positions: np.ndarray
    energy: float
    forces: np.ndarray
    doubt: float = 0.0  # eV/Å: the largest ``forces_std`` of a free atom
    energy_std: float = 0.0

    @property
    def fmax(self) -> float:
        """The largest force, in eV/Å."""
        return float(np.linalg.norm(self.forces, axis=1).max())


class Landscape:
    """Structures are given by their positions, and are in all else like ``atoms``."""

    def __init__(self, job: Job, atoms: Atoms) -> None:
        self.job, self._atoms = job, atoms.copy()
        self.free = ~fixed_coordinates(atoms)

    def structure(self, positions: np.ndarray) -> Atoms:
        """With the constraints, and no calculator."""
        atoms = self._atoms.copy()
        atoms.positions = positions
        return atoms

    def predict(self, positions: np.ndarray, uncertainty: bool = False) -> Point:
        """The model's answer."""
        return self._point(positions, self.job.predict(self.structure(positions), uncertainty))

    def ask(self, positions: np.ndarray) -> Point:
        """The reference's answer, which the model learns."""
        return self._point(positions, self.job.ask(self.structure(positions)))

    def is_label(self, positions: np.ndarray) -> bool:
        """Whether the reference has answered already."""
        return self.job.is_label(self.structure(positions))

    def _point(self, positions: np.ndarray, results: Results) -> Point:
        if "energy" not in results:
            raise ValueError("a reaction path needs energies, which this reference or model does not give")
        doubts = results.get("forces_std", np.zeros(len(positions)))[self.free.any(axis=1)]
        energy, forces = self.job.energy_of(results), results["forces"] * self.free
        return Point(positions.copy(), energy, forces, float(doubts.max()), results.get("energy_std", 0.0))
