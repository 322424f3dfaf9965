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

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.lanes import HALF, line, load_like, store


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


@inner
def fill_harmonics(units: np.ndarray, low: int, norms: np.ndarray, out: np.ndarray, left: int) -> None:
    """For one line of the unit vectors, (3, n), from ``low`` on: into ``out``, from the column ``left`` on.

    ``out`` is (4, n_harmonics, width) for the values and their gradient on the sphere, or (1, ...) without.
    """
    zero, diagonal = line(out), 1.0
    z = load_like(units, (0, low), zero)
    x = load_like(units, (1, low), zero)
    y = load_like(units, (2, low), zero)
    cos, sin, cos_slope, sin_slope = zero + 1.0, zero, zero, zero  # (x + iy)^m, and its derivative by x
    for m in range(len(norms)):
        q, q_before, slope, slope_before = zero + diagonal, zero, zero, zero  # the m-th derivative of P_l
        for ell in range(m, len(norms)):
            legendre, by_z = norms[ell, m] * q, norms[ell, m] * slope
            along, by_x, by_y, h = cos, cos_slope, zero - sin_slope, ell * ell + ell + m
            for _ in range(2 if m else 1):
                store(out, (0, h, left), legendre * along)
                if len(out) > 1:
                    outward = (by_z * z + m * legendre) * along
                    store(out, (1, h, left), by_z * along - outward * z)
                    store(out, (2, h, left), legendre * by_x - outward * x)
                    store(out, (3, h, left), legendre * by_y - outward * y)
                along, by_x, by_y, h = sin, sin_slope, cos_slope, h - 2 * m
            a, b = (2 * ell + 1) / (ell + 1 - m), (ell + m) / (ell + 1 - m)
            slope, slope_before = a * (q + z * slope) - b * slope_before, slope
            q, q_before = a * z * q - b * q_before, q
        cos_slope, sin_slope, diagonal = (m + 1) * cos, (m + 1) * sin, diagonal * (2 * m + 1)
        cos, sin = cos * x - sin * y, sin * x + cos * y


@compiled
def harmonics_in_lines(units: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """``harmonics``, for a multiple of ``HALF`` vectors."""
    out = empty((4, len(norms) ** 2, units.shape[1]))
    for low in range(0, units.shape[1], HALF):
        fill_harmonics(units, low, norms, out, low)
    return out


def harmonics(units: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Harmonics of unit vectors (3, n), as (4, n_harmonics, n): values, then the gradient on the sphere."""
    n = units.shape[1]
    return harmonics_in_lines(np.ascontiguousarray(np.pad(units, ((0, 0), (0, -n % HALF)))), norms)[..., :n]


def on_nodes(l_max: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes (3, n), weights (n,) and harmonics of a rule that is exact for products of two harmonics."""
    order = 2 * l_max + 3
    nodes, weights = lebedev_rule(order if order <= 31 else min(131, order + (5 - order) % 6))
    return nodes, weights / weights.sum(), harmonics(nodes, normalisation(l_max))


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
    n, indices = len(axes), terms.indices
    out = cleared((block_start((l_max or 1) + 1), n))
    for f in range(n):
        out[0, f] = 1.0
        for a in range(3):
            for b in range(3):
                out[1 + 3 * a + b, f] = axes[f, (a + 2) % 3, (b + 2) % 3]
    for t in range(len(indices)):
        target, lower, first = np.uint64(indices[t, 0]), np.uint64(indices[t, 1]), np.uint64(indices[t, 2])
        coefficient = terms.coefficients[t]
        for f in range(n):
            out[target, f] += coefficient * out[lower, f] * out[first, f]
    return out
