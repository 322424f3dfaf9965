"""Born charges, as the derivatives of a polarisation P by the positions: Z[i, a, b] = ∂P_a / ∂r_ib.

    P = Σ_i ( q[e_i] r_i + Σ_c A_c v_ic + Σ_cd (B_cd s_ic + C_cd Q_ic) v_id )

s, v and Q are the scalar, vector and quadrupole moments of atom i's neighbours in the radial channel c. Each
element has its own weights. The tensors therefore turn with the structure and sum to the total charge, and an
atom's charge feels the surroundings of its neighbours. Regressing each atom's tensor by itself has half as
much error again in liquid water.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms
from scipy.sparse import coo_array

from ase_decaf import tuning
from ase_decaf.model.heads.head import Head
from ase_decaf.model.part import Arrays, Block, Part, Shapes, Survey
from ase_decaf.model.samples import spaced
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.structures.neighbours import Graph
from ase_decaf.structures.results import BORN, Property, Results
from ase_decaf.structures.state import total_charge

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

_N_RADIAL, _LAST = 8, 0.9  # Bells in log r, up to this share of the cutoff. They are part of a saved model.
_EYE = np.eye(3)


class Polarisation(Part):
    """The columns are q, and then each element's A, B and C.

    ``range`` is the first bell's distance and the cutoff in Å. ``channels``, (n_elements, n_elements,
    _N_RADIAL, n_channels), mixes the bells for each element of a centre and of a neighbour.
    """

    name = "polarisation"

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        n, shortest = len(survey.descriptor.elements), float(survey.shortest.min())
        limits = np.array([0.9 * min(shortest, 3.0), np.clip(2.5 * shortest, *tuning.BORN_CUTOFFS)])
        grams = np.zeros((n, n, _N_RADIAL, _N_RADIAL))
        for atoms in spaced(survey.structures, tuning.MEANS_SAMPLE):
            graph = survey.descriptor.graph(atoms, limits[1])
            bells = _bells(np.linalg.norm(graph.vectors, axis=1), limits)[0]
            pairs = np.repeat(graph.species, np.diff(graph.start)), graph.species[graph.index]
            np.add.at(grams, pairs, bells[:, :, None] * bells[:, None])
        whole = np.einsum("eapq,ab->eapbq", grams, np.eye(n)).reshape(n, n * _N_RADIAL, -1)
        leading = np.linalg.eigh(whole)[1][:, :, -_n_channels(n) :]  # With up to two elements, that is all.
        return {"range": limits, "channels": leading.reshape(n, n, _N_RADIAL, -1)}

    def shapes(self) -> Shapes:
        n = self.n_elements
        return {"range": (2,), "channels": (n, n, _N_RADIAL, self.arrays["channels"].shape[-1])}

    def blocks(self) -> list[Block]:
        k = self.arrays["channels"].shape[-1]
        own = [
            Block(k, "bond_dipoles"),
            Block(k * k, "by_scalars", share=0.3),
            Block(k * k, "by_quadrupoles", share=0.3),
        ]
        return [Block(self.n_elements, "static_charges"), *own * self.n_elements]

    @classmethod
    def footprint(cls, n_elements: int, n_points: int, n_rows: int) -> tuple[float, float]:
        columns = 2 * n_elements * (_n_channels(n_elements) + 1) ** 2
        return columns, 8 * n_rows * columns  # An atom has nine rows, and not three.

    def tensors(self, surroundings: Surroundings, weights: np.ndarray | None) -> np.ndarray:
        """(n_atoms, 3, 3, n_sets) for the ``weights``, (n_sets, n_columns), or with none for each column."""
        graph, n = surroundings.graph_within(float(self.arrays["range"][1])), self.n_elements
        size = sum(block.size for block in self.blocks()[1:4])
        counts = np.eye(n)[graph.species]
        static = np.einsum("ab,ie->iabe", _EYE, counts - counts.mean(axis=0))
        if weights is None:
            found = np.concatenate([static, np.zeros((len(counts), 3, 3, n * size))], axis=3)
            sets = [(found[..., n + e * size :][..., :size], np.eye(size)) for e in range(n)]
        else:
            found = static @ weights[:, :n].T
            sets = [(found, own.T) for own in np.split(weights[:, n:], n, axis=1)]
        for i, neighbours, moments, slopes in self._each_atom(graph):
            into, own = sets[graph.species[i]]
            by_vectors = (
                (slopes @ _by_moments(moments, own)).reshape(len(neighbours), 3, 3, -1).swapaxes(1, 2)
            )
            into[i] -= by_vectors.sum(axis=0)
            atoms, places = np.unique(neighbours, return_inverse=True)  # An atom may have several images.
            into[atoms] += np.tensordot(np.eye(len(atoms))[:, places], by_vectors, 1)
        return found

    def polarisation(self, surroundings: Surroundings, weights: np.ndarray) -> np.ndarray:
        """P itself for one set of weights, (3,) e·Å. It takes a small part of the time of its derivatives."""
        graph, n, k = (
            surroundings.graph_within(float(self.arrays["range"][1])),
            self.n_elements,
            self.arrays["channels"].shape[-1],
        )
        r, count = np.linalg.norm(graph.vectors, axis=1), len(graph.species)
        owners = np.repeat(np.arange(count), np.diff(graph.start)) * n + graph.species[graph.index]
        places = (
            (_N_RADIAL * owners[:, None] + np.arange(_N_RADIAL)).ravel(),
            np.repeat(np.arange(len(r)), _N_RADIAL),
        )
        bells = coo_array(
            (_bells(r, self.arrays["range"])[0].ravel(), places), (count * n * _N_RADIAL, len(r))
        )
        raw = (bells @ _shapes(graph.vectors / r[:, None])).reshape(count, n * _N_RADIAL, 13)
        moments = self.arrays["channels"].reshape(n, -1, k)[graph.species].swapaxes(1, 2) @ raw
        own = weights[n:].reshape(n, 1 + 2 * k, k)[graph.species]
        (s, v, quadrupoles), static = np.split(moments, [1, 4], axis=2), weights[:n][graph.species]
        found = (static - static.mean()) @ surroundings.atoms.positions + np.einsum("ic,ica->a", own[:, 0], v)
        found += np.einsum("ic,ica->a", s[..., 0], own[:, 1 : 1 + k] @ v)
        return found + np.einsum("icab,icb->a", quadrupoles.reshape(count, k, 3, 3), own[:, 1 + k :] @ v)

    def plain_polarisation(self, geometry: "Geometry") -> "Tensor":
        """The definition: P for a weight of 1 on each column, (3, n_columns)."""
        from ase_decaf.fingerprint.smooth.differentiable import one_hot
        from ase_decaf.support.tensors import torch

        (first, cutoff), species = self.arrays["range"], geometry.species
        centres, neighbours, vectors = geometry.pairs_of(self.descriptor.graph(geometry.atoms, cutoff))
        r = vectors.square().sum(dim=1, keepdim=True).sqrt()
        peaks, u = (
            geometry.constant(np.linspace(np.log(first), np.log(_LAST * cutoff), _N_RADIAL)),
            vectors / r,
        )
        bells = (-0.5 * ((r.log() - peaks) / (peaks[1] - peaks[0])) ** 2 - 2 * peaks).exp() * (
            1 - (r / cutoff) ** 4
        ) ** 2
        g = torch.einsum(
            "pn,pnc->pc",
            bells,
            geometry.constant(self.arrays["channels"])[species[centres], species[neighbours]],
        )
        owners, kinds = one_hot(centres, len(species)), one_hot(species, self.n_elements)
        s, v = owners.T @ g, torch.einsum("pi,pc,pa->ica", owners, g, u)
        quadrupoles = torch.einsum(
            "pi,pc,pab->icab", owners, g, u[:, :, None] * u[:, None] - geometry.constant(_EYE) / 3
        )
        products = torch.einsum("ic,ida->iacd", s, v), torch.einsum("icab,idb->iacd", quadrupoles, v)
        own = torch.cat([v.mT, *(each.flatten(2) for each in products)], dim=2)
        static = geometry.positions.T @ (kinds - kinds.mean(dim=0))
        return torch.cat([static, torch.einsum("ie,iam->aem", kinds, own).flatten(1)], dim=1)

    def _each_atom(self, graph: Graph) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Each atom, its neighbours, its moments (n_channels, 13), and their slopes by each neighbour."""
        for i in np.flatnonzero(np.diff(graph.start)).tolist():
            mine = slice(graph.start[i], graph.start[i + 1])
            neighbours, r = graph.index[mine], np.linalg.norm(graph.vectors[mine], axis=1)
            mixing = self.arrays["channels"][graph.species[i], graph.species[neighbours]]
            g, by_r = np.einsum("kpn,pnc->kpc", _bells(r, self.arrays["range"]), mixing)
            u = graph.vectors[mine] / r[:, None]
            shapes, by_turning = _shapes(u), _turnings(u, r)
            slopes = (u[:, :, None] * by_r[:, None])[..., None] * shapes[:, None, None]
            slopes += g[:, None, :, None] * by_turning[:, :, None]
            yield i, neighbours, g.T @ shapes, slopes.reshape(3 * len(r), -1)


class BornCharges(Head[Polarisation]):
    """The total charge is shared evenly among the atoms, and the columns add nothing to it."""

    name = "born"
    properties = (BORN,)

    @classmethod
    def kinds(cls) -> Sequence[type[Polarisation]]:
        return [Polarisation]

    def plain_rows(self, geometry: "Geometry", name: Property) -> "Tensor":
        from ase_decaf.support.tensors import torch

        slopes = geometry.by_positions(lambda at: self.parts[0].plain_polarisation(at).flatten())
        rows = slopes.reshape(len(geometry.atoms), 3, 3, -1).swapaxes(1, 2).flatten(0, 2)
        return torch.cat([rows, geometry.constant(_shared(geometry.atoms).reshape(-1, 1))], dim=1)

    def rows(self, surroundings: Surroundings, names: Sequence[Property]) -> dict[Property, np.ndarray]:
        return {BORN: self.parts[0].tensors(surroundings, None).reshape(-1, self.n_columns)}

    def targets(self, surroundings: Surroundings, name: Property, value: np.ndarray) -> np.ndarray:
        """What the label's sum misses of the total charge is its own error, and is taken off every atom."""
        return (value - value.mean(axis=0)).ravel()

    def predict(self, surroundings: Surroundings, uncertainty: bool) -> Results:
        """The uncertainty is only the spread of the draws, without the noise."""
        found = self.parts[0].tensors(surroundings, self.weights[: None if uncertainty else 1])
        results: Results = {BORN: found[..., 0] + _shared(surroundings.atoms)}
        if uncertainty:
            results["born_effective_charges_std"] = np.sqrt(np.mean(found[..., 1:] ** 2, axis=(1, 2, 3)))
        return results

    def polarisation(self, atoms: Atoms) -> np.ndarray:
        """(3,) e·Å. Along a path that is not wrapped, it changes by the charges times the displacements."""
        found = self.parts[0].polarisation(Surroundings(self.descriptor, atoms), self.weights[0])
        return found + total_charge(atoms) * atoms.positions.mean(axis=0)


def _shared(atoms: Atoms) -> np.ndarray:
    return np.tile(total_charge(atoms) / len(atoms) * _EYE, (len(atoms), 1, 1))


def _n_channels(n_elements: int) -> int:
    return min(n_elements * _N_RADIAL, int(np.sqrt(tuning.BORN_COLUMNS / (2 * n_elements))))


def _bells(r: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """(2, n_pairs, _N_RADIAL): the radial functions and their slopes. Far ones are lower, as 1 / r²."""
    peaks, step = np.linspace(np.log(limits[0]), np.log(_LAST * limits[1]), _N_RADIAL, retstep=True)
    r = r[:, None]
    z, inside = (np.log(r) - peaks) / step, 1 - (r / limits[1]) ** 4
    bells = np.exp(-0.5 * z**2 - 2 * peaks) * inside
    return np.array([bells * inside, -bells * (z * inside / step + 8 * (1 - inside)) / r])


def _shapes(u: np.ndarray) -> np.ndarray:
    """1, u and uu − I/3 for each direction, (n_pairs, 13)."""
    return np.hstack([np.ones((len(u), 1)), u, (u[:, :, None] * u[:, None] - _EYE / 3).reshape(-1, 9)])


def _turnings(u: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Their slopes by the neighbour vector, (n_pairs, 3, 13)."""
    turn = (_EYE - u[:, :, None] * u[:, None]) / r[:, None, None]
    half = turn[..., None] * u[:, None, None]
    return np.dstack([np.zeros((len(u), 3, 1)), turn, (half + half.swapaxes(2, 3)).reshape(-1, 3, 9)])


def _by_moments(moments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The slopes of an atom's share of P by its moments, (n_channels · 13, 3 · n_sets)."""
    k, (s, v, quadrupoles) = len(moments), np.split(moments, [1, 4], axis=1)
    linear, (by_s, by_q) = weights[:k], weights[k:].reshape(2, k, k, -1)
    found = np.empty((k, 13, 3, weights.shape[1]))
    found[:, 0] = v.T @ by_s
    found[:, 1:4] = _EYE[..., None] * (linear + np.tensordot(s[:, 0], by_s, 1))[:, None, None]
    found[:, 1:4] += (quadrupoles.T @ by_q.swapaxes(0, 1)).reshape(k, 3, 3, -1)
    found[:, 4:] = (_EYE[:, None, :, None] * (v.T @ by_q)[:, None, :, None]).reshape(k, 9, 3, -1)
    return found.reshape(13 * k, -1)
