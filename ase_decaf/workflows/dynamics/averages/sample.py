"""A bounded sample of a run's snapshots, so that the cost of its averages does not grow with the run."""

from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.io.trajectory import TrajectoryReader

from ase_decaf import tuning
from ase_decaf.workflows.dynamics.journal import TRAJECTORY
from ase_decaf.workflows.vibrations.modes import fixed_coordinates

FEWEST = 40  # snapshots that are worth analysing


class Sample(NamedTuple):
    """Evenly spaced snapshots, ``spacing`` ps apart, of a run that began as ``atoms``."""

    atoms: Atoms
    positions: np.ndarray  # (n, n_atoms, 3)
    cells: np.ndarray  # (n, 3, 3)
    energies: np.ndarray  # (n,)
    spacing: float

    @classmethod
    def of(cls, folder: Path, start: float, spacing: float) -> Self:
        """From ``start`` ps on, of a trajectory whose snapshots are ``spacing`` ps apart."""
        with TrajectoryReader(folder / TRAJECTORY) as snapshots:
            count, atoms = len(snapshots), snapshots[0]
            first = min(round(start / spacing), count - 1)
            most = max(min(tuning.ANALYSED_SNAPSHOTS, tuning.POSITIONS_HELD // len(atoms)), 2 * FEWEST)
            every = -(-(count - first) // most)
            records = [snapshots.backend[index] for index in range(first, count, every)]
            positions = np.array([record.positions for record in records])
            cells = np.array([record.cell for record in records])
            energies = np.array([record.calculator.energy for record in records])
        return cls(atoms, positions, cells, energies, every * spacing)

    @property
    def free(self) -> np.ndarray:
        """Which atoms no constraint fixes."""
        return np.any(~fixed_coordinates(self.atoms), axis=1)

    @property
    def elements(self) -> list[str]:
        """Those that have free atoms."""
        return sorted(set(self.atoms.symbols[self.free]))

    def paths(self) -> np.ndarray:
        """The positions without the breathing of the cell and the drift of the whole."""
        paths = self.positions @ np.linalg.inv(self.cells) @ self.cells.mean(axis=0)
        if self.free.all():
            masses = self.atoms.get_masses()
            paths -= (masses @ paths / masses.sum())[:, None]
        return paths
