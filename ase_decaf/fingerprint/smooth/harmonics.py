"""Real spherical harmonics, and the tables that rotate them.

The polar axis is a frame's first axis and the azimuth runs from its second. Mirroring the third axis
then only flips the sign of the harmonics with m < 0. Harmonic (l, m) has index l² + l + m, and
a mean square of 1 on the sphere.
"""

from functools import cache
from math import factorial, sqrt
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy.integrate import lebedev_rule

from ase_decaf.compiled.caching import compiled

GROUP = 4
"""Atoms whose neighbours' harmonics fit in the cache together."""


class Terms(NamedTuple):
    """A sparse multilinear map: each row of ``indices`` names an output and its factors."""

    indices: np.ndarray  # (n_terms, 1 + n_factors)
    coefficients: np.ndarray  # (n_terms,)


@cache
def normalisation(l_max: int) -> np.ndarray:
    """(l_max + 1, l_max + 1): the factor of the associated Legendre function (l, |m|)."""
    norms = np.zeros((l_max + 1, l_max + 1))
    for ell in range(l_max + 1):
        for m in range(ell + 1):
            norms[ell, m] = sqrt((2 - (m == 0)) * (2 * ell + 1) * factorial(ell - m) / factorial(ell + m))
    return norms


@compiled
def harmonics(directions: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Harmonics of unit vectors (3, n), as (4, n_harmonics, n): values, then the gradient on the sphere."""
    l_max, n = len(norms) - 1, directions.shape[1]
    z, x, y = directions[0], directions[1], directions[2]
    out = np.empty((4, (l_max + 1) ** 2, n))
    # cos[m + 1] + i sin[m + 1] = (x + iy)^m, and q[l + 2, m] is the m-th derivative of P_l at z.
    cos, sin = np.zeros((l_max + 2, n)), np.zeros((l_max + 2, n))
    q = np.zeros((l_max + 3, l_max + 2, n))
    cos[1] = 1.0
    for m in range(1, l_max + 1):
        for p in range(n):
            cos[m + 1, p] = cos[m, p] * x[p] - sin[m, p] * y[p]
            sin[m + 1, p] = sin[m, p] * x[p] + cos[m, p] * y[p]
    diagonal = 1.0
    for m in range(l_max + 1):
        q[m + 2, m] = diagonal
        diagonal *= 2 * m + 1
        for ell in range(m + 1, l_max + 1):
            a, b = (2 * ell - 1) / (ell - m), (ell + m - 1) / (ell - m)
            for p in range(n):
                q[ell + 2, m, p] = a * z[p] * q[ell + 1, m, p] - b * q[ell, m, p]
    for ell in range(l_max + 1):
        for signed in range(-ell, ell + 1):
            m, row = abs(signed), ell * ell + ell + signed
            along, across = (cos, sin) if signed >= 0 else (sin, cos)
            norm, turn = norms[ell, m], -m if signed >= 0 else m
            for p in range(n):
                legendre = norm * q[ell + 2, m, p]
                dz = norm * q[ell + 2, m + 1, p] * along[m + 1, p]
                dx, dy = legendre * m * along[m, p], legendre * turn * across[m, p]
                radial = dz * z[p] + dx * x[p] + dy * y[p]
                out[0, row, p] = legendre * along[m + 1, p]
                out[1, row, p] = dz - radial * z[p]
                out[2, row, p] = dx - radial * x[p]
                out[3, row, p] = dy - radial * y[p]
    return out


def on_nodes(l_max: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes (3, n), weights (n,) and harmonics of a rule that is exact for products of two harmonics."""
    order = 2 * l_max + 3
    nodes, weights = lebedev_rule(order if order <= 31 else min(131, order + (5 - order) % 6))
    return nodes, weights / weights.sum(), harmonics(np.ascontiguousarray(nodes), normalisation(l_max))


@cache
def generators(l_max: int) -> np.ndarray:
    """(3, n_harmonics, n_harmonics): how coefficients in a frame change as it turns about each axis."""
    nodes, weights, sampled = on_nodes(l_max)
    turned = np.cross(sampled[1:], nodes[:, None, :], axis=0)
    matrices = np.einsum("aip,jp,p->aij", turned, sampled[0], weights)
    return np.where(np.abs(matrices) > 1e-9, matrices, 0.0)


@register_jitable
def block_start(ell: int) -> int:
    """Where the (2l + 1)² entries of degree l start in a flattened Wigner matrix."""
    return ell * (4 * ell * ell - 1) // 3


@cache
def wigner_terms(l_max: int) -> Terms:
    """The recursion D[out] += c · D[lower] · D[first] that gives degree l from degrees l − 1 and 1."""
    _, weights, sampled = on_nodes(max(l_max, 1))
    values = sampled[0]
    indices, coefficients = [], []
    for ell in range(2, l_max + 1):
        upper, lower = values[ell**2 : (ell + 1) ** 2], values[(ell - 1) ** 2 : ell**2]
        coupling = np.einsum("mp,ip,ap,p->mia", upper, lower, values[1:4], weights)
        # D_l · coupling = coupling · (D_{l−1} ⊗ D_1). A sparse right inverse of the coupling frees D_l:
        # products with the polar axis reach every m but ±l.
        inverse = coupling.copy()
        inverse[1:-1, :, 0] = inverse[1:-1, :, 2] = 0.0
        inverse /= (inverse * coupling).sum(axis=(1, 2), keepdims=True)
        for m, i, a in np.argwhere(np.abs(coupling) > 1e-9):
            for n, j, b in np.argwhere(np.abs(inverse) > 1e-9):
                out = block_start(ell) + m * (2 * ell + 1) + n
                indices.append((out, block_start(ell - 1) + i * (2 * ell - 1) + j, 1 + 3 * a + b))
                coefficients.append(coupling[m, i, a] * inverse[n, j, b])
    return Terms(np.array(indices, dtype=np.int64).reshape(-1, 3), np.array(coefficients))


@compiled
def wigner(axes: np.ndarray, l_max: int, terms: Terms) -> np.ndarray:
    """Matrices D, (n_entries, n), with Y(axes · e) = D Y(e), for frames (n, 3, 3) with axes as rows."""
    n = len(axes)
    out = np.zeros((block_start(max(l_max, 1) + 1), n))
    out[0] = 1.0
    for a in range(3):
        for b in range(3):
            for f in range(n):
                out[1 + 3 * a + b, f] = axes[f, (a + 2) % 3, (b + 2) % 3]
    for t in range(len(terms.coefficients)):
        target, lower, first = out[terms.indices[t, 0]], out[terms.indices[t, 1]], out[terms.indices[t, 2]]
        coefficient = terms.coefficients[t]
        for f in range(n):
            target[f] += coefficient * lower[f] * first[f]
    return out
