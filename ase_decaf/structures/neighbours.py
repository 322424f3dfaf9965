"""Neighbour lists."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import vesin
from ase import Atoms
from numba import njit

from ase_decaf.compiled.caching import CACHE
from ase_decaf.structures.checks import check_structure, reduced_cell

COINCIDENT = 1e-4
"""Atoms closer than this, in Å, lie on top of each other."""

_ALL_PAIRS, _ALL_IMAGES = 150, 400  # Up to so many atoms, each double loop is quicker than the next method.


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
        found = _in_box(positions, _periodic(atoms), cutoff, len(atoms))
    return _apart(found, range(len(atoms)))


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
    found = _in_box(positions[near], np.zeros((0, 3)), cutoff, n)
    return _apart(found._replace(index=near[found.index]), names)


def check_separation(atoms: Atoms) -> None:
    """``check_structure``, and the same for coincident atoms."""
    find_neighbours(atoms, 0.5)


def neighbours_of_points(atoms: Atoms, points: np.ndarray, cutoff: float) -> Neighbours:
    """Every atom or periodic image within ``cutoff`` Å of each point (n, 3), one on the point included."""
    check_structure(atoms)
    n = len(atoms)
    start, index, vectors = _in_box(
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


def _in_box(positions: np.ndarray, periodic: np.ndarray, cutoff: float, n_centres: int) -> Neighbours:
    # Each open direction gets a cell vector too long for any image to be in reach.
    normals = np.linalg.svd(np.vstack([periodic, np.zeros(3)]))[2][len(periodic) :]
    lengths = np.ptp(positions @ normals.T, axis=0) + 2 * cutoff
    box = np.vstack([periodic, normals * lengths[:, None]])
    inverse = np.linalg.inv(box)
    if len(positions) <= _ALL_IMAGES:
        reach = cutoff * np.sqrt((inverse**2).sum(axis=0))
        return Neighbours(*_by_centre(*_all_images(positions @ inverse, box, reach, cutoff), n_centres))
    wrapped = positions - np.floor(positions @ inverse) @ box
    search = vesin.NeighborList(cutoff=cutoff, full_list=False)
    centre, index, vectors = search.compute(
        copy=False, points=wrapped, box=box, periodic=True, quantities="ijD"
    )
    return Neighbours(*_by_centre(centre, index, vectors, n_centres))


@njit(cache=CACHE)
def _all_pairs(positions: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    n = len(positions)
    start, index, vectors = np.zeros(n + 1, np.int64), np.empty(n * n, np.int64), np.empty((n * n, 3))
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


@njit(cache=CACHE)
def _all_images(
    scaled: np.ndarray, box: np.ndarray, reach: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pair once, with its vector. ``reach``, (3,), is the cutoff in thicknesses of the box."""
    n, room = len(scaled), 40 * len(scaled)
    columns, lows = np.ascontiguousarray(scaled.T), np.empty((3, n))
    while True:
        first, second, vectors, count = (
            np.empty(room, np.uint64),
            np.empty(room, np.uint64),
            np.empty((room, 3)),
            0,
        )
        for i in range(n):
            for a in range(3):  # The first image in reach along each axis. The others follow a box apart.
                for j in range(np.uint64(i), np.uint64(n)):
                    apart = columns[a, j] - columns[a, i]
                    lows[a, j] = apart - np.floor(apart + reach[a])
            for j in range(i, n):
                if (lows[0, j] > reach[0]) | (lows[1, j] > reach[1]) | (lows[2, j] > reach[2]):
                    continue
                u = lows[0, j]
                while u <= reach[0]:
                    v = lows[1, j]
                    while v <= reach[1]:
                        w = lows[2, j]
                        while w <= reach[2]:
                            at, squared = min(count, room - 1), 0.0
                            for a in range(3):
                                vectors[at, a] = u * box[0, a] + v * box[1, a] + w * box[2, a]
                                squared += vectors[at, a] ** 2
                            first[at], second[at] = i, j
                            count += (squared < cutoff**2) & (j > i or (u, v, w) > (0.0, 0.0, 0.0))
                            w += 1
                        v += 1
                    u += 1
        if count < room:
            return first[:count], second[:count], vectors[:count]
        room = count + 1


@njit(cache=CACHE)
def _by_centre(
    first: np.ndarray, second: np.ndarray, vectors: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From pairs that are listed once to the neighbours of the first ``n`` atoms."""
    start = np.zeros(n + 2, np.int64)
    for p in range(len(first)):
        for end in np.int64(first[p]), np.int64(second[p]):
            if end < n:
                start[end + 2] += 1
    for i in range(n):
        start[i + 2] += start[i + 1]
    index, turned = np.empty(start[-1], np.int64), np.empty((start[-1], 3))
    for p in range(len(first)):
        one, other = np.int64(first[p]), np.int64(second[p])
        for centre, neighbour, sign in (one, other, 1.0), (other, one, -1.0):
            if centre < n:
                index[start[centre + 1]] = neighbour
                for a in range(3):
                    turned[start[centre + 1], a] = sign * vectors[p, a]
                start[centre + 1] += 1
    return start[:-1], index, turned


@njit(cache=CACHE)
def _first_shorter(vectors: np.ndarray, length: float) -> int:
    for p in range(len(vectors)):
        if vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2 < length**2:
            return p
    return -1
