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
from typing import Any, NamedTuple

import numpy as np

from ase_decaf import tuning
from ase_decaf.compiled.arrays import aligned, cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.lanes import add_at, line, load_like, store
from ase_decaf.compiled.products import PANEL, multiply

WIDTH = 2 * PANEL
"""The number of components."""


class Runs(NamedTuple):
    """A *run* is the columns with one a and b. Four go together, and share the loads and stores of each c."""

    pairs: np.ndarray  # (n_fours, 4, 2) a and b
    starts: np.ndarray  # (n_fours + 1,) of each four's rows in the next two
    thirds: np.ndarray  # (n,) c
    columns: np.ndarray  # (n, 4) of each run with that c, or −1

    def laid_out(self, weights: np.ndarray) -> np.ndarray:
        """(n_sets, n, 4), from (n_sets, n_columns)."""
        return np.where(self.columns >= 0, weights[:, self.columns], 0.0)


class Polynomial(NamedTuple):
    """As compiled code takes it."""

    means: np.ndarray  # (n_features,)
    even: np.ndarray  # (n_even_features, PANEL) principal axes over the length scale
    odd: np.ndarray  # (n_odd_features, PANEL)
    products: np.ndarray  # (n_columns, 3) a, b and c
    runs: Runs


def arrange(means: np.ndarray, even: np.ndarray, odd: np.ndarray, products: np.ndarray) -> Polynomial:
    """Prepare the saved arrays for the compiled loops."""
    if products.size and not 0 <= products.min() <= products.max() <= WIDTH:
        raise ValueError("a product has a factor that does not exist")
    means, even, odd = (aligned(array, float) for array in (means, even, odd))
    return Polynomial(means, even, odd, aligned(products, np.uint64), _in_fours(products.astype(int)))


def _in_fours(products: np.ndarray) -> Runs:
    pairs, run = np.unique(products[:, :2], axis=0, return_inverse=True)
    pairs = np.pad(pairs, ((0, -len(pairs) % 4), (0, 0)))
    table = np.full((len(pairs), WIDTH + 1), -1)
    table[run.ravel(), products[:, 2]] = np.arange(len(products))
    present = table >= 0  # Runs that begin and end at about the same c leave the fewest gaps.
    order = np.lexsort([present.sum(axis=1), present.argmax(axis=1) // 4]).reshape(-1, 4)
    fours, thirds = np.nonzero(present[order].any(axis=1))
    starts = fours.searchsorted(np.arange(len(order) + 1))
    pairs, starts, thirds = (aligned(array, np.uint64) for array in (pairs[order], starts, thirds))
    return Runs(pairs, starts, thirds, aligned(table[order][fours, :, thirds]))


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
def components(polynomial: Polynomial, features: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """v without v₀, and its derivative by u, each (WIDTH, size). The ``features`` are centred in place."""
    n, n_even, means = len(features), len(polynomial.even), polynomial.means
    for row in range(n):
        for q in range(n_even):
            features[row, q] -= means[q]
    u, v, slopes = empty((n, WIDTH)), cleared((WIDTH, size)), empty((WIDTH, size))
    multiply(features[:, :n_even], polynomial.even, u[:, :PANEL], False)
    multiply(features[:, n_even:], polynomial.odd, u[:, PANEL:], False)
    for q in range(WIDTH):
        for row in range(n):
            v[q, row] = u[row, q]
        for row in range(size):
            shrink = 1 / np.sqrt(1 + v[q, row] ** 2)
            v[q, row] *= shrink
            slopes[q, row] = shrink * shrink * shrink
    return v, slopes


@inner
def evaluate(runs: Runs, weights: np.ndarray, v: np.ndarray, gradient: np.ndarray) -> Any:
    """The values at one set of weights, ``laid_out``, for a line of points. Fills in the derivatives by v.

    v and the ``gradient`` have a row for v₀ too, and a column for each point.
    """
    value = zero = line(weights)
    for q in range(WIDTH + 1):
        store(gradient, (q, 0), zero)
    for four, pairs in enumerate(runs.pairs):
        both = _both(v, pairs[0]), _both(v, pairs[1]), _both(v, pairs[2]), _both(v, pairs[3])
        rests = zero, zero, zero, zero
        for m in range(runs.starts[four], runs.starts[four + 1]):
            c, (w, x, y, z) = runs.thirds[m], (weights[m, 0], weights[m, 1], weights[m, 2], weights[m, 3])
            third, before = load_like(v, (c, 0), zero), load_like(gradient, (c, 0), zero)
            rests = rests[0] + w * third, rests[1] + x * third, rests[2] + y * third, rests[3] + z * third
            store(gradient, (c, 0), before + w * both[0] + x * both[1] + y * both[2] + z * both[3])
        for k in range(4):
            value += both[k] * rests[k]
            add_at(gradient, (pairs[k, 0], 0), rests[k] * load_like(v, (pairs[k, 1], 0), zero))
            add_at(gradient, (pairs[k, 1], 0), rests[k] * load_like(v, (pairs[k, 0], 0), zero))
    return value


@inner
def _both(v: np.ndarray, pair: np.ndarray) -> Any:
    return load_like(v, (pair[0], 0), line(v)) * load_like(v, (pair[1], 0), line(v))


def by_components(polynomial: Polynomial, weights: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The derivatives by v, (n_sets, WIDTH, n), for each set of ``weights`` and each column of v."""
    factors, products = np.vstack([np.ones(v.shape[1]), v]), polynomial.products.astype(int)
    found = np.zeros((len(weights), *factors.shape))
    for place in range(3):
        for q in np.unique(products[:, place]):
            mine = np.flatnonzero(products[:, place] == q)
            a, b = np.delete(products[mine], place, axis=1).T
            found[:, q] += weights[:, mine] @ (factors[a] * factors[b])
    return found[:, 1:]
