"""From derivatives by neighbour vectors to derivatives by positions and strain.

A table of design rows holds the value in row 0, its derivatives by the six Voigt strains in rows 1 to 6,
and those by the position of atom i in rows 7 + 3i to 9 + 3i.
"""

import numpy as np

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.lanes import LANES, add_at, load
from ase_decaf.structures.neighbours import Graph

STRAIN_ROW, ATOM_ROW = 1, 7
VOIGT = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))


@inner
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
    for step in range(12 if strain else 6):  # One loop for all the rows keeps the compiled code small.
        if step < 6:
            a, (atom, factor) = step % 3, (neighbour, 1.0) if step < 3 else (centre, -1.0)
            row = ATOM_ROW + 3 * atom + a
        else:
            a, b = VOIGT[step - 6]
            row, factor = STRAIN_ROW + step - 6, vector[b]
        for q in range(width):
            table[row, left + q] += factor * gradient[a, q]


@compiled
def number_atoms(atoms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct atoms of an array, and the place of each entry among them. An entry of −1 is no atom.

    The work does not depend on the size of the structure, so that a run's cost does not either.
    """
    size, count = 2 * atoms.size + 1, 0
    table, used, slots = cleared((size,), np.int64), empty((size,), np.int64), empty(atoms.shape, np.int64)
    for row in range(len(atoms)):
        for column in range(atoms.shape[1]):
            atom, slots[row, column] = atoms[row, column], -1
            if atom >= 0:
                at = 7919 * atom % size  # A prime scatters neighbouring indices over the table.
                while table[at] and used[table[at] - 1] != atom:
                    at = (at + 1) % size
                if not table[at]:
                    table[at], used[count], count = count + 1, atom, count + 1
                slots[row, column] = table[at] - 1
    return used[:count], slots


@inner
def add_to_atoms(whole: np.ndarray, used: np.ndarray, part: np.ndarray) -> None:
    """``whole[:, used] += part`` without NumPy's copies, for (n_sets, n_atoms, n, a multiple of LANES)."""
    for s in range(len(part)):
        for slot in range(len(used)):
            for row in range(part.shape[2]):
                for left in range(0, part.shape[3], LANES):
                    add_at(whole, (s, used[slot], row, left), load(part, (s, slot, row, left)))


@compiled
def gather(graph: Graph, by_vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Forces (n_sets, n_atoms, 3) and derivatives by the strain (n_sets, 6), from (n_sets, n_pairs, 3)."""
    forces, by_strain = cleared((len(by_vectors), len(graph.species), 3)), empty((len(by_vectors), 6))
    for s in range(len(by_vectors)):
        xx = yy = zz = yz = xz = xy = 0.0
        for i in range(len(graph.species)):
            own_x = own_y = own_z = 0.0
            for p in range(np.uint64(graph.start[i]), np.uint64(graph.start[i + 1])):
                x, y, z = by_vectors[s, p, 0], by_vectors[s, p, 1], by_vectors[s, p, 2]
                u, v, w = graph.vectors[p, 0], graph.vectors[p, 1], graph.vectors[p, 2]
                own_x, own_y, own_z = own_x + x, own_y + y, own_z + z
                xx, yy, zz, yz, xz, xy = (
                    xx + x * u,
                    yy + y * v,
                    zz + z * w,
                    yz + y * w,
                    xz + x * w,
                    xy + x * v,
                )
                for a, part in enumerate((x, y, z)):
                    forces[s, np.uint64(graph.index[p]), a] -= part
            for a, part in enumerate((own_x, own_y, own_z)):
                forces[s, i, a] += part
        for row, part in enumerate((xx, yy, zz, yz, xz, xy)):
            by_strain[s, row] = part
    return forces, by_strain


@inner
def add_virials(graph: Graph, by_vectors: np.ndarray, virials: np.ndarray) -> None:
    """Add each pair's derivative by the strain to ``virials``, (n_atoms, 6), half to each of its atoms."""
    for i in range(len(graph.species)):
        for p in range(graph.start[i], graph.start[i + 1]):
            for row, (a, b) in enumerate(VOIGT):
                half = (by_vectors[p, a] * graph.vectors[p, b] + by_vectors[p, b] * graph.vectors[p, a]) / 4
                virials[i, row] += half
                virials[graph.index[p], row] += half
