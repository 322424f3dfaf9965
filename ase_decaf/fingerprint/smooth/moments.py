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

from ase_decaf.compiled.arrays import cleared
from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES
from ase_decaf.fingerprint.density import Density
from ase_decaf.fingerprint.legs import Legs, add_gradients, fill_legs, sum_moments
from ase_decaf.fingerprint.smooth.frames import Frames, Scores, radial_scores, smooth_frames
from ase_decaf.fingerprint.smooth.harmonics import (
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
def _from_splines(splines: np.ndarray, cutoff: float, legs: Legs, first: int, last: int) -> np.ndarray:
    """``radial_of``, with degrees and shells on one axis."""
    low, step = legs.starts[first, 0], cutoff / splines.shape[1]
    radial = cleared((2, splines.shape[3], legs.starts[last - 1, -1] - low + LANES))
    for i in range(first, last):
        for e in range(len(splines)):
            for j in range(np.uint64(legs.starts[i, e]), np.uint64(legs.starts[i, e + 1])):
                piece = np.uint64(min(legs.lengths[j] / step, splines.shape[1] - 1.0))
                t, at = legs.lengths[j] - piece * step, j - np.uint64(low)
                for q in range(splines.shape[3]):
                    c3, c2, c1 = splines[e, piece, 0, q], splines[e, piece, 1, q], splines[e, piece, 2, q]
                    radial[0, q, at] = ((c3 * t + c2) * t + c1) * t + splines[e, piece, 3, q]
                    radial[1, q, at] = (3 * c3 * t + 2 * c2) * t + c1
    return radial


def radial_of(expansion: Expansion, legs: Legs, first: int, last: int) -> np.ndarray:
    """The radial array of the centres ``first:last``, with one function for each shell."""
    radial = _from_splines(expansion.splines, expansion.cutoff, legs, first, last)
    return radial.reshape(2, len(expansion.norms), -1, radial.shape[2])


def fill_moments(expansion: Expansion, legs: Legs, first: int, last: int, moments: np.ndarray) -> None:
    """Those of centres ``first:last``, into ``moments``, (n_centres, n_channels, n_harmonics or more)."""
    radial = radial_of(expansion, legs, first, last)
    found = sum_moments(legs, first, last, radial, expansion.first_channel, expansion.norms)
    moments[first:last, :, : found.shape[1]] = found[..., : expansion.n_channels].swapaxes(1, 2)


def add_density_gradients(
    expansion: Expansion, legs: Legs, first: int, last: int, by_moments: np.ndarray, by_vectors: np.ndarray
) -> None:
    """Add the gradient through those moments to ``by_vectors``, for each set of ``by_moments``."""
    radial, own = radial_of(expansion, legs, first, last), by_moments[:, first:last].swapaxes(2, 3).copy()
    functions = tuple(range(radial.shape[2])), expansion.first_channel, expansion.norms
    add_gradients(legs, first, radial, *functions, own, np.empty((0, 0)), by_vectors)


def bond_lengths(expansion: Expansion, graph: Graph, first: int, last: int) -> np.ndarray:
    """The sum of covalent radii, in Å, for each pair of the atoms ``first:last``."""
    start, radii = graph.start[first : last + 1], expansion.radii
    own = radii[graph.species[first:last]].repeat(start[1:] - start[:-1])
    return own + radii[graph.species[graph.index[start[0] : start[-1]]]]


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
    fill_legs(graph, 0, n_centres, legs := Legs.blank(graph, len(elements)))
    for first in range(0, n_centres, 64):
        fill_moments(expansion, legs, first, min(first + 64, n_centres), moments)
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
        to_nodes = on_shell[:, None] * harmonics(directions.T, expansion.norms)[0]
        flat = rotated.reshape(-1, rotated.shape[2]) @ to_nodes.reshape(rotated.shape[2], -1)
        values[:, side] = flat.reshape(len(centres), -1)
    axes = frames.axes.transpose(0, 2, 1)
    return (
        values.reshape(2 * len(centres), -1),
        np.stack([axes, axes * mirror], axis=1).reshape(-1, 3, 3),
        np.repeat(frames.weights / 2, 2),
        np.repeat(centres, 2),
    )
