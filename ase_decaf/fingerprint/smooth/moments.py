"""The density in smooth frames, by way of its spherical moments.

On each shell the density is expanded in the harmonics whose products the shell's Lebedev rule integrates
exactly. An atom's moments are summed once and then rotated into each of its frames, so a frame costs the
same however many neighbours there are. Distances between moments equal the quadrature distances between
the values on the nodes. Near a collinear pair, order m is damped by g^|m|, which averages the density
about the first axis.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from scipy.interpolate import CubicSpline
from scipy.special import ive

from ase_decaf.compiled.caching import compiled
from ase_decaf.fingerprint.density import Density
from ase_decaf.fingerprint.smooth.frames import Frames, Scores, radial_scores, smooth_frames
from ase_decaf.fingerprint.smooth.harmonics import (
    GROUP,
    Terms,
    block_start,
    harmonics,
    normalisation,
    wigner,
    wigner_terms,
)
from ase_decaf.structures.neighbours import Graph, Neighbours

_INTERVALS = 512


class Expansion(NamedTuple):
    """The density for a list of elements. Channel ``first_channel[e] + n`` is shell n of element e."""

    cutoff: float
    splines: np.ndarray  # (n_elements, n_intervals, 4, (l_max + 1) · n_shells) cubic pieces in r
    first_channel: np.ndarray  # (n_elements,)
    n_channels: int
    radii: np.ndarray  # (n_elements,) covalent radii, Å
    norms: np.ndarray
    recursion: Terms
    scores: Scores


@lru_cache(maxsize=16)
def expand(density: Density, elements: tuple[int, ...], scores: Scores) -> Expansion:
    """Tabulate the moments that one neighbour of each element gives, against its distance."""
    grid, numbers = density.grid, np.array(elements)
    l_max, n_shells = int(grid.degrees.max()) // 2, len(grid.radii)
    r = np.linspace(0, density.cutoff, _INTERVALS + 1)[:, None, None]
    degree = np.arange(l_max + 1)[:, None]
    splines = []
    for number in numbers:
        height, sigma = density.gaussians(number, r)
        kappa = np.maximum(r * grid.radii / sigma**2, 1e-14)
        angular = np.sqrt(np.pi / (2 * kappa)) * ive(degree + 0.5, kappa) * (2 * degree < grid.degrees)
        table = (
            height * np.sqrt(grid.shell_weights) * np.exp(-0.5 * ((r - grid.radii) / sigma) ** 2) * angular
        )
        spline = CubicSpline(r.ravel(), table.reshape(len(r), -1), bc_type=("not-a-knot", "clamped"))
        splines.append(spline.c.transpose(1, 0, 2))
    first_channel = np.arange(len(numbers)) * (0 if density.shared else n_shells)
    return Expansion(
        density.cutoff,
        np.ascontiguousarray(splines),
        first_channel,
        int(first_channel[-1]) + n_shells,
        covalent_radii[numbers],
        normalisation(l_max),
        wigner_terms(l_max),
        scores,
    )


@compiled
def pair_factors(
    expansion: Expansion, graph: Graph, low: int, high: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the pairs ``low:high``: directions (3, n), harmonics (4, n_harmonics, n), and radial factors.

    The radial factors, (n, 3, l_max + 1, n_shells), are the value, its slope, and the value over r.
    """
    n, width = high - low, expansion.splines.shape[3]
    directions, radial = np.empty((3, n)), np.empty((n, 3, width))
    splines, vectors = expansion.splines, graph.vectors
    step = expansion.cutoff / splines.shape[1]
    for p in range(n):
        r = np.sqrt(vectors[low + p, 0] ** 2 + vectors[low + p, 1] ** 2 + vectors[low + p, 2] ** 2)
        inverse, piece = 1 / max(r, 1e-100), min(int(r / step), splines.shape[1] - 1)
        e, t = graph.species[graph.index[low + p]], r - piece * step
        for a in range(3):
            directions[a, p] = vectors[low + p, a] * inverse
        for q in range(width):
            c3, c2, c1 = splines[e, piece, 0, q], splines[e, piece, 1, q], splines[e, piece, 2, q]
            value = ((c3 * t + c2) * t + c1) * t + splines[e, piece, 3, q]
            radial[p, 0, q], radial[p, 1, q] = value, (3 * c3 * t + 2 * c2) * t + c1
            radial[p, 2, q] = value * inverse
    n_degrees = len(expansion.norms)
    return (
        directions,
        harmonics(directions, expansion.norms),
        radial.reshape(n, 3, n_degrees, width // n_degrees),
    )


@compiled
def add_moments(expansion: Expansion, graph: Graph, first: int, last: int, moments: np.ndarray) -> None:
    """Add the moments of centres ``first:last`` to ``moments``, (n_centres, n_channels, n_harmonics)."""
    for group in range(first, last, GROUP):
        _moments_group(expansion, graph, group, min(group + GROUP, last), moments)


@compiled
def _moments_group(expansion: Expansion, graph: Graph, first: int, last: int, moments: np.ndarray) -> None:
    low = graph.start[first]
    _, angular, radial = pair_factors(expansion, graph, low, graph.start[last])
    for i in range(first, last):
        for p in range(graph.start[i] - low, graph.start[i + 1] - low):
            channel = expansion.first_channel[graph.species[graph.index[low + p]]]
            for shell in range(radial.shape[3]):
                for ell in range(radial.shape[2]):
                    factor = radial[p, 0, ell, shell]
                    for h in range(np.uint64(ell * ell), np.uint64((ell + 1) ** 2)):
                        moments[i, channel + shell, h] += factor * angular[0, h, p]


@compiled
def bond_lengths(expansion: Expansion, graph: Graph, first: int, last: int) -> np.ndarray:
    """The sum of covalent radii, in Å, for each pair of the atoms ``first:last``."""
    low = graph.start[first]
    bonds = np.empty(graph.start[last] - low)
    for i in range(first, last):
        for p in range(graph.start[i], graph.start[i + 1]):
            bonds[p - low] = (
                expansion.radii[graph.species[i]] + expansion.radii[graph.species[graph.index[p]]]
            )
    return bonds


@compiled
def frames_of(expansion: Expansion, graph: Graph, first: int, last: int, wanted: np.ndarray) -> Frames:
    """Smooth frames of those of the atoms ``first:last`` whose element is ``wanted``."""
    start, bonds = graph.start[first : last + 1], bond_lengths(expansion, graph, first, last)
    mine = wanted[graph.species[first:last]]
    return smooth_frames(start, graph.vectors, bonds, expansion.cutoff, expansion.scores, mine)


def coordinations(expansion: Expansion, graph: Graph) -> np.ndarray:
    """(n_atoms,): how many neighbours compete for an atom's first axis, as the frames' window counts them."""
    n = len(graph.species)
    scores = radial_scores(
        graph.vectors, bond_lengths(expansion, graph, 0, n), expansion.cutoff, expansion.scores
    )
    centres, shares = np.repeat(np.arange(n), np.diff(graph.start)), np.exp(scores[1][:, 1])
    return np.bincount(centres, shares, n) ** 2 / np.maximum(np.bincount(centres, shares**2, n), 1e-300)


def smooth_fingerprints(
    density: Density,
    neighbours: Neighbours,
    neighbour_numbers: np.ndarray,
    centre_numbers: np.ndarray,
    elements: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Values (n, d), frames (n, 3, 3), weights (n,) and centres (n,). Its mirror follows each frame."""
    expansion, grid = expand(density, tuple(elements.tolist()), Scores()), density.grid
    start, _, vectors = neighbours
    n_centres, l_max = len(start) - 1, len(expansion.norms) - 1
    graph = Graph(start, np.arange(len(vectors)), vectors, np.searchsorted(elements, neighbour_numbers))
    moments = np.zeros((n_centres, expansion.n_channels, (l_max + 1) ** 2))
    for first in range(0, n_centres, 64):
        add_moments(expansion, graph, first, min(first + 64, n_centres), moments)
    bonds = np.repeat(covalent_radii[centre_numbers], np.diff(start)) + covalent_radii[neighbour_numbers]
    frames = smooth_frames(
        start, vectors, bonds, expansion.cutoff, expansion.scores, np.ones(n_centres, bool)
    )
    centres = np.repeat(np.arange(n_centres), np.diff(frames.start))

    rotations = wigner(frames.axes, l_max, expansion.recursion)
    rotated = moments[centres]
    for ell in range(1, l_max + 1):
        block = rotations[block_start(ell) : block_start(ell + 1)].reshape(2 * ell + 1, 2 * ell + 1, -1).T
        fade = frames.fades[:, :1, None] ** np.abs(np.arange(-ell, ell + 1))
        rotated[:, :, ell**2 : (ell + 1) ** 2] = rotated[:, :, ell**2 : (ell + 1) ** 2] @ block * fade

    mirror = np.array([1.0, 1.0, -1.0])
    on_shell = (grid.shell == np.arange(len(grid.radii))[:, None]) * np.sqrt(
        grid.weights / grid.shell_weights[grid.shell]
    )
    rotated = rotated.reshape(len(centres), -1, len(grid.radii) * (l_max + 1) ** 2)
    values = np.empty((len(centres), 2, rotated.shape[1] * len(grid.shell)))
    for side, directions in enumerate((grid.directions, grid.directions * mirror)):
        to_nodes = on_shell[:, None] * harmonics(np.ascontiguousarray(directions.T), expansion.norms)[0]
        flat = rotated.reshape(-1, rotated.shape[2]) @ to_nodes.reshape(rotated.shape[2], -1)
        values[:, side] = flat.reshape(len(centres), -1)
    axes = frames.axes.transpose(0, 2, 1)
    return (
        values.reshape(2 * len(centres), -1),
        np.stack([axes, axes * mirror], axis=1).reshape(-1, 3, 3),
        np.repeat(frames.weights / 2, 2),
        np.repeat(centres, 2),
    )
