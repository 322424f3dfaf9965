"""Design rows of the multipole term: how each entry of C moves the energy, stress and forces.

It works on one pair at a time, where the step in ``multipoles.py`` has several side by side.
"""

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.model.derivatives import spread
from ase_decaf.model.kernel.multipoles import (
    FIRST_T,
    FIRST_V,
    N_KINDS,
    N_PRODUCTS,
    N_RADIAL,
    N_SCALARS,
    N_VECTORS,
    VIEW,
    bond_moments,
    radial_functions,
)
from ase_decaf.structures.neighbours import Graph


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
    own, far, moved, radial = np.empty(VIEW), np.empty(VIEW), np.empty(VIEW), np.empty((2, N_RADIAL))
    products, change, size = np.empty(N_PRODUCTS), np.empty(N_PRODUCTS), N_RADIAL * N_PRODUCTS
    gradient = np.empty((3, size))
    for i in range(len(graph.species)):
        if graph.species[i] != e:
            continue
        most, count = graph.start[i + 1] - graph.start[i], 0
        bonds, pairs = np.empty((most, 4, N_KINDS, 13)), np.empty(most, np.int64)
        for p in range(graph.start[i], graph.start[i + 1]):
            pairs[count], contact = p, radii[e] + radii[graph.species[graph.index[p]]]
            count += len(table) > 1 and bond_moments(graph, p, contact, bonds[count])
        bonds[:count, :, 0, 0] = 0.0
        by_bonds = np.zeros((count, 3, table.shape[1]))
        for p in range(graph.start[i], graph.start[i + 1]):
            r = np.sqrt(graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2)
            n, column = graph.vectors[p] / r, size * graph.species[graph.index[p]]
            _view(moments[i], n[0], n[1], n[2], own)
            _view(moments[graph.index[p]], -n[0], -n[1], -n[2], far)
            _products(own, far, products)
            radial_functions(r, cutoff, radial)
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
def _view(moments: np.ndarray, x: float, y: float, z: float, view: np.ndarray) -> None:
    for c in range(N_KINDS):
        view[c], view[N_KINDS + c] = moments[c, 0], moments[c, 1] * x + moments[c, 2] * y + moments[c, 3] * z
        at = FIRST_V + 3 * (N_KINDS + c)
        for a in range(3):
            view[FIRST_V + 3 * c + a] = moments[c, 1 + a]
            view[at + a] = moments[c, 4 + 3 * a] * x + moments[c, 5 + 3 * a] * y + moments[c, 6 + 3 * a] * z
        view[2 * N_KINDS + c] = view[at] * x + view[at + 1] * y + view[at + 2] * z
        for q in range(9):
            view[FIRST_T + 9 * c + q] = moments[c, 4 + q]


@compiled
def _products(own: np.ndarray, far: np.ndarray, out: np.ndarray) -> None:
    """The N_PRODUCTS inner products between like members of two views."""
    for a in range(N_SCALARS):
        for b in range(N_SCALARS):
            out[a * N_SCALARS + b] = own[a] * far[b]
    for a in range(N_VECTORS):
        for b in range(N_VECTORS):
            total = 0.0
            for q in range(3):
                total += own[FIRST_V + 3 * a + q] * far[FIRST_V + 3 * b + q]
            out[N_SCALARS**2 + a * N_VECTORS + b] = total
    for a in range(N_KINDS):
        for b in range(N_KINDS):
            total = 0.0
            for q in range(9):
                total += own[FIRST_T + 9 * a + q] * far[FIRST_T + 9 * b + q]
            out[N_SCALARS**2 + N_VECTORS**2 + a * N_KINDS + b] = total


@compiled
def _turned_view(own: np.ndarray, n: np.ndarray, a: int, out: np.ndarray) -> None:
    """The change of a view as its direction ``n`` turns toward axis a."""
    out[:] = 0.0
    for c in range(N_KINDS):
        vector, turned, tensor = FIRST_V + 3 * c, FIRST_V + 3 * (N_KINDS + c), FIRST_T + 9 * c
        out[N_KINDS + c] = own[vector + a] - n[a] * own[N_KINDS + c]
        out[2 * N_KINDS + c] = 2 * (own[turned + a] - n[a] * own[2 * N_KINDS + c])
        for b in range(3):
            out[turned + b] = own[tensor + 3 * b + a] - n[a] * own[turned + b]


@compiled
def _add_outer(radial: np.ndarray, products: np.ndarray, out: np.ndarray) -> None:
    for k in range(N_RADIAL):
        for q in range(N_PRODUCTS):
            out[k * N_PRODUCTS + q] += radial[k] * products[q]
