"""The bond term: one Gaussian process for all bonds, whatever their elements.

    E = Σ_bonds w(r) · polynomial(features)

``fingerprint/bonds`` defines the features, and ``kernel/polynomial`` the process, which is the same for the
bond's two directions. Because the elements share it, what a label teaches of one kind of bond carries over to
similar kinds.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from ase import Atoms
from scipy.linalg import block_diag

from ase_decaf import tuning
from ase_decaf.compiled.lanes import LANES
from ase_decaf.compiled.products import PANEL, aligned
from ase_decaf.fingerprint import bonds
from ase_decaf.fingerprint.bonds import N_AXIAL, N_DEGREES, N_HARMONICS, N_RADIAL, BondExpansion, Bonds
from ase_decaf.fingerprint.smooth.harmonics import normalisation
from ase_decaf.model.derivatives import add_to_atoms
from ase_decaf.model.kernel.bond_rows import Entries, add_bond_rows, list_entries
from ase_decaf.model.kernel.bonds import bonds_pass
from ase_decaf.model.kernel.polynomial import WIDTH, arrange, leading_products
from ase_decaf.model.part import Arrays, Block, Shapes, Survey
from ase_decaf.model.samples import rattled, spaced
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.model.terms.term import Tally, Term
from ase_decaf.structures.bonding import NON_METALS
from ase_decaf.support.threads import share_out

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

_ARRAYS = ("radii", "reaches", "mixing", "offsets", "gains")
_SLIGHTEST = 1e-4  # Of the largest variance. A slighter component is magnified no further.
_DEGREES = np.repeat(np.arange(N_DEGREES), 2 * np.arange(N_DEGREES) + 1)


class Bond(Term):
    """Its arrays are those of a ``BondExpansion`` and a ``Polynomial``, and the ``size`` of the model.

    ``spreads``, (WIDTH,), holds the variance of each component. A bond's novelty is the first entry of
    ``novelty`` times the square of its features, less each other entry times the square of a component.
    """

    name = "bond"
    columns_per_point = 1.0

    def __init__(self, descriptor: Descriptor, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(descriptor, arrays)
        self._expansion = _expansion(descriptor, *(arrays[key] for key in _ARRAYS))
        self._polynomial = arrange(*(arrays[key] for key in ("means", "even", "odd", "products")))

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        """Molecules and their liquids do without it: frames describe them, and their step stays quick."""
        return survey.networked

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        from ase_decaf.model.kernel.inducing import by_weight, candidates, principal_axes

        rng, descriptor, n = np.random.default_rng(0), survey.descriptor, len(survey.descriptor.elements)
        expansion, count = _adapted(survey, rng), _count(survey)

        def draw(atoms: Atoms, quota: int) -> np.ndarray:
            found = _bonds(expansion, Surroundings(descriptor, atoms))
            return by_weight(((each.features, each.weights[:, 0]) for each in found), quota, rng)

        pool = candidates(draw, survey.structures, count, rng)
        if not len(pool):  # No two atoms are in reach of each other.
            pool = np.zeros((1, pool.shape[1]))
        means, even, odd = (x[0] for x in principal_axes([pool], N_AXIAL + n + 1, PANEL)[:3])
        spreads = (((pool - means) @ block_diag(even, odd)) ** 2).mean(axis=0) + 1e-12
        gains = (spreads / spreads.max() + _SLIGHTEST) ** (-tuning.BOND_WHITENING / 2)
        gains *= np.sqrt(spreads.sum() / (spreads @ gains**2))
        even, odd, spreads = even * gains[:PANEL], odd * gains[PANEL:], spreads * gains**2
        polynomial = {"means": means, "even": even, "odd": odd, "spreads": spreads}
        polynomial["novelty"] = _novelty(spreads, np.r_[(even**2).sum(axis=0), (odd**2).sum(axis=0)])
        polynomial["products"] = leading_products(spreads, count)
        return (
            polynomial
            | {key: getattr(expansion, key) for key in _ARRAYS}
            | {"size": np.array(survey.n_points)}
        )

    def shapes(self) -> Shapes:
        n = self.n_elements
        return {
            "radii": (n,),
            "reaches": (n, n),
            "mixing": (n, N_RADIAL, LANES),
            "offsets": (n, N_AXIAL),
            "gains": (2,),
            "means": (2 * (N_AXIAL + n) + 1,),
            "even": (N_AXIAL + n + 1, PANEL),
            "odd": (N_AXIAL + n, PANEL),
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

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        from ase_decaf.fingerprint.smooth.differentiable import chebyshev, one_hot, plain_harmonics
        from ase_decaf.support.tensors import torch

        cutoff, radii, reach, mixing, offsets, gains, norms = self._expansion
        r, r0, constant = geometry.distances, geometry.by_pair(radii[:, None] + radii), geometry.constant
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

        bonded, ends = geometry.pairs_within(reach), []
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
        return list_entries(self._polynomial)

    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        expansion, rows = self._expansion, np.zeros(table.shape)
        moments = _moments(expansion, surroundings)
        add_bond_rows(expansion, self._polynomial, self._entries, surroundings.graph, moments, strain, rows)
        table[:] = rows

    def set_weights(self, weights: np.ndarray) -> None:
        self.weights = np.ascontiguousarray(weights)

    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        expansion, graph, weights = self._expansion, surroundings.graph, self.weights[: len(tally.energies)]
        moments, measure = _moments(expansion, surroundings), self.arrays["novelty"]
        by_moments = np.zeros((len(weights), *moments.shape))

        def through_bonds(run: tuple[int, int]) -> tuple[np.ndarray, ...]:
            found = bonds.bonds_of(expansion, graph, moments, *run, False)
            if surroundings.n_own < len(
                moments
            ):  # The owner of a ghost counts the other half of a bond to it.
                found.weights[found.ends[:, 1] >= surroundings.n_own] /= 2
            return bonds_pass(
                expansion, graph, moments, found, self._polynomial, measure, weights, tally.by_vectors
            )

        def take(found: tuple[np.ndarray, ...]) -> None:
            used, energies, novelty, part = found
            tally.energies[:, used] += energies
            tally.novelty[used] += novelty
            add_to_atoms(by_moments, used, part)

        share_out(through_bonds, surroundings.runs, take)
        surroundings.collect(by_moments)
        surroundings.for_runs(
            lambda run: bonds.moments_pass(expansion, graph, *run, by_moments, tally.by_vectors)
        )

    @classmethod
    def footprint(cls, n_elements: int, n_points: int, n_rows: int) -> tuple[float, float]:
        """At its largest, since it goes on growing with the rows when the points no longer do."""
        return tuning.BOND_PRODUCTS["most"], 4 * n_rows * tuning.BOND_PRODUCTS["most"]


def _count(survey: Survey) -> int:
    """The number of columns."""
    sizes = tuning.BOND_PRODUCTS
    first = min(sizes["point"] * survey.n_points * len(survey.descriptor.elements), sizes["usual"])
    return int(min(first * survey.growth(tuning.ROWS_FOR_MORE_PRODUCTS), sizes["most"]))


def _novelty(spreads: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Distance counts in the directions in which bonds hardly vary. ``squares`` are those of the axes."""
    variances = spreads / squares
    familiar = variances / (variances + tuning.BOND_FAMILIAR * variances.sum())
    return np.r_[1.0, familiar / squares] * spreads.sum() / variances.sum()


def _expansion(descriptor: Descriptor, *arrays: np.ndarray) -> BondExpansion:
    radii, reaches, mixing, offsets, gains = (np.ascontiguousarray(array, dtype=float) for array in arrays)
    return BondExpansion(
        descriptor.expansion.cutoff, radii, reaches, mixing, offsets, gains, normalisation(N_DEGREES - 1)
    )


def _moments(expansion: BondExpansion, surroundings: Surroundings) -> np.ndarray:
    # Numba's callers use the copy of a function that was loaded first, and the copies differ in the last bit.
    # So every process loads this one first, or a resumed run would not repeat an unbroken one.
    bonds.channels(expansion, surroundings.graph, 0, 0)
    moments = aligned(len(surroundings.atoms) * N_HARMONICS, LANES).reshape(-1, N_HARMONICS, LANES)
    surroundings.for_runs(lambda run: bonds.fill_moments(expansion, surroundings.graph, *run, moments))
    surroundings.share(moments)
    return moments


def _bonds(expansion: BondExpansion, surroundings: Surroundings) -> Iterator[Bonds]:
    moments = _moments(expansion, surroundings)
    return (bonds.bonds_of(expansion, surroundings.graph, moments, *run, False) for run in surroundings.runs)


def _adapted(survey: Survey, rng: np.random.Generator) -> BondExpansion:
    """The expansion that suits these labels. Rattled copies give a perfect crystal some spread."""
    n, structures = len(survey.descriptor.elements), survey.structures
    formulas = list({atoms.get_chemical_formula(): atoms for atoms in structures}.values())
    sample = spaced(structures, tuning.BOND_SAMPLE) + spaced(formulas, tuning.BOND_SAMPLE)
    scenes = [Surroundings(survey.descriptor, atoms) for atoms in sample + rattled(structures, 2, rng)]
    radii, offsets = _radii(scenes), np.zeros((n, N_AXIAL))
    cutoff = survey.descriptor.expansion.cutoff
    least = tuning.LEAST_BOND_REACH["crowded" if survey.packing.crowded.any() else "open"] * cutoff
    reaches = np.clip(radii[:, None] + radii + tuning.BOND_REACH, least, cutoff)

    def expansion(mixing: np.ndarray, gains: tuple[float, float] = (0.0, 0.0)) -> BondExpansion:
        return _expansion(survey.descriptor, radii, reaches, mixing, offsets, np.array(gains))

    # Every element adds to channels that all share, to others by its likely charge, and weakly to its own.
    charges = np.where(np.isin(survey.descriptor.elements, NON_METALS), -1.0, 1.0)
    charges = tuning.CHARGE_CHANNEL * (charges - (charges.max() + charges.min()) / 2)
    raw = np.kron(np.column_stack([np.ones(n), charges, tuning.OWN_CHANNEL * np.eye(n)]), np.eye(N_RADIAL))
    raw = np.pad(raw, ((0, 0), (0, -raw.shape[1] % LANES))).reshape(n, N_RADIAL, -1)
    species = np.concatenate([surroundings.graph.species for surroundings in scenes])
    shares = [expansion(raw[:, :, c : c + LANES]) for c in range(0, raw.shape[2], LANES)]
    moments = np.concatenate(
        [np.vstack([_moments(x, surroundings) for surroundings in scenes]) for x in shares], axis=2
    )
    for e in np.unique(species):  # A rare element counts for more than its share, since it is the adsorbate.
        moments[species == e, 0] -= moments[species == e, 0].mean(axis=0)
        moments[species == e] *= (species == e).sum() ** -0.25
    rows = moments.reshape(-1, raw.shape[2])
    mixing = raw @ np.linalg.eigh(rows.T @ rows)[1][:, : -LANES - 1 : -1]

    ends, elements = [], []
    for surroundings in scenes:
        for found in _bonds(expansion(mixing), surroundings):
            even, odd = (found.features[:, first : first + N_AXIAL] for first in (0, N_AXIAL + n + 1))
            ends += [(even + odd) / 2, (even - odd) / 2]
            elements += list(surroundings.graph.species[found.ends].T)
    axial, owners = np.vstack(ends), np.concatenate(elements)
    for e in np.unique(owners):
        offsets[e] = axial[owners == e].mean(axis=0)
    spread = np.sqrt(((axial - offsets[owners]) ** 2).sum() / max(len(axial), 1))
    return expansion(mixing, (tuning.ELEMENT_GAIN * spread, tuning.STRETCH_GAIN * spread))


def _radii(scenes: list[Surroundings]) -> np.ndarray:
    """Covalent radii, moved to where each element's closest contact usually lies. So argon has bonds too."""
    radii, gaps, species = scenes[0].expansion.radii, [], []
    for graph in (surroundings.graph for surroundings in scenes):
        centres = np.repeat(graph.species, np.diff(graph.start))
        gap = np.linalg.norm(graph.vectors, axis=1) - radii[centres] - radii[graph.species[graph.index]]
        accompanied = np.diff(graph.start) > 0
        gaps.append(np.minimum.reduceat(gap, graph.start[:-1][accompanied]))
        species.append(graph.species[accompanied])
    gap, owners, moved = np.concatenate(gaps), np.concatenate(species), radii.copy()
    for e in np.unique(owners):
        moved[e] = max(radii[e] + np.median(gap[owners == e]) / 2, radii[e] / 2)
    return moved
