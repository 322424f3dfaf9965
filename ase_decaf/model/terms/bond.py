"""The bond term: one Gaussian process for all bonds, whatever their elements.

    E = Σ_bonds w(r) · polynomial(features)

``fingerprint/bonds`` defines the features, and ``kernel/polynomial`` the process, which is the same for the
bond's two directions. Because the elements share it, what a label teaches of one kind of bond carries over to
similar kinds.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.linalg import block_diag

from ase_decaf import tuning
from ase_decaf.compiled.arrays import aligned
from ase_decaf.compiled.lanes import LANES
from ase_decaf.compiled.products import PANEL, padded_transpose
from ase_decaf.fingerprint import bonds
from ase_decaf.fingerprint.bonds import N_AXIAL, N_DEGREES, N_HARMONICS, N_RADIAL
from ase_decaf.fingerprint.legs import add_gradients
from ase_decaf.model.derivatives import add_to_atoms, number_atoms
from ase_decaf.model.kernel.bond_basis import adapted_expansion, choose_polynomial, expansion_of, moments_of
from ase_decaf.model.kernel.bond_rows import Entries, add_bond_rows, list_entries
from ase_decaf.model.kernel.bonds import Measure, Sets, add_novelty, bonds_pass
from ase_decaf.model.kernel.polynomial import WIDTH, arrange, by_components, components, leading_products
from ase_decaf.model.part import Arrays, Block, Shapes, Survey
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.model.terms.term import Tally, Term, two_precisions
from ase_decaf.support.threads import share_out

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

_ARRAYS = ("radii", "reaches", "mixing", "offsets", "gains")
_DEGREES = np.repeat(np.arange(N_DEGREES), 2 * np.arange(N_DEGREES) + 1)


class Bond(Term):
    """Its arrays are those of a ``BondExpansion`` and a ``Polynomial``, and the ``size`` of the model.

    ``spreads``, (WIDTH,), holds the variance of each component. A bond's novelty is the first entry of
    ``novelty`` times the square of its features, less each other entry times the square of a component.
    If a draft has turned the components, novelty keeps those from before: ``plain_even`` and ``plain_odd``.
    """

    name = "bond"
    columns_per_point = 2.8

    def __init__(self, descriptor: Descriptor, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(descriptor, arrays)
        self._expansion = expansion_of(descriptor, *(arrays[key] for key in _ARRAYS))
        self._polynomial = arrange(*(arrays[key] for key in ("means", "even", "odd", "products")))
        even, odd = (arrays.get(f"plain_{key}", arrays[key]) for key in ("even", "odd"))
        self._measure = Measure(
            *(np.ascontiguousarray(x, dtype=float) for x in (even, odd, arrays["novelty"]))
        )

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return survey.plan.bonds

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        rng = np.random.default_rng(0)
        expansion = adapted_expansion(survey, rng)
        arrays = {key: getattr(expansion, key) for key in _ARRAYS} | {"size": np.array(survey.n_points)}
        return arrays | choose_polynomial(survey, expansion, _count(survey), rng)

    def price(self, survey: Survey, names: Sequence[str]) -> float | None:
        """Frames can take its place, if every element has them."""
        return tuning.PRICES[self.name] if "many_body" in names and not survey.packing.crowded.any() else None

    def redrawn(self, survey: Survey) -> Arrays:
        found = choose_polynomial(
            survey, self._expansion, _count(survey), np.random.default_rng(0), self._slopes
        )
        return self.arrays | found | {"size": np.array(survey.n_points)}

    def _slopes(self, features: np.ndarray) -> np.ndarray:
        v, by_u = components(self._polynomial, features.copy(), len(features))
        by_u = by_u * by_components(self._polynomial, self.weights, v)
        return by_u.swapaxes(1, 2) @ block_diag(self._polynomial.even, self._polynomial.odd).T

    def shapes(self) -> Shapes:
        n = self.n_elements
        axes: Shapes = {"even": (N_AXIAL + n + 1, PANEL), "odd": (N_AXIAL + n, PANEL)}
        if "plain_even" in self.arrays:
            axes |= {f"plain_{key}": shape for key, shape in axes.items()}
        return axes | {
            "radii": (n,),
            "reaches": (n, n),
            "mixing": (n, N_RADIAL, LANES),
            "offsets": (n, N_AXIAL),
            "gains": (2,),
            "means": (2 * (N_AXIAL + n) + 1,),
            "spreads": (WIDTH,),
            "novelty": (1 + WIDTH,),
            "products": (max(len(self.arrays["products"]), 1), 3),
            "size": (),
        }

    def blocks(self) -> list[Block]:
        counts = np.bincount((self.arrays["products"] > 0).sum(axis=1), minlength=4)
        return [
            Block(int(counts[degree]), f"bond_{degree}", share=share)
            for degree, share in enumerate(tuning.BOND_SHARES, 1)
        ]

    @property
    def n_points(self) -> int:
        return int(self.arrays["size"])

    def resized(self, factor: float, n_points: int) -> Self:
        count = len(self.arrays["products"]) * min(n_points, self.n_points) // self.n_points
        products = leading_products(self.arrays["spreads"], count)
        return type(self)(self.descriptor, self.arrays | {"products": products, "size": np.array(n_points)})

    def columns_of(self, smaller: Self) -> np.ndarray:
        mine, theirs = (part.arrays["products"] @ (WIDTH + 1) ** np.arange(3) for part in (self, smaller))
        return np.isin(mine, theirs)

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        from ase_decaf.fingerprint.smooth.differentiable import chebyshev, one_hot, plain_harmonics
        from ase_decaf.support.tensors import torch

        cutoff, radii, reach, mixing, offsets, gains, norms = self._expansion
        r = geometry.distances
        r0 = geometry.by_pair(radii[:, None] + radii)
        constant = geometry.constant
        nearest = (0.5 * cutoff / r0).clamp_max(bonds.NEAREST)
        g, near, far = (1 / (1 + x**2) for x in (r / r0, nearest, cutoff / r0))
        radial = (
            chebyshev(2 * (g - far) / (near - far) - 1, N_RADIAL) * ((1 - (r / cutoff) ** 2) ** 2)[:, None]
        )
        mixing = mixing * (1.0 + np.arange(N_RADIAL))[:, None] ** -bonds.DECAY
        channels = torch.einsum("pn,pnc->pc", radial, constant(mixing)[geometry.species[geometry.neighbours]])
        angular = plain_harmonics(geometry.directions, norms)
        moments = angular.new_zeros(len(geometry.atoms), N_HARMONICS, LANES)
        moments = moments.index_add(0, geometry.centres, angular[:, :, None] * channels[:, None])

        bonded = geometry.pairs_within(reach)
        ends = []
        for atoms, sign in (geometry.centres[bonded], 1.0), (geometry.neighbours[bonded], -1.0):
            by_degree = constant(np.eye(N_DEGREES)[:, _DEGREES] * sign**_DEGREES / np.sqrt(2 * _DEGREES + 1))
            axial = ((by_degree * angular[bonded, None]) @ moments[atoms]).flatten(1)
            e = geometry.species[atoms]
            ends.append(torch.cat([axial - constant(offsets)[e], gains[0] * one_hot(e, len(radii))], dim=1))
        stretch = gains[1] * (r / r0)[bonded, None].log()
        features = torch.cat([ends[0] + ends[1], stretch, ends[0] - ends[1]], dim=1)
        weights = (1 - (r / geometry.by_pair(reach))[bonded] ** 2) ** 2
        projection = torch.block_diag(constant(self.arrays["even"]), constant(self.arrays["odd"]))
        u = (features - constant(self.arrays["means"])) @ projection
        v = torch.nn.functional.pad(u / (1 + u**2).sqrt(), (1, 0), value=1.0)
        a, b, c = self.arrays["products"].T
        return 0.5 * weights @ (v[:, a] * v[:, b] * v[:, c])  # Each bond has been met from both ends.

    @cached_property
    def _entries(self) -> Entries:
        return list_entries(self._expansion, self._polynomial)

    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        columns, moments = np.zeros(table.shape[::-1]), moments_of(self._expansion, surroundings)
        add_bond_rows(self._expansion, self._polynomial, self._entries, surroundings, moments, columns)
        table[:] = columns.T

    def set_weights(self, weights: np.ndarray) -> None:
        self.weights = weights
        polynomial, unmixing = self._polynomial, self._expansion.matrix.T
        odd = np.pad(polynomial.odd, ((0, 1), (0, 0)))  # It is then as long as the even part.
        unmixing = np.pad(unmixing, ((0, 0), (0, -unmixing.shape[1] % LANES)))
        constants = padded_transpose(polynomial.even), padded_transpose(odd), unmixing
        self._sets = [
            Sets(own, *(aligned(x, own.dtype) for x in constants))
            for own in two_precisions(polynomial.runs.laid_out(weights))
        ]

    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        expansion, graph, legs = self._expansion, surroundings.graph, surroundings.legs
        moments, wanted = moments_of(expansion, surroundings), tally.by_precision(*self._sets)
        by_moments = [np.zeros((len(own.weights), *moments.shape), own.weights.dtype) for own, _ in wanted]

        def through_bonds(run: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, list[Any]]:
            found = bonds.bonds_of(expansion, graph, moments, *run, False)
            if surroundings.n_own < len(moments):  # A ghost's owner counts the other half of a bond to it.
                found.weights[found.ends[:, 1] >= surroundings.n_own] /= 2
            used, slots = number_atoms(found.ends)
            v, slopes = components(self._polynomial, found.features, found.units.shape[1])
            ends, novelty, parts = moments[used], np.zeros(len(used)), []
            if len(wanted) > 1:
                add_novelty(self._measure, found, slots, novelty)
            for own, sets in wanted:
                ends, by_vectors = aligned(ends, own.weights.dtype), tally.by_vectors[sets]
                parts.append(bonds_pass(found, v, slopes, self._polynomial, own, ends, slots, by_vectors))
            return used, novelty, parts

        def take(found: tuple[np.ndarray, np.ndarray, list[Any]]) -> None:
            used, novelty, parts = found
            tally.novelty[used] += novelty
            for (_, sets), whole, (energies, part) in zip(wanted, by_moments, parts, strict=True):
                tally.energies[sets, used] += energies
                add_to_atoms(whole, used, part)

        def through_moments(run: tuple[int, int]) -> None:
            radial = expansion.radial(legs, *run)
            functions = tuple(range(N_RADIAL)), expansion.first_channel, expansion.norms
            for (own, sets), whole in zip(wanted, by_moments, strict=True):
                unmixed, by_vectors = bonds.mixed(whole, *run, own.unmixing), tally.by_vectors[sets]
                add_gradients(legs, run[0], radial, *functions, unmixed, np.empty((0, 0)), by_vectors)

        share_out(through_bonds, surroundings.runs, take)
        for whole in by_moments:
            surroundings.collect(whole)
        surroundings.for_runs(through_moments)

    @classmethod
    def footprint(cls, n_elements: int, n_points: int, n_rows: int) -> tuple[float, float]:
        columns = cls.columns_per_point * n_points * n_elements
        return columns, 4 * n_rows * columns


def _count(survey: Survey) -> int:
    """The number of columns. At the usual size it is the same with a draft and without."""
    most = max(tuning.USUAL_PRODUCTS, survey.n_rows / tuning.ROWS_FOR_A_PRODUCT)
    points = survey.n_points * (tuning.USUAL_POINTS // 2) / survey.plan.usual_points
    return int(min(Bond.columns_per_point * points * len(survey.descriptor.elements), most))
