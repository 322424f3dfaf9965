"""What PLUMED has been told at every step. Told the same again, it comes to the very same state."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io.trajectory import TrajectoryReader

from ase_decaf.workflows.dynamics.journal import TRAJECTORY

STEPS = "md.plumed.steps"


class History:
    """The trajectory, if that has every step. Otherwise a file with a row of doubles for each step."""

    def __init__(self, folder: Path, n_atoms: int, interval: int) -> None:
        self._folder, self._is_own = folder, interval > 1
        self._path, self._size = folder / STEPS, 8 * (10 + 3 * n_atoms)

    def keep(self, step: int, atoms: Atoms, energy: float) -> None:
        """Write a step, in place of any that a killed job has left from there on."""
        if self._is_own:
            with open(self._path, "ab") as file:
                file.truncate(step * self._size)
                file.write(np.r_[energy, atoms.cell.array.ravel(), atoms.positions.ravel()].tobytes())

    def reaches(self, step: int) -> bool:
        """Whether it has the steps up to this one. Earlier releases kept no file."""
        return not self._is_own or (self._path.exists() and os.path.getsize(self._path) > step * self._size)

    def steps(self, count: int) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """The energy, the cell and the positions at the first so many steps."""
        if self._is_own:
            for row in np.memmap(self._path, float, "r", shape=(count, self._size // 8)):
                yield row[0], np.array(row[1:10]).reshape(3, 3), np.array(row[10:]).reshape(-1, 3)
            return
        with TrajectoryReader(self._folder / TRAJECTORY) as snapshots:
            for record in (snapshots.backend[step] for step in range(count)):
                yield record.calculator.energy, np.array(record.cell), record.positions
