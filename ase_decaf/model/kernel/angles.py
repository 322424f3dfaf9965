"""The compiled loops of the three-body term, which ``terms/three_body.py`` defines."""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.functions import exp, log
from ase_decaf.compiled.lanes import LANES, line, load_like, ones_below, store, total, width_of
from ase_decaf.compiled.products import multiply, padded
from ase_decaf.fingerprint.legs import Legs, by_leg
from ase_decaf.fingerprint.smooth.harmonics import normalisation
from ase_decaf.model.derivatives import spread
from ase_decaf.structures.neighbours import Graph

N_RADIAL, N_ANGULAR = 6, 5  # They are part of what a saved model means.
NORMS = normalisation(N_ANGULAR - 1)


class Radial(NamedTuple):
    """The radial functions."""

    ranges: np.ndarray
    first_channel: np.ndarray  # (n_elements,) of each one's group
    n_channels: int


@compiled
def bells(legs: Legs, first: int, last: int, ranges: np.ndarray) -> np.ndarray:
    """The radial array of the centres ``first:last``."""
    own, low = by_leg(legs, first, last, ranges), np.uint64(legs.starts[first, 0])
    n = np.uint64(own.shape[1])
    radial, x = cleared((2, 1, N_RADIAL, own.shape[1] + LANES)), empty((4, n))
    for j in range(n):
        r = legs.lengths[low + j]
        inverse = legs.units[3, low + j]
        curvature = 1 / own[0, j] ** 2
        by_spacing = 1 / own[2, j]
        inside = 1 - r * r * curvature
        x[0, j], x[1, j] = (log(r) - own[1, j]) * by_spacing, inside if inside > 0 else 0.0
        x[2, j], x[3, j] = inside * by_spacing * inverse, 6 * r * curvature
    for b in range(N_RADIAL):
        for j in range(n):
            bell = exp(-0.5 * (x[0, j] - b) ** 2) * x[1, j] ** 2
            radial[0, 0, b, j] = bell * x[1, j]
            radial[1, 0, b, j] = bell * ((b - x[0, j]) * x[2, j] - x[3, j])
    return radial


@compiled
def quadratic_form(
    legs: Legs,
    first: int,
    radial: np.ndarray,
    first_channel: np.ndarray,
    moments: np.ndarray,
    weights: np.ndarray,
    energies: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Add the energies of the centres from ``first`` on. Returns what ``add_gradients`` takes.

    The double sum over neighbours is a quadratic form in their moments, less each neighbour's product with
    itself. ``weights`` is (n_sets, n_elements, N_ANGULAR + 1, n_channels, width), and sets the precision.
    """
    zero, base, (n, n_harmonics, size) = line(weights), legs.starts[first, 0], moments.shape
    width, n_sets, n_channels = width_of(zero), len(weights), weights.shape[3]
    by_moments = empty((n_sets, n, n_harmonics, size), weights.dtype)
    own = empty((n_harmonics, size), weights.dtype)
    by_lengths = empty((n_sets, radial.shape[3]))
    for slot in range(n):
        i, e = first + slot, legs.species[first + slot]
        for h in range(n_harmonics):
            for left in range(0, n_channels, width):
                store(own, (h, left), load_like(moments, (slot, h, left), zero))
        for s in range(n_sets):
            twice = zero
            for left in range(0, n_channels, width):
                for ell in range(N_ANGULAR):
                    for h in range(np.uint64(ell * ell), np.uint64((ell + 1) ** 2)):
                        found = zero
                        for group in range(0, n_channels, N_RADIAL):
                            for b in range(np.uint64(N_RADIAL)):
                                c = np.uint64(group) + b
                                found += own[h, c] * load_like(weights, (s, e, ell, c, left), zero)
                        store(by_moments, (s, slot, h, left), found)
                        twice += found * load_like(own, (h, left), zero)
            for other in range(len(first_channel)):
                c, end = np.uint64(first_channel[other]), legs.starts[i, other + 1] - base
                for low in range(legs.starts[i, other] - base, end, width):
                    square, outward = zero, zero
                    for a in range(np.uint64(N_RADIAL)):
                        along = zero
                        for b in range(np.uint64(N_RADIAL)):
                            weight = weights[s, np.uint64(e), N_ANGULAR, c + a, c + b]
                            along += weight * load_like(radial, (0, 0, b, low), zero)
                        square += along * load_like(radial, (0, 0, a, low), zero)
                        outward -= along * load_like(radial, (1, 0, a, low), zero)
                    store(by_lengths, (s, low), outward)  # The next legs overwrite the lanes beyond the end.
                    twice -= square * ones_below(end - low, zero)
            energies[s, i] += 0.5 * total(twice)
    return by_moments, by_lengths


@compiled
def add_rows(
    graph: Graph, legs: Legs, e: int, functions: Radial, radial: np.ndarray, strain: bool, table: np.ndarray
) -> None:
    """For the centres of element e: half of each derivative by C. The transposed entry has the rest."""
    n, units = functions.n_channels, legs.units
    width, gradient = padded(n), empty((3, N_RADIAL * N_ANGULAR * n))
    sums = empty((4 * N_ANGULAR, width))  # Σ_k v(r_k) T_l and its gradient
    for i in range(len(legs.starts)):
        if legs.species[i] != e:
            continue
        near, count = empty((2, legs.starts[i, -1] - legs.starts[i, 0]), np.uint64), 0
        channels, angular = cleared((near.shape[1], width)), empty((near.shape[1], 4 * N_ANGULAR))
        for other in range(len(functions.first_channel)):
            for j in range(legs.starts[i, other], legs.starts[i, other + 1]):
                if legs.lengths[j] < functions.ranges[e, other, 0]:
                    near[0, count], near[1, count] = j, functions.first_channel[other]
                    for b in range(N_RADIAL):
                        channels[count, functions.first_channel[other] + b] = radial[0, 0, b, j]
                    count += 1
        for q in range(count):
            j, column = near[0, q], near[1, q] * np.uint64(N_ANGULAR * n)
            for other in range(count):
                k = near[0, other]
                cos = units[0, j] * units[0, k] + units[1, j] * units[1, k] + units[2, j] * units[2, k]
                value = 0.0 if j == k else 1.0
                before, slope, slope_before = cos * value, 0.0, value * units[3, j]
                for ell in range(N_ANGULAR):
                    angular[other, ell] = value / (1 + ell)
                    for a in range(3):
                        across = units[a, k] - cos * units[a, j]
                        angular[other, (1 + a) * N_ANGULAR + ell] = slope * across / (1 + ell)
                    slope, slope_before = 2 * value * units[3, j] + 2 * cos * slope - slope_before, slope
                    value, before = 2 * cos * value - before, value
            multiply(angular[:count].T, channels[:count], sums, False)
            for b in range(N_RADIAL):
                value, slope = 0.5 * radial[0, 0, b, j], 0.5 * radial[1, 0, b, j]
                for ell in range(N_ANGULAR):
                    to = np.uint64((b * N_ANGULAR + ell) * n)
                    for c in range(np.uint64(n)):
                        table[0, column + to + c] += 0.5 * value * sums[ell, c]
                        for a in range(3):
                            outward = slope * units[a, j] * sums[ell, c]
                            gradient[a, to + c] = outward + value * sums[(1 + a) * N_ANGULAR + ell, c]
            if len(table) > 1:
                p = np.int64(legs.pairs[j])
                spread(table, np.int64(column), i, graph.index[p], graph.vectors[p], gradient, strain)
