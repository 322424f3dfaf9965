"""The bond term in compiled code: its energy and gradient for a step."""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES
from ase_decaf.compiled.products import PANEL, aligned, aligned_zeros, multiply
from ase_decaf.fingerprint.bonds import BondExpansion, Bonds, pull_back
from ase_decaf.model.derivatives import number_atoms
from ase_decaf.model.kernel.polynomial import WIDTH, Polynomial, components, evaluate
from ase_decaf.structures.neighbours import Graph

_BATCH = 3 * LANES  # Bonds whose features stay in the first-level cache.


class Measure(NamedTuple):
    """Of a bond's novelty. ``terms/bond.py`` defines it."""

    even: np.ndarray  # (n_even_features, PANEL)
    odd: np.ndarray  # (n_odd_features, PANEL)
    factors: np.ndarray  # (1 + WIDTH,)


@compiled
def _distances(measure: Measure, centred: np.ndarray) -> np.ndarray:
    """The novelty of some bonds, (n,), from their features."""
    u, out, n_even = aligned(len(centred), WIDTH), np.empty(len(centred)), len(measure.even)
    multiply(centred[:, :n_even], measure.even, u[:, :PANEL], False)
    multiply(centred[:, n_even:], measure.odd, u[:, PANEL:], False)
    for row in range(len(out)):
        whole, familiar = 0.0, 0.0
        for q in range(centred.shape[1]):
            whole += centred[row, q] ** 2
        for q in range(WIDTH):
            familiar += measure.factors[1 + q] * u[row, q] ** 2 / (1 + u[row, q] ** 2)
        out[row] = measure.factors[0] * whole - familiar
    return out


@compiled
def bonds_pass(
    expansion: BondExpansion,
    graph: Graph,
    moments: np.ndarray,
    bonds: Bonds,
    polynomial: Polynomial,
    measure: Measure,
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
    by_moments = aligned_zeros((n_sets, len(used), moments.shape[1], LANES))
    w_even, n_even = polynomial.even_back.shape[1], len(polynomial.even)
    cotangents = aligned(_BATCH, w_even + polynomial.odd_back.shape[1])
    for low in range(0, len(bonds.pairs), _BATCH):
        features = bonds.features[low : low + _BATCH]
        v, slopes = components(polynomial, features)
        values, gradient = evaluate(polynomial, v, weights)
        distances = _distances(measure, features) if n_sets > 1 else np.zeros(len(v))
        for row in range(len(v)):
            b = low + row
            p, weight = bonds.pairs[b], bonds.weights[b, 0]
            for end in range(2):
                novelty[slots[b, end]] += 0.5 * weight * distances[row]
                for s in range(n_sets):
                    energies[s, slots[b, end]] += 0.5 * weight * values[s, row]
            for s in range(n_sets):
                for a in range(3):
                    by_vectors[s, p, a] += values[s, row] * bonds.weights[b, 1] * graph.vectors[p, a]
                for q in range(WIDTH):
                    gradient[s, row, q] *= weight * slopes[row, q]
        for s in range(n_sets):  # The odd part overwrites the padding of the even part.
            multiply(gradient[s, : len(v), :PANEL], polynomial.even_back, cotangents[:, :w_even], False)
            multiply(gradient[s, : len(v), PANEL:], polynomial.odd_back, cotangents[:, n_even:], False)
            pull_back(
                expansion,
                graph,
                moments,
                bonds,
                low,
                cotangents[: len(v)],
                slots,
                by_moments[s],
                by_vectors[s],
            )
    return used, energies, novelty, by_moments
