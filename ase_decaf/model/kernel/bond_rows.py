"""Design rows of the bond term: how each of its weights moves the energy, stress and forces.

A column has at most three factors, and its derivative is a sum over those. Each such share is an *entry*.
The entries of one component lie side by side, so that its derivative multiplies them all at once. Each bond
is met from both ends, and each end adds what comes through its own density.
"""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES, load, store, zeros
from ase_decaf.compiled.products import aligned, multiply
from ase_decaf.fingerprint.bonds import N_AXIAL, N_DEGREES, BondExpansion, Bonds, bonds_of, channels
from ase_decaf.model.derivatives import ATOM_ROW, STRAIN_ROW, VOIGT, spread
from ase_decaf.model.kernel.polynomial import WIDTH, Polynomial, components
from ase_decaf.structures.neighbours import Graph


class Entries(NamedTuple):
    """The derivatives of the columns by the components, in panels of ``LANES`` entries."""

    components: np.ndarray  # (n_panels,) by which each panel's entries are derivatives, counted from 0
    columns: np.ndarray  # (n_entries,)
    counts: np.ndarray  # (n_entries,) the power of that component in the column, or 0 for padding
    others: np.ndarray  # (n_entries, 2) the remaining factors
    axial: np.ndarray  # (LANES, N_DEGREES · WIDTH) from a neighbour's channels to u, for each P_l


def list_entries(polynomial: Polynomial) -> Entries:
    """Prepare a polynomial for ``add_bond_rows``."""
    products, found = polynomial.products.astype(int), []
    for q in range(WIDTH):
        columns = np.flatnonzero((products == q + 1).any(axis=1))
        same = products[columns] == q + 1
        others = products[columns][np.arange(3) != same.argmax(axis=1)[:, None]].reshape(-1, 2)
        found.append(np.pad(np.c_[columns, same.sum(axis=1), others], ((0, -len(columns) % LANES), (0, 0))))
    table = np.vstack(found).astype(np.uint64)
    axial = np.hstack([polynomial.even[:N_AXIAL], polynomial.odd[:N_AXIAL]]).reshape(N_DEGREES, LANES, WIDTH)
    return Entries(
        np.repeat(np.arange(WIDTH, dtype=np.uint64), [len(part) // LANES for part in found]),
        table[:, 0].copy(),
        table[:, 1].astype(float),
        table[:, 2:].copy(),
        np.hstack(list(axial * np.sqrt(2 * np.arange(N_DEGREES) + 1)[:, None, None])),
    )


@compiled
def add_bond_rows(
    expansion: BondExpansion,
    polynomial: Polynomial,
    entries: Entries,
    graph: Graph,
    moments: np.ndarray,
    strain: bool,
    table: np.ndarray,
) -> None:
    """Add a structure's bonds to ``table``, (n_rows, n_columns). A table of one row gets the energy alone."""
    products, derivatives = polynomial.products, len(table) > 1
    wide = aligned(len(table) if derivatives else 0, len(entries.columns))
    wide[:] = 0.0
    column, gradient = np.empty(len(products)), np.empty((3, len(products)))
    for i in range(len(graph.species)):
        bonds = bonds_of(expansion, graph, moments, i, i + 1, derivatives)
        v, slopes = components(polynomial, bonds.features)
        factors = np.ones((len(v), WIDTH + 1))
        factors[:, 1:] = v
        for b in np.flatnonzero(bonds.ends[:, 1] >= i):
            for m in range(len(products)):
                column[m] = (
                    factors[b, products[m, 0]] * factors[b, products[m, 1]] * factors[b, products[m, 2]]
                )
            for m in range(len(products)):
                table[0, m] += bonds.weights[b, 0] * column[m]
            if derivatives:  # The bond's weight falls with its length.
                vector = graph.vectors[bonds.pairs[b]]
                for a in range(3):
                    for m in range(len(products)):
                        gradient[a, m] = bonds.weights[b, 1] * vector[a] * column[m]
                spread(table, 0, i, bonds.ends[b, 1], vector, gradient, strain)
        if derivatives and len(v):
            by_u = _by_components(entries, bonds, factors, slopes)
            stretch = 0.5 * expansion.gains[1] * polynomial.even[-1]
            _add_centre(
                expansion, entries.axial, stretch, entries.components, graph, bonds, by_u, strain, wide
            )
    for row in range(1, len(table)):
        for entry, m in enumerate(entries.columns):
            table[row, m] += wide[row, entry]


@compiled
def _by_components(entries: Entries, bonds: Bonds, factors: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The entries for each bond, times its weight: (n_panels, n_bonds, LANES)."""
    n_panels, n, others = len(entries.components), len(factors), entries.others
    out = aligned(n_panels * n, LANES).reshape(n_panels, n, LANES)
    for b in range(n):  # A bond to the atom's own image is listed with half its weight.
        weight, mine = (
            bonds.weights[b, 0] * (2.0 if bonds.ends[b, 0] == bonds.ends[b, 1] else 1.0),
            factors[b],
        )
        for panel in range(n_panels):
            slope = weight * slopes[b, entries.components[panel]]
            for lane in range(LANES):
                m = np.uint64(panel * LANES + lane)
                out[panel, b, lane] = slope * entries.counts[m] * mine[others[m, 0]] * mine[others[m, 1]]
    return out


@compiled
def _add_centre(
    expansion: BondExpansion,
    axial: np.ndarray,
    stretch: np.ndarray,
    which: np.ndarray,
    graph: Graph,
    bonds: Bonds,
    by_u: np.ndarray,
    strain: bool,
    wide: np.ndarray,
) -> None:
    """Add what comes through the density of the atom at which all these bonds start, and half their lengths.

    ``stretch`` is that half of the derivative of the even components by the logarithm of a length.
    """
    i, n = bonds.ends[0, 0], len(bonds.pairs)
    directions, radial = channels(expansion, graph, i, i + 1)
    low, n_pairs = graph.start[i], len(radial)
    slopes, overs = aligned(n_pairs, N_DEGREES * WIDTH), aligned(n_pairs, N_DEGREES * WIDTH)
    multiply(radial[:, 1], axial, slopes, False)
    multiply(radial[:, 2], axial, overs, False)
    # The derivatives of u by one neighbour, by each bond's own vector, and by the centre and the strains.
    moved, turned, sums = np.empty((n, 3, WIDTH)), np.zeros((n, 3, WIDTH)), np.zeros((3, n, 3, WIDTH))
    axes = np.ascontiguousarray(directions[:, bonds.pairs - low].T)
    for p in range(n_pairs):
        vector = graph.vectors[low + p]
        _move(directions[:, p], np.sqrt((vector**2).sum()), slopes[p], overs[p], axes, moved, turned)
        _add_products(which, by_u, moved, 0, wide[ATOM_ROW + 3 * graph.index[low + p] :])
        _add_to_sums(moved, 0, vector, strain, sums)
    for b in range(n):
        for a in range(3):
            for q in range(len(stretch)):
                turned[b, a, q] += axes[b, a] * stretch[q]
        own = turned[b : b + 1] / bonds.lengths[b]
        _add_products(which, by_u, own, b, wide[ATOM_ROW + 3 * bonds.ends[b, 1] :])
        _add_to_sums(own, b, graph.vectors[bonds.pairs[b]], strain, sums)
    for part, row in enumerate((ATOM_ROW + 3 * i, STRAIN_ROW, STRAIN_ROW + 3)):
        if strain or part == 0:
            _add_products(which, by_u, sums[part], 0, wide[row:])


@compiled
def _move(
    direction: np.ndarray,
    distance: float,
    slopes: np.ndarray,
    overs: np.ndarray,
    axes: np.ndarray,
    moved: np.ndarray,
    turned: np.ndarray,
) -> None:
    """Put each bond's derivative of u by one neighbour in ``moved``. That by its axis adds to ``turned``."""
    for b in range(len(axes)):
        cos = direction[0] * axes[b, 0] + direction[1] * axes[b, 1] + direction[2] * axes[b, 2]
        square = cos * cos
        legendre = (
            1.0,
            cos,
            1.5 * square - 0.5,
            (2.5 * square - 1.5) * cos,
            (4.375 * square - 3.75) * square + 0.375,
        )
        by_cos = (0.0, 1.0, 3 * cos, 7.5 * square - 1.5, (17.5 * square - 7.5) * cos)
        for q in range(0, WIDTH, LANES):
            outward, across = zeros(), zeros()
            for ell in range(N_DEGREES):
                outward += legendre[ell] * load(slopes, (ell * WIDTH + q,))
                across += by_cos[ell] * load(overs, (ell * WIDTH + q,))
            for a in range(3):
                store(moved, (b, a, q), direction[a] * outward + (axes[b, a] - cos * direction[a]) * across)
                turn = distance * (direction[a] - cos * axes[b, a])
                store(turned, (b, a, q), load(turned, (b, a, q)) + turn * across)


@compiled
def _add_to_sums(moved: np.ndarray, first: int, vector: np.ndarray, strain: bool, sums: np.ndarray) -> None:
    """Carry derivatives by one vector, for the bonds from ``first`` on, to the centre and the strains."""
    for b in range(len(moved)):
        for q in range(0, WIDTH, LANES):
            for a in range(3):
                store(sums, (0, first + b, a, q), load(sums, (0, first + b, a, q)) - load(moved, (b, a, q)))
            if strain:
                for row, (a, c) in enumerate(VOIGT):
                    at = (1 + row // 3, first + b, row % 3, q)
                    store(sums, at, load(sums, at) + vector[c] * load(moved, (b, a, q)))


@compiled
def _add_products(
    which: np.ndarray, by_u: np.ndarray, moved: np.ndarray, first: int, rows: np.ndarray
) -> None:
    """Add to three ``rows`` the entries times the derivatives of u, for the bonds from ``first`` on."""
    for panel, q in enumerate(which):
        at = panel * LANES
        x, y, z = load(rows, (0, at)), load(rows, (1, at)), load(rows, (2, at))
        for b in range(np.uint64(len(moved))):
            entries = load(by_u, (panel, np.uint64(first) + b, 0))
            x += moved[b, 0, q] * entries
            y += moved[b, 1, q] * entries
            z += moved[b, 2, q] * entries
        store(rows, (0, at), x)
        store(rows, (1, at), y)
        store(rows, (2, at), z)
