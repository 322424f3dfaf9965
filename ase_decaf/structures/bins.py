"""The search for neighbours in large or periodic structures, by sorting atoms and their images into bins.

The vesin library does the same. But its releases that can use several threads import torch, which a saved
model does not need, and on one thread the search would take a sixth of a step on two cores.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.support.threads import share_out

_SPAN = 2  # Bins in a cutoff. With two, a quarter of the points that are looked at are neighbours.
_CHUNK = 512  # Centres in a thread's task.


class _Bins(NamedTuple):
    """*Points* are atoms and their images. They are sorted by bin, and the last axis runs fastest."""

    shape: np.ndarray  # (3,) bins along each axis
    start: np.ndarray  # (n_bins + 1,) the first point of each bin
    points: np.ndarray  # (n_points, 3) Å
    atoms: np.ndarray  # (n_points,) of which each point is an image
    homes: np.ndarray  # (n_atoms, 4) the bin of each atom itself, along each axis, and its point


def search(
    positions: np.ndarray, periodic: np.ndarray, cutoff: float, n_centres: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of ``Neighbours`` for the first ``n_centres``. ``periodic`` holds the cell vectors."""
    return _listed(_binned(positions, periodic, cutoff), cutoff, n_centres)


def search_in_batches(
    positions: np.ndarray, periodic: np.ndarray, cutoff: float, n_centres: int, size: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The same for ``size`` centres at a time."""
    if n_centres:
        bins = _binned(positions, periodic, cutoff)
        for first in range(0, n_centres, size):
            yield _listed(bins._replace(homes=bins.homes[first:]), cutoff, min(size, n_centres - first))


def _binned(positions: np.ndarray, periodic: np.ndarray, cutoff: float) -> _Bins:
    box, n = periodic, len(periodic)
    if n < 3:  # Each open direction gets a vector of 1 Å, across the others.
        box = np.vstack([periodic, np.linalg.svd(np.vstack([periodic, np.zeros(3)]))[2][n:]])
    inverse = np.linalg.inv(box)
    scaled, reach = positions @ inverse, cutoff * np.sqrt((inverse**2).sum(axis=0))
    shifts = np.floor(scaled) * (np.arange(3) < n)
    return _sort(positions - shifts @ box, scaled - shifts, box, reach, n)


def _listed(bins: _Bins, cutoff: float, n_centres: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    start, firsts = np.zeros(n_centres + 1, np.int64), list(range(0, n_centres, _CHUNK))
    chunks: list[tuple[int, np.ndarray]] = []
    share_out(lambda i: (i, _find(bins, cutoff, i, start[i + 1 : i + 1 + _CHUNK])), firsts, chunks.append)
    np.cumsum(start, out=start)
    index, vectors = np.empty(start[-1], np.int64), np.empty((start[-1], 3))
    share_out(lambda chunk: _fill(bins, *chunk, start, index, vectors), chunks)
    return start, index, vectors


@compiled
def _images(scaled: np.ndarray, reach: np.ndarray, n_periodic: int) -> np.ndarray:
    """(n_points, 4): the cell vectors to each image in ``reach`` of the cell, and its atom."""
    lows, counts = np.zeros(scaled.shape, np.int64), np.ones(scaled.shape, np.int64)
    for i in range(len(scaled)):
        for a in range(n_periodic):
            lows[i, a] = -np.floor(scaled[i, a] + reach[a])
            counts[i, a] = np.floor(1 + reach[a] - scaled[i, a]) + 1 - lows[i, a]
    images, p = np.empty(((counts[:, 0] * counts[:, 1] * counts[:, 2]).sum(), 4), np.int32), 0
    for i in range(len(scaled)):
        for u, v, w in np.ndindex(counts[i, 0], counts[i, 1], counts[i, 2]):
            for a, value in enumerate((lows[i, 0] + u, lows[i, 1] + v, lows[i, 2] + w, i)):
                images[p, a] = value
            p += 1
    return images


@compiled
def _sort(
    wrapped: np.ndarray, scaled: np.ndarray, box: np.ndarray, reach: np.ndarray, n_periodic: int
) -> _Bins:
    """``scaled`` are the ``wrapped`` positions in units of the ``box``, and ``reach`` the cutoff."""
    images, low, high = _images(scaled, reach, n_periodic), -reach, 1 + reach
    for a in range(n_periodic, 3):
        low[a], high[a] = scaled[:, a].min(), scaled[:, a].max() + reach[a] / _SPAN
    shape = np.minimum(np.maximum(_SPAN * (high - low) / reach, 1.0), 1e5).astype(np.int64)
    while shape.prod() > 8 * len(images):  # Atoms that lie far apart get larger bins, not more empty ones.
        shape[shape.argmax()] //= 2
    density, homes = shape / (high - low), np.empty((len(scaled), 4), np.int64)
    start, flat, along = np.zeros(shape.prod() + 2, np.int64), np.empty(len(images), np.int64), shape.copy()
    for p, (u, v, w, i) in enumerate(images):
        for a in range(3):
            along[a] = min(max(int((scaled[i, a] + images[p, a] - low[a]) * density[a]), 0), shape[a] - 1)
            if u == v == w == 0:
                homes[i, a] = along[a]
        flat[p] = (along[0] * shape[1] + along[1]) * shape[2] + along[2]
        start[flat[p] + 2] += 1
    start, points, atoms = np.cumsum(start), np.empty((len(images), 3)), np.empty(len(images), np.int64)
    for p, (u, v, w, i) in enumerate(images):
        at = start[flat[p] + 1]
        start[flat[p] + 1], atoms[at] = at + 1, i
        for a in range(3):
            points[at, a] = wrapped[i, a] + (u * box[0, a] + v * box[1, a] + w * box[2, a])
        if u == v == w == 0:
            homes[i, 3] = at
    return _Bins(shape, start[:-1], points, atoms, homes)


@compiled
def _find(bins: _Bins, cutoff: float, first: int, counts: np.ndarray) -> np.ndarray:
    """The points near the centres from ``first`` on, one centre after another. Fills in their ``counts``."""
    found, total, c = np.empty(64 * len(counts), np.uint32), 0, 0
    while c < len(counts):
        end = _around(bins, cutoff, first + c, found, total)
        if end < 0:
            found = np.concatenate((found, found))
        else:
            counts[c], total, c = end - total, end, c + 1
    return found[:total]


@compiled
def _around(bins: _Bins, cutoff: float, i: int, found: np.ndarray, total: int) -> int:
    """Put atom i's points in ``found`` from ``total`` on. Returns their end, or −1 if there is no room."""
    shape, points, (u, v, w, own) = bins.shape, bins.points, bins.homes[i]
    x, y, z = points[own, 0], points[own, 1], points[own, 2]
    for a in range(max(u - _SPAN, 0), min(u + _SPAN + 1, shape[0])):
        for b in range(max(v - _SPAN, 0), min(v + _SPAN + 1, shape[1])):
            row = (a * shape[1] + b) * shape[2]
            low, high = bins.start[row + max(w - _SPAN, 0)], bins.start[row + min(w + _SPAN + 1, shape[2])]
            if total + high - low > len(found):
                return -1
            for p in range(np.uint64(low), np.uint64(high)):
                squared = (points[p, 0] - x) ** 2 + (points[p, 1] - y) ** 2 + (points[p, 2] - z) ** 2
                found[np.uint64(total)] = p
                total += (squared < cutoff**2) & (p != np.uint64(own))
    return total


@compiled
def _fill(
    bins: _Bins, first: int, found: np.ndarray, start: np.ndarray, index: np.ndarray, vectors: np.ndarray
) -> None:
    """Turn the points of a chunk into atoms and vectors."""
    for i in range(first, min(first + _CHUNK, len(start) - 1)):
        own = np.uint64(bins.homes[i, 3])
        for pair in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            p = found[pair - np.uint64(start[first])]
            index[pair] = bins.atoms[p]
            for a in range(3):
                vectors[pair, a] = bins.points[p, a] - bins.points[own, a]
