"""One rank's part of the structure, as surroundings that the model's terms can work on."""

from collections.abc import Iterable

import numpy as np
from ase import Atoms

from ase_decaf.lammps.halo import Halo
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.structures.neighbours import Graph, neighbours_in_batches, neighbours_of_first


class Domain(Surroundings):
    """``positions`` and ``numbers`` are those of LAMMPS's atoms and ghosts. Its stress is in eV."""

    def __init__(
        self, descriptor: Descriptor, halo: Halo, positions: np.ndarray, numbers: np.ndarray
    ) -> None:
        self._halo, self._positions = halo, positions
        self._counts: dict[float, np.ndarray] = {}  # by cutoff, so that batches are not searched twice
        by_row = np.empty(len(halo.row_ids), int)
        by_row[halo.rows] = numbers
        super().__init__(descriptor, Atoms(by_row), halo.n_own)

    def find_graph(self, cutoff: float) -> Graph:
        n, halo = self.n_own, self._halo
        start, index, vectors = neighbours_of_first(self._positions, n, cutoff, halo.row_ids[halo.rows])
        start = np.concatenate([start, np.full(len(self.atoms) - n, start[-1])])
        return Graph(start, halo.rows[index], vectors, self.descriptor.species_of[self.atoms.numbers])

    def batches_within(self, cutoff: float) -> Iterable[Graph]:
        with_ghosts, done, count = Atoms(positions=self._positions), 0, np.zeros(2, np.int64)
        for start, index, vectors in neighbours_in_batches(with_ghosts, self.n_own, cutoff):
            batch = Graph(start, self._halo.rows[index], vectors, self.graph.species)
            done, count = done + len(start) - 1, count + self._count(batch, done)
            yield batch
        self._counts[cutoff] = count

    def count_pairs(self, cutoff: float) -> np.ndarray:
        """The number of pairs that the own atoms see, and the sum of their IDs less their neighbours'."""
        return self._counts[cutoff] if cutoff in self._counts else self._count(self.graph_within(cutoff), 0)

    def _count(self, graph: Graph, first: int) -> np.ndarray:
        ids, each = self._halo.row_ids.astype(np.int64), np.diff(graph.start)
        return np.array([len(graph.index), each @ ids[first : first + len(each)] - ids[graph.index].sum()])

    def share(self, array: np.ndarray) -> None:
        self._halo.share(array)

    def collect(self, array: np.ndarray) -> None:
        self._halo.collect(array)

    def total(self, values: np.ndarray) -> np.ndarray:
        return self._halo.total(values)

    @property
    def volume(self) -> float:
        return 1.0
