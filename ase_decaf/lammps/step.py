"""One rank's share of a step: the model's results for its atoms, and the whole structure on request."""

from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ase_decaf.lammps.domain import Domain
from ase_decaf.lammps.halo import Halo
from ase_decaf.learning.ledger import Errors
from ase_decaf.model.lost import Doubts, ModelLost
from ase_decaf.model.sparse import SparsePotential
from ase_decaf.structures.results import Results


class Status(NamedTuple):
    """How a model stands. Every rank has the same."""

    threshold: float
    stress_problem: str | None
    doubts: Doubts
    errors: Errors | None
    calls: int
    labels: int
    reach: float  # Å: the longest cutoff that the model may come to have


class Outcome(NamedTuple):
    """What a step's check has found."""

    is_doubtful: bool = False
    stops: bool = False
    lost: ModelLost | None = None


class Step:
    """``positions`` and ``numbers`` are of atoms and ghosts. All ranks must call each method together."""

    domain: Domain  # These two are from the last ``predict``.
    results: Results

    def __init__(
        self, lmp: Any, halo: Halo, positions: np.ndarray, numbers: np.ndarray, velocities: np.ndarray
    ) -> None:
        self.halo = halo
        self._lmp = lmp
        self._positions = positions
        self._numbers = numbers
        self._velocities = velocities

    def predict(self, potential: SparsePotential, uncertainty: bool) -> None:
        """For this rank's atoms."""
        self.domain = Domain(potential.surface.descriptor, self.halo, self._positions, self._numbers)
        self.results = potential.on_surroundings(self.domain, uncertainty)
        if not np.isfinite(self.results["forces"]).all():
            raise ValueError("the model's forces are not finite")

    def doubt(self) -> Results:
        """On the first rank, that of the whole structure."""
        return {
            "forces_std": self.halo.gathered(self.results["forces_std"]),
            "energy_std": self.results["energy_std"],
            "stress_std": self.results["stress_std"] / self._box().get_volume(),
            "removable": self.results["removable"],
        }

    def composition(self) -> bytes:
        """Equal for as long as the structure has as many atoms of each element."""
        return self.halo.total(np.bincount(self._numbers[: self.halo.n_own], minlength=119)).tobytes()

    def whole(self) -> Atoms:
        """On the first rank, all the atoms in the order of their IDs. Others get none."""
        gathered, box = self.halo.gathered, self._box()
        positions = gathered(self._positions) - box.get_celldisp().ravel()
        atoms = Atoms(gathered(self._numbers), positions, cell=box.cell, pbc=box.pbc)
        atoms.set_velocities(gathered(self._velocities) / (1000 * units.fs))
        return atoms

    def _box(self) -> Atoms:
        """No atoms, in the session's present cell. LAMMPS's box need not start at the origin."""
        low, high, xy, yz, xz, periodic, _ = self._lmp.extract_box()
        x, y, z = np.subtract(high, low)
        return Atoms(cell=[[x, 0, 0], [xy, y, 0], [xz, yz, z]], pbc=periodic, celldisp=low)
