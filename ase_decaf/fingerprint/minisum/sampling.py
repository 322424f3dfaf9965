"""The density as published: each neighbour's Gaussian evaluated at the nodes, in minisum frames."""

import numpy as np
from numba import njit

from ase_decaf.compiled.caching import CACHE
from ase_decaf.compiled.vec3 import add, dot, row, to_frame
from ase_decaf.fingerprint.density import Density
from ase_decaf.fingerprint.minisum.canonical import canonical_frames
from ase_decaf.fingerprint.minisum.solver import Problem
from ase_decaf.structures.neighbours import Neighbours

_CORE = 0.25
"""Å. Nearer to a point than this, an atom has less and less say in the frame: its direction is unstable."""


def frame_weight(r: np.ndarray, cutoff: float) -> np.ndarray:
    """g(r), the weight in the minisum objective of a neighbour at ``r`` Å."""
    return np.maximum(1 - r / cutoff, 0) ** 3 * r**2 / (r**2 + _CORE**2)


def minisum_fingerprints(
    density: Density,
    kernel: tuple[int, np.ndarray],
    neighbours: Neighbours,
    numbers: np.ndarray,
    elements: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of ``Rows``. ``numbers`` are the neighbours' atomic numbers; ``elements`` is sorted."""
    start, vectors = neighbours.start, np.ascontiguousarray(neighbours.vectors)
    r = np.linalg.norm(vectors, axis=1)
    frames, centers = _all_frames(start, vectors, r, frame_weight(r, density.cutoff), *kernel)
    channel = np.zeros(len(r), dtype=np.int64) if density.shared else np.searchsorted(elements, numbers)
    samples = np.zeros((len(frames), 1 if density.shared else len(elements), len(density.grid.weights)))
    _sample(
        samples, frames, centers, start, vectors, channel, *density.gaussians(numbers, r), density.grid.nodes
    )
    values = (samples * np.sqrt(density.grid.weights)).reshape(len(frames), -1)
    return values, frames, 1 / np.bincount(centers)[centers], centers


@njit(cache=CACHE)
def _all_frames(
    start: np.ndarray, vectors: np.ndarray, r: np.ndarray, g: np.ndarray, kind: int, spline: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    found = []
    for centre in range(len(start) - 1):
        pairs = range(start[centre], start[centre + 1])
        floor = 1e-12 * g[start[centre] : start[centre + 1]].sum() + 1e-15
        kept = [p for p in pairs if g[p] > floor]
        directions, weights = np.empty((len(kept), 3)), np.empty(len(kept))
        for i, p in enumerate(kept):
            weights[i] = g[p]
            for a in range(3):
                directions[i, a] = vectors[p, a] / r[p]
        for frame in canonical_frames(Problem(directions, weights / weights.sum(), kind, spline)):
            found.append((centre, frame))
    frames, centers = np.empty((len(found), 3, 3)), np.empty(len(found), np.int64)
    for i, (centre, frame) in enumerate(found):
        centers[i] = centre
        for a in range(3):
            for axis in range(3):
                frames[i, a, axis] = frame[axis][a]
    return frames, centers


@njit(cache=CACHE)
def _sample(
    samples: np.ndarray,
    frames: np.ndarray,
    centers: np.ndarray,
    start: np.ndarray,
    vectors: np.ndarray,
    channel: np.ndarray,
    height: np.ndarray,
    width: np.ndarray,
    nodes: np.ndarray,
) -> None:
    for i in range(len(frames)):
        axes = frames[i].T
        frame = (row(axes, 0), row(axes, 1), row(axes, 2))
        for p in range(start[centers[i]], start[centers[i] + 1]):
            local, sharpness = to_frame(row(vectors, p), frame), 0.5 / width[p] ** 2
            for k in range(len(nodes)):
                offset = add(row(nodes, k), -1.0, local)
                samples[i, channel[p], k] += height[p] * np.exp(-sharpness * dot(offset, offset))
