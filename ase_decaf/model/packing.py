"""How closely the atoms of the labels are packed. That decides which terms they get, and how far they see."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.fingerprint.smooth.moments import bond_lengths, coordinations
from ase_decaf.model.surroundings import Descriptor
from ase_decaf.structures.neighbours import find_neighbours


class Packing(NamedTuple):
    """Both are (n_elements,)."""

    coordination: np.ndarray  # the mean number of neighbours at nearly the shortest distance
    crowded: np.ndarray  # whether frames do not suit the element

    @classmethod
    def of(cls, descriptor: Descriptor, structures: Sequence[Atoms]) -> Self:
        """An element is crowded if it has many equal neighbours, or is bound only to such an element."""
        n = len(descriptor.elements)
        sums, counts, nearest = np.zeros(n), np.zeros(n), np.zeros((n, n))
        for graph in map(descriptor.graph, structures):
            np.add.at(sums, graph.species, coordinations(descriptor.expansion, graph))
            np.add.at(counts, graph.species, 1)
            bonds = bond_lengths(descriptor.expansion, graph, 0, len(graph.species))
            stretch = np.linalg.norm(graph.vectors, axis=1) / bonds
            for i in np.flatnonzero(np.diff(graph.start)):
                p = graph.start[i] + stretch[graph.start[i] : graph.start[i + 1]].argmin()
                nearest[graph.species[i], graph.species[graph.index[p]]] += 1
        coordination = sums / np.maximum(counts, 1)
        crowded = coordination > tuning.CROWDED
        return cls(coordination, crowded | (nearest @ crowded > tuning.BOUND_TO_CROWDED * counts))


def roomy_cutoff(structures: Iterable[Atoms], least: float, count: int) -> float:
    """In Å: the distance within which the best surrounded atoms have ``count`` neighbours."""
    distances, longest = [], tuning.LONGEST_CUTOFF
    for atoms in structures:
        start, _, vectors = find_neighbours(atoms, longest)
        for own in np.split(np.linalg.norm(vectors, axis=1), start[1:-1]):
            distances.append(np.sort(own)[count] if len(own) > count else longest)
    # It moves in steps, so that it seldom differs from one rebuild to the next.
    return max(float(np.floor(2 * np.quantile(distances, 0.1))) / 2, least)
