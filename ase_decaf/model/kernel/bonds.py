"""The Gaussian process on bonds in compiled code: its energy and gradient for a step, and its design rows."""

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES, load, store
from ase_decaf.compiled.products import aligned, multiply
from ase_decaf.fingerprint.bonds import N_AXIAL, N_DEGREES, BondExpansion, Bonds, pull_back
from ase_decaf.model.derivatives import ATOM_ROW, number_atoms, spread
from ase_decaf.model.kernel.basis import Packed
from ase_decaf.model.kernel.jacobian import add_kernel_rows, enlist
from ase_decaf.model.kernel.values import BATCH, embed, kernel_rows, kernel_sums
from ase_decaf.structures.neighbours import Graph


@compiled
def bonds_pass(
    expansion: BondExpansion,
    graph: Graph,
    moments: np.ndarray,
    bonds: Bonds,
    packed: Packed,
    weights: np.ndarray,
    by_vectors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The energy of these bonds for each set of ``weights``, half to each end.

    Adds to their part of ``by_vectors`` what comes of moving the bonds themselves. Returns the atoms
    at their ends, with their energies (n_sets, n), novelty (n,) and derivatives by the moments.
    """
    n_sets = len(weights)
    used, slots = number_atoms(bonds.ends)
    energies, novelty = np.zeros((n_sets, len(used))), np.zeros(len(used))
    by_moments = np.zeros((n_sets, len(used), moments.shape[1], LANES))
    d_even, w_even, n_even = packed.even_back.shape[1], packed.even_back.shape[2], packed.basis.even.shape[1]
    cotangents = aligned(BATCH, w_even + packed.odd_back.shape[2])
    for low in range(0, len(bonds.pairs), BATCH):
        chosen = np.arange(low, min(low + BATCH, len(bonds.pairs)))
        u, halves = embed(packed.basis, 0, bonds.features, chosen)
        values, gradient, distances = kernel_sums(packed, 0, u, halves, weights)
        for row, b in enumerate(chosen):
            p, weight = bonds.pairs[b], bonds.weights[b, 0]
            for end in range(2):
                novelty[slots[b, end]] += weight * distances[row]
                for s in range(n_sets):
                    energies[s, slots[b, end]] += 0.5 * weight * values[s, row]
            for s in range(n_sets):
                for a in range(3):
                    by_vectors[s, p, a] += values[s, row] * bonds.weights[b, 1] * graph.vectors[p, a]
                for q in range(u.shape[1]):
                    gradient[s, row, q] *= weight
        for s in range(n_sets):  # The odd part overwrites the padding of the even part.
            multiply(gradient[s, :, :d_even], packed.even_back[0], cotangents[:, :w_even], False)
            multiply(gradient[s, :, d_even:], packed.odd_back[0], cotangents[:, n_even:], False)
            pull_back(
                expansion, graph, moments, bonds, chosen, cotangents, slots, by_moments[s], by_vectors[s]
            )
    return used, energies, novelty, by_moments


@compiled
def add_bond_rows(
    expansion: BondExpansion,
    graph: Graph,
    bonds: Bonds,
    directions: np.ndarray,
    radial: np.ndarray,
    packed: Packed,
    strain: bool,
    table: np.ndarray,
) -> None:
    """Add these bonds to ``table``, (n_rows, n_points). The two arrays are the ``channels`` of every pair."""
    slots, members = np.full(len(graph.species), -1), np.empty(len(graph.species), np.int64)
    u, halves = embed(packed.basis, 0, bonds.features, np.arange(len(bonds.pairs)))
    kernels, single = kernel_rows(packed, 0, u, halves), np.empty((3, 1))
    for b, p in enumerate(bonds.pairs):
        for m in range(kernels.shape[2]):
            table[0, m] += bonds.weights[b, 0] * kernels[0, b, m]
        if len(table) == 1:
            continue
        count = enlist(graph, bonds.ends[b], slots, members)
        by_features = _jacobian(expansion, graph, bonds, b, directions, radial, slots, count, strain)
        by_weight = np.zeros((len(by_features), 1))
        single[:, 0] = bonds.weights[b, 1] * graph.vectors[p]
        spread(by_weight, 0, 0, slots[bonds.ends[b, 1]], graph.vectors[p], single, strain)
        weight, plus, minus = bonds.weights[b, 0], kernels[0, b], kernels[1, b]
        add_kernel_rows(
            packed, 0, u[b], weight, plus, minus, plus, by_features, by_weight, members, strain, table
        )
        slots[members[:count]] = -1


@compiled
def _jacobian(
    expansion: BondExpansion,
    graph: Graph,
    bonds: Bonds,
    b: int,
    directions: np.ndarray,
    radial: np.ndarray,
    slots: np.ndarray,
    count: int,
    strain: bool,
) -> np.ndarray:
    """The table of the derivatives of bond b's features, with atoms numbered by ``slots``."""
    n_even, own, vectors = N_AXIAL + len(expansion.radii) + 1, bonds.pairs[b], graph.vectors
    table, inverse = np.zeros((ATOM_ROW + 3 * count, 2 * n_even - 1)), 1 / bonds.lengths[b]
    moved, turned, other = np.empty((3, N_AXIAL)), np.empty((3, N_AXIAL)), slots[bonds.ends[b, 1]]
    for end in range(2):  # Each end's own derivatives stand where the sum and the difference will be.
        atom, sign = bonds.ends[b, end], 1.0 - 2 * end
        turned[:] = 0.0
        for p in range(graph.start[atom], graph.start[atom + 1]):
            cos = 0.0
            for a in range(3):
                cos += sign * directions[a, own] * directions[a, p]
            value, slope, over = load(radial, (p, 0, 0)), load(radial, (p, 1, 0)), load(radial, (p, 2, 0))
            legendre, before, by_cos = 1.0, 0.0, 0.0
            for ell in range(N_DEGREES):
                norm = np.sqrt(2 * ell + 1)
                for a in range(3):
                    axis, unit, at = sign * directions[a, own], directions[a, p], (a, ell * LANES)
                    store(
                        moved, at, norm * legendre * unit * slope + norm * by_cos * (axis - cos * unit) * over
                    )
                    store(
                        turned,
                        at,
                        load(turned, at) + norm * by_cos * sign * (unit - cos * axis) * inverse * value,
                    )
                by_cos = cos * by_cos + (ell + 1) * legendre
                legendre, before = ((2 * ell + 1) * cos * legendre - ell * before) / (ell + 1), legendre
            spread(table, end * n_even, slots[atom], slots[graph.index[p]], vectors[p], moved, strain)
        spread(table, end * n_even, 0, other, vectors[own], turned, strain)
    for row in range(len(table)):
        for q in range(0, N_AXIAL, LANES):
            at_i, at_j = load(table, (row, q)), load(table, (row, n_even + q))
            store(table, (row, q), at_i + at_j)
            store(table, (row, n_even + q), at_i - at_j)
    stretched = (expansion.gains[1] * inverse**2 * vectors[own]).reshape(3, 1)
    spread(table, n_even - 1, 0, other, vectors[own], stretched, strain)
    return table
