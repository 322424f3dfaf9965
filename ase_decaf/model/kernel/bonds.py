"""The Gaussian process on bonds in compiled code: its energy and gradient for a step."""

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES
from ase_decaf.compiled.products import aligned, multiply
from ase_decaf.fingerprint.bonds import BondExpansion, Bonds, pull_back
from ase_decaf.model.derivatives import number_atoms
from ase_decaf.model.kernel.basis import Packed
from ase_decaf.model.kernel.values import BATCH, embed, kernel_sums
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
