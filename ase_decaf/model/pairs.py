"""The pair term: Chebyshev functions of √r for each pair of elements, and a fixed wall inside the data.

The wall, A (r₀ / r − 1)³, starts a little below the shortest distance seen for the pair. It keeps
atoms apart where no label constrains the rest of the model.
"""

import numpy as np

from ase_decaf.fingerprint.moments import Graph
from ase_decaf.fingerprint.simd import compiled
from ase_decaf.model.gradients import spread

N_FUNCTIONS = 16
_WALL = 150.0  # eV; each pair is met from both ends


def pair_kinds(n_elements: int) -> np.ndarray:
    """(n_elements, n_elements): one number for each unordered pair."""
    index = np.arange(n_elements)
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return high * (high + 1) // 2 + low


def wall_radii(shortest: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """r₀ in Å, (n_elements, n_elements). Pairs that never came close may still come into contact."""
    return np.minimum(0.9 * shortest, radii[:, None] + radii + 0.9)


@compiled
def shortest_distances(graph: Graph, shortest: np.ndarray) -> None:
    """Lower ``shortest``, (n_elements, n_elements) Å, to the distances in this structure."""
    for i in range(len(graph.species)):
        for p in range(graph.start[i], graph.start[i + 1]):
            a, b = graph.species[i], graph.species[graph.index[p]]
            r = np.sqrt(graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2)
            shortest[a, b] = min(shortest[a, b], r)


@compiled
def _functions(vectors: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Distances (n,), and (2, N_FUNCTIONS, n): the functions, and their slopes over r."""
    n = len(vectors)
    r, root, out = np.empty(n), np.empty(n), np.zeros((2, N_FUNCTIONS, n))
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
        decay = (1.0 + k) ** -1.5  # The prior favours smooth curves.
        for p in range(n):
            inside = 1 - r[p] / cutoff
            slope = out[1, k, p] * inside / root[p] - 3 * out[0, k, p]
            out[1, k, p] = decay * inside**2 * slope / (cutoff * r[p])
            out[0, k, p] *= decay * inside**3
    return r, out


@compiled
def add_pairs(
    graph: Graph,
    first: int,
    last: int,
    cutoff: float,
    walls: np.ndarray,
    weights: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add the term for atoms ``first:last``. ``weights`` is (n_sets, n_elements, n_elements, N_FUNCTIONS).

    The wall goes into every set: it is a guess, so it counts in full among the deviations as well.
    """
    low = graph.start[first]
    r, functions = _functions(graph.vectors[low : graph.start[last]], cutoff)
    for i in range(first, last):
        for p in range(graph.start[i] - low, graph.start[i + 1] - low):
            a, b = graph.species[i], graph.species[graph.index[low + p]]
            for s in range(len(weights)):
                value, slope = 0.0, 0.0
                if r[p] < walls[a, b]:
                    depth = walls[a, b] / r[p] - 1
                    value, slope = _WALL * depth**3, -3 * _WALL * depth**2 * walls[a, b] / r[p] ** 3
                for k in range(N_FUNCTIONS):
                    value += weights[s, a, b, k] * functions[0, k, p]
                    slope += weights[s, a, b, k] * functions[1, k, p]
                energies[s, i] += value
                for axis in range(3):
                    by_vectors[s, low + p, axis] += slope * graph.vectors[low + p, axis]


@compiled
def add_pair_rows(graph: Graph, cutoff: float, kinds: np.ndarray, strain: bool, table: np.ndarray) -> None:
    """Add design rows to ``table``, (n_rows, n_kinds · N_FUNCTIONS)."""
    _, functions = _functions(graph.vectors, cutoff)
    gradient = np.empty((3, N_FUNCTIONS))
    for i in range(len(graph.species)):
        for p in range(graph.start[i], graph.start[i + 1]):
            column = N_FUNCTIONS * kinds[graph.species[i], graph.species[graph.index[p]]]
            for k in range(N_FUNCTIONS):
                table[0, column + k] += functions[0, k, p]
                for a in range(3):
                    gradient[a, k] = functions[1, k, p] * graph.vectors[p, a]
            if len(table) > 1:
                spread(table, column, i, graph.index[p], graph.vectors[p], gradient, strain)
