"""The multipole term in a step, which ``terms/multipoles.py`` defines.

An atom's *moments* are (N_KINDS, 13): for each kind a scalar, a vector and a flat 3 × 3 tensor. Its *view*
along a direction is a row of scalars, then of vectors, then of tensors. Each loop differentiates a pair only
by its own end, and meets the pair again from the other.
"""

from typing import Any

import numpy as np

from ase_decaf.compiled.caching import compiled, inlined
from ase_decaf.compiled.lanes import HALF, load_half, store, total, zeros_half
from ase_decaf.compiled.products import aligned, aligned_zeros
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


@inlined
def bond_moments(graph: Graph, p: int, contact: float, out: np.ndarray) -> bool:
    """Whether pair p is a bond. Then ``out``, (4, N_KINDS, 13), gets its moments and their gradient."""
    vector = (graph.vectors[p, 0], graph.vectors[p, 1], graph.vectors[p, 2])
    square, reach = vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2, contact + BEYOND
    if square >= reach**2:
        return False
    r, x = np.sqrt(square), (square / reach**2) ** 4
    value, slope, z = (1 - x) ** 3, -24 * x * (1 - x) ** 2 / r, STRETCH * (contact / r - REST)
    u = (vector[0] / r, vector[1] / r, vector[2] / r)
    for c in range(N_KINDS):
        out[0, c, 0] = value
        for a in range(3):
            out[1 + a, c, 0], out[0, c, 1 + a] = slope * u[a], value * u[a]
            for b in range(3):
                turn_b = ((a == b) - u[a] * u[b]) / r
                out[1 + a, c, 1 + b] = slope * u[a] * u[b] + value * turn_b
                out[0, c, 4 + 3 * a + b] = value * (u[a] * u[b] - (a == b) / 3)
                for d in range(3):
                    turn = turn_b * u[d] + u[b] * ((a == d) - u[a] * u[d]) / r
                    out[1 + a, c, 4 + 3 * b + d] = slope * u[a] * (u[b] * u[d] - (b == d) / 3) + value * turn
        value, slope = value * z, slope * z - value * STRETCH * contact / square
    return True


@compiled
def fill_moments(graph: Graph, first: int, last: int, radii: np.ndarray, moments: np.ndarray) -> None:
    """Those of atoms ``first:last``. The first kind's scalar is 1, in place of the number of bonds."""
    own = np.empty((4, N_KINDS, 13))
    for i in range(first, last):
        moments[i] = 0.0
        for p in range(graph.start[i], graph.start[i + 1]):
            if bond_moments(graph, p, radii[graph.species[i]] + radii[graph.species[graph.index[p]]], own):
                for c in range(N_KINDS):
                    for q in range(13):
                        moments[i, c, q] += own[0, c, q]
        moments[i, 0, 0] = 1.0


@inlined
def radial_functions(r: float, cutoff: float, out: np.ndarray) -> None:
    """``out``, (2, N_RADIAL), gets the functions of a pair's distance and their slopes."""
    density, fourth = (N_RADIAL - 1) / np.log(LAST * cutoff), (r / cutoff) ** 4
    x = density * np.log(r)
    bell, ratio = np.exp(-0.5 * x * x) * (1 - fourth), np.exp(x - 0.5 - DECAY / density)
    for k in range(N_RADIAL):
        out[0, k], out[1, k] = bell * (1 - fourth), bell * ((k - x) * density * (1 - fourth) - 8 * fourth) / r
        bell, ratio = bell * ratio, ratio * np.exp(-1.0)


@compiled
def add_energies(
    graph: Graph,
    first: int,
    last: int,
    cutoff: float,
    radii: np.ndarray,
    moments: np.ndarray,
    weights: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add the term for atoms ``first:last``. Neighbours of one element lie side by side in the lanes.

    ``weights`` is (n_sets, n_elements, n_elements, N_PRODUCTS, N_RADIAL).
    """
    n_sets, pairs = len(weights), np.empty(graph.start[last] - graph.start[first] + 1, np.int64)
    ends, views = aligned_zeros((2, N_KINDS, 13, HALF)), aligned_zeros((2, VIEW, HALF))
    line, radial = aligned_zeros((4, HALF)), aligned_zeros((2, N_RADIAL, HALF))
    products, mixed, moved = aligned(N_PRODUCTS, HALF), aligned(N_PRODUCTS, HALF), aligned(3, HALF)
    by_moments = aligned_zeros((n_sets, N_KINDS, 13, HALF))
    own, far, own_moments, far_moments, bells = views[0], views[1], ends[0], ends[1], np.empty((2, N_RADIAL))
    for i in range(first, last):
        e = graph.species[i]
        for c in range(N_KINDS):
            for q in range(13):
                store(own_moments, (c, q, 0), zeros_half() + moments[i, c, q])
        for other in range(len(radii)):
            count = 0
            for p in range(np.uint64(graph.start[i]), np.uint64(graph.start[i + 1])):
                pairs[count] = p
                count += graph.species[np.uint64(graph.index[p])] == other
            for low in range(0, count, HALF):
                mine = pairs[low : min(low + HALF, count)]
                _fill_lanes(graph, mine, cutoff, moments, far_moments, line, radial, bells)
                _view(own_moments, line, 1.0, own)
                _view(far_moments, line, -1.0, far)
                _products(own, far, products)
                for s in range(n_sets):
                    value, outward = _mix(weights[s, e, other], radial, products, mixed)
                    energies[s, i] += 0.5 * total(value)
                    _pull_back(mixed, far, own, line, 0.5 * outward, by_moments[s], moved)
                    for lane, p in enumerate(mine):
                        for a in range(3):
                            by_vectors[s, np.uint64(p), a] += moved[a, lane]
        _move_bonds(graph, i, radii, by_moments, by_vectors)


@inlined
def _fill_lanes(
    graph: Graph,
    pairs: np.ndarray,
    cutoff: float,
    moments: np.ndarray,
    far: np.ndarray,
    line: np.ndarray,
    radial: np.ndarray,
    bells: np.ndarray,
) -> None:
    """The pairs' far moments, their ``line``, which is the direction and 1 / r, and their radial functions.

    A lane with no pair gets radial functions of zero, and so adds nothing.
    """
    for k in range(N_RADIAL):
        for order in range(2):
            store(radial, (order, k, 0), zeros_half())
    for lane in range(len(pairs)):
        p = np.uint64(pairs[lane])
        r = np.sqrt(graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2)
        line[3, lane], j = 1 / r, np.uint64(graph.index[p])
        for a in range(3):
            line[a, lane] = graph.vectors[p, a] * line[3, lane]
        radial_functions(r, cutoff, bells)
        for k in range(N_RADIAL):
            radial[0, k, lane], radial[1, k, lane] = bells[0, k], bells[1, k]
        for c in range(N_KINDS):
            for q in range(13):
                far[c, q, lane] = moments[j, c, q]


@inlined
def _view(moments: np.ndarray, line: np.ndarray, sign: float, view: np.ndarray) -> None:
    n = (sign * load_half(line, (0, 0)), sign * load_half(line, (1, 0)), sign * load_half(line, (2, 0)))
    for c in range(N_KINDS):
        along, twice = zeros_half(), zeros_half()
        for a in range(3):
            vector, turned = load_half(moments, (c, 1 + a, 0)), zeros_half()
            for b in range(3):
                tensor = load_half(moments, (c, 4 + 3 * a + b, 0))
                store(view, (FIRST_T + 9 * c + 3 * a + b, 0), tensor)
                turned += tensor * n[b]
            store(view, (FIRST_V + 3 * c + a, 0), vector)
            store(view, (FIRST_V + 3 * (N_KINDS + c) + a, 0), turned)
            along, twice = along + vector * n[a], twice + turned * n[a]
        store(view, (c, 0), load_half(moments, (c, 0, 0)))
        store(view, (N_KINDS + c, 0), along)
        store(view, (2 * N_KINDS + c, 0), twice)


@inlined
def _products(own: np.ndarray, far: np.ndarray, out: np.ndarray) -> None:
    """The N_PRODUCTS inner products between like members of two views."""
    first, at = 0, 0
    for count, size in GROUPS:
        for a in range(count):
            for b in range(count):
                product = zeros_half()
                for q in range(size):
                    mine, theirs = first + size * a + q, first + size * b + q
                    product += load_half(own, (mine, 0)) * load_half(far, (theirs, 0))
                store(out, (at + a * count + b, 0), product)
        first, at = first + count * size, at + count**2


@inlined
def _mix(weights: np.ndarray, radial: np.ndarray, products: np.ndarray, mixed: np.ndarray) -> tuple[Any, Any]:
    """The pairs' energies and their slopes in r. ``mixed`` gets the derivatives by the products."""
    value, outward = zeros_half(), zeros_half()
    for q in range(N_PRODUCTS):
        level, slope = zeros_half(), zeros_half()
        for k in range(N_RADIAL):
            level += weights[q, k] * load_half(radial, (0, k, 0))
            slope += weights[q, k] * load_half(radial, (1, k, 0))
        store(mixed, (q, 0), level)
        value += level * load_half(products, (q, 0))
        outward += slope * load_half(products, (q, 0))
    return value, outward


@inlined
def _against(mixed: np.ndarray, row: int, far: np.ndarray, first: int, count: int, size: int) -> Any:
    """The derivative by one component of the own view: a row of ``mixed`` on that of each far member."""
    found = zeros_half()
    for b in range(count):
        found += load_half(mixed, (row + b, 0)) * load_half(far, (first + size * b, 0))
    return found


@inlined
def _pull_back(
    mixed: np.ndarray,
    far: np.ndarray,
    own: np.ndarray,
    line: np.ndarray,
    outward: Any,
    by_moments: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Add the derivatives by the own moments. ``moved`` gets those by the pairs' vectors."""
    n = (load_half(line, (0, 0)), load_half(line, (1, 0)), load_half(line, (2, 0)))
    for a in range(3):
        store(moved, (a, 0), zeros_half())
    for c in range(N_KINDS):
        _add(by_moments, (c, 0, 0), _against(mixed, c * N_SCALARS, far, 0, N_SCALARS, 1))
        along = _against(mixed, (N_KINDS + c) * N_SCALARS, far, 0, N_SCALARS, 1)
        twice = _against(mixed, (2 * N_KINDS + c) * N_SCALARS, far, 0, N_SCALARS, 1)
        vector, turned, tensor = FIRST_V + 3 * c, FIRST_V + 3 * (N_KINDS + c), FIRST_T + 9 * c
        for a in range(3):
            plain = _against(mixed, N_SCALARS**2 + c * N_VECTORS, far, FIRST_V + a, N_VECTORS, 3)
            through = twice * n[a] + _against(
                mixed, N_SCALARS**2 + (N_KINDS + c) * N_VECTORS, far, FIRST_V + a, N_VECTORS, 3
            )
            _add(by_moments, (c, 1 + a, 0), plain + along * n[a])
            _add(moved, (a, 0), along * load_half(own, (vector + a, 0)))
            _add(moved, (a, 0), twice * load_half(own, (turned + a, 0)))
            for d in range(3):
                row, component = N_SCALARS**2 + N_VECTORS**2 + c * N_KINDS, FIRST_T + 3 * a + d
                whole = through * n[d] + _against(mixed, row, far, component, N_KINDS, 9)
                _add(by_moments, (c, 4 + 3 * a + d, 0), whole)
                _add(moved, (d, 0), through * load_half(own, (tensor + 3 * a + d, 0)))
    inverse = load_half(line, (3, 0))  # So far ``moved`` is the derivative by the direction.
    for a in range(3):
        outward -= inverse * n[a] * load_half(moved, (a, 0))
    for a in range(3):
        store(moved, (a, 0), inverse * load_half(moved, (a, 0)) + outward * n[a])


@inlined
def _add(array: np.ndarray, index: tuple[int, ...], value: Any) -> None:
    store(array, index, load_half(array, index) + value)


@compiled
def _move_bonds(
    graph: Graph, i: int, radii: np.ndarray, by_moments: np.ndarray, by_vectors: np.ndarray
) -> None:
    """Carry the derivatives by atom i's moments on to its bonds, and clear them."""
    summed, bond = np.empty((len(by_moments), N_KINDS, 13)), np.empty((4, N_KINDS, 13))
    for s in range(len(summed)):
        for c in range(N_KINDS):
            for q in range(13):
                summed[s, c, q] = total(load_half(by_moments, (s, c, q, 0)))
                store(by_moments, (s, c, q, 0), zeros_half())
        summed[s, 0, 0] = 0.0
    for p in range(graph.start[i], graph.start[i + 1]):
        if bond_moments(graph, p, radii[graph.species[i]] + radii[graph.species[graph.index[p]]], bond):
            for s in range(len(summed)):
                for a in range(3):
                    change = 0.0
                    for c in range(N_KINDS):
                        for q in range(13):
                            change += summed[s, c, q] * bond[1 + a, c, q]
                    by_vectors[s, p, a] += change
