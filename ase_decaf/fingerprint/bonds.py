"""What a bond sees along its own axis: the densities around its two ends, averaged about the bond.

A crowded atom has a dozen equally good first axes and no best second one. A bond needs no choice, so its
features are smooth wherever the atoms go. With b the direction from end i to the other end,

    a_i[l, c] = √(2l + 1) Σ_neighbours R_c(r) P_l(b · r̂)        R_c = Σ_n mixing[element, n, c] · ρ_n(r)
    ρ_n = T_n(x) (1 − (r / Rc)²)² / (1 + n)^0.7                 x is linear in 1 / (1 + (r / r₀)²)

r₀ is the sum of the two atoms' radii. The elements share ``LANES`` channels c, so the cost does not grow
with their number. The features that swapping the ends leaves alone come first: a_i + a_j, the ends' elements,
and log(r / r₀). Then come those whose sign it flips: a_i − a_j, and the difference of the elements.

Every constant here is part of what a saved model means.
"""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import HALF, LANES, load, store, total, zeros
from ase_decaf.compiled.products import aligned
from ase_decaf.fingerprint.pair_gradients import add_pair_gradients
from ase_decaf.fingerprint.smooth.harmonics import GROUP, harmonics
from ase_decaf.structures.neighbours import Graph

N_RADIAL, N_DEGREES = 8, 5
N_HARMONICS, N_AXIAL = N_DEGREES**2, N_DEGREES * LANES
DECAY = 0.7  # the power of 1 + n above
NEAREST = 0.7  # x is 1 at this share of r₀, and −1 at the cutoff


class BondExpansion(NamedTuple):
    """The features of bonds, for a list of elements."""

    cutoff: float
    radii: np.ndarray  # (n_elements,) Å
    reaches: np.ndarray  # (n_elements, n_elements) Å, at which a bond's weight (1 − (r / reach)²)² ends
    mixing: np.ndarray  # (n_elements, N_RADIAL, LANES)
    offsets: np.ndarray  # (n_elements, N_AXIAL) subtracted from the a of an end of that element
    gains: np.ndarray  # (2,) the factors on an end's element and on log(r / r₀)
    norms: np.ndarray  # of the harmonics


class Bonds(NamedTuple):
    """The bonds of a run of atoms. Each belongs to the end with the lower index."""

    pairs: np.ndarray  # (n,) rows of the neighbour list
    ends: np.ndarray  # (n, 2)
    lengths: np.ndarray  # (n,) Å
    weights: np.ndarray  # (n, 2) the weight, and its derivative by r over r
    angular: np.ndarray  # (4, N_HARMONICS, n) the harmonics of the direction, and their gradient
    features: np.ndarray  # (n, 2 (N_AXIAL + n_elements) + 1)


@compiled
def channels(expansion: BondExpansion, graph: Graph, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """For the n pairs of these atoms: directions (3, n + HALF), padded with zeros, and (n, 3, LANES): R, its
    slope, and R over r.
    """
    low, n, cutoff = graph.start[first], graph.start[last] - graph.start[first], expansion.cutoff
    directions, r, bond = np.zeros((3, n + HALF)), np.empty(n), np.empty(n)
    out = aligned(3 * n, LANES).reshape(n, 3, LANES)
    for i in range(first, last):
        for p in range(graph.start[i], graph.start[i + 1]):
            x, y, z = graph.vectors[p, 0], graph.vectors[p, 1], graph.vectors[p, 2]
            r[p - low] = np.sqrt(x * x + y * y + z * z)
            bond[p - low] = expansion.radii[graph.species[i]] + expansion.radii[graph.species[graph.index[p]]]
            for a in range(3):
                directions[a, p - low] = graph.vectors[p, a] / r[p - low]
    values, slopes, stretch = np.empty((N_RADIAL, n)), np.empty((N_RADIAL, n)), np.empty((2, n))
    for p in range(n):
        g, far = 1 / (1 + (r[p] / bond[p]) ** 2), 1 / (1 + (cutoff / bond[p]) ** 2)
        span = 1 / (1 + min(NEAREST, 0.5 * cutoff / bond[p]) ** 2) - far
        stretch[0, p], stretch[1, p] = 2 * (g - far) / span - 1, -4 * g * g * r[p] / (bond[p] ** 2 * span)
        inside = 1 - (r[p] / cutoff) ** 2
        values[0, p], slopes[0, p] = inside**2, -4 * inside * r[p] / cutoff**2
        values[1, p] = stretch[0, p] * values[0, p]
        slopes[1, p] = stretch[1, p] * values[0, p] + stretch[0, p] * slopes[0, p]
    for k in range(2, N_RADIAL):
        for p in range(n):
            values[k, p] = 2 * stretch[0, p] * values[k - 1, p] - values[k - 2, p]
        for p in range(n):
            slopes[k, p] = (
                2 * (stretch[1, p] * values[k - 1, p] + stretch[0, p] * slopes[k - 1, p]) - slopes[k - 2, p]
            )
    decays = (1.0 + np.arange(N_RADIAL)) ** -DECAY
    for p in range(n):
        value, slope, e = zeros(), zeros(), graph.species[graph.index[low + p]]
        for k in range(N_RADIAL):
            mix = decays[k] * load(expansion.mixing, (e, k, 0))
            value += values[k, p] * mix
            slope += slopes[k, p] * mix
        store(out, (p, 0, 0), value)
        store(out, (p, 1, 0), slope)
        store(out, (p, 2, 0), value * (1 / r[p]))
    return directions, out


@compiled
def fill_moments(expansion: BondExpansion, graph: Graph, first: int, last: int, moments: np.ndarray) -> None:
    """Σ R_c Y_lm for the atoms ``first:last``, into ``moments``, (n_atoms, N_HARMONICS, LANES)."""
    for group in range(first, last, GROUP):
        low, end = graph.start[group], min(group + GROUP, last)
        directions, radial = channels(expansion, graph, group, end)
        angular = harmonics(directions, expansion.norms)
        for i in range(group, end):
            for h in range(0, N_HARMONICS, 5):  # Five sums at once hide the latency of each.
                sums = (zeros(), zeros(), zeros(), zeros(), zeros())
                for p in range(np.uint64(graph.start[i] - low), np.uint64(graph.start[i + 1] - low)):
                    value = load(radial, (p, 0, 0))
                    sums = (
                        sums[0] + angular[0, h, p] * value,
                        sums[1] + angular[0, h + 1, p] * value,
                        sums[2] + angular[0, h + 2, p] * value,
                        sums[3] + angular[0, h + 3, p] * value,
                        sums[4] + angular[0, h + 4, p] * value,
                    )
                for step, moment in enumerate(sums):
                    store(moments, (i, h + step, 0), moment)


@compiled
def bonds_of(
    expansion: BondExpansion, graph: Graph, moments: np.ndarray, first: int, last: int, others: bool
) -> Bonds:
    """The bonds of the atoms ``first:last``, and with ``others`` those too that belong to their other end."""
    most, n, radii, vectors = graph.start[last] - graph.start[first], 0, expansion.radii, graph.vectors
    pairs, ends = np.empty(most, np.int64), np.empty((most, 2), np.int64)
    lengths, weights = np.empty(most), np.empty((most, 2))
    for i in range(first, last):
        for p in range(graph.start[i], graph.start[i + 1]):
            j, square = graph.index[p], vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2
            reach = expansion.reaches[graph.species[i], graph.species[j]]
            if (j >= i or others) and square < reach**2:
                inside = 1 - square / reach**2
                share = 0.5 if j == i else 1.0  # An atom meets its own image from both ends.
                pairs[n], ends[n, 0], ends[n, 1], lengths[n] = p, i, j, np.sqrt(square)
                weights[n, 0], weights[n, 1] = share * inside**2, -4 * share * inside / reach**2
                n += 1
    directions, n_even = np.empty((3, n)), N_AXIAL + len(radii) + 1
    for b in range(n):
        for a in range(3):
            directions[a, b] = vectors[pairs[b], a] / lengths[b]
    angular, features = harmonics(directions, expansion.norms), np.zeros((n, 2 * n_even - 1))
    for b in range(n):
        i, j = ends[b, 0], ends[b, 1]
        e_i, e_j = graph.species[i], graph.species[j]
        for ell in range(N_DEGREES):
            at_i, at_j, norm = zeros(), zeros(), (2 * ell + 1) ** -0.5
            for h in range(ell * ell, (ell + 1) ** 2):
                at_i += angular[0, h, b] * load(moments, (i, h, 0))
                at_j += angular[0, h, b] * load(moments, (j, h, 0))
            at_i = norm * at_i - load(expansion.offsets, (e_i, ell * LANES))
            at_j = (1 - 2 * (ell % 2)) * norm * at_j - load(expansion.offsets, (e_j, ell * LANES))
            store(features, (b, ell * LANES), at_i + at_j)
            store(features, (b, n_even + ell * LANES), at_i - at_j)
        for e, sign in ((e_i, 1.0), (e_j, -1.0)):
            features[b, N_AXIAL + e] += expansion.gains[0]
            features[b, n_even + N_AXIAL + e] += sign * expansion.gains[0]
        features[b, n_even - 1] = expansion.gains[1] * np.log(lengths[b] / (radii[e_i] + radii[e_j]))
    return Bonds(pairs[:n], ends[:n], lengths[:n], weights[:n], angular, features)


@compiled
def pull_back(
    expansion: BondExpansion,
    graph: Graph,
    moments: np.ndarray,
    bonds: Bonds,
    first: int,
    cotangents: np.ndarray,
    slots: np.ndarray,
    by_moments: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Carry the derivatives by the features of the bonds from ``first`` on back to moments and vectors.

    ``cotangents`` is (n, n_features). The ends of bond b have the rows ``slots[b]`` of ``by_moments``.
    """
    angular, n_even = bonds.angular, N_AXIAL + len(expansion.radii) + 1
    for row in range(len(cotangents)):
        b = first + row
        i, j, x, y, z = bonds.ends[b, 0], bonds.ends[b, 1], zeros(), zeros(), zeros()
        for ell in range(N_DEGREES):
            even, odd = load(cotangents, (row, ell * LANES)), load(cotangents, (row, n_even + ell * LANES))
            norm = (2 * ell + 1) ** -0.5
            by_i, by_j = norm * (even + odd), (1 - 2 * (ell % 2)) * norm * (even - odd)
            for h in range(ell * ell, (ell + 1) ** 2):
                for at, by_end in (((slots[b, 0], h, 0), by_i), ((slots[b, 1], h, 0), by_j)):
                    store(by_moments, at, load(by_moments, at) + angular[0, h, b] * by_end)
                both = by_i * load(moments, (i, h, 0)) + by_j * load(moments, (j, h, 0))
                x += angular[1, h, b] * both
                y += angular[2, h, b] * both
                z += angular[3, h, b] * both
        p, inverse = bonds.pairs[b], 1 / bonds.lengths[b]
        outward = cotangents[row, n_even - 1] * expansion.gains[1] * inverse
        for a, turn in enumerate((x, y, z)):
            by_vectors[p, a] += inverse * (total(turn) + outward * graph.vectors[p, a])


@compiled
def moments_pass(
    expansion: BondExpansion,
    graph: Graph,
    first: int,
    last: int,
    by_moments: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add the gradient through the moments of atoms ``first:last`` to ``by_vectors``, for every set."""
    stacked = by_moments.reshape(len(by_moments), -1, LANES)
    for group in range(first, last, GROUP):
        low, end = graph.start[group], min(group + GROUP, last)
        directions, radial = channels(expansion, graph, group, end)
        angular, pairs = harmonics(directions, expansion.norms), np.arange(low, graph.start[end])
        for i in range(group, end):
            corner, span = (i * N_HARMONICS, 0), (graph.start[i] - low, graph.start[i + 1] - low)
            add_pair_gradients(stacked, corner, span, pairs, directions, angular, radial, by_vectors)
