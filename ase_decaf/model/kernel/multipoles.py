"""The multipole term in a step, which ``terms/multipoles.py`` defines.

An atom's *moments* are (N_KINDS, 13): for each kind a scalar, a vector and a flat 3 × 3 tensor. Its *view*
along a direction is a row of scalars, then of vectors, then of tensors. Each loop differentiates a pair only
by its own end, and meets the pair again from the other.
"""

from typing import Any, NamedTuple

import numpy as np

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.functions import exp, log
from ase_decaf.compiled.lanes import LANES, add_at, line, load_like, ones_below, store, total, width_of
from ase_decaf.fingerprint.legs import Legs, add_to_pairs
from ase_decaf.structures.neighbours import Graph

# These are part of what a saved model means.
N_KINDS, N_RADIAL = 2, 8
BEYOND, STRETCH, REST, LAST = 0.75, 3.0, 1.03, 0.85
DECAY = 1.3
GROUPS = ((3 * N_KINDS, 1), (2 * N_KINDS, 3), (N_KINDS, 9))
"""How many scalars, vectors and tensors a view has, and the components of each."""
N_PRODUCTS = sum(count**2 for count, _ in GROUPS)

N_SCALARS, N_VECTORS = 3 * N_KINDS, 2 * N_KINDS
FIRST_V, FIRST_T = N_SCALARS, N_SCALARS + 3 * N_VECTORS
VIEW = FIRST_T + 9 * N_KINDS


class Bonds(NamedTuple):
    """Rows ``start[i]:start[i + 1]`` belong to the i-th centre of a run."""

    start: np.ndarray
    pairs: np.ndarray  # (n,) rows of the graph
    moments: np.ndarray  # (n, 1 or 4, N_KINDS, 13) what each adds to its centre's, and any gradient of that


@compiled
def bonds_of(graph: Graph, first: int, last: int, radii: np.ndarray, gradients: bool) -> Bonds:
    """Those of the atoms ``first:last``. The first kind's scalar is not used, and is left at 0."""
    start, n = cleared((last - first + 1,), np.int64), 0
    pairs = empty((graph.start[last] - graph.start[first],), np.uint64)
    sizes = empty((len(pairs), 2))
    for i in range(first, last):
        for p in range(np.uint64(graph.start[i]), np.uint64(graph.start[i + 1])):
            square = graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2
            contact = (
                radii[np.uint64(graph.species[i])]
                + radii[np.uint64(graph.species[np.uint64(graph.index[p])])]
            )
            pairs[n], sizes[n, 0], sizes[n, 1] = p, square, contact
            n += square < (contact + BEYOND) ** 2
        start[i + 1 - first] = n
    out, u = empty((n, 4 if gradients else 1, N_KINDS, 13)), empty((3,))
    for k in range(n):
        square, contact = sizes[k, 0], sizes[k, 1]
        r, x = np.sqrt(square), (square / (contact + BEYOND) ** 2) ** 4
        value, slope, z = (1 - x) ** 3, -24 * x * (1 - x) ** 2 / r, STRETCH * (contact / r - REST)
        for a in range(3):
            u[a] = graph.vectors[pairs[k], a] / r
        for c in range(N_KINDS):
            out[k, 0, c, 0] = c * value
            for a in range(3):
                out[k, 0, c, 1 + a] = value * u[a]
                for b in range(3):
                    out[k, 0, c, 4 + 3 * a + b] = value * (u[a] * u[b] - (a == b) / 3)
            for a in range(3 if gradients else 0):
                out[k, 1 + a, c, 0] = c * slope * u[a]
                for b in range(3):
                    turn_b = ((a == b) - u[a] * u[b]) / r
                    out[k, 1 + a, c, 1 + b] = slope * u[a] * u[b] + value * turn_b
                    for d in range(3):
                        turn = turn_b * u[d] + u[b] * ((a == d) - u[a] * u[d]) / r
                        outward = slope * u[a] * (u[b] * u[d] - (b == d) / 3)
                        out[k, 1 + a, c, 4 + 3 * b + d] = outward + value * turn
            value, slope = value * z, slope * z - value * STRETCH * contact / square
    return Bonds(start, pairs[:n], out)


@inner
def add_moments(bonds: Bonds, first: int, moments: np.ndarray) -> None:
    """For the centres from ``first`` on. The first kind's scalar is 1, and not the number of bonds."""
    for slot in range(len(bonds.start) - 1):
        moments[first + slot, 0, 0] = 1.0
        for k in range(bonds.start[slot], bonds.start[slot + 1]):
            for c in range(N_KINDS):
                for q in range(13):
                    moments[first + slot, c, q] += bonds.moments[k, 0, c, q]


@compiled
def radial_functions(lengths: np.ndarray, cutoff: float) -> np.ndarray:
    """The functions of n distances and their slopes, (2, N_RADIAL, n + LANES)."""
    n, density = len(lengths), (N_RADIAL - 1) / np.log(LAST * cutoff)
    out, x = cleared((2, N_RADIAL, n + LANES)), empty((4, n))
    for p in range(n):
        fourth, inverse = (lengths[p] / cutoff) ** 4, 1 / lengths[p]
        x[0, p], x[1, p] = density * log(lengths[p]), 1 - fourth
        x[2, p], x[3, p] = density * (1 - fourth) * inverse, 8 * fourth * inverse
    for k in range(N_RADIAL):
        for p in range(n):
            bell = exp(-0.5 * (x[0, p] - k) ** 2 - k * DECAY / density) * x[1, p]
            out[0, k, p], out[1, k, p] = bell * x[1, p], bell * ((k - x[0, p]) * x[2, p] - x[3, p])
    return out


@compiled
def add_energies(
    legs: Legs,
    neighbours: np.ndarray,
    first: int,
    radial: np.ndarray,
    bonds: Bonds,
    moments: np.ndarray,
    weights: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add the term for a run of atoms from ``first`` on. Neighbours of one element lie side by side in lanes.

    ``weights`` is (n_sets, n_elements, n_elements, N_PRODUCTS, N_RADIAL), and sets the precision.
    """
    zero, dtype, base = line(weights), weights.dtype, legs.starts[first, 0]
    n_sets, width = len(weights), width_of(zero)
    ends, views = cleared((2, N_KINDS, 13, width), dtype), empty((2, VIEW, width), dtype)
    units, bells, moved = empty((4, width), dtype), empty((2, N_RADIAL, width), dtype), empty((3, width))
    products, mixed = empty((N_PRODUCTS, width), dtype), empty((N_PRODUCTS, width), dtype)
    by_moments = cleared((n_sets, N_KINDS, 13, width), dtype)
    for i in range(first, first + len(bonds.start) - 1):
        for c in range(N_KINDS):
            for q in range(13):
                store(ends, (0, c, q, 0), zero + moments[i, c, q])
        for other in range(weights.shape[2]):
            end = legs.starts[i, other + 1]
            for low in range(legs.starts[i, other], end, width):
                count = width if end - low > width else end - low
                for lane in range(count):
                    j = np.uint64(neighbours[legs.pairs[low + lane]])
                    for c in range(N_KINDS):
                        for q in range(13):
                            ends[1, c, q, lane] = moments[j, c, q]
                for a in range(4):
                    store(units, (a, 0), load_like(legs.units, (a, low), zero))
                used = ones_below(count, zero)  # A lane with no pair adds nothing.
                for order in range(2):
                    for k in range(N_RADIAL):
                        store(bells, (order, k, 0), used * load_like(radial, (order, k, low - base), zero))
                _views(ends, units, views)
                _products(views, products)
                for s in range(n_sets):
                    value, outward = _mix(weights, (s, legs.species[i], other), bells, products, mixed)
                    energies[s, i] += 0.5 * total(value)
                    _pull_back(mixed, views, units, 0.5 * outward, by_moments, s, moved)
                    add_to_pairs(legs.pairs, low, end, moved, by_vectors, s)
        _move_bonds(bonds, i - first, by_moments, by_vectors)


@inner
def _views(ends: np.ndarray, units: np.ndarray, views: np.ndarray) -> None:
    """Of the centre toward each neighbour, and of that back."""
    zero = line(views)
    for end in range(2):
        sign = 1.0 - 2 * end
        for c in range(N_KINDS):
            along, twice = zero, zero
            for a in range(3):
                vector, turned = load_like(ends, (end, c, 1 + a, 0), zero), zero
                for b in range(3):
                    tensor = load_like(ends, (end, c, 4 + 3 * a + b, 0), zero)
                    store(views, (end, FIRST_T + 9 * c + 3 * a + b, 0), tensor)
                    turned += tensor * load_like(units, (b, 0), zero)
                store(views, (end, FIRST_V + 3 * c + a, 0), vector)
                store(views, (end, FIRST_V + 3 * (N_KINDS + c) + a, 0), sign * turned)
                along += vector * load_like(units, (a, 0), zero)
                twice += turned * load_like(units, (a, 0), zero)
            store(views, (end, c, 0), load_like(ends, (end, c, 0, 0), zero))
            store(views, (end, N_KINDS + c, 0), sign * along)
            store(views, (end, 2 * N_KINDS + c, 0), twice)


@inner
def _products(views: np.ndarray, out: np.ndarray) -> None:
    """The N_PRODUCTS inner products between like members of the two views."""
    zero, first, at = line(out), 0, 0
    for count, size in GROUPS:
        for a in range(count):
            for b in range(count):
                product = zero
                for q in range(size):
                    own = load_like(views, (0, first + size * a + q, 0), zero)
                    product += own * load_like(views, (1, first + size * b + q, 0), zero)
                store(out, (at + a * count + b, 0), product)
        first, at = first + count * size, at + count**2


@inner
def _mix(
    weights: np.ndarray,
    index: tuple[int, int, int],
    bells: np.ndarray,
    products: np.ndarray,
    mixed: np.ndarray,
) -> tuple[Any, Any]:
    """The pairs' energies and their slopes in r. ``mixed`` gets the derivatives by the products."""
    own, zero = weights[index], line(mixed)
    value, outward = zero, zero
    for q in range(N_PRODUCTS):
        level, slope = zero, zero
        for k in range(N_RADIAL):
            level += own[q, k] * load_like(bells, (0, k, 0), zero)
            slope += own[q, k] * load_like(bells, (1, k, 0), zero)
        store(mixed, (q, 0), level)
        value += level * load_like(products, (q, 0), zero)
        outward += slope * load_like(products, (q, 0), zero)
    return value, outward


@inner
def _against(mixed: np.ndarray, row: int, views: np.ndarray, first: int, count: int, size: int) -> Any:
    """The derivative by one component of the own view: a row of ``mixed`` on that of each far member."""
    found = zero = line(mixed)
    for b in range(count):
        found += load_like(mixed, (row + b, 0), zero) * load_like(views, (1, first + size * b, 0), zero)
    return found


@inner
def _pull_back(
    mixed: np.ndarray,
    views: np.ndarray,
    units: np.ndarray,
    outward: Any,
    by_moments: np.ndarray,
    s: int,
    moved: np.ndarray,
) -> None:
    """Add the derivatives by the own moments to set s. ``moved`` gets those by the pairs' vectors."""
    x = y = z = zero = line(mixed)  # the derivative by the direction
    n = load_like(units, (0, 0), zero), load_like(units, (1, 0), zero), load_like(units, (2, 0), zero)
    for c in range(N_KINDS):
        add_at(by_moments, (s, c, 0, 0), _against(mixed, c * N_SCALARS, views, 0, N_SCALARS, 1))
        along = _against(mixed, (N_KINDS + c) * N_SCALARS, views, 0, N_SCALARS, 1)
        twice = _against(mixed, (2 * N_KINDS + c) * N_SCALARS, views, 0, N_SCALARS, 1)
        vector, turned, tensor = FIRST_V + 3 * c, FIRST_V + 3 * (N_KINDS + c), FIRST_T + 9 * c
        for a in range(3):
            row, unit = N_SCALARS**2 + c * N_VECTORS, load_like(units, (a, 0), zero)
            add_at(
                by_moments,
                (s, c, 1 + a, 0),
                along * unit + _against(mixed, row, views, FIRST_V + a, N_VECTORS, 3),
            )
            through = twice * unit + _against(
                mixed, row + N_KINDS * N_VECTORS, views, FIRST_V + a, N_VECTORS, 3
            )
            row = N_SCALARS**2 + N_VECTORS**2 + c * N_KINDS
            for d in range(3):
                whole = _against(mixed, row, views, FIRST_T + 3 * a + d, N_KINDS, 9)
                add_at(by_moments, (s, c, 4 + 3 * a + d, 0), whole + through * load_like(units, (d, 0), zero))
            x += through * load_like(views, (0, tensor + 3 * a, 0), zero)
            y += through * load_like(views, (0, tensor + 3 * a + 1, 0), zero)
            z += through * load_like(views, (0, tensor + 3 * a + 2, 0), zero)
        for factor, first in (along, vector), (twice, turned):
            x += factor * load_like(views, (0, first, 0), zero)
            y += factor * load_like(views, (0, first + 1, 0), zero)
            z += factor * load_like(views, (0, first + 2, 0), zero)
    inverse = load_like(units, (3, 0), zero)
    outward -= inverse * (n[0] * x + n[1] * y + n[2] * z)
    store(moved, (0, 0), inverse * x + outward * n[0])
    store(moved, (1, 0), inverse * y + outward * n[1])
    store(moved, (2, 0), inverse * z + outward * n[2])


@inner
def _move_bonds(bonds: Bonds, slot: int, by_moments: np.ndarray, by_vectors: np.ndarray) -> None:
    """Carry the derivatives by a centre's moments on to its bonds, and clear them."""
    zero = line(by_moments)
    for s in range(len(by_moments)):
        for c in range(N_KINDS):
            for q in range(13):
                whole = total(load_like(by_moments, (s, c, q, 0), zero))
                store(by_moments, (s, c, q, 0), zero)
                for k in range(np.uint64(bonds.start[slot]), np.uint64(bonds.start[slot + 1])):
                    for a in range(3):
                        by_vectors[s, bonds.pairs[k], a] += whole * bonds.moments[k, 1 + a, c, q]
