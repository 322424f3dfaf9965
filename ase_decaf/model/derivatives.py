"""From derivatives by neighbour vectors to derivatives by positions and strain.

A table of design rows holds the value in row 0, its derivatives by the six Voigt strains in rows 1 to 6,
and those by the position of atom i in rows 7 + 3i to 9 + 3i.
"""

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.structures.neighbours import Graph

STRAIN_ROW, ATOM_ROW = 1, 7
_VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))


@compiled
def spread(
    table: np.ndarray,
    column: int,
    centre: int,
    neighbour: int,
    vector: np.ndarray,
    gradient: np.ndarray,
    strain: bool,
) -> None:
    """Add derivatives by one neighbour vector, (3, width), to a table's columns from ``column`` on."""
    left, width = np.uint64(column), np.uint64(gradient.shape[1])
    for a in range(3):
        for q in range(width):
            table[ATOM_ROW + 3 * neighbour + a, left + q] += gradient[a, q]
        for q in range(width):
            table[ATOM_ROW + 3 * centre + a, left + q] -= gradient[a, q]
    if strain:
        for row, (a, b) in enumerate(_VOIGT):
            for q in range(width):
                table[STRAIN_ROW + row, left + q] += gradient[a, q] * vector[b]


@compiled
def gather(graph: Graph, by_vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Forces (n_sets, n_atoms, 3) and the first set's strain derivative (6,), from (n_sets, n_pairs, 3)."""
    forces, by_strain = np.zeros((len(by_vectors), len(graph.species), 3)), np.zeros(6)
    for s in range(len(by_vectors)):
        for i in range(len(graph.species)):
            for p in range(graph.start[i], graph.start[i + 1]):
                for a in range(3):
                    forces[s, i, a] += by_vectors[s, p, a]
                    forces[s, graph.index[p], a] -= by_vectors[s, p, a]
    for row, (a, b) in enumerate(_VOIGT):
        for p in range(len(graph.index)):
            by_strain[row] += by_vectors[0, p, a] * graph.vectors[p, b]
    return forces, by_strain
