"""The three-body term, linear in products of two radial functions and one angular function.

    E_i = ½ Σ_{j ≠ k} Σ C[e_i; g_j, a; l; g_k, b] · v_a(r_j) v_b(r_k) T_l(cos θ_jk) / (1 + l)

v are Gaussians in log r that start at the shortest distance seen, so they resolve a bond far more sharply
than the density does. A channel is one radial function of a group g of elements. Each element is a group of
its own, unless there are so many that the cost would grow with their cube.
"""

from functools import cache, cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.polynomial import Chebyshev, Legendre
from scipy.linalg import eigh

from ase_decaf import tuning
from ase_decaf.compiled.lanes import LANES
from ase_decaf.fingerprint.legs import add_gradients, sum_moments
from ase_decaf.model.derivatives import ATOM_ROW
from ase_decaf.model.kernel.angles import N_ANGULAR, N_RADIAL, NORMS, Radial, add_rows, bells, quadratic_form
from ase_decaf.model.part import Arrays, Block, Shapes, Survey
from ase_decaf.model.samples import rattled, spaced
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.model.terms.term import Tally, Term, two_precisions

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

_FIRST, _LAST = 0.95, 0.8  # The centres span this share of the shortest distance to that share of the reach.
_ROWS = 6  # sampled for each combination, which is enough to tell the leading directions from chance
_FEWEST_LABELS, _MOST_COPIES = 24, 40  # in that sample: enough for variety, and few enough to be quick


class ThreeBody(Term):
    """Its columns are the combinations of C's distinct entries that move the labels' forces most.

    ``combinations`` is (n_elements, n_entries, rank). ``ranges``, (n_elements, n_elements, 3), has each
    pair's cutoff in Å, the logarithm of its first centre, and the spacing of its centres. ``groups``
    numbers the group of each element.
    """

    name = "three_body"
    columns_per_point = 0.5

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        expansion = survey.descriptor.expansion
        rank = int(cls.columns_per_point * survey.n_points)
        beyond = survey.plan.three_body_reach
        reach = np.minimum(expansion.radii[:, None] + expansion.radii + beyond, expansion.cutoff)
        first = np.log(np.minimum(_FIRST * survey.shortest, reach / 2))
        ranges = np.stack([reach, first, (np.log(_LAST * reach) - first) / (N_RADIAL - 1)], axis=2)
        rng = np.random.default_rng(1)
        groups = _by_size(expansion.radii, survey.plan.three_body_groups)
        radial = _radial(ranges, groups)
        samples = (_sample_rows(survey, e, radial, rank, rng) for e in range(len(ranges)))
        combinations = np.array([_leading_directions(rows, rank) for rows in samples])
        return {"ranges": ranges, "groups": groups, "combinations": combinations}

    @cached_property
    def _radial(self) -> Radial:
        return _radial(self.arrays["ranges"], self.arrays["groups"])

    def shapes(self) -> Shapes:
        n = self.n_elements
        rank = self.arrays["combinations"].shape[2]
        entries = len(_multiplicity(self._radial.n_channels)) * N_ANGULAR
        return {"ranges": (n, n, 3), "groups": (n,), "combinations": (n, entries, rank)}

    def blocks(self) -> list[Block]:
        return [Block(self.arrays["combinations"].shape[2], self.name)] * self.n_elements

    def resized(self, factor: float, n_points: int) -> Self:
        leading = self.arrays["combinations"][:, :, : int(self.columns_per_point * n_points)]
        return type(self)(self.descriptor, self.arrays | {"combinations": leading})

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        from ase_decaf.fingerprint.smooth.differentiable import chebyshev, one_hot
        from ase_decaf.support.tensors import torch

        n = self._radial.n_channels
        r = geometry.distances
        constant = geometry.constant
        reach, first, spacing = geometry.by_pair(self.arrays["ranges"]).T
        bells = (-0.5 * (((r.log() - first) / spacing)[:, None] - torch.arange(N_RADIAL)) ** 2).exp()
        radial = bells * ((1 - (r / reach) ** 2).clamp_min(0) ** 3)[:, None]
        group = torch.tensor(self._radial.first_channel // N_RADIAL)[geometry.species[geometry.neighbours]]
        groups = one_hot(group, n // N_RADIAL)
        channels = (groups[:, :, None] * radial[:, None]).flatten(1)
        rows, columns = np.triu_indices(n)
        parts = []
        for e in range(self.n_elements):
            j, k = geometry.angles(e, self.arrays["ranges"][e, :, 0])
            cos = (geometry.directions[j] * geometry.directions[k]).sum(dim=1)
            angular = chebyshev(cos, N_ANGULAR) / (1 + torch.arange(N_ANGULAR))
            by_entry = 0.5 * torch.einsum("ta,tb,tl->abl", channels[j], channels[k], angular)
            distinct = by_entry[rows, columns] * constant(_multiplicity(n) ** 0.5)
            parts.append(distinct.flatten() @ constant(self.arrays["combinations"][e]))
        return torch.cat(parts)

    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        by_element = np.split(table, self.n_elements, axis=1)
        for e in np.unique(surroundings.graph.species):
            entries = _entry_rows(surroundings, e, self._radial, strain, len(table))
            by_element[e][:] = entries @ self.arrays["combinations"][e]

    def set_weights(self, weights: np.ndarray) -> None:
        by_element = zip(np.split(weights, self.n_elements, axis=1), self.arrays["combinations"], strict=True)
        entries = np.stack([own @ mix.T for own, mix in by_element], axis=1)
        self._sets = two_precisions(_unfold(entries, self._radial.n_channels))

    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        legs, (ranges, first_channel, _) = surroundings.legs, self._radial
        functions = tuple(range(N_RADIAL)), first_channel, NORMS

        def add(run: tuple[int, int]) -> None:
            first, radial = run[0], bells(legs, *run, ranges)
            moments = sum_moments(legs, *run, radial, first_channel, NORMS)
            for weights, sets in tally.by_precision(*self._sets):
                energies, by_vectors = tally.energies[sets], tally.by_vectors[sets]
                found = quadratic_form(legs, first, radial, first_channel, moments, weights, energies)
                add_gradients(legs, first, radial, *functions, *found, by_vectors)

        surroundings.for_runs(add)

    @classmethod
    def footprint(cls, n_elements: int, n_points: int, n_rows: int) -> tuple[float, float]:
        columns = cls.columns_per_point * n_points * n_elements
        entries = (min(n_elements, tuning.THREE_BODY_GROUPS["others"]) * N_RADIAL) ** 2 * N_ANGULAR
        return columns, entries * (columns + 3 * n_rows)


def _radial(ranges: np.ndarray, groups: np.ndarray) -> Radial:
    groups = np.unique(groups, return_inverse=True)[1]
    return Radial(np.ascontiguousarray(ranges), N_RADIAL * groups, N_RADIAL * (groups.max() + 1))


def _by_size(radii: np.ndarray, most: int) -> np.ndarray:
    """A group for each element. If there are too many, those nearest in size share one."""
    if len(radii) <= most:
        return np.arange(len(radii))
    order = np.argsort(radii, kind="stable")
    widest = np.sort(np.argsort(np.diff(np.log(radii[order])), kind="stable")[1 - most :])
    return np.searchsorted(widest, np.argsort(order))


def _sample_rows(survey: Survey, e: int, radial: Radial, rank: int, rng: np.random.Generator) -> np.ndarray:
    """Design rows of element e's entries, drawn evenly from some labels and some rattled copies."""
    holding = [atoms for atoms in survey.structures if survey.descriptor.elements[e] in atoms.numbers]
    size = 3 * np.mean([len(atoms) for atoms in holding])
    sample = spaced(holding, max(int(_ROWS * rank / size), _FEWEST_LABELS))
    sample += rattled(holding, min(max(int(2 * rank / size) - len(sample), 2), _MOST_COPIES), rng)
    quota = -(-_ROWS * rank // len(sample))
    rows = []
    for atoms in sample:
        table = _entry_rows(
            Surroundings(survey.descriptor, atoms), e, radial, False, ATOM_ROW + 3 * len(atoms)
        )
        rows.append(table[rng.permutation(np.flatnonzero(table.any(axis=1)))[:quota]])
    return np.vstack(rows)


def _unfold(coefficients: np.ndarray, n: int) -> np.ndarray:
    """C as ``quadratic_form`` takes it, (..., N_ANGULAR + 1, n, padded) for n channels, from its entries.

    The Chebyshev polynomials are rewritten as products of harmonics of each degree. The last slice is C at an
    angle of 0, for taking out each neighbour's product with itself.
    """
    rows, columns = np.triu_indices(n)
    full = np.zeros((*coefficients.shape[:-1], N_ANGULAR + 1, n, n + -n % LANES))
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


def _entry_rows(surroundings: Surroundings, e: int, radial: Radial, strain: bool, n_rows: int) -> np.ndarray:
    """Design rows of the distinct entries of C for the centres of element e: (n_rows, n_entries)."""
    n = radial.n_channels
    table = np.zeros((n_rows, n * N_ANGULAR * n))
    legs = surroundings.legs
    values = bells(legs, 0, len(legs.starts), radial.ranges)
    add_rows(surroundings.graph, legs, e, radial, values, strain, table)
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
