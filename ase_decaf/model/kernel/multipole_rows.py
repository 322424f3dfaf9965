"""Design rows of the multipole term: how each entry of C moves the energy, stress and forces.

It works on one pair at a time, where the step in ``multipoles.py`` has several side by side.
"""

import numpy as np

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.lanes import HALF, add_at, load_half, store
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
    Bonds,
)
from ase_decaf.structures.neighbours import Graph


@compiled
def add_rows(
    graph: Graph,
    e: int,
    first: int,
    bonds: Bonds,
    radial: np.ndarray,
    moments: np.ndarray,
    strain: bool,
    table: np.ndarray,
) -> None:
    """Add element e's centres in a run to a ``table``, (n_rows, n_elements · N_RADIAL · N_PRODUCTS)."""
    size, n = N_RADIAL * N_PRODUCTS, empty((2, 3))
    for slot in range(len(bonds.start) - 1):
        i, low, high = first + slot, bonds.start[slot], bonds.start[slot + 1]
        if graph.species[i] != e:
            continue
        # The own view, its change as the direction turns about, and its change with each bond's vector.
        count = 1 if len(table) == 1 else 4 + 3 * (high - low)
        views, far, products = empty((count, VIEW)), empty((VIEW,)), empty((count, N_PRODUCTS))
        gradient, by_bonds = empty((3, size)), cleared((high - low, 3, table.shape[1]))
        for p in range(graph.start[i], graph.start[i + 1]):
            j = graph.index[p]
            inverse = 1 / np.sqrt(
                graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2
            )
            for a in range(3):
                n[0, a], n[1, a] = graph.vectors[p, a] * inverse, -graph.vectors[p, a] * inverse
            _view(moments[j], n[1], far)
            for row in range(count):
                if 1 <= row <= 3:
                    _turned_view(views[0], n[0], row - 1, views[row])
                else:
                    b, a = divmod(row - 4, 3)
                    _view(bonds.moments[low + b, 1 + a] if row else moments[i], n[0], views[row])
                _products(views[row], far, products[row])
            for k in range(N_RADIAL):
                value, slope = radial[0, k, p], radial[1, k, p]
                column = size * graph.species[j] + k * N_PRODUCTS
                for q in range(0, N_PRODUCTS, HALF):
                    plain = 0.5 * load_half(products, (0, q))
                    add_at(table, (0, column + q), value * plain)
                    for row in range(1, count):
                        b, a = divmod(row - 1, 3)
                        change = value * load_half(products, (row, q))
                        if b:
                            add_at(by_bonds, (b - 1, a, column + q), change)
                        else:
                            store(
                                gradient, (a, k * N_PRODUCTS + q), inverse * change + n[0, a] * slope * plain
                            )
            if count > 1:
                spread(table, size * graph.species[j], i, j, graph.vectors[p], gradient, strain)
        for b in range(high - low if count > 1 else 0):
            pair = bonds.pairs[low + b]
            spread(table, 0, i, graph.index[pair], graph.vectors[pair], by_bonds[b], strain)


@inner
def _view(moments: np.ndarray, n: np.ndarray, view: np.ndarray) -> None:
    x, y, z = n[0], n[1], n[2]
    for c in range(N_KINDS):
        view[c], view[N_KINDS + c] = moments[c, 0], moments[c, 1] * x + moments[c, 2] * y + moments[c, 3] * z
        at = FIRST_V + 3 * (N_KINDS + c)
        for a in range(3):
            view[FIRST_V + 3 * c + a] = moments[c, 1 + a]
            view[at + a] = moments[c, 4 + 3 * a] * x + moments[c, 5 + 3 * a] * y + moments[c, 6 + 3 * a] * z
        view[2 * N_KINDS + c] = view[at] * x + view[at + 1] * y + view[at + 2] * z
        for q in range(9):
            view[FIRST_T + 9 * c + q] = moments[c, 4 + q]


@inner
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


@inner
def _turned_view(own: np.ndarray, n: np.ndarray, a: int, out: np.ndarray) -> None:
    """The change of a view as its direction ``n`` turns toward axis a."""
    for q in range(VIEW):
        out[q] = 0.0
    for c in range(N_KINDS):
        vector, turned, tensor = FIRST_V + 3 * c, FIRST_V + 3 * (N_KINDS + c), FIRST_T + 9 * c
        out[N_KINDS + c] = own[vector + a] - n[a] * own[N_KINDS + c]
        out[2 * N_KINDS + c] = 2 * (own[turned + a] - n[a] * own[2 * N_KINDS + c])
        for b in range(3):
            out[turned + b] = own[tensor + 3 * b + a] - n[a] * own[turned + b]
