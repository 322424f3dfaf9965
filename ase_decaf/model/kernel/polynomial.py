"""A polynomial of up to third degree in the principal components of some features.

The squared exponential kernel is a sum over all products of the features, exp(u · z) = Σ uⁿ zⁿ / n!, and with
a long length scale the first thousand carry nearly all of it. One product costs three operations in a step,
where one inducing point costs over a hundred.

    u = (features − means) @ projection        v = u / √(1 + u²)        column = v_a v_b v_c

v₀ is 1, and the next ``PANEL`` are even: a mirror leaves them alone. The last ``PANEL`` are odd, and occur in
twos. v is bounded, so that far from the labels the polynomial cannot overwhelm the wall between atoms.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ase_decaf import tuning
from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES, load, store, zeros
from ase_decaf.compiled.products import PANEL, aligned, multiply, padded_transpose

WIDTH = 2 * PANEL
"""The number of components."""


class Polynomial(NamedTuple):
    """As compiled code takes it."""

    means: np.ndarray  # (n_features,)
    even: np.ndarray  # (n_even_features, PANEL) principal axes over the length scale
    odd: np.ndarray  # (n_odd_features, PANEL)
    even_back: np.ndarray  # (PANEL, n_even_features padded) the transpose
    odd_back: np.ndarray
    products: np.ndarray  # (n_columns, 3) a, b and c
    starts: np.ndarray  # where each run of columns with one a and b starts, and where the last ends


def arrange(means: np.ndarray, even: np.ndarray, odd: np.ndarray, products: np.ndarray) -> Polynomial:
    """Prepare the saved arrays for the compiled loops."""
    if products.size and not 0 <= products.min() <= products.max() <= WIDTH:
        raise ValueError("a product has a factor that does not exist")
    changes = np.flatnonzero(np.diff(products[:, :2], axis=0).any(axis=1)) + 1
    means, even, odd = (np.ascontiguousarray(array, dtype=float) for array in (means, even, odd))
    return Polynomial(
        means,
        even,
        odd,
        padded_transpose(even),
        padded_transpose(odd),
        np.ascontiguousarray(products, dtype=np.uint64),
        np.r_[0, changes, len(products)].astype(np.uint64),
    )


def leading_products(spreads: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` that vary most, by degree, for components with these variances. Each degree has one."""
    products = _all_products()
    sizes = np.r_[1.0, tuning.BOND_NONLINEARITY * spreads / spreads.sum()][products].prod(axis=1)
    sizes[np.unique((products > 0).sum(axis=1), return_index=True)[1]] = np.inf
    return products[np.sort(np.argsort(-sizes, kind="stable")[: max(count, 3)])]


@cache
def _all_products() -> np.ndarray:
    products = np.array(list(combinations_with_replacement(range(WIDTH + 1), 3)))[1:]
    return products[(products > PANEL).sum(axis=1) % 2 == 0]


@compiled
def components(polynomial: Polynomial, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """v without v₀, and its derivative by u, each (n, WIDTH). The ``features`` are centred in place."""
    n, n_even, means = len(features), len(polynomial.even), polynomial.means
    for row in range(n):
        for q in range(n_even):
            features[row, q] -= means[q]
    v, slopes = aligned(n, WIDTH), aligned(n, WIDTH)
    multiply(features[:, :n_even], polynomial.even, v[:, :PANEL], False)
    multiply(features[:, n_even:], polynomial.odd, v[:, PANEL:], False)
    flat, flat_slopes = v.reshape(-1), slopes.reshape(-1)
    for q in range(len(flat)):
        shrink = 1 / np.sqrt(1 + flat[q] ** 2)
        flat[q] *= shrink
        flat_slopes[q] = shrink * shrink * shrink
    return v, slopes


@compiled
def evaluate(polynomial: Polynomial, v: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each set of ``weights``, the values (n_sets, n) and their derivatives by v (n_sets, n, WIDTH).

    Both have rows to spare, since ``LANES`` of them are worked out side by side.
    """
    n, products, starts = -(-len(v) // LANES) * LANES, polynomial.products, polynomial.starts
    values, gradient = np.empty((len(weights), n)), np.empty((len(weights), n, WIDTH))
    factors, by_factors = aligned(WIDTH + 1, LANES), aligned(WIDTH + 1, LANES)
    factors[:] = 1.0
    for low in range(0, n, LANES):
        for lane in range(min(LANES, len(v) - low)):
            for q in range(WIDTH):
                factors[q + 1, lane] = v[low + lane, q]
        for s in range(len(weights)):
            value = zeros()
            for q in range(WIDTH + 1):
                store(by_factors, (q, 0), value)
            for run in range(len(starts) - 1):
                a, b = products[starts[run], 0], products[starts[run], 1]
                both, rest = load(factors, (a, 0)) * load(factors, (b, 0)), zeros()
                for m in range(starts[run], starts[run + 1]):
                    c, weight = products[m, 2], weights[s, m]
                    rest += weight * load(factors, (c, 0))
                    store(by_factors, (c, 0), load(by_factors, (c, 0)) + weight * both)
                value += both * rest
                store(by_factors, (a, 0), load(by_factors, (a, 0)) + rest * load(factors, (b, 0)))
                store(by_factors, (b, 0), load(by_factors, (b, 0)) + rest * load(factors, (a, 0)))
            store(values, (s, low), value)
            for lane in range(LANES):
                for q in range(WIDTH):
                    gradient[s, low + lane, q] = by_factors[q + 1, lane]
    return values, gradient
