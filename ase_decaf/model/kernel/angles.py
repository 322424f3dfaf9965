"""The compiled loops of the three-body term, which ``terms/three_body.py`` defines."""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.exponential import exp
from ase_decaf.compiled.lanes import HALF, load_half, store, total, zeros_half
from ase_decaf.compiled.products import aligned, multiply, padded
from ase_decaf.fingerprint.smooth.harmonics import GROUP, harmonics, normalisation
from ase_decaf.model.derivatives import spread
from ase_decaf.structures.neighbours import Graph

N_RADIAL, N_ANGULAR = 6, 5  # They are part of what a saved model means.
_N_HARMONICS, _NORMS = N_ANGULAR**2, normalisation(N_ANGULAR - 1)


class Radial(NamedTuple):
    """The radial functions, as compiled code takes them."""

    ranges: np.ndarray
    groups: np.ndarray
    n_channels: int


@compiled
def _legs(
    graph: Graph, first: int, last: int, ranges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For the n neighbours in range of atoms ``first:last``: where each atom's start, their pairs, their
    directions (3, n), 1 / r, and (n, 2, HALF): v and dv/dr, padded with zeros.
    """
    most, vectors, n = graph.start[last] - graph.start[first], graph.vectors, 0
    starts, pairs, table = np.zeros(last - first + 1, np.int64), np.empty(most, np.int64), np.empty((4, most))
    for i in range(first, last):
        for p in range(graph.start[i], graph.start[i + 1]):
            e, other = graph.species[i], graph.species[graph.index[p]]
            pairs[n], table[0, n] = p, vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2
            for c in range(3):
                table[1 + c, n] = ranges[e, other, c]
            n += table[0, n] < table[1, n] ** 2
        starts[i - first + 1] = n
    r = np.sqrt(table[0, :n])
    inverse, curvature, by_spacing = 1 / r, 1 / table[1, :n] ** 2, 1 / table[3, :n]
    x = (np.log(r) - table[2, :n]) * by_spacing
    units, radial, both = np.empty((3, n)), np.zeros((n, 2, HALF)), np.empty((2, n))
    for a in range(3):
        for j in range(n):
            units[a, j] = vectors[pairs[j], a] * inverse[j]
    for b in range(N_RADIAL):
        for j in range(n):
            inside = 1 - r[j] ** 2 * curvature[j]
            bell = exp(-0.5 * (x[j] - b) ** 2) * inside**2
            both[0, j] = bell * inside
            both[1, j] = bell * ((b - x[j]) * inside * by_spacing[j] * inverse[j] - 6 * r[j] * curvature[j])
        for j in range(n):
            radial[j, 0, b], radial[j, 1, b] = both[0, j], both[1, j]
    return starts, pairs[:n], units, inverse, radial


@compiled
def add_energies(
    graph: Graph,
    first: int,
    last: int,
    functions: Radial,
    weights: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add the term for atoms ``first:last``. ``weights`` is (n_sets, n_elements, ...).

    The double sum over neighbours is a quadratic form in their moments, so the cost is linear in them.
    """
    n_channels, width, groups = weights.shape[3], weights.shape[4], functions.groups
    moments, by_moments = aligned(_N_HARMONICS, width), aligned(_N_HARMONICS, width)
    for group in range(first, last, GROUP):
        starts, pairs, units, inverse, radial = _legs(
            graph, group, min(group + GROUP, last), functions.ranges
        )
        angular = harmonics(units, _NORMS)
        for i in range(group, min(group + GROUP, last)):
            low, high = np.uint64(starts[i - group]), np.uint64(starts[i - group + 1])
            moments[:] = 0.0
            for j in range(low, high):
                channel, value = (
                    groups[graph.species[graph.index[pairs[j]]]] * N_RADIAL,
                    load_half(radial, (j, 0, 0)),
                )
                for h in range(_N_HARMONICS):
                    store(moments, (h, channel), load_half(moments, (h, channel)) + angular[0, h, j] * value)
            for s in range(len(weights)):
                mine, twice = weights[s, graph.species[i]], zeros_half()
                for ell in range(N_ANGULAR):
                    degree = slice(ell * ell, (ell + 1) ** 2)
                    multiply(moments[degree, :n_channels], mine[ell], by_moments[degree], False)
                for j in range(low, high):
                    channel = groups[graph.species[graph.index[pairs[j]]]] * N_RADIAL
                    along, x, y, z = zeros_half(), zeros_half(), zeros_half(), zeros_half()
                    for b in range(N_RADIAL):
                        along -= radial[j, 0, b] * load_half(mine, (N_ANGULAR, channel + b, channel))
                    for h in range(_N_HARMONICS):
                        moment = load_half(by_moments, (h, channel))
                        along += angular[0, h, j] * moment
                        x += angular[1, h, j] * moment
                        y += angular[2, h, j] * moment
                        z += angular[3, h, j] * moment
                    value, outward = load_half(radial, (j, 0, 0)), along * load_half(radial, (j, 1, 0))
                    twice += along * value
                    for a, across in enumerate((x, y, z)):
                        by_vectors[s, pairs[j], a] += total(
                            inverse[j] * across * value + units[a, j] * outward
                        )
                energies[s, i] += 0.5 * total(twice)


@compiled
def _factors(
    graph: Graph, i: int, functions: Radial
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Atom i's ``_legs``, and (n, 4, N_ANGULAR · n_channels padded): Σ_k v(r_k) T_l and its gradient."""
    _, pairs, units, inverse, radial = _legs(graph, i, i + 1, functions.ranges)
    n, width = len(pairs), padded(functions.n_channels)
    channels = np.zeros((n, width))
    for j, p in enumerate(pairs):
        for b in range(N_RADIAL):
            channels[j, functions.groups[graph.species[graph.index[p]]] * N_RADIAL + b] = radial[j, 0, b]
    sums, angular = np.empty((n, 4 * N_ANGULAR, width)), np.empty((n, 4 * N_ANGULAR))
    for j in range(n):
        for k in range(n):
            cos = units[0, j] * units[0, k] + units[1, j] * units[1, k] + units[2, j] * units[2, k]
            x, y, z = (
                units[0, k] - cos * units[0, j],
                units[1, k] - cos * units[1, j],
                units[2, k] - cos * units[2, j],
            )
            value = 0.0 if j == k else 1.0
            before, slope, slope_before = cos * value, 0.0, value * inverse[j]
            for ell in range(N_ANGULAR):
                angular[k, ell] = value / (1 + ell)
                angular[k, N_ANGULAR + ell] = slope * x / (1 + ell)
                angular[k, 2 * N_ANGULAR + ell] = slope * y / (1 + ell)
                angular[k, 3 * N_ANGULAR + ell] = slope * z / (1 + ell)
                slope, slope_before = 2 * value * inverse[j] + 2 * cos * slope - slope_before, slope
                value, before = 2 * cos * value - before, value
        multiply(angular.T, channels, sums[j], False)
    return pairs, units, radial, sums.reshape(n, 4, N_ANGULAR * width)


@compiled
def add_rows(graph: Graph, e: int, functions: Radial, strain: bool, table: np.ndarray) -> None:
    """Half of each derivative by C's entries: adding the transposed entry's completes it."""
    n = functions.n_channels
    width, gradient = padded(n), np.empty((3, N_RADIAL * N_ANGULAR * n))
    for i in range(len(graph.species)):
        if graph.species[i] != e:
            continue
        pairs, units, radial, sums = _factors(graph, i, functions)
        for j, p in enumerate(pairs):
            column = functions.groups[graph.species[graph.index[p]]] * gradient.shape[1]
            for b in range(N_RADIAL):
                value, slope = 0.5 * radial[j, 0, b], 0.5 * radial[j, 1, b]
                for ell in range(N_ANGULAR):
                    to, source = np.uint64((b * N_ANGULAR + ell) * n), np.uint64(ell * width)
                    for c in range(np.uint64(n)):
                        table[0, np.uint64(column) + to + c] += 0.5 * value * sums[j, 0, source + c]
                        for a in range(3):
                            outward = slope * units[a, j] * sums[j, 0, source + c]
                            gradient[a, to + c] = outward + value * sums[j, 1 + a, source + c]
            if len(table) > 1:
                spread(table, column, i, graph.index[p], graph.vectors[p], gradient, strain)
