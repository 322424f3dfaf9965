"""The pair term: Chebyshev functions of √r for each pair of elements, and a fixed wall inside the data.

The wall, A (r₀ / r − 1)³, starts a little below the shortest distance seen for the pair. It keeps
atoms apart where no label constrains the rest of the model.
"""

from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.lanes import HALF, add_down, load_half, zeros_half
from ase_decaf.model.derivatives import spread
from ase_decaf.model.part import Arrays, Block, Shapes, Survey
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.model.terms.term import Tally, Term
from ase_decaf.structures.neighbours import Graph

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

# These three are part of what a saved model means.
N_FUNCTIONS = 16
_DECAY = 1.5  # Function k is divided by (1 + k) to this power, so that the prior favours smooth curves.
_WALL = 150.0  # eV; each pair is met from both ends

_WALL_START = 0.9  # of the shortest distance seen: thermal motion may go a little further without a rebuild
_CONTACT = 0.9  # Å beyond the covalent radii, so that pairs that never came close may still come into contact


class Pair(Term):
    """E_i = Σ_j Σ_k c[e_i, e_j, k] · T_k(2 √(r / Rc) − 1) (1 − r / Rc)³ / (1 + k)^1.5, and the wall.

    ``walls``, (n_elements, n_elements), holds r₀ in Å.
    """

    name = "pair"

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        radii = survey.descriptor.expansion.radii
        return {"walls": np.minimum(_WALL_START * survey.shortest, radii[:, None] + radii + _CONTACT)}

    def shapes(self) -> Shapes:
        return {"walls": (self.n_elements, self.n_elements)}

    def blocks(self) -> list[Block]:
        return [Block(_count(self.n_elements), self.name)]

    def covers(self, atoms: Atoms) -> bool:
        return bool((self.descriptor.shortest_distances([atoms]) >= self.arrays["walls"]).all())

    def cover(self, atoms: Atoms) -> None:
        shortest = self.descriptor.shortest_distances([atoms])
        walls = self.arrays["walls"]
        self.arrays = {"walls": np.where(shortest < walls, _WALL_START * shortest, walls)}

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        from ase_decaf.fingerprint.smooth.differentiable import chebyshev, one_hot

        x = geometry.distances / self.descriptor.expansion.cutoff
        decay = geometry.constant((1.0 + np.arange(N_FUNCTIONS)) ** -_DECAY)
        functions = chebyshev(2 * x.sqrt() - 1, N_FUNCTIONS) * decay * ((1 - x) ** 3)[:, None]
        kinds = geometry.by_pair(pair_kinds(self.n_elements))
        return (one_hot(kinds, _count(self.n_elements) // N_FUNCTIONS).T @ functions).flatten()

    def plain_fixed(self, geometry: "Geometry") -> "Tensor":
        depth = geometry.by_pair(self.arrays["walls"]) / geometry.distances - 1
        return _WALL * (depth.clamp_min(0) ** 3).sum()

    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        rows = np.zeros(table.shape)
        functions = _functions(surroundings.graph.vectors, surroundings.expansion.cutoff)[1]
        _add_rows(surroundings.graph, functions, pair_kinds(self.n_elements), strain, rows)
        table[:] = rows

    def set_weights(self, weights: np.ndarray) -> None:
        lanes = np.pad(weights.T, ((0, 0), (0, -len(weights) % HALF)))
        by_kind = lanes.reshape(-1, N_FUNCTIONS, lanes.shape[1])
        self.weights = np.ascontiguousarray(by_kind[pair_kinds(self.n_elements)])

    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        graph = surroundings.graph
        cutoff = surroundings.expansion.cutoff
        walls = self.arrays["walls"]

        def add(run: tuple[int, int]) -> None:
            functions = _functions(graph.vectors[graph.start[run[0]] : graph.start[run[1]]], cutoff)
            _add_pairs(graph, *run, *functions, walls, self.weights, *tally[:2])

        surroundings.for_runs(add)

    @classmethod
    def footprint(cls, n_elements: int, n_points: int, n_rows: int) -> tuple[float, float]:
        return _count(n_elements), n_rows * _count(n_elements)


def _count(n_elements: int) -> int:
    return n_elements * (n_elements + 1) // 2 * N_FUNCTIONS


def pair_kinds(n_elements: int) -> np.ndarray:
    """(n_elements, n_elements): one number for each unordered pair."""
    index = np.arange(n_elements)
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return high * (high + 1) // 2 + low


@compiled
def _functions(vectors: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Distances (n,), and (2, N_FUNCTIONS, n): the functions, and their slopes over r."""
    n = len(vectors)
    r, root, out = empty((n,)), empty((n,)), cleared((2, N_FUNCTIONS, n))
    for p in range(n):
        r[p] = np.sqrt(vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2)
        root[p] = np.sqrt(r[p] / cutoff)
        out[0, 0, p], out[0, 1, p], out[1, 1, p] = 1.0, 2 * root[p] - 1, 1.0
    for k in range(2, N_FUNCTIONS):
        for p in range(n):
            x = 2 * root[p] - 1
            out[0, k, p] = 2 * x * out[0, k - 1, p] - out[0, k - 2, p]
        for p in range(n):
            x = 2 * root[p] - 1
            out[1, k, p] = 2 * out[0, k - 1, p] + 2 * x * out[1, k - 1, p] - out[1, k - 2, p]
    for k in range(N_FUNCTIONS):
        decay = (1.0 + k) ** -_DECAY
        for p in range(n):
            inside = 1 - r[p] / cutoff
            slope = out[1, k, p] * inside / root[p] - 3 * out[0, k, p]
            out[1, k, p] = decay * inside**2 * slope / (cutoff * r[p])
            out[0, k, p] *= decay * inside**3
    return r, out


@inner
def _add_pairs(
    graph: Graph,
    first: int,
    last: int,
    r: np.ndarray,
    functions: np.ndarray,
    walls: np.ndarray,
    weights: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add the term for atoms ``first:last``, with the sets side by side in the lanes.

    ``weights`` is (n_elements, n_elements, N_FUNCTIONS, n_sets padded). The wall goes into every set: it is
    a guess, so it counts in full among the deviations as well.
    """
    low = graph.start[first]
    for s in range(0, len(energies), HALF):
        for i in range(first, last):
            energy = zeros_half(weights)
            for p in range(np.uint64(graph.start[i]), np.uint64(graph.start[i + 1])):
                a, b, q = graph.species[i], graph.species[graph.index[p]], p - np.uint64(low)
                value, slope = zeros_half(weights), zeros_half(weights)
                if r[q] < walls[a, b]:
                    depth = walls[a, b] / r[q] - 1
                    value += _WALL * depth**3
                    slope -= 3 * _WALL * depth**2 * walls[a, b] / r[q] ** 3
                for k in range(N_FUNCTIONS):
                    weight = load_half(weights, (a, b, k, s))
                    value += weight * functions[0, k, q]
                    slope += weight * functions[1, k, q]
                energy += value
                for axis in range(3):
                    add_down(by_vectors, (s, p, axis), slope * graph.vectors[p, axis])
            add_down(energies, (s, i), energy)


@compiled
def _add_rows(
    graph: Graph, functions: np.ndarray, kinds: np.ndarray, strain: bool, table: np.ndarray
) -> None:
    """Add design rows to ``table``, (n_rows, n_kinds · N_FUNCTIONS)."""
    gradient = empty((3, N_FUNCTIONS))
    for i in range(len(graph.species)):
        for p in range(graph.start[i], graph.start[i + 1]):
            column = N_FUNCTIONS * kinds[graph.species[i], graph.species[graph.index[p]]]
            for k in range(N_FUNCTIONS):
                table[0, column + k] += functions[0, k, p]
                for a in range(3):
                    gradient[a, k] = functions[1, k, p] * graph.vectors[p, a]
            if len(table) > 1:
                spread(table, column, i, graph.index[p], graph.vectors[p], gradient, strain)
