"""The compiled loops of the three-body term, which ``terms/three_body.py`` defines."""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.exponential import exp
from ase_decaf.compiled.lanes import HALF, load_half, store, total, zeros_half
from ase_decaf.compiled.products import aligned, aligned_zeros, multiply, padded
from ase_decaf.fingerprint.pair_gradients import add_pair_gradients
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
    graph: Graph, atoms: np.ndarray, functions: Radial
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For the n neighbours in range of these atoms: where each group of each atom starts, their pairs, their
    directions (3, n + HALF), 1 / r, and (n, 3, HALF): v, dv/dr and v / r. The padding is zeros.
    """
    (ranges, groups, n_channels), vectors, most, n = functions, graph.vectors, 1, 0
    for i in atoms:
        most += graph.start[i + 1] - graph.start[i]
    starts, pairs = np.empty((len(atoms), n_channels // N_RADIAL + 1), np.int64), np.empty(most, np.int64)
    table = np.empty((4, most))
    for slot, i in enumerate(atoms):
        e, starts[slot, 0] = graph.species[i], n
        for group in range(n_channels // N_RADIAL):
            end = n  # First the group's neighbours, then those of them that are in range.
            for p in range(np.uint64(graph.start[i]), np.uint64(graph.start[i + 1])):
                pairs[end] = p
                end += groups[graph.species[graph.index[p]]] == group
            for j in range(n, end):
                p = pairs[j]
                pairs[n], table[0, n] = p, vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2
                for c in range(3):
                    table[1 + c, n] = ranges[e, graph.species[graph.index[p]], c]
                n += table[0, n] < table[1, n] ** 2
            starts[slot, group + 1] = n
    r = np.sqrt(table[0, :n])
    inverse, curvature, by_spacing = 1 / r, 1 / table[1, :n] ** 2, 1 / table[3, :n]
    x = (np.log(r) - table[2, :n]) * by_spacing
    units, radial, both = np.zeros((3, n + HALF)), aligned_zeros((n, 3, HALF)), np.empty((2, n))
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
            radial[j, 2, b] = both[0, j] * inverse[j]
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

    Atoms of one element go together, since they share their weights.
    """
    for e in range(weights.shape[1]):
        mine = first + np.flatnonzero(graph.species[first:last] == e)
        for low in range(0, len(mine), GROUP):
            _add_alike(graph, mine[low : low + GROUP], functions, weights, energies, by_vectors)


@compiled
def _add_alike(
    graph: Graph,
    atoms: np.ndarray,
    functions: Radial,
    weights: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """The double sum over neighbours is a quadratic form in their moments, so the cost is linear in them."""
    (n_sets, _, _, n_channels, width), n, e = weights.shape, len(atoms), graph.species[atoms[0]]
    starts, pairs, units, _, radial = _legs(graph, atoms, functions)
    angular, moments = harmonics(units, _NORMS), aligned_zeros((_N_HARMONICS * n, width))
    for slot in range(n):
        for group in range(n_channels // N_RADIAL):  # Each overwrites the padding of the one before.
            for h in range(_N_HARMONICS):
                moment = zeros_half()
                for j in range(np.uint64(starts[slot, group]), np.uint64(starts[slot, group + 1])):
                    moment += angular[0, h, j] * load_half(radial, (j, 0, 0))
                store(moments, (h * n + slot, group * N_RADIAL), moment)
    by_moments = aligned(n_sets * len(moments), width).reshape(n_sets, len(moments), width)
    for s in range(n_sets):
        for ell in range(N_ANGULAR):
            degree = slice(n * ell * ell, n * (ell + 1) ** 2)
            multiply(moments[degree, :n_channels], weights[s, e, ell], by_moments[s, degree], False)
    by_atom = by_moments.reshape(n_sets, _N_HARMONICS, n * width)
    for slot, i in enumerate(atoms):
        for group in range(n_channels // N_RADIAL):
            corner = (0, slot * width + group * N_RADIAL)
            span = (starts[slot, group], starts[slot, group + 1])
            add_pair_gradients(by_atom, corner, span, pairs, units, angular, radial, by_vectors)
        for s in range(n_sets):
            twice = zeros_half()
            for c in range(0, n_channels, HALF):
                for row in range(slot, len(moments), n):
                    twice += load_half(moments, (row, c)) * load_half(by_moments, (s, row, c))
            for group in range(n_channels // N_RADIAL):  # Take out each neighbour's product with itself.
                channel = group * N_RADIAL
                for j in range(np.uint64(starts[slot, group]), np.uint64(starts[slot, group + 1])):
                    along = zeros_half()
                    for b in range(N_RADIAL):
                        along += radial[j, 0, b] * load_half(weights, (s, e, N_ANGULAR, channel + b, channel))
                    twice -= along * load_half(radial, (j, 0, 0))
                    outward = total(along * load_half(radial, (j, 1, 0)))
                    for a in range(3):
                        by_vectors[s, np.uint64(pairs[j]), a] -= outward * units[a, j]
            energies[s, i] += 0.5 * total(twice)


@compiled
def _factors(
    graph: Graph, i: int, functions: Radial
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Atom i's ``_legs``, and (n, 4, N_ANGULAR · n_channels padded): Σ_k v(r_k) T_l and its gradient."""
    _, pairs, units, inverse, radial = _legs(graph, np.full(1, i), functions)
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
