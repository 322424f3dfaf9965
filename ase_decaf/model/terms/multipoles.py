"""The multipole term: each atom's bonds give it multipoles, which act on those of the atoms around it.

    E_i = ½ Σ_k Σ C[e_i, e_k; n; a, b] · g_n(r_ik) · view_a(i, toward k) · view_b(k, toward i)

Every bond adds a scalar, a vector along it and a quadrupole to its atom, once as it is and once in proportion
to its stretch. An atom's view holds those, and their components along the line to the other atom. So the term
couples the lengths and directions of two bonds that are far apart, which the density is too blurred to do.
That is how conjugation, the polarisation of a hydrogen bond, and torsions act.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy.linalg import eigh

from ase_decaf import tuning
from ase_decaf.model.derivatives import ATOM_ROW
from ase_decaf.model.kernel import multipoles as loops
from ase_decaf.model.kernel.multipole_rows import add_rows
from ase_decaf.model.kernel.multipoles import GROUPS, N_KINDS, N_PRODUCTS, N_RADIAL
from ase_decaf.model.packing import roomy_cutoff
from ase_decaf.model.part import Arrays, Block, Shapes, Survey
from ase_decaf.model.samples import rattled, spaced
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.model.terms.term import Tally, Term, two_precisions
from ase_decaf.structures.neighbours import Graph

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

_ENTRIES = N_RADIAL * N_PRODUCTS
_MULTIPOLE_SAMPLE = 500
"""Atoms whose forces rank the multipole term's columns: several rows for each entry of a pair of elements."""


class Multipoles(Term):
    """Its columns are the combinations of C's entries that move the labels' forces most, in that order.

    ``combinations`` is (n_columns, n_entries), and each is for one of the ``pairs`` of elements, (n_columns,
    2). The ``cutoff`` in Å is its own.
    """

    name = "multipoles"
    columns_per_point = 0.3

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return survey.plan.multipoles

    def price(self, survey: Survey, names: Sequence[str]) -> float | None:
        return tuning.PRICES[self.name]

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        n = len(survey.descriptor.elements)
        structures = survey.structures
        formulas = list({atoms.get_chemical_formula(): atoms for atoms in structures}.values())
        count = -(-_MULTIPOLE_SAMPLE // round(np.mean([len(atoms) for atoms in structures])))
        sample = spaced(structures, count) + spaced(formulas, tuning.CENTRING_FORMULAS)[: len(formulas) - 1]
        sample += rattled(structures, max(count - len(sample), 2), np.random.default_rng(4))
        cutoff = tuning.LONGEST_CUTOFF
        if fewest := survey.plan.multipole_neighbours:  # They grow with the model.
            neighbours = int(fewest * max(survey.n_points / survey.plan.usual_points, 1.0) ** 2)
            cutoff = roomy_cutoff(sample, survey.descriptor.expansion.cutoff, neighbours)
        grams = {(a, b): np.zeros((_ENTRIES, _ENTRIES)) for a in range(n) for b in range(a, n)}
        for atoms in sample:
            surroundings = Surroundings(survey.descriptor, atoms)
            for pair, rows in _entry_rows(surroundings, cutoff, False, ATOM_ROW + 3 * len(atoms)):
                grams[pair] += rows.T @ rows
        spectra = [eigh(gram, driver="evd", check_finite=False) for gram in grams.values()]
        values, vectors = (np.concatenate([each[part].T for each in spectra]) for part in (0, 1))
        order = np.argsort(-values, kind="stable")[: _count(survey.n_points, n)]
        order = order[values[order] >= 1e-12 * values.max()]
        pairs = np.array(list(grams))[order // _ENTRIES]
        return {"combinations": vectors[order], "pairs": pairs, "cutoff": np.array(cutoff)}

    @property
    def cutoff(self) -> float:
        return float(self.arrays["cutoff"])

    def shapes(self) -> Shapes:
        count = len(self.arrays["pairs"])
        return {"combinations": (count, _ENTRIES), "pairs": (count, 2), "cutoff": ()}

    def blocks(self) -> list[Block]:
        return [Block(len(self.arrays["pairs"]), self.name)]

    def resized(self, factor: float, n_points: int) -> Self:
        count = _count(n_points, self.n_elements)
        return type(self)(
            self.descriptor,
            self.arrays | {key: self.arrays[key][:count] for key in ("combinations", "pairs")},
        )

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        from ase_decaf.support.tensors import torch

        radii = geometry.constant(self.descriptor.expansion.radii)
        cutoff = self.cutoff
        species = geometry.species
        centres, neighbours, pairs = geometry.pairs_of(self.descriptor.graph(geometry.atoms, cutoff))
        r = pairs.square().sum(dim=1).sqrt()
        u = pairs / r[:, None]
        contact = radii[species[centres]] + radii[species[neighbours]]
        weight = (1 - (r / (contact + loops.BEYOND)) ** 8).clamp_min(0) ** 3
        kinds = torch.stack([weight, weight * loops.STRETCH * (contact / r - loops.REST)], dim=1)
        quadrupole = u[:, :, None] * u[:, None] - torch.eye(3, dtype=u.dtype) / 3
        shape = torch.cat([torch.ones_like(r)[:, None], u, quadrupole.flatten(1)], dim=1)
        moments = r.new_zeros(len(geometry.atoms), N_KINDS, 13)
        moments = moments.index_add(0, centres, kinds[:, :, None] * shape[:, None])

        views = []
        for atoms, n in (centres, u[:, None]), (neighbours, -u[:, None]):
            scalar, vector, tensor = moments[atoms].split([1, 3, 9], dim=2)
            turned = (tensor.unflatten(2, (3, 3)) * n[:, :, None]).sum(dim=3)
            vectors = torch.cat([vector, turned], dim=1)
            along = (vectors * n).sum(dim=2, keepdim=True)
            views.append(
                [torch.cat([torch.ones_like(scalar[:, :1]), scalar[:, 1:], along], 1), vectors, tensor]
            )
        products = torch.cat([(own @ far.mT).flatten(1) for own, far in zip(*views, strict=True)], dim=1)
        peaks = np.linspace(0, np.log(loops.LAST * cutoff), N_RADIAL)  # logarithms of distances in Å
        bells = (-0.5 * ((r.log()[:, None] - geometry.constant(peaks)) / peaks[1]) ** 2).exp()
        radial = (
            bells * geometry.constant(np.exp(-loops.DECAY * peaks)) * (1 - (r / cutoff) ** 4)[:, None] ** 2
        )

        n_pairs = self.n_elements**2
        (first, second) = self.arrays["pairs"].T
        kind = species[centres] * self.n_elements + species[neighbours]
        entries = r.new_zeros(n_pairs, _ENTRIES)
        entries = entries.index_add(0, kind, (radial[:, :, None] * products[:, None]).flatten(1))
        combinations = geometry.constant(self.arrays["combinations"])
        return (entries[geometry.constant(first * self.n_elements + second)] * combinations).sum(dim=1)

    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        for pair, rows in _entry_rows(surroundings, self.cutoff, strain, len(table)):
            mine = (self.arrays["pairs"] == pair).all(axis=1)
            table[:, mine] = rows @ self.arrays["combinations"][mine].T

    def set_weights(self, weights: np.ndarray) -> None:
        n = self.n_elements
        pairs = self.arrays["pairs"]
        half = np.zeros((len(weights), n, n, _ENTRIES))
        for a, b in np.unique(pairs, axis=0):
            mine = (pairs == (a, b)).all(axis=1)
            half[:, a, b] = weights[:, mine] @ self.arrays["combinations"][mine]
        whole = half + half.swapaxes(1, 2)[..., _exchanged()]
        self._sets = two_precisions(whole.reshape(len(weights), n, n, N_RADIAL, N_PRODUCTS).swapaxes(3, 4))

    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        cutoff, by_vectors = self.cutoff, tally.by_vectors
        graph, legs = surroundings.graph_within(cutoff), surroundings.legs_within(cutoff)
        if graph is not surroundings.graph:
            by_vectors = np.zeros((len(by_vectors), *graph.vectors.shape))
            tally.wider.append((graph, by_vectors))
        moments, radii = _moments(surroundings, graph), surroundings.expansion.radii

        def add(run: tuple[int, int]) -> None:
            radial = loops.radial_functions(legs.lengths[graph.start[run[0]] : graph.start[run[1]]], cutoff)
            bonds = loops.bonds_of(graph, *run, radii, True)
            for weights, sets in tally.by_precision(*self._sets):
                found = bonds, moments, weights, tally.energies[sets], by_vectors[sets]
                loops.add_energies(legs, graph.index, run[0], radial, *found)

        surroundings.for_runs(add)

    @classmethod
    def footprint(cls, n_elements: int, n_points: int, n_rows: int) -> tuple[float, float]:
        return _count(n_points, n_elements), n_rows * n_elements**2 * _ENTRIES


def _count(n_points: int, n_elements: int) -> int:
    return int(Multipoles.columns_per_point * n_points * n_elements)


def _moments(surroundings: Surroundings, graph: Graph) -> np.ndarray:
    moments, radii = np.zeros((len(surroundings.atoms), N_KINDS, 13)), surroundings.expansion.radii
    surroundings.for_runs(
        lambda run: loops.add_moments(loops.bonds_of(graph, *run, radii, False), run[0], moments)
    )
    surroundings.share(moments)
    return moments


def _entry_rows(
    surroundings: Surroundings, cutoff: float, strain: bool, n_rows: int
) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    """Each pair of the structure's elements, with the design rows of its entries: (n_rows, n_entries)."""
    graph = surroundings.graph_within(cutoff)
    moments, radii = _moments(surroundings, graph), surroundings.expansion.radii
    radial = loops.radial_functions(np.linalg.norm(graph.vectors, axis=1), cutoff)
    shape = n_rows, len(surroundings.descriptor.elements), _ENTRIES
    halves = {e: np.zeros(shape) for e in np.unique(surroundings.graph.species).tolist()}
    for run in surroundings.runs:
        bonds = loops.bonds_of(graph, *run, radii, True)
        for e, half in halves.items():
            add_rows(graph, e, run[0], bonds, radial, moments, strain, half.reshape(n_rows, -1))
    for a, b in ((a, b) for a in halves for b in halves if a <= b):
        yield (a, b), halves[a][:, b] + halves[b][:, a].take(_exchanged(), axis=1)


@cache
def _exchanged() -> np.ndarray:
    """The place of each entry when its two atoms change roles."""
    sizes = np.array([count for count, _ in GROUPS])
    starts = np.cumsum(sizes**2) - sizes**2
    blocks = [
        start + np.arange(n * n).reshape(n, n).T.ravel() for start, n in zip(starts, sizes, strict=True)
    ]
    return (N_PRODUCTS * np.arange(N_RADIAL)[:, None] + np.concatenate(blocks)).ravel()
