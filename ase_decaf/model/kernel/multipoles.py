"""The compiled loops of the multipole term, which ``terms/multipoles.py`` defines.

An atom's *moments* are (N_KINDS, 13): for each kind a scalar, a vector and a flat 3 × 3 tensor. Its *view*
along a direction is a row of scalars, then of vectors, then of tensors. Each loop differentiates a pair only
by its own end, and meets the pair again from the other.
"""

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.model.derivatives import spread
from ase_decaf.structures.neighbours import Graph

# These are part of what a saved model means.
N_KINDS, N_RADIAL = 2, 8
BEYOND, STRETCH, REST, LAST = 0.75, 3.0, 1.03, 0.85
DECAY = 1.3
GROUPS = ((3 * N_KINDS, 1), (2 * N_KINDS, 3), (N_KINDS, 9))
"""How many scalars, vectors and tensors a view has, and the components of each."""
N_PRODUCTS = sum(count**2 for count, _ in GROUPS)

_S, _V = 3 * N_KINDS, 2 * N_KINDS
_FIRST_V, _FIRST_T = _S, _S + 3 * _V
_VIEW = _FIRST_T + 9 * N_KINDS


@compiled
def _bond(vector: np.ndarray, contact: float, out: np.ndarray) -> bool:
    """Whether this is a bond. Then ``out``, (4, N_KINDS, 13), gets its moments and their gradient."""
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
            if _bond(graph.vectors[p], radii[graph.species[i]] + radii[graph.species[graph.index[p]]], own):
                for c in range(N_KINDS):
                    for q in range(13):
                        moments[i, c, q] += own[0, c, q]
        moments[i, 0, 0] = 1.0


@compiled
def _view(moments: np.ndarray, x: float, y: float, z: float, view: np.ndarray) -> None:
    for c in range(N_KINDS):
        view[c], view[N_KINDS + c] = moments[c, 0], moments[c, 1] * x + moments[c, 2] * y + moments[c, 3] * z
        at = _FIRST_V + 3 * (N_KINDS + c)
        for a in range(3):
            view[_FIRST_V + 3 * c + a] = moments[c, 1 + a]
            view[at + a] = moments[c, 4 + 3 * a] * x + moments[c, 5 + 3 * a] * y + moments[c, 6 + 3 * a] * z
        view[2 * N_KINDS + c] = view[at] * x + view[at + 1] * y + view[at + 2] * z
        for q in range(9):
            view[_FIRST_T + 9 * c + q] = moments[c, 4 + q]


@compiled
def _products(own: np.ndarray, far: np.ndarray, out: np.ndarray) -> None:
    """The N_PRODUCTS inner products between like members of two views."""
    for a in range(_S):
        for b in range(_S):
            out[a * _S + b] = own[a] * far[b]
    for a in range(_V):
        for b in range(_V):
            total = 0.0
            for q in range(3):
                total += own[_FIRST_V + 3 * a + q] * far[_FIRST_V + 3 * b + q]
            out[_S**2 + a * _V + b] = total
    for a in range(N_KINDS):
        for b in range(N_KINDS):
            total = 0.0
            for q in range(9):
                total += own[_FIRST_T + 9 * a + q] * far[_FIRST_T + 9 * b + q]
            out[_S**2 + _V**2 + a * N_KINDS + b] = total


@compiled
def _radial(r: float, cutoff: float, out: np.ndarray) -> None:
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
    """Add the term for atoms ``first:last``.

    ``weights`` is (n_sets, n_elements, n_elements, N_RADIAL, N_PRODUCTS).
    """
    own, far, products, radial = (
        np.empty(_VIEW),
        np.empty(_VIEW),
        np.empty(N_PRODUCTS),
        np.empty((2, N_RADIAL)),
    )
    mixed, bond = np.empty(N_PRODUCTS), np.empty((4, N_KINDS, 13))
    by_moments = np.empty((len(weights), N_KINDS, 13))
    for i in range(first, last):
        by_moments[:], e = 0.0, graph.species[i]
        for p in range(graph.start[i], graph.start[i + 1]):
            r = np.sqrt(graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2)
            n, other = (
                (graph.vectors[p, 0] / r, graph.vectors[p, 1] / r, graph.vectors[p, 2] / r),
                graph.index[p],
            )
            _view(moments[i], n[0], n[1], n[2], own)
            _view(moments[other], -n[0], -n[1], -n[2], far)
            _products(own, far, products)
            _radial(r, cutoff, radial)
            for s in range(len(weights)):
                mine, value, outward = weights[s, e, graph.species[other]], 0.0, 0.0
                for q in range(N_PRODUCTS):
                    level = slope = 0.0
                    for k in range(N_RADIAL):
                        level += radial[0, k] * mine[k, q]
                        slope += radial[1, k] * mine[k, q]
                    mixed[q], value, outward = (
                        level,
                        value + level * products[q],
                        outward + slope * products[q],
                    )
                x, y, z = _pull_back(mixed, far, own, n, by_moments[s])
                outward = 0.5 * outward - (x * n[0] + y * n[1] + z * n[2]) / r
                energies[s, i] += 0.5 * value
                for a, across in enumerate((x, y, z)):
                    by_vectors[s, p, a] += across / r + outward * n[a]
        by_moments[:, 0, 0] = 0.0
        for p in range(graph.start[i], graph.start[i + 1]):
            if _bond(graph.vectors[p], radii[e] + radii[graph.species[graph.index[p]]], bond):
                for s in range(len(weights)):
                    for a in range(3):
                        total = 0.0
                        for c in range(N_KINDS):
                            for q in range(13):
                                total += by_moments[s, c, q] * bond[1 + a, c, q]
                        by_vectors[s, p, a] += total


@compiled
def _pull_back(
    mixed: np.ndarray, far: np.ndarray, own: np.ndarray, n: tuple[float, float, float], by_moments: np.ndarray
) -> tuple[float, float, float]:
    """Add the derivatives of ``mixed`` · products by the own moments, and return those by the direction."""
    x = y = z = 0.0
    for c in range(N_KINDS):
        scalar = along = twice = 0.0
        for b in range(_S):
            scalar += mixed[c * _S + b] * far[b]
            along += mixed[(N_KINDS + c) * _S + b] * far[b]
            twice += mixed[(2 * N_KINDS + c) * _S + b] * far[b]
        by_moments[c, 0] += scalar
        vector, turned, tensor = _FIRST_V + 3 * c, _FIRST_V + 3 * (N_KINDS + c), _FIRST_T + 9 * c
        for a in range(3):
            plain, through = along * n[a], twice * n[a]
            for b in range(_V):
                plain += mixed[_S**2 + c * _V + b] * far[_FIRST_V + 3 * b + a]
                through += mixed[_S**2 + (N_KINDS + c) * _V + b] * far[_FIRST_V + 3 * b + a]
            by_moments[c, 1 + a] += plain
            for d in range(3):
                total = through * n[d]
                for b in range(N_KINDS):
                    total += mixed[_S**2 + _V**2 + c * N_KINDS + b] * far[_FIRST_T + 9 * b + 3 * a + d]
                by_moments[c, 4 + 3 * a + d] += total
            x += through * own[tensor + 3 * a]
            y += through * own[tensor + 3 * a + 1]
            z += through * own[tensor + 3 * a + 2]
        x += along * own[vector] + twice * own[turned]
        y += along * own[vector + 1] + twice * own[turned + 1]
        z += along * own[vector + 2] + twice * own[turned + 2]
    return x, y, z


@compiled
def add_rows(
    graph: Graph,
    e: int,
    cutoff: float,
    radii: np.ndarray,
    moments: np.ndarray,
    strain: bool,
    table: np.ndarray,
) -> None:
    """The share of element e's centres, in a ``table``, (n_rows, n_elements · N_RADIAL · N_PRODUCTS)."""
    own, far, moved, radial = np.empty(_VIEW), np.empty(_VIEW), np.empty(_VIEW), np.empty((2, N_RADIAL))
    products, change, size = np.empty(N_PRODUCTS), np.empty(N_PRODUCTS), N_RADIAL * N_PRODUCTS
    gradient = np.empty((3, size))
    for i in range(len(graph.species)):
        if graph.species[i] != e:
            continue
        most, count = graph.start[i + 1] - graph.start[i], 0
        bonds, pairs = np.empty((most, 4, N_KINDS, 13)), np.empty(most, np.int64)
        for p in range(graph.start[i], graph.start[i + 1]):
            pairs[count], contact = p, radii[e] + radii[graph.species[graph.index[p]]]
            count += len(table) > 1 and _bond(graph.vectors[p], contact, bonds[count])
        bonds[:count, :, 0, 0] = 0.0
        by_bonds = np.zeros((count, 3, table.shape[1]))
        for p in range(graph.start[i], graph.start[i + 1]):
            r = np.sqrt(graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2)
            n, column = graph.vectors[p] / r, size * graph.species[graph.index[p]]
            _view(moments[i], n[0], n[1], n[2], own)
            _view(moments[graph.index[p]], -n[0], -n[1], -n[2], far)
            _products(own, far, products)
            _radial(r, cutoff, radial)
            _add_outer(0.5 * radial[0], products, table[0, column : column + size])
            if len(table) == 1:
                continue
            gradient[:] = 0.0
            for a in range(3):
                _turned_view(own, n, a, moved)
                _products(moved, far, change)
                _add_outer(radial[0] / r, change, gradient[a])
                _add_outer(0.5 * n[a] * radial[1], products, gradient[a])
                for b in range(count):
                    _view(bonds[b, 1 + a], n[0], n[1], n[2], moved)
                    _products(moved, far, change)
                    _add_outer(radial[0], change, by_bonds[b, a, column : column + size])
            spread(table, column, i, graph.index[p], graph.vectors[p], gradient, strain)
        for b in range(count):
            spread(table, 0, i, graph.index[pairs[b]], graph.vectors[pairs[b]], by_bonds[b], strain)


@compiled
def _turned_view(own: np.ndarray, n: np.ndarray, a: int, out: np.ndarray) -> None:
    """The change of a view as its direction ``n`` turns toward axis a."""
    out[:] = 0.0
    for c in range(N_KINDS):
        vector, turned, tensor = _FIRST_V + 3 * c, _FIRST_V + 3 * (N_KINDS + c), _FIRST_T + 9 * c
        out[N_KINDS + c] = own[vector + a] - n[a] * own[N_KINDS + c]
        out[2 * N_KINDS + c] = 2 * (own[turned + a] - n[a] * own[2 * N_KINDS + c])
        for b in range(3):
            out[turned + b] = own[tensor + 3 * b + a] - n[a] * own[turned + b]


@compiled
def _add_outer(radial: np.ndarray, products: np.ndarray, out: np.ndarray) -> None:
    for k in range(N_RADIAL):
        for q in range(N_PRODUCTS):
            out[k * N_PRODUCTS + q] += radial[k] * products[q]
