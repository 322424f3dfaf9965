"""Doubt about atoms that are unlike the labelled ones.

The posterior can only express doubt about functions that the basis holds. Those all fade far from the
inducing points, and where an atom has few neighbours. Without this term an atom in wholly new surroundings,
or one that flies alone toward a surface, would look certain.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.compiled.arrays import empty
from ase_decaf.compiled.caching import compiled
from ase_decaf.model.heads.head import Head
from ase_decaf.model.samples import affordable, rattled, spaced
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.structures.neighbours import Graph

_LEAST_USUAL_NOVELTY = 1e-3
"""Keeps the ratio finite for an element whose surveyed atoms all sit on inducing points."""
N_LEVELS, _LEVEL = 80, 0.1  # These two are part of what a saved model means.

Placed = tuple[Surroundings, np.ndarray]


class Novelty(NamedTuple):
    """What is familiar, by atomic number.

    An atom's *level* is the square root of its smooth count of neighbours, in steps of a tenth. It is 0 for a
    lone atom, and about 35 inside a metal.
    """

    usual: np.ndarray  # (n,) how far from the inducing points an atom may lie
    gaps: np.ndarray  # (n, N_LEVELS) how far each level is from the nearest that a labelled atom has

    @classmethod
    def survey(cls, surface: Head | None, structures: Sequence[Atoms], heaviest: int) -> Self:
        """``usual`` comes from some of the structures, one of each formula, and a few rattled copies."""
        n = heaviest + 1
        novelty = cls(np.full(n, _LEAST_USUAL_NOVELTY), np.full((n, N_LEVELS), N_LEVELS, np.int8))
        if surface is None:
            return novelty
        formulas = list({atoms.get_chemical_formula(): atoms for atoms in structures}.values())
        sample = spaced(structures, affordable(structures, tuning.SURVEY))
        sample += spaced(formulas, tuning.SURVEY["most"])
        for atoms in sample + rattled(structures, tuning.SURVEY["fewest"], np.random.default_rng(3)):
            novelty = novelty.including(*placed(surface, atoms))
        for atoms in structures:
            novelty = novelty.including(Surroundings(surface.descriptor, atoms), np.zeros(len(atoms)))
        return novelty

    @classmethod
    def restore(cls, usual: np.ndarray, gaps: np.ndarray | None) -> Self:
        """From a model file. In an older one, which has no ``gaps``, every level is familiar."""
        return cls(usual, np.zeros((len(usual), N_LEVELS), np.int8) if gaps is None else gaps)

    def including(self, surroundings: Surroundings, distances: np.ndarray) -> Self:
        """With these atoms, which lie so far from the inducing points, as familiar ones."""
        usual, gaps = self.usual.copy(), self.gaps.copy()
        numbers, levels = _levels(surroundings)
        np.maximum.at(usual, numbers, tuning.NOVELTY_MARGIN * distances)
        for number, level in np.unique([numbers, levels], axis=1).T:
            gaps[number] = np.minimum(gaps[number], np.abs(np.arange(N_LEVELS) - level))
        return self._replace(usual=usual, gaps=gaps)

    def std(self, surroundings: Surroundings, distances: np.ndarray) -> np.ndarray:
        """The force uncertainty of these atoms, (n_own,) eV/Å. It is 0 for familiar ones."""
        numbers, levels = _levels(surroundings)
        ratios = np.maximum(distances / self.usual[numbers], self.gaps[numbers, levels] / tuning.USUAL_GAP)
        return tuning.NOVELTY_STD * np.maximum(ratios - 1, 0.0)


def placed(surface: Head, atoms: Atoms) -> Placed:
    """The arguments of ``including`` and ``std`` for a structure."""
    surroundings = Surroundings(surface.descriptor, atoms)
    return surroundings, surface.predict(surroundings, True)["novelty"]


def _levels(surroundings: Surroundings) -> tuple[np.ndarray, np.ndarray]:
    """The atomic numbers of the own atoms, and their levels."""
    n = surroundings.n_own
    return surroundings.atoms.numbers[:n], _count(surroundings.graph, n, surroundings.expansion.cutoff)


@compiled
def _count(graph: Graph, n: int, cutoff: float) -> np.ndarray:
    """The levels of the first ``n`` atoms. A neighbour counts as (1 − (r / cutoff)²)²."""
    levels = empty((n,), np.int64)
    for i in range(n):
        count = 0.0
        for p in range(graph.start[i], graph.start[i + 1]):
            square = graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2
            count += (1 - square / cutoff**2) ** 2
        levels[i] = min(round(np.sqrt(count) / _LEVEL), N_LEVELS - 1)
    return levels
