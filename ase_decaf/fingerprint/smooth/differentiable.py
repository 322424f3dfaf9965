"""Smooth frames and their features as plain tensor code, which torch can differentiate to any order.

This is the definition that the compiled loops of ``frames``, ``moments`` and ``features`` must reproduce. It
calls none of them, and shares only their tables. Importing this module imports torch.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ase_decaf.fingerprint.smooth.features import Layout
from ase_decaf.fingerprint.smooth.frames import ALONE, FADE
from ase_decaf.fingerprint.smooth.harmonics import on_nodes
from ase_decaf.fingerprint.smooth.moments import Expansion
from ase_decaf.structures.neighbours import Graph
from ase_decaf.support.tensors import torch

Tensor = torch.Tensor
_VOIGT = [[0, 5, 4], [5, 1, 3], [4, 3, 2]]
_DIRECTIONS = 24  # Derivatives taken at once. It bounds the memory, and does not change the result.


class PlainFrames(NamedTuple):
    """Every frame of a structure. One that lacks j or k names its centre there, with strength 0."""

    atoms: Tensor  # (n, 3) the centre, j and k
    weights: Tensor  # (n,) summing to 1 for each centre
    axes: Tensor  # (n, 3, 3) as rows. The second and third shrink to 0 as j and k turn collinear.
    strengths: Tensor  # (n, 3) the factor on each atom's density


class Geometry:
    """A structure whose ``positions`` and neighbour ``vectors`` are tensors.

    Which atoms are neighbours and which frames have weight is fixed when it is made. Both fade in smoothly,
    so that loses no first derivative, and the second only exactly where one appears.
    """

    def __init__(self, expansion: Expansion, layout: Layout, atoms: Atoms, graph: Graph) -> None:
        self.expansion, self.layout, self.atoms, self._graph = expansion, layout, atoms, graph
        self.species, self.neighbours = self.constant(graph.species), self.constant(graph.index)
        self.centres = self.constant(np.repeat(np.arange(len(atoms)), np.diff(graph.start)))
        self.positions, self.vectors = self.constant(atoms.positions), self.constant(graph.vectors)
        self._start, self.strain = self.positions, torch.zeros(3, 3, dtype=torch.float64)
        self._lengths = np.linalg.norm(graph.vectors, axis=1)
        self._j, self._k = self._weighted_pairs()
        self._lone = self.constant(np.flatnonzero(np.diff(graph.start) == 0))

    @staticmethod
    def constant(array: np.ndarray) -> Tensor:
        """An array as a tensor."""
        return torch.tensor(array)

    def by_pair(self, table: np.ndarray) -> Tensor:
        """A table by the elements of centre and neighbour, looked up for each pair."""
        return self.constant(table)[self.species[self.centres], self.species[self.neighbours]]

    def angles(self, e: int, reach: np.ndarray) -> tuple[Tensor, Tensor]:
        """Every two different pairs of one centre of element e, both within ``reach`` Å, given by element."""
        graph = self._graph
        near = (np.repeat(graph.species, np.diff(graph.start)) == e) & (
            self._lengths < reach[graph.species[graph.index]]
        )
        j, k = self._pairs_of_pairs(near)
        return j[j != k], k[j != k]

    def pairs_within(self, reach: np.ndarray) -> Tensor:
        """The indices of the pairs that are shorter than ``reach`` Å, given by their two elements."""
        return (self.constant(self._lengths) < self.by_pair(reach)).nonzero()[:, 0]

    def frames_of(self, e: int) -> Tensor:
        """The indices of the frames whose centre is of element e."""
        return (self.species[torch.cat([self.centres[self._j], self._lone])] == e).nonzero()[:, 0]

    def moved(self, shifts: Tensor, strain: Tensor | None = None) -> "Geometry":
        """With the atoms shifted by (n_atoms, 3) Å, and the whole then strained by (3, 3)."""
        other = copy(self)
        for name in ("distances", "directions", "frames", "features"):
            vars(other).pop(name, None)
        other.positions = self.positions + shifts
        other.vectors = self.vectors + shifts[self.neighbours] - shifts[self.centres]
        if strain is not None:
            other.vectors, other.strain = other.vectors + other.vectors @ strain, strain
        return other

    def pairs_of(self, graph: Graph) -> tuple[Tensor, Tensor, Tensor]:
        """The centres, neighbours and present vectors of another graph of the same structure."""
        centres = self.constant(np.repeat(np.arange(len(self.atoms)), np.diff(graph.start)))
        neighbours, shifts = self.constant(graph.index), self.positions - self._start
        vectors = self.constant(graph.vectors) + shifts[neighbours] - shifts[centres]
        return centres, neighbours, vectors + vectors @ self.strain

    def by_positions(self, function: Callable[["Geometry"], Tensor]) -> Tensor:
        """The derivatives of a function's m values by the positions, (3 n_atoms, m)."""
        return _jacobian(lambda shifts: function(self.moved(shifts.reshape(-1, 3))), self.positions.numel())

    def by_strain(self, function: Callable[["Geometry"], Tensor]) -> Tensor:
        """The same by the six Voigt strains, (6, m)."""
        still, halves = torch.zeros_like(self.positions), (1 + torch.eye(3, dtype=torch.float64)) / 2
        return _jacobian(lambda strain: function(self.moved(still, strain[torch.tensor(_VOIGT)] * halves)), 6)

    @cached_property
    def distances(self) -> Tensor:
        """(n_pairs,) Å"""
        return self.vectors.square().sum(dim=1).sqrt()

    @cached_property
    def directions(self) -> Tensor:
        """(n_pairs, 3) unit vectors"""
        return self.vectors / self.distances[:, None]

    @cached_property
    def frames(self) -> PlainFrames:
        """The weights are (score − offset)², with the offset that makes those of one centre sum to 1."""
        j, k, lone = self._j, self._k, self._lone
        centres, scores = self.centres[j], self._scores(j, k)
        count = self._sum(torch.ones_like(scores), centres)[centres]
        excess = scores - self._sum(scores, centres)[centres] / count
        weights = (excess + ((1 - self._sum(excess**2, centres)[centres]) / count).sqrt()) ** 2

        first = self.directions[j]
        across = self.directions[k] - (first * self.directions[k]).sum(dim=1, keepdim=True) * first
        # ``across`` has length sin θ. The factor gives it length g, and stays smooth where sin θ is 0.
        t = across.square().sum(dim=1, keepdim=True) / FADE
        second = across * torch.where(t < 1, (15 - 10 * t + 3 * t**2) / 8, t.clamp_min(1) ** -0.5) / FADE**0.5
        axes = torch.stack([first, second, torch.linalg.cross(first, second)], dim=1)

        fade = (1 - (self.distances / self.expansion.cutoff) ** 4) ** 3
        strengths = torch.stack([torch.ones_like(weights), fade[j], fade[k] * (j != k)], dim=1)
        atoms = torch.stack([centres, self.neighbours[j], self.neighbours[k]], dim=1)
        return PlainFrames(  # An atom with no neighbour has one frame, in which it sees nothing.
            torch.cat([atoms, lone[:, None].expand(-1, 3)]),
            torch.cat([weights, weights.new_ones(len(lone))]),
            torch.cat([axes, axes.new_zeros(len(lone), 3, 3)]),
            torch.cat([strengths, strengths.new_zeros(len(lone), 3)]),
        )

    @cached_property
    def features(self) -> Tensor:
        """(n_frames, n_features): the moments of the densities of the centre, j and k, in each frame."""
        frames, norms = self.frames, self.expansion.norms
        # A quadrature rule projects the frame's harmonics on those of the laboratory.
        nodes, weights, in_laboratory = on_nodes(len(norms) - 1)
        in_frame = plain_harmonics((frames.axes @ self.constant(nodes)).transpose(1, 2), norms)
        rotations = self.constant(in_laboratory[0] * weights) @ in_frame
        tables = (self._moments()[frames.atoms] * frames.strengths[:, :, None, None]).flatten(
            1, 2
        ) @ rotations
        rows, columns = np.divmod(self.layout.cells.astype(np.int64), len(self.layout.orders))
        return tables[:, rows, columns]

    def _moments(self) -> Tensor:
        """(n_atoms, n_channels, n_harmonics): each neighbour adds a radial function times a harmonic."""
        expansion, elements = self.expansion, self.species[self.neighbours]
        n_pieces, n_degrees = expansion.splines.shape[1], len(expansion.norms)
        step = expansion.cutoff / n_pieces
        piece = self.constant(np.minimum(self._lengths / step, n_pieces - 1).astype(np.int64))
        c3, c2, c1, c0 = self.constant(expansion.splines)[elements, piece].unbind(dim=1)
        t = (self.distances - piece.double() * step)[:, None]
        radial = (((c3 * t + c2) * t + c1) * t + c0).unflatten(1, (n_degrees, -1))
        degrees = np.repeat(np.arange(n_degrees), 2 * np.arange(n_degrees) + 1)
        each = radial[:, degrees].transpose(1, 2) * plain_harmonics(self.directions, expansion.norms)[:, None]
        channels = self.constant(expansion.first_channel)[elements, None] + torch.arange(each.shape[1])
        cells = (self.centres[:, None] * expansion.n_channels + channels).flatten()
        moments = each.new_zeros(len(self.atoms) * expansion.n_channels, len(degrees))
        return moments.index_add(0, cells, each.flatten(0, 1)).unflatten(0, (len(self.atoms), -1))

    def _scores(self, j: Tensor, k: Tensor) -> Tensor:
        """s / W of ``frames``, for the frames spanned by these pairs."""
        constants, r, radii = self.expansion.scores, self.distances, self.expansion.radii
        stretched = r / (constants.bonded * self.by_pair(radii[:, None] + radii))
        stretch = (1 + stretched**constants.sharpness).log() / constants.sharpness
        reach = 2 * (1 - (r / self.expansion.cutoff) ** 2).clamp_min(1e-30).log()
        as_j, as_k = reach - constants.first_power * stretch, reach - constants.second_power * stretch
        cos = (self.directions[j] * self.directions[k]).sum(dim=1)
        scores = as_j[j] + torch.where(j == k, ALONE, as_k[k] + (1 - cos**2 + constants.collinear).log())

        coordination = self._sum(as_j.exp(), self.centres)[self.centres[j]] ** 2
        coordination = coordination / self._sum((2 * as_j).exp(), self.centres)[self.centres[j]]
        share = constants.narrowest + (1 - constants.narrowest) / (
            1 + (coordination / constants.crowded) ** 8
        )
        return scores / (constants.window * share)

    def _weighted_pairs(self) -> tuple[Tensor, Tensor]:
        """The pairs (j, k) that have weight: the squared leads of all better scores sum to less than 1."""
        j, k = self._pairs_of_pairs(np.ones(len(self._lengths), bool))
        scores, chosen = self._scores(j, k), torch.zeros(len(j), dtype=torch.bool)
        for mine in torch.arange(len(j)).split((np.diff(self._graph.start) ** 2).tolist()):
            close = mine[scores[mine] > scores[mine].max() - 1] if len(mine) else mine
            chosen[close] = (scores[close] - scores[close, None]).clamp_min(0).square().sum(dim=1) < 1
        return j[chosen], k[chosen]

    def _pairs_of_pairs(self, wanted: np.ndarray) -> tuple[Tensor, Tensor]:
        """Every ordered two of the ``wanted`` pairs that share their centre."""
        by_centre = [own[wanted[own]] for own in np.split(np.arange(len(wanted)), self._graph.start[1:-1])]
        j = np.concatenate([np.repeat(own, len(own)) for own in by_centre])
        return self.constant(j), self.constant(np.concatenate([np.tile(own, len(own)) for own in by_centre]))

    def _sum(self, values: Tensor, centres: Tensor) -> Tensor:
        return values.new_zeros(len(self.atoms)).index_add(0, centres, values)


def one_hot(indices: Tensor, count: int) -> Tensor:
    """(n, count): 1 where the column is the index, and otherwise 0."""
    return (indices[:, None] == torch.arange(count)).double()


def chebyshev(x: Tensor, count: int) -> Tensor:
    """(n, count): the first Chebyshev polynomials."""
    values = [torch.ones_like(x), x]
    while len(values) < count:
        values.append(2 * x * values[-1] - values[-2])
    return torch.stack(values, dim=1)


def plain_harmonics(vectors: Tensor, norms: np.ndarray) -> Tensor:
    """The harmonics of ``harmonics`` as polynomials, (..., n_harmonics), of vectors (..., 3).

    Order m has degree |m| in the last two components, so axes that have shrunk by g damp it by g^|m|.
    """
    z, x, y = vectors.unbind(dim=-1)
    cos, sin, values = torch.ones_like(z), torch.zeros_like(z), {}
    for m in range(len(norms)):
        before, legendre = torch.zeros_like(z), torch.full_like(z, float(np.prod(np.arange(1, 2 * m, 2))))
        for ell in range(m, len(norms)):
            values[ell, -m], values[ell, m] = norms[ell, m] * legendre * sin, norms[ell, m] * legendre * cos
            before, legendre = legendre, ((2 * ell + 1) * z * legendre - (ell + m) * before) / (ell + 1 - m)
        cos, sin = cos * x - sin * y, sin * x + cos * y
    return torch.stack([values[key] for key in sorted(values)], dim=-1)


def _jacobian(function: Callable[[Tensor], Tensor], n_inputs: int) -> Tensor:
    """(n_inputs, n_outputs) at zero, in forward mode, since a model has far more columns than inputs."""
    zero = torch.zeros(n_inputs, dtype=torch.float64)

    def along(direction: Tensor) -> Tensor:
        return torch.func.jvp(function, (zero,), (direction,))[1]

    return torch.func.vmap(along, chunk_size=_DIRECTIONS)(torch.eye(n_inputs, dtype=torch.float64))
