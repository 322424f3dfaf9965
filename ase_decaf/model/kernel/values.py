"""The kernel between frames and inducing points, compiled for the per-step path.

With u the features projected and divided by the length scale, and z̄ the mirror image of a point z,

    k±(u, z) = [ exp(−|u − z|² / 2) ± exp(−|u − z̄|² / 2) ] / 2

k₊ is the mean over a frame and its mirror, and serves scalars. k₋ serves the third component of a vector.
Both come from one product over the even features and one over the odd.
"""

import numpy as np

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.functions import exp
from ase_decaf.compiled.lanes import LANES, load, store, total, zeros
from ase_decaf.compiled.products import PANEL, multiply, padded
from ase_decaf.model.kernel.basis import Basis, Packed

BATCH = 60
"""Frames in one product, whose factors then stay in the first-level cache."""


@compiled
def project(basis: Basis, e: int, centred: np.ndarray) -> np.ndarray:
    """Centred features, or their derivatives, (n, n_features), in the space of element e's points: (n, d)."""
    n_even, d_even = basis.even.shape[1], basis.even.shape[2]
    u = empty((len(centred), basis.points.shape[2]))
    multiply(centred[:, :n_even], basis.even[e], u[:, :d_even], False)
    multiply(centred[:, n_even:], basis.odd[e], u[:, d_even:], False)
    return u


@compiled
def embed(basis: Basis, e: int, features: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """u of the ``chosen`` frames, (n, d), and (2, n): |u|² / 2, and the same of all the features."""
    centred, halves = empty((len(chosen), features.shape[1])), empty((2, len(chosen)))
    for row in range(len(chosen)):
        square, f = 0.0, np.uint64(chosen[row])
        for q in range(features.shape[1]):
            centred[row, q] = features[f, q] - basis.means[e, q]
            square += centred[row, q] ** 2
        halves[1, row] = 0.5 * square / basis.lengths[e] ** 2
    u = project(basis, e, centred)
    for row in range(len(u)):
        square = 0.0
        for q in range(u.shape[1]):
            square += 0.5 * u[row, q] ** 2
        halves[0, row] = square
    return u, halves


@inner
def _panel(
    panel: np.ndarray,
    squares: np.ndarray,
    d_even: int,
    u: np.ndarray,
    halves: np.ndarray,
    plus: np.ndarray,
    minus: np.ndarray,
) -> None:
    """Fill k₊ and k₋, each (n, PANEL), for one panel of points with these half squares."""
    multiply(u[:, :d_even], panel[:d_even], plus, False)
    multiply(u[:, d_even:], panel[d_even:], minus, False)
    for f in range(len(u)):
        half = halves[0, f]
        for m in range(0, PANEL, LANES):
            store(plus, (f, m), load(plus, (f, m)) - load(squares, (m,)) - half)
    common, signed = plus.reshape(-1), minus.reshape(-1)
    for q in range(len(common)):
        direct, mirrored = exp(common[q] + signed[q]), exp(common[q] - signed[q])
        common[q], signed[q] = 0.5 * (direct + mirrored), 0.5 * (direct - mirrored)


@compiled
def kernel_rows(packed: Packed, e: int, u: np.ndarray, halves: np.ndarray) -> np.ndarray:
    """k₊ and k₋ against element e's points: (2, n, n_points padded)."""
    n, n_points, d_even = len(u), padded(packed.basis.sizes[e]), packed.basis.even.shape[2]
    out, plus, minus = empty((2, n, n_points)), empty((n, PANEL)), empty((n, PANEL))
    for panel in range(n_points // PANEL):
        _panel(packed.panels[e, panel], packed.half_squares[e, panel], d_even, u, halves, plus, minus)
        for f in range(n):
            for m in range(0, PANEL, LANES):
                store(out, (0, f, panel * PANEL + m), load(plus, (f, m)))
                store(out, (1, f, panel * PANEL + m), load(minus, (f, m)))
    return out


@compiled
def kernel_sums(
    packed: Packed, e: int, u: np.ndarray, halves: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ε = Σ weight · k₊ for each of several sets of weights, (n_sets, n_elements, n_points).

    Returns ε (n, n_sets), its gradient by u (n, n_sets, d), and, given more than one set, each frame's
    novelty (n,): half the squared distance to the nearest point, with what the projection leaves out.
    """
    (n, d), n_sets, d_even = u.shape, len(weights), packed.basis.even.shape[2]
    plus, minus, nearest = empty((n, PANEL)), empty((n, PANEL)), cleared((n, PANEL))
    by_plus, by_minus = empty((n, PANEL)), empty((n, PANEL))
    partial, gradient = empty((n_sets * n, LANES)), empty((n, n_sets, d))
    for panel in range(padded(packed.basis.sizes[e]) // PANEL):
        _panel(packed.panels[e, panel], packed.half_squares[e, panel], d_even, u, halves, plus, minus)
        points = packed.basis.points[e, panel * PANEL : (panel + 1) * PANEL]
        for s in range(n_sets):
            for f in range(n):
                value = load(partial, (s * n + f, 0)) if panel else zeros(u)
                for m in range(0, PANEL, LANES):
                    weight = load(weights, (s, e, panel * PANEL + m))
                    term = weight * load(plus, (f, m))
                    value += term
                    store(by_plus, (f, m), term)
                    store(by_minus, (f, m), weight * load(minus, (f, m)))
                store(partial, (s * n + f, 0), value)
            multiply(by_plus, points[:, :d_even], gradient[:, s, :d_even], panel > 0)
            multiply(by_minus, points[:, d_even:], gradient[:, s, d_even:], panel > 0)
        if n_sets > 1:
            for f in range(n):
                for m in range(PANEL):
                    nearest[f, m] = max(nearest[f, m], plus[f, m] + abs(minus[f, m]))
    values, novelty = empty((n, n_sets)), cleared((n,))
    for f in range(n):
        for s in range(n_sets):
            values[f, s] = total(load(partial, (s * n + f, 0)))
            for q in range(0, d, LANES):
                store(gradient, (f, s, q), load(gradient, (f, s, q)) - values[f, s] * load(u, (f, q)))
        if n_sets > 1:
            best = 1e-100
            for m in range(PANEL):
                best = max(best, nearest[f, m])
            novelty[f] = halves[1, f] - np.log(best)
            for q in range(d):
                novelty[f] -= 0.5 * packed.unstretch[e, q] * u[f, q] ** 2
    return values, gradient, novelty
