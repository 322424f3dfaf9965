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

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.functions import log
from ase_decaf.compiled.lanes import LANES, add_at, load, store, total, zeros
from ase_decaf.fingerprint.legs import Legs, by_leg
from ase_decaf.fingerprint.smooth.harmonics import harmonics_in_lines
from ase_decaf.structures.neighbours import Graph

N_RADIAL, N_DEGREES = 8, 5
N_HARMONICS, N_AXIAL = N_DEGREES**2, N_DEGREES * LANES
DECAY = 0.7  # the power of 1 + n above
NEAREST = 0.7  # x is 1 at this share of r₀, and −1 at the cutoff
_NORMS = tuple((2 * ell + 1) ** -0.5 for ell in range(N_DEGREES))


class BondExpansion(NamedTuple):
    """The features of bonds, for a list of elements."""

    cutoff: float
    radii: np.ndarray  # (n_elements,) Å
    reaches: np.ndarray  # (n_elements, n_elements) Å, at which a bond's weight (1 − (r / reach)²)² ends
    mixing: np.ndarray  # (n_elements, N_RADIAL, LANES)
    offsets: np.ndarray  # (n_elements, N_AXIAL) subtracted from the a of an end of that element
    gains: np.ndarray  # (2,) the factors on an end's element and on log(r / r₀)
    norms: np.ndarray  # of the harmonics

    @property
    def first_channel(self) -> np.ndarray:
        """Of each element's own functions, before they are mixed."""
        return N_RADIAL * np.arange(len(self.radii))

    @property
    def matrix(self) -> np.ndarray:
        """From those to the channels, (n_elements · N_RADIAL, LANES)."""
        return (self.mixing * (1.0 + np.arange(N_RADIAL))[:, None] ** -DECAY).reshape(-1, LANES)

    def radial(self, legs: Legs, first: int, last: int) -> np.ndarray:
        """Their radial array for the centres ``first:last``."""
        return _polynomials(legs, first, last, (self.radii[:, None] + self.radii)[..., None], self.cutoff)


class Bonds(NamedTuple):
    """The bonds of a run of atoms. Each belongs to the end with the lower index."""

    pairs: np.ndarray  # (n,) rows of the neighbour list
    ends: np.ndarray  # (n, 2)
    lengths: np.ndarray  # (n,) Å
    weights: np.ndarray  # (n, 2) the weight, and its derivative by r over r
    stretch: float  # the factor on log(r / r₀)
    units: np.ndarray  # (3, n padded) the direction
    angular: np.ndarray  # (4, N_HARMONICS, n padded) the harmonics of the direction, and their gradient
    features: np.ndarray  # (n, 2 (N_AXIAL + n_elements) + 1)


@compiled
def _polynomials(legs: Legs, first: int, last: int, contacts: np.ndarray, cutoff: float) -> np.ndarray:
    """The radial array of ρ before its decay. ``contacts``, (n_elements, n_elements, 1), is r₀."""
    bond, low = by_leg(legs, first, last, contacts), np.uint64(legs.starts[first, 0])
    n = np.uint64(bond.shape[1])
    out, stretch = cleared((2, 1, N_RADIAL, bond.shape[1] + LANES)), cleared((2, bond.shape[1] + LANES))
    for p in range(n):
        r, square = legs.lengths[low + p], bond[0, p] ** 2
        nearest = NEAREST**2 * square if 2 * NEAREST * bond[0, p] < cutoff else 0.25 * cutoff**2
        g, scale = 1 / (square + r * r), (square + nearest) * 2 / (cutoff**2 - nearest)
        stretch[0, p] = scale * g * (cutoff**2 - r * r) - 1
        stretch[1, p] = -2 * scale * g * g * r * (square + cutoff**2)
    for p in range(n):
        inside = 1 - (legs.lengths[low + p] / cutoff) ** 2
        out[0, 0, 0, p], out[1, 0, 0, p] = inside**2, -4 * inside * legs.lengths[low + p] / cutoff**2
    for k in range(1, N_RADIAL):
        twice, before, share = (2.0, k - 2, 1.0) if k > 1 else (1.0, 0, 0.0)
        for p in range(0, bond.shape[1], LANES):
            x, value = twice * load(stretch, (0, p)), load(out, (0, 0, k - 1, p))
            slope = twice * load(stretch, (1, p)) * value + x * load(out, (1, 0, k - 1, p))
            store(out, (0, 0, k, p), x * value - share * load(out, (0, 0, before, p)))
            store(out, (1, 0, k, p), slope - share * load(out, (1, 0, before, p)))
    return out


@compiled
def mixed(moments: np.ndarray, first: int, last: int, matrix: np.ndarray) -> np.ndarray:
    """``moments[:, first:last] @ matrix``, for (n_sets, n_atoms, N_HARMONICS, n) and whole ``LANES``."""
    out = empty((len(moments), last - first, N_HARMONICS, matrix.shape[1]), matrix.dtype)
    for s in range(len(moments)):
        for i in range(np.uint64(first), np.uint64(last)):
            for left in range(0, matrix.shape[1], LANES):
                for h in range(0, N_HARMONICS, 5):  # Five sums at once hide the latency of each.
                    a = b = c = d = e = zeros(matrix)
                    for k in range(len(matrix)):
                        row = load(matrix, (k, left))
                        a += moments[s, i, h, k] * row
                        b += moments[s, i, h + 1, k] * row
                        c += moments[s, i, h + 2, k] * row
                        d += moments[s, i, h + 3, k] * row
                        e += moments[s, i, h + 4, k] * row
                    for step, found in enumerate((a, b, c, d, e)):
                        store(out, (s, np.int64(i) - first, h + step, left), found)
    return out


@compiled
def bonds_of(
    expansion: BondExpansion, graph: Graph, moments: np.ndarray, first: int, last: int, others: bool
) -> Bonds:
    """The bonds of the atoms ``first:last``, and with ``others`` those too that belong to their other end."""
    most, n, radii, vectors = graph.start[last] - graph.start[first], 0, expansion.radii, graph.vectors
    pairs, ends = empty((most,), np.int64), empty((most, 2), np.int64)
    lengths, weights = empty((most,)), empty((most, 2))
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
    units, n_even = cleared((3, (n // LANES + 2) * LANES)), N_AXIAL + len(radii) + 1
    for b in range(n):
        for a in range(3):
            units[a, b] = vectors[pairs[b], a] / lengths[b]
    angular, features = harmonics_in_lines(units, expansion.norms), cleared((n, 2 * n_even - 1))
    for b in range(n):
        i, j = ends[b, 0], ends[b, 1]
        e_i, e_j = graph.species[i], graph.species[j]
        for ell in range(N_DEGREES):
            at_i, at_j, norm = zeros(moments), zeros(moments), _NORMS[ell]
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
        features[b, n_even - 1] = expansion.gains[1] * log(lengths[b] / (radii[e_i] + radii[e_j]))
    return Bonds(pairs[:n], ends[:n], lengths[:n], weights[:n], expansion.gains[1], units, angular, features)


@inner
def pull_back(
    cotangents: np.ndarray,
    angular: np.ndarray,
    b: int,
    moments: np.ndarray,
    i: int,
    j: int,
    by_moments: np.ndarray,
    s: int,
) -> tuple[float, float, float]:
    """Add the derivatives by the moments of bond b's ends to set s, and return those by its direction.

    ``cotangents``, (2, n_bonds, n), has the derivatives by the even features and by the odd ones.
    """
    x = y = z = zeros(moments)
    at_i, at_j, into_i, into_j = moments[i], moments[j], by_moments[s, i], by_moments[s, j]
    for ell in range(N_DEGREES):
        even, odd = load(cotangents, (0, b, ell * LANES)), load(cotangents, (1, b, ell * LANES))
        norm = _NORMS[ell]
        by_i, by_j = norm * (even + odd), (1 - 2 * (ell % 2)) * norm * (even - odd)
        for h in range(np.uint64(ell * ell), np.uint64((ell + 1) ** 2)):
            add_at(into_i, (h, 0), angular[0, h, b] * by_i)
            add_at(into_j, (h, 0), angular[0, h, b] * by_j)
            both = by_i * load(at_i, (h, 0)) + by_j * load(at_j, (h, 0))
            x += angular[1, h, b] * both
            y += angular[2, h, b] * both
            z += angular[3, h, b] * both
    return total(x), total(y), total(z)
