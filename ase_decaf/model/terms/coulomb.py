"""The Coulomb term: the far field of fixed charges, with one product of charges for each pair of elements.

    E = ½ Σ_i Σ_j Q[e_i, e_j] · (ψ(r, Rc) − ψ(r, SMEARING))
    ψ(r, R) = k (1 / r − (15 − 10 x² + 3 x⁴) / 8R) for x = r / R below 1, and 0 beyond

ψ is the potential of a charge whose sphere of radius R has been cleared of its net charge, dipole and
quadrupole (I. Fukuda, J. Chem. Phys. 139, 174107 (2013)). Summed over neighbours it stands for the Ewald sum,
at a cost that goes with the atoms, and for any cell. The second ψ leaves close contacts to the other terms.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from ase import units

from ase_decaf import tuning
from ase_decaf.compiled.caching import compiled
from ase_decaf.model.derivatives import ATOM_ROW, STRAIN_ROW
from ase_decaf.model.part import Arrays, Block, Shapes, Survey
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.model.terms.pair import pair_kinds
from ase_decaf.model.terms.term import Tally, Term
from ase_decaf.structures.bonding import NON_METALS
from ase_decaf.structures.neighbours import Graph
from ase_decaf.support.threads import share_out

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

SMEARING = 4.0  # Å. It is part of what a saved model means.
_K = units.Hartree * units.Bohr  # eV·Å / e²
_RUN = 256  # Centres in a thread's task.


class Coulomb(Term):
    """A weight is an entry of Q, in e². Its ``cutoff`` in Å is its own."""

    name = "coulomb"

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        """A metal or one element has no charges."""
        elements = survey.descriptor.elements
        polar = len(elements) > 1 and bool(np.isin(elements, NON_METALS).any())
        return polar and survey.plan.coulomb

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        return {"cutoff": np.array(tuning.COULOMB_CUTOFF)}

    def price(self, survey: Survey, names: Sequence[str]) -> float | None:
        return tuning.PRICES[self.name]

    @property
    def cutoff(self) -> float:
        return float(self.arrays["cutoff"])

    def shapes(self) -> Shapes:
        return {"cutoff": ()}

    def blocks(self) -> list[Block]:
        return [Block(int(pair_kinds(self.n_elements).max()) + 1, self.name)]

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        centres, neighbours, vectors = geometry.pairs_of(self.descriptor.graph(geometry.atoms, self.cutoff))
        r = vectors.square().sum(dim=1).sqrt()
        kinds = geometry.constant(pair_kinds(self.n_elements))

        def cleared(radius: float) -> "Tensor":
            x = (r / radius).clamp_max(1.0)
            return _K * (1 / x - (15 - 10 * x**2 + 3 * x**4) / 8) / radius

        kind = kinds[geometry.species[centres], geometry.species[neighbours]]
        each = cleared(self.cutoff)
        return r.new_zeros(self.blocks()[0].size).index_add(0, kind, (each - cleared(SMEARING)) / 2)

    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        fields = self._fields(surroundings)
        n = len(surroundings.atoms)
        chosen = pair_kinds(self.n_elements)[surroundings.graph.species, :, None] == np.arange(table.shape[1])
        rows = fields.transpose(0, 2, 1) @ chosen
        whole = np.vstack([rows[:, :ATOM_ROW].sum(axis=0), -rows[:, ATOM_ROW:].reshape(3 * n, -1)])
        table[:] = whole[: len(table)]

    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        kinds = pair_kinds(self.n_elements)[surroundings.graph.species]
        fields = self._fields(surroundings)
        found = np.array(
            [np.einsum("ie,ieq->iq", own[kinds], fields) for own in self.weights[: len(tally.energies)]]
        )
        tally.energies[:] += found[..., 0]
        tally.direct.append((found[..., ATOM_ROW:], found[..., STRAIN_ROW:ATOM_ROW]))

    def _fields(self, surroundings: Surroundings) -> np.ndarray:
        """(n_atoms, n_elements, 10): each atom's energy, virial and force from each element, at Q = 1."""
        fields = np.zeros((len(surroundings.atoms), self.n_elements, ATOM_ROW + 3))
        done = 0
        for graph in surroundings.batches_within(self.cutoff):
            n = len(graph.start) - 1
            runs = [(first, min(first + _RUN, n)) for first in range(0, n, _RUN)]
            share_out(partial(_add_fields, graph, self.cutoff, fields[done:]), runs)
            done += n
        return fields


@compiled
def _add_fields(graph: Graph, cutoff: float, fields: np.ndarray, run: tuple[int, int]) -> None:
    for i in range(run[0], run[1]):
        for p in range(np.uint64(graph.start[i]), np.uint64(graph.start[i + 1])):
            x, y, z = graph.vectors[p, 0], graph.vectors[p, 1], graph.vectors[p, 2]
            square = x * x + y * y + z * z
            value, slope = _cleared(square, cutoff)
            if square < SMEARING**2:
                near, near_slope = _cleared(square, SMEARING)
                value, slope = value - near, slope - near_slope
            e, u, v, w = np.uint64(graph.species[np.uint64(graph.index[p])]), slope * x, slope * y, slope * z
            for q, part in enumerate((value, u * x, v * y, w * z, v * z, u * z, u * y)):
                fields[i, e, q] += 0.5 * part
            for a, part in enumerate((u, v, w)):
                fields[i, e, ATOM_ROW + a] += part


@compiled
def _cleared(square: float, radius: float) -> tuple[float, float]:
    """ψ, and its derivative by r over r."""
    inverse, x2 = 1 / np.sqrt(square), square / radius**2
    value = inverse - (15 - 10 * x2 + 3 * x2 * x2) / (8 * radius)
    return _K * value, _K * ((2.5 - 1.5 * x2) / radius**3 - inverse**3)
