"""The bond term in compiled code: its energy and gradient for a step."""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES, line, load_like, store, width_of
from ase_decaf.compiled.products import PANEL, multiply
from ase_decaf.fingerprint.bonds import Bonds, pull_back
from ase_decaf.model.kernel.polynomial import WIDTH, Polynomial, evaluate


class Measure(NamedTuple):
    """Of a bond's novelty. ``terms/bond.py`` defines it."""

    even: np.ndarray  # (n_even_features, PANEL)
    odd: np.ndarray  # (n_odd_features, PANEL)
    factors: np.ndarray  # (1 + WIDTH,)


class Sets(NamedTuple):
    """Some sets of weights, with the other constants of the way back in the same precision."""

    weights: np.ndarray  # as ``Runs`` has laid them out
    even_back: np.ndarray  # (PANEL, n_even_features padded) from the components to the features
    odd_back: np.ndarray
    unmixing: np.ndarray  # (LANES, n_elements · N_RADIAL padded) from channels to elements' functions


@compiled
def add_novelty(measure: Measure, bonds: Bonds, slots: np.ndarray, novelty: np.ndarray) -> None:
    """Add half of each bond's to the entries ``slots`` of its ends. Its features must have been centred."""
    centred, n_even = bonds.features, len(measure.even)
    u = empty((len(centred), WIDTH))
    multiply(centred[:, :n_even], measure.even, u[:, :PANEL], False)
    multiply(centred[:, n_even:], measure.odd, u[:, PANEL:], False)
    for b in range(len(centred)):
        whole, familiar = 0.0, 0.0
        for q in range(centred.shape[1]):
            whole += centred[b, q] ** 2
        for q in range(WIDTH):
            familiar += measure.factors[1 + q] * u[b, q] ** 2 / (1 + u[b, q] ** 2)
        for end in range(2):
            novelty[slots[b, end]] += 0.5 * bonds.weights[b, 0] * (measure.factors[0] * whole - familiar)


@compiled
def bonds_pass(
    bonds: Bonds,
    v: np.ndarray,
    slopes: np.ndarray,
    polynomial: Polynomial,
    sets: Sets,
    moments: np.ndarray,
    slots: np.ndarray,
    by_vectors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The energy of these bonds, half to each end, from their ``components`` with one bond to a column.

    Adds to their part of ``by_vectors`` what comes of moving the bonds themselves. Their ends have the rows
    ``slots`` of ``moments``, and of the energies and the derivatives by the moments that it returns.
    """
    (weights, even_back, odd_back, _), n = sets, len(bonds.pairs)
    zero, dtype, n_even = line(weights), weights.dtype, len(polynomial.even)
    width = width_of(zero)
    energies = cleared((len(weights), len(moments)))
    by_moments = cleared((len(weights), len(moments), moments.shape[1], LANES), dtype)
    factors, gradient = empty((WIDTH + 1, width), dtype), empty((WIDTH + 1, width), dtype)
    values, cotangents = empty((width,)), empty((2, width, even_back.shape[1]), dtype)
    angular, strengths = empty((4, moments.shape[1], width), dtype), empty((width,), dtype)
    for low in range(0, n, width):
        count = n - low if n - low < width else width
        store(factors, (0, 0), zero + 1.0)
        for q in range(WIDTH):
            store(factors, (1 + q, 0), load_like(v, (q, low), zero))
        for lane in range(width):
            strengths[lane] = bonds.weights[low + lane, 0] if lane < count else 0.0
        for part in range(4):
            for h in range(angular.shape[1]):
                store(angular, (part, h, 0), load_like(bonds.angular, (part, h, low), zero))
        for s in range(len(weights)):
            store(values, (0,), evaluate(polynomial.runs, weights[s], factors, gradient))
            for q in range(WIDTH):
                by_u = load_like(gradient, (1 + q, 0), zero) * load_like(slopes, (q, low), zero)
                store(gradient, (1 + q, 0), by_u * load_like(strengths, (0,), zero))
            multiply(gradient[1 : 1 + PANEL, :count].T, even_back, cotangents[0], False)
            multiply(gradient[1 + PANEL :, :count].T, odd_back, cotangents[1], False)
            for lane in range(count):
                b = np.uint64(low + lane)
                for end in range(2):
                    energies[s, slots[b, end]] += 0.5 * bonds.weights[b, 0] * values[lane]
                x, y, z = pull_back(
                    cotangents, angular, lane, moments, slots[b, 0], slots[b, 1], by_moments, s
                )
                across = 1 / bonds.lengths[b]
                outward = across * bonds.stretch * cotangents[0, lane, n_even - 1]
                outward += values[lane] * bonds.weights[b, 1] * bonds.lengths[b]
                for a, turn in enumerate((x, y, z)):
                    by_vectors[s, bonds.pairs[b], a] += across * turn + outward * bonds.units[a, b]
    return energies, by_moments
