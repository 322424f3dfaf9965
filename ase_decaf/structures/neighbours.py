"""Neighbour lists."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled
from ase_decaf.structures.bins import search, search_in_batches
from ase_decaf.structures.checks import check_structure, reduced_cell

COINCIDENT = 1e-4
"""Atoms closer than this, in Å, lie on top of each other."""

_ALL_PAIRS = 150  # Up to so many atoms in a molecule, a double loop is quicker than bins.
_BATCH = 2048  # Centres in a batch: enough for several threads, and 30 MB of pairs within 10 Å.


class Neighbours(NamedTuple):
    """Rows ``start[i]:start[i + 1]`` of ``index`` and ``vectors`` belong to centre ``i``."""

    start: np.ndarray  # (n_centres + 1,)
    index: np.ndarray  # type: ignore[assignment]  # (n_pairs,) atom index of each neighbour
    vectors: np.ndarray  # (n_pairs, 3) Å, from the centre to the neighbour


class Graph(NamedTuple):
    """A neighbour list with elements, each given by its place in the model's list of elements."""

    start: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    vectors: np.ndarray
    species: np.ndarray  # (n_atoms,)


def find_neighbours(atoms: Atoms, cutoff: float) -> Neighbours:
    """Every atom or periodic image within ``cutoff`` Å of each atom. Checks the structure first."""
    check_structure(atoms)
    positions = np.ascontiguousarray(atoms.positions, dtype=float)
    if len(atoms) <= _ALL_PAIRS and not atoms.pbc.any():
        found = Neighbours(*_all_pairs(positions, cutoff))
    else:
        found = Neighbours(*search(positions, _periodic(atoms), cutoff, len(atoms)))
    return _apart(found, range(len(atoms)))


def neighbours_in_batches(atoms: Atoms, n: int, cutoff: float) -> Iterator[Neighbours]:
    """The same for the first ``n`` atoms of a structure that has been checked, one batch after another."""
    positions = np.ascontiguousarray(atoms.positions, dtype=float)
    return (Neighbours(*found) for found in search_in_batches(positions, _periodic(atoms), cutoff, n, _BATCH))


def neighbours_of_first(positions: np.ndarray, n: int, cutoff: float, names: np.ndarray) -> Neighbours:
    """The same for the first ``n`` of some positions in open space. Messages call the atoms by ``names``."""
    if not np.isfinite(positions).all():
        raise ValueError(
            f"the position of atom {names[np.isfinite(positions).all(axis=1).argmin()]} is not finite"
        )
    if n == 0:
        return Neighbours(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros((0, 3)))
    low, high = positions[:n].min(axis=0) - cutoff, positions[:n].max(axis=0) + cutoff
    near = np.flatnonzero(((positions > low) & (positions < high)).all(axis=1))
    found = Neighbours(*search(positions[near], np.zeros((0, 3)), cutoff, n))
    return _apart(found._replace(index=near[found.index]), names)


def check_separation(atoms: Atoms) -> None:
    """``check_structure``, and the same for coincident atoms."""
    find_neighbours(atoms, 0.5)


def neighbours_of_points(atoms: Atoms, points: np.ndarray, cutoff: float) -> Neighbours:
    """Every atom or periodic image within ``cutoff`` Å of each point (n, 3), one on the point included."""
    check_structure(atoms)
    n = len(atoms)
    start, index, vectors = search(
        np.vstack([atoms.positions, points]), _periodic(atoms), cutoff, n + len(points)
    )
    keep = start[n] + np.flatnonzero(index[start[n] :] < n)
    return Neighbours(np.searchsorted(keep, start[n:]), index[keep], vectors[keep])


def _periodic(atoms: Atoms) -> np.ndarray:
    return reduced_cell(atoms) if atoms.pbc.any() else np.zeros((0, 3))


def _apart(found: Neighbours, names: Sequence[int] | np.ndarray) -> Neighbours:
    pair = _first_shorter(found.vectors, COINCIDENT)
    if pair >= 0:
        centre = names[int(np.searchsorted(found.start, pair, side="right")) - 1]
        raise ValueError(
            f"atoms {centre} and {names[found.index[pair]]} are coincident: they have one position"
        )
    return found


@compiled
def _all_pairs(positions: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(positions)
    start, index, vectors = cleared((n + 1,), np.int64), empty((n * n,), np.int64), empty((n * n, 3))
    count = 0
    for i in range(n):
        for j in range(n):
            squared = 0.0
            for a in range(3):
                vectors[count, a] = positions[j, a] - positions[i, a]
                squared += vectors[count, a] ** 2
            if j != i and squared < cutoff**2:
                index[count] = j
                count += 1
        start[i + 1] = count
    return start, index[:count], vectors[:count]


@compiled
def _first_shorter(vectors: np.ndarray, length: float) -> int:
    for p in range(len(vectors)):
        if vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2 < length**2:
            return p
    return -1
