"""Design rows of the bond term: how each inducing weight moves the energy, stress and forces.

A neighbour acts on all the bonds of an atom through that atom's moments. So the bonds are summed first,
into each column's derivative by the moments, and one product then carries that to all the neighbours. The
moments are taken in the radial functions of the neighbour's own element, which are fewer than the channels.
"""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES, load, load_half, store, zeros
from ase_decaf.compiled.products import PANEL, aligned, multiply, padded
from ase_decaf.fingerprint.bonds import (
    N_AXIAL,
    N_DEGREES,
    N_HARMONICS,
    N_RADIAL,
    BondExpansion,
    Bonds,
    bonds_of,
    channels,
)
from ase_decaf.fingerprint.smooth.harmonics import harmonics
from ase_decaf.model.derivatives import ATOM_ROW, STRAIN_ROW, number_atoms, spread
from ase_decaf.model.kernel.basis import Packed
from ase_decaf.model.kernel.jacobian import add_kernel_rows
from ase_decaf.model.kernel.values import embed, kernel_rows
from ase_decaf.structures.neighbours import Graph

_N_MOMENTS = N_HARMONICS * N_RADIAL


class Unmixed(NamedTuple):
    """The basis, in terms of each element's own radial functions."""

    expansion: BondExpansion  # whose first channels are those functions
    back: np.ndarray  # (n_elements, d, N_DEGREES · N_RADIAL padded): from a derivative by u to one by an end
    points: np.ndarray  # (n_elements, n_panels, 2, N_DEGREES · N_RADIAL, PANEL): their even and odd parts so


def unmix(expansion: BondExpansion, packed: Packed) -> Unmixed:
    """Prepare a basis for ``add_bond_rows``."""
    n, d_even = len(expansion.radii), packed.even_back.shape[1]
    axial = np.vstack([packed.even_back[0, :, :N_AXIAL], packed.odd_back[0, :, :N_AXIAL]])
    axial = axial.reshape(-1, N_DEGREES, LANES) / np.sqrt(2 * np.arange(N_DEGREES) + 1)[:, None]
    back = np.einsum("dlc,enc->edln", axial, expansion.mixing).reshape(n, len(axial), -1)
    parts = slice(d_even), slice(d_even, None)
    points = np.stack([back[:, None, x].swapaxes(2, 3) @ packed.panels[0, :, x] for x in parts], axis=2)
    return Unmixed(
        expansion._replace(mixing=np.tile(np.eye(N_RADIAL, LANES), (n, 1, 1))),
        np.pad(back, ((0, 0), (0, 0), (0, -back.shape[2] % PANEL))),
        np.ascontiguousarray(points),
    )


@compiled
def add_bond_rows(
    expansion: BondExpansion,
    unmixed: Unmixed,
    graph: Graph,
    moments: np.ndarray,
    packed: Packed,
    strain: bool,
    table: np.ndarray,
) -> None:
    """Add a structure's bonds to ``table``, (n_rows, n_points). A table of one row gets the energy alone."""
    for i in range(len(graph.species)):
        bonds = bonds_of(expansion, graph, moments, i, i + 1, len(table) > 1)
        if len(bonds.pairs) == 0:
            continue
        u, halves = embed(packed.basis, 0, bonds.features, np.arange(len(bonds.pairs)))
        kernels = kernel_rows(packed, 0, u, halves)
        for b in range(len(u)):
            if bonds.ends[b, 1] >= i:
                for m in range(kernels.shape[2]):
                    table[0, m] += bonds.weights[b, 0] * kernels[0, b, m]
                if len(table) > 1:
                    _add_own(expansion, graph, moments, bonds, b, packed, u[b], kernels, strain, table)
        if len(table) > 1:
            _add_neighbours(unmixed, graph, bonds, u, kernels, strain, table)


@compiled
def _add_own(
    expansion: BondExpansion,
    graph: Graph,
    moments: np.ndarray,
    bonds: Bonds,
    b: int,
    packed: Packed,
    u: np.ndarray,
    kernels: np.ndarray,
    strain: bool,
    table: np.ndarray,
) -> None:
    """Add what comes of turning and stretching bond b, while the moments of its ends stay as they are."""
    n_even, vector, inverse = (
        N_AXIAL + len(expansion.radii) + 1,
        graph.vectors[bonds.pairs[b]],
        1 / bonds.lengths[b],
    )
    i, j, n_rows = bonds.ends[b, 0], bonds.ends[b, 1], ATOM_ROW + 3
    by_features, by_weight = np.zeros((n_rows, 2 * n_even - 1)), np.zeros((n_rows, 1))
    for a in range(3):
        for ell in range(N_DEGREES):
            at_i, at_j, norm = zeros(), zeros(), inverse * (2 * ell + 1) ** -0.5
            for h in range(ell * ell, (ell + 1) ** 2):
                at_i += norm * bonds.angular[1 + a, h, b] * load(moments, (i, h, 0))
                at_j += (1 - 2 * (ell % 2)) * norm * bonds.angular[1 + a, h, b] * load(moments, (j, h, 0))
            store(by_features, (ATOM_ROW + a, ell * LANES), at_i + at_j)
            store(by_features, (ATOM_ROW + a, n_even + ell * LANES), at_i - at_j)
        by_features[ATOM_ROW + a, n_even - 1] = expansion.gains[1] * inverse**2 * vector[a]
        by_weight[ATOM_ROW + a, 0] = bonds.weights[b, 1] * vector[a]
    rows, plus, minus = np.empty((n_rows, table.shape[1])), kernels[0, b], kernels[1, b]
    rows[ATOM_ROW:], alone = 0.0, np.zeros(1, np.int64)
    add_kernel_rows(
        packed, 0, u, bonds.weights[b, 0], plus, minus, plus, by_features, by_weight, alone, False, rows
    )
    spread(table, 0, i, j, vector, rows[ATOM_ROW:], strain)


@compiled
def _add_neighbours(
    unmixed: Unmixed,
    graph: Graph,
    bonds: Bonds,
    u: np.ndarray,
    kernels: np.ndarray,
    strain: bool,
    table: np.ndarray,
) -> None:
    """Add what comes through the moments of the atom at which all these bonds start.

    The derivative of k₊ by u is k₊ times a point's even part, plus k₋ times its odd part, less k₊ u. The
    first two are summed over the bonds. The third gives the product one more term for each bond.
    """
    i, n, n_points, skip = bonds.ends[0, 0], len(u), kernels.shape[2], STRAIN_ROW if strain else ATOM_ROW
    weights, along = np.empty(n), np.empty((N_HARMONICS, n))
    for b in range(n):  # A bond to the atom's own image has half its weight here, and half at its other end.
        weights[b] = bonds.weights[b, 0] * (2.0 if bonds.ends[b, 1] == i else 1.0)
        along[:, b] = weights[b] * bonds.angular[0, :, b]
    sums = np.empty((2, N_HARMONICS, n_points))
    for part in range(2):
        multiply(along, kernels[part], sums[part], False)
    directions, radial = channels(unmixed.expansion, graph, i, i + 1)
    angular, low = harmonics(directions, unmixed.expansion.norms), graph.start[i]
    species = graph.species[graph.index[low : graph.start[i + 1]]]
    right, centres = aligned(_N_MOMENTS + n, PANEL), np.empty((n, unmixed.back.shape[2]))
    for e in range(len(unmixed.back)):
        mine = np.flatnonzero(species == e)
        if len(mine) == 0:
            continue
        members, left = _by_moments(graph, i, mine, directions, radial, angular, padded(n), strain)
        multiply(u, unmixed.back[e], centres, False)
        shifts = np.zeros((_N_MOMENTS, padded(n)))
        for ell in range(N_DEGREES):
            for h in range(ell * ell, (ell + 1) ** 2):
                for k in range(N_RADIAL):
                    for b in range(n):
                        shifts[h * N_RADIAL + k, b] = -along[h, b] * centres[b, ell * N_RADIAL + k]
        multiply(left[skip:, :_N_MOMENTS], shifts, left[skip:, _N_MOMENTS:], False)
        product = aligned(len(left), PANEL)
        for panel in range(n_points // PANEL):
            _fill(right, sums, kernels[0], unmixed.points[e, panel], panel * PANEL)
            multiply(left[skip:, : _N_MOMENTS + n], right, product[skip:], False)
            for r in range(skip, len(left)):
                slot, a = divmod(r - ATOM_ROW, 3)
                row = r if slot < 0 else ATOM_ROW + 3 * members[slot] + a
                for m in range(0, PANEL, LANES):
                    at = (row, panel * PANEL + m)
                    store(table, at, load(table, at) + load(product, (r, m)))


@compiled
def _by_moments(
    graph: Graph,
    i: int,
    chosen: np.ndarray,
    directions: np.ndarray,
    radial: np.ndarray,
    angular: np.ndarray,
    spare: int,
    strain: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Atom i and its ``chosen`` neighbours, and its moments' table over them, with ``spare`` columns."""
    low, atoms = graph.start[i], np.full(len(chosen) + 1, i)
    atoms[1:] = graph.index[low + chosen]
    members, slots = number_atoms(atoms)
    table, moved = np.zeros((ATOM_ROW + 3 * len(members), _N_MOMENTS + spare)), np.empty((3, _N_MOMENTS))
    for q, p in enumerate(chosen):
        slope, over = load_half(radial, (p, 1, 0)), load_half(radial, (p, 2, 0))
        for a in range(3):
            for h in range(N_HARMONICS):
                change = angular[0, h, p] * directions[a, p] * slope + angular[1 + a, h, p] * over
                store(moved, (a, h * N_RADIAL), change)
        spread(table, 0, 0, slots[q + 1], graph.vectors[low + p], moved, strain)
    return members, table


@compiled
def _fill(right: np.ndarray, sums: np.ndarray, plus: np.ndarray, points: np.ndarray, first: int) -> None:
    """For one panel of columns: their derivatives by the moments without k₊ u, and below those k₊."""
    for m in range(0, PANEL, LANES):
        for ell in range(N_DEGREES):
            for h in range(ell * ell, (ell + 1) ** 2):
                even, odd = load(sums, (0, h, first + m)), load(sums, (1, h, first + m))
                for k in range(N_RADIAL):
                    q = ell * N_RADIAL + k
                    both = even * load(points, (0, q, m)) + odd * load(points, (1, q, m))
                    store(right, (h * N_RADIAL + k, m), both)
        for b in range(len(plus)):
            store(right, (_N_MOMENTS + b, m), load(plus, (b, first + m)))
