"""The three-body term, linear in products of two radial functions and one angular function.

    E_i = ½ Σ_{j ≠ k} Σ C[e_i; e_j, a; l; e_k, b] · v_a(r_j) v_b(r_k) T_l(cos θ_jk) / (1 + l)

v are Gaussians in log r that start at the shortest distance seen, so they resolve a bond far more sharply
than the density does. A channel is an element with one radial function.
"""

from functools import cache
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.polynomial import Chebyshev, Legendre
from scipy.linalg import eigh

from ase_decaf import tuning
from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.exponential import exp
from ase_decaf.compiled.lanes import HALF, load_half, store, total, zeros_half
from ase_decaf.compiled.products import aligned, multiply, padded
from ase_decaf.fingerprint.smooth.harmonics import GROUP, harmonics, normalisation
from ase_decaf.model.derivatives import ATOM_ROW, spread
from ase_decaf.model.part import Arrays, Block, Shapes, Survey
from ase_decaf.model.samples import rattled, spaced
from ase_decaf.model.scene import Scene
from ase_decaf.model.terms.term import Tally, Term
from ase_decaf.structures.neighbours import Graph

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

N_RADIAL, N_ANGULAR = 6, 5  # They are part of what a saved model means.
_N_HARMONICS, _NORMS = N_ANGULAR**2, normalisation(N_ANGULAR - 1)

_FIRST, _LAST = 0.95, 0.8  # The centres span this share of the shortest distance to that share of the reach.
_ROWS = 6  # sampled for each combination, which is enough to tell the leading directions from chance
_FEWEST_LABELS, _MOST_COPIES = 24, 40  # in that sample: enough for variety, and few enough to be quick


class ThreeBody(Term):
    """Its columns are the combinations of C's distinct entries that move the labels' forces most.

    ``combinations`` is (n_elements, n_entries, rank). ``ranges``, (n_elements, n_elements, 3), has each
    pair's cutoff in Å, the logarithm of its first centre, and the spacing of its centres.
    """

    name = "three_body"
    columns_per_point = 0.5

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        expansion, rank = survey.descriptor.expansion, int(cls.columns_per_point * survey.n_points)
        beyond = np.inf if survey.condensed else tuning.THREE_BODY_REACH
        reach = np.minimum(expansion.radii[:, None] + expansion.radii + beyond, expansion.cutoff)
        first = np.log(np.minimum(_FIRST * survey.shortest, reach / 2))
        ranges = np.stack([reach, first, (np.log(_LAST * reach) - first) / (N_RADIAL - 1)], axis=2)
        rng = np.random.default_rng(1)
        samples = (_sample_rows(survey, e, ranges, rank, rng) for e in range(len(ranges)))
        return {"ranges": ranges, "combinations": np.array([_leading_directions(x, rank) for x in samples])}

    def shapes(self) -> Shapes:
        n, rank = self.n_elements, self.arrays["combinations"].shape[2]
        return {"ranges": (n, n, 3), "combinations": (n, len(_multiplicity(n * N_RADIAL)) * N_ANGULAR, rank)}

    def blocks(self) -> list[Block]:
        return [Block(self.n_elements * self.arrays["combinations"].shape[2], self.name)]

    def resized(self, factor: float, n_points: int) -> Self:
        leading = self.arrays["combinations"][:, :, : int(self.columns_per_point * n_points)]
        return type(self)(self.descriptor, self.arrays | {"combinations": leading})

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        from ase_decaf.fingerprint.smooth.differentiable import chebyshev, one_hot
        from ase_decaf.support.tensors import torch

        n, r, constant = self.n_elements, geometry.distances, geometry.constant
        reach, first, spacing = geometry.by_pair(self.arrays["ranges"]).T
        bells = (-0.5 * (((r.log() - first) / spacing)[:, None] - torch.arange(N_RADIAL)) ** 2).exp()
        radial = bells * ((1 - (r / reach) ** 2).clamp_min(0) ** 3)[:, None]
        channels = (one_hot(geometry.species[geometry.neighbours], n)[:, :, None] * radial[:, None]).flatten(
            1
        )
        rows, columns = np.triu_indices(n * N_RADIAL)
        parts = []
        for e in range(n):
            j, k = geometry.angles(e, self.arrays["ranges"][e, :, 0])
            cos = (geometry.directions[j] * geometry.directions[k]).sum(dim=1)
            angular = chebyshev(cos, N_ANGULAR) / (1 + torch.arange(N_ANGULAR))
            by_entry = 0.5 * torch.einsum("ta,tb,tl->abl", channels[j], channels[k], angular)
            distinct = by_entry[rows, columns] * constant(_multiplicity(n * N_RADIAL) ** 0.5)
            parts.append(distinct.flatten() @ constant(self.arrays["combinations"][e]))
        return torch.cat(parts)

    def write_rows(self, scene: Scene, strain: bool, table: np.ndarray) -> None:
        by_element = np.split(table, self.n_elements, axis=1)
        for e in np.unique(scene.graph.species):
            entries = _entry_rows(scene.graph, e, self.arrays["ranges"], strain, len(table))
            by_element[e][:] = entries @ self.arrays["combinations"][e]

    def set_weights(self, weights: np.ndarray) -> None:
        by_element = zip(np.split(weights, self.n_elements, axis=1), self.arrays["combinations"], strict=True)
        self.weights = _unfold(np.stack([own @ mix.T for own, mix in by_element], axis=1), self.n_elements)

    def add_to(self, tally: Tally, scene: Scene) -> None:
        ranges, weights = self.arrays["ranges"], self.weights[: len(tally.energies)]
        scene.for_runs(
            lambda run: _add_energies(scene.graph, *run, ranges, weights, tally.energies, tally.by_vectors)
        )

    @classmethod
    def footprint(cls, n_elements: int, n_points: int, n_rows: int) -> tuple[float, float]:
        columns, entries = (
            cls.columns_per_point * n_points * n_elements,
            (n_elements * N_RADIAL) ** 2 * N_ANGULAR,
        )
        return columns, entries * (columns + 3 * n_rows)


def _sample_rows(
    survey: Survey, e: int, ranges: np.ndarray, rank: int, rng: np.random.Generator
) -> np.ndarray:
    """Design rows of element e's entries, drawn evenly from some labels and some rattled copies."""
    holding = [atoms for atoms in survey.structures if survey.descriptor.elements[e] in atoms.numbers]
    size = 3 * np.mean([len(atoms) for atoms in holding])
    sample = spaced(holding, max(int(_ROWS * rank / size), _FEWEST_LABELS))
    sample += rattled(holding, min(max(int(2 * rank / size) - len(sample), 2), _MOST_COPIES), rng)
    quota, rows = -(-_ROWS * rank // len(sample)), []
    for atoms in sample:
        table = _entry_rows(survey.descriptor.graph(atoms), e, ranges, False, ATOM_ROW + 3 * len(atoms))
        rows.append(table[rng.permutation(np.flatnonzero(table.any(axis=1)))[:quota]])
    return np.vstack(rows)


def _unfold(coefficients: np.ndarray, n_elements: int) -> np.ndarray:
    """C as ``_add_energies`` takes it, (..., N_ANGULAR + 1, n_channels, padded), from its distinct entries.

    The Chebyshev polynomials are rewritten as products of harmonics of each degree. The last slice is C at an
    angle of 0, for taking out each neighbour's product with itself.
    """
    n = n_elements * N_RADIAL
    rows, columns = np.triu_indices(n)
    full = np.zeros((*coefficients.shape[:-1], N_ANGULAR + 1, n, padded(n + HALF - N_RADIAL)))
    entries = coefficients.reshape(*coefficients.shape[:-1], -1, N_ANGULAR) * _multiplicity(n) ** -0.5
    full[..., rows, columns] = full[..., columns, rows] = (entries @ _to_harmonics()).swapaxes(-1, -2)
    return full


@cache
def _to_harmonics() -> np.ndarray:
    change = np.ones((N_ANGULAR, N_ANGULAR + 1))
    for ell in range(N_ANGULAR):
        change[ell, :-1] = np.pad(Chebyshev.basis(ell).convert(kind=Legendre).coef, (0, N_ANGULAR - 1 - ell))
    change[:, :-1] /= 2 * np.arange(N_ANGULAR) + 1
    change /= 1 + np.arange(N_ANGULAR)[:, None]
    return change


def _entry_rows(graph: Graph, e: int, ranges: np.ndarray, strain: bool, n_rows: int) -> np.ndarray:
    """Design rows of the distinct entries of C for the centres of element e: (n_rows, n_entries)."""
    n = len(ranges) * N_RADIAL
    table = np.zeros((n_rows, n * N_ANGULAR * n))
    _add_rows(graph, e, ranges, strain, table)
    rows, columns = (index[:, None] for index in np.triu_indices(n))
    upper, lower = (
        (a * N_ANGULAR + np.arange(N_ANGULAR)) * n + b for a, b in ((rows, columns), (columns, rows))
    )
    scale = np.repeat(_multiplicity(n) ** 0.5, N_ANGULAR)
    return (table.take(upper.ravel(), axis=1) + table.take(lower.ravel(), axis=1)) * scale


def _leading_directions(rows: np.ndarray, rank: int) -> np.ndarray:
    """Orthonormal columns, (n_columns, rank); zero where the rows span too few."""
    directions = np.zeros((rows.shape[1], min(rank, rows.shape[1])))
    if len(rows):
        wide = len(rows) < rows.shape[1]
        values, vectors = eigh(rows @ rows.T if wide else rows.T @ rows, driver="evd", check_finite=False)
        keep = np.flatnonzero(values > 1e-13 * values[-1])[::-1][:rank]
        directions[:, : len(keep)] = (
            rows.T @ vectors[:, keep] / np.sqrt(values[keep]) if wide else vectors[:, keep]
        )
    return directions


def _multiplicity(n: int) -> np.ndarray:
    rows, columns = np.triu_indices(n)
    return np.where(rows == columns, 1.0, 2.0)[:, None]


@compiled
def _legs(
    graph: Graph, first: int, last: int, ranges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For the n neighbours in range of atoms ``first:last``: where each atom's start, their pairs, their
    directions (3, n), 1 / r, and (n, 2, HALF): v and dv/dr, padded with zeros.
    """
    most, vectors, n = graph.start[last] - graph.start[first], graph.vectors, 0
    starts, pairs, table = np.zeros(last - first + 1, np.int64), np.empty(most, np.int64), np.empty((4, most))
    for i in range(first, last):
        for p in range(graph.start[i], graph.start[i + 1]):
            e, other = graph.species[i], graph.species[graph.index[p]]
            pairs[n], table[0, n] = p, vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2
            for c in range(3):
                table[1 + c, n] = ranges[e, other, c]
            n += table[0, n] < table[1, n] ** 2
        starts[i - first + 1] = n
    r = np.sqrt(table[0, :n])
    inverse, curvature, by_spacing = 1 / r, 1 / table[1, :n] ** 2, 1 / table[3, :n]
    x = (np.log(r) - table[2, :n]) * by_spacing
    units, radial, both = np.empty((3, n)), np.zeros((n, 2, HALF)), np.empty((2, n))
    for a in range(3):
        for j in range(n):
            units[a, j] = vectors[pairs[j], a] * inverse[j]
    for b in range(N_RADIAL):
        for j in range(n):
            inside = 1 - r[j] ** 2 * curvature[j]
            bell = exp(-0.5 * (x[j] - b) ** 2) * inside**2
            both[0, j] = bell * inside
            both[1, j] = bell * ((b - x[j]) * inside * by_spacing[j] * inverse[j] - 6 * r[j] * curvature[j])
        for j in range(n):
            radial[j, 0, b], radial[j, 1, b] = both[0, j], both[1, j]
    return starts, pairs[:n], units, inverse, radial


@compiled
def _add_energies(
    graph: Graph,
    first: int,
    last: int,
    ranges: np.ndarray,
    weights: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add the term for atoms ``first:last``. ``weights`` is (n_sets, n_elements, ...) from ``_unfold``.

    The double sum over neighbours is a quadratic form in their moments, so the cost is linear in them.
    """
    n_channels, width = weights.shape[3], weights.shape[4]
    moments, by_moments = aligned(_N_HARMONICS, width), aligned(_N_HARMONICS, width)
    for group in range(first, last, GROUP):
        starts, pairs, units, inverse, radial = _legs(graph, group, min(group + GROUP, last), ranges)
        angular = harmonics(units, _NORMS)
        for i in range(group, min(group + GROUP, last)):
            low, high = np.uint64(starts[i - group]), np.uint64(starts[i - group + 1])
            moments[:] = 0.0
            for j in range(low, high):
                channel, value = graph.species[graph.index[pairs[j]]] * N_RADIAL, load_half(radial, (j, 0, 0))
                for h in range(_N_HARMONICS):
                    store(moments, (h, channel), load_half(moments, (h, channel)) + angular[0, h, j] * value)
            for s in range(len(weights)):
                mine, twice = weights[s, graph.species[i]], zeros_half()
                for ell in range(N_ANGULAR):
                    degree = slice(ell * ell, (ell + 1) ** 2)
                    multiply(moments[degree, :n_channels], mine[ell], by_moments[degree], False)
                for j in range(low, high):
                    channel = graph.species[graph.index[pairs[j]]] * N_RADIAL
                    along, x, y, z = zeros_half(), zeros_half(), zeros_half(), zeros_half()
                    for b in range(N_RADIAL):
                        along -= radial[j, 0, b] * load_half(mine, (N_ANGULAR, channel + b, channel))
                    for h in range(_N_HARMONICS):
                        moment = load_half(by_moments, (h, channel))
                        along += angular[0, h, j] * moment
                        x += angular[1, h, j] * moment
                        y += angular[2, h, j] * moment
                        z += angular[3, h, j] * moment
                    value, outward = load_half(radial, (j, 0, 0)), along * load_half(radial, (j, 1, 0))
                    twice += along * value
                    for a, across in enumerate((x, y, z)):
                        by_vectors[s, pairs[j], a] += total(
                            inverse[j] * across * value + units[a, j] * outward
                        )
                energies[s, i] += 0.5 * total(twice)


@compiled
def _factors(
    graph: Graph, i: int, ranges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Atom i's ``_legs``, and (n, 4, N_ANGULAR · n_channels padded): Σ_k v(r_k) T_l and its gradient."""
    _, pairs, units, inverse, radial = _legs(graph, i, i + 1, ranges)
    n, width = len(pairs), padded(len(ranges) * N_RADIAL)
    channels = np.zeros((n, width))
    for j, p in enumerate(pairs):
        for b in range(N_RADIAL):
            channels[j, graph.species[graph.index[p]] * N_RADIAL + b] = radial[j, 0, b]
    sums, angular = np.empty((n, 4 * N_ANGULAR, width)), np.empty((n, 4 * N_ANGULAR))
    for j in range(n):
        for k in range(n):
            cos = units[0, j] * units[0, k] + units[1, j] * units[1, k] + units[2, j] * units[2, k]
            x, y, z = (
                units[0, k] - cos * units[0, j],
                units[1, k] - cos * units[1, j],
                units[2, k] - cos * units[2, j],
            )
            value = 0.0 if j == k else 1.0
            before, slope, slope_before = cos * value, 0.0, value * inverse[j]
            for ell in range(N_ANGULAR):
                angular[k, ell] = value / (1 + ell)
                angular[k, N_ANGULAR + ell] = slope * x / (1 + ell)
                angular[k, 2 * N_ANGULAR + ell] = slope * y / (1 + ell)
                angular[k, 3 * N_ANGULAR + ell] = slope * z / (1 + ell)
                slope, slope_before = 2 * value * inverse[j] + 2 * cos * slope - slope_before, slope
                value, before = 2 * cos * value - before, value
        multiply(angular.T, channels, sums[j], False)
    return pairs, units, radial, sums.reshape(n, 4, N_ANGULAR * width)


@compiled
def _add_rows(graph: Graph, e: int, ranges: np.ndarray, strain: bool, table: np.ndarray) -> None:
    """Half of each derivative by C's entries: adding the transposed entry's completes it."""
    n = len(ranges) * N_RADIAL
    width, gradient = padded(n), np.empty((3, N_RADIAL * N_ANGULAR * n))
    for i in range(len(graph.species)):
        if graph.species[i] != e:
            continue
        pairs, units, radial, sums = _factors(graph, i, ranges)
        for j, p in enumerate(pairs):
            column = graph.species[graph.index[p]] * gradient.shape[1]
            for b in range(N_RADIAL):
                value, slope = 0.5 * radial[j, 0, b], 0.5 * radial[j, 1, b]
                for ell in range(N_ANGULAR):
                    to, source = np.uint64((b * N_ANGULAR + ell) * n), np.uint64(ell * width)
                    for c in range(np.uint64(n)):
                        table[0, np.uint64(column) + to + c] += 0.5 * value * sums[j, 0, source + c]
                        for a in range(3):
                            outward = slope * units[a, j] * sums[j, 0, source + c]
                            gradient[a, to + c] = outward + value * sums[j, 1 + a, source + c]
            if len(table) > 1:
                spread(table, column, i, graph.index[p], graph.vectors[p], gradient, strain)
