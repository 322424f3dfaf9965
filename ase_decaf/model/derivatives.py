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
def number_atoms(atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct atoms of an array, and the place of each entry among them. An entry of −1 is no atom.

    The work does not depend on the size of the structure, so that a run's cost does not either.
    """
    flat = atoms.reshape(-1)
    size = 2 * len(flat) + 1
    table, used, slots, count = np.full(size, -1), np.empty(len(flat), np.int64), np.full(len(flat), -1), 0
    for q, atom in enumerate(flat):
        if atom >= 0:
            at = 7919 * atom % size  # A prime scatters neighbouring indices over the table.
            while table[at] >= 0 and used[table[at]] != atom:
                at = (at + 1) % size
            if table[at] < 0:
                table[at], used[count], count = count, atom, count + 1
            slots[q] = table[at]
    return used[:count], slots.reshape(atoms.shape)


@compiled
def add_to_atoms(whole: np.ndarray, used: np.ndarray, part: np.ndarray) -> None:
    """``whole[:, used] += part``, for (n_sets, n_atoms, ...) and without NumPy's copies."""
    if len(used):
        target, source = whole.reshape(len(whole), whole.shape[1], -1), part.reshape(len(part), len(used), -1)
        for s in range(len(source)):
            for slot, atom in enumerate(used):
                row, more = target[s, atom], source[s, slot]
                for q in range(len(row)):
                    row[q] += more[q]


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
