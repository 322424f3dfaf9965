"""Direct forces: vectors regressed in the frames, on top of the pair term. They do not conserve energy."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from ase_decaf.model.derivatives import ATOM_ROW, gather
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.vectors import Vectors
from ase_decaf.model.part import Part
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.model.terms.pair import Pair
from ase_decaf.model.terms.term import Tally
from ase_decaf.structures.results import Property, Results

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry


class DirectForces(Head[Part]):
    """F_i = the vector of atom i − ∂(pair term) / ∂r_i"""

    name = "direct"
    properties = ("forces",)

    def __init__(self, descriptor: Descriptor, parts: Sequence[Part]) -> None:
        super().__init__(descriptor, parts)
        if [type(part) for part in parts] != [Vectors, Pair]:
            raise ValueError("direct forces are made of vectors and a pair term")

    @property
    def _vectors(self) -> Vectors:
        return cast(Vectors, self.parts[0])

    @property
    def _pair(self) -> Pair:
        return cast(Pair, self.parts[1])

    @classmethod
    def kinds(cls) -> Sequence[type[Part]]:
        return Vectors, Pair

    def plain_rows(self, geometry: "Geometry", name: Property) -> "Tensor":
        from ase_decaf.support.tensors import torch

        def pair(at: "Geometry") -> "Tensor":
            return torch.cat([self._pair.plain_columns(at), self._pair.plain_fixed(at)[None]])

        vectors = self._vectors.plain_vectors(geometry).flatten(0, 1)
        return torch.cat([vectors, -geometry.by_positions(pair)], dim=1)

    def rows(self, surroundings: Surroundings, names: Sequence[Property]) -> dict[Property, np.ndarray]:
        n_atoms = len(surroundings.atoms)
        table = np.zeros((n_atoms, 3, self.n_columns))
        (_, of_vectors), (_, of_pair) = self.split(table)
        for batch in self._vectors.batches(surroundings):
            atoms, owner = np.unique(batch.centres, return_inverse=True)
            for axis, columns in enumerate(self._vectors.components(of_vectors, batch.element)):
                spread = (owner == np.arange(len(atoms))[:, None, None]) * batch.axes[:, axis].T
                columns[atoms] += spread @ batch.kernels[axis]
        gradient = np.zeros((ATOM_ROW + 3 * n_atoms, of_pair.shape[2]))
        self._pair.write_rows(surroundings, False, gradient)
        of_pair[:] = -gradient[ATOM_ROW:].reshape(n_atoms, 3, -1)
        return {"forces": table.reshape(3 * n_atoms, -1)}

    def predict(self, surroundings: Surroundings, uncertainty: bool) -> Results:
        tally = Tally.empty(surroundings, len(self.weights) if uncertainty else 1)
        self._pair.add_to(tally, surroundings)
        forces = gather(surroundings.graph, tally.by_vectors)[0]
        for batch in self._vectors.batches(surroundings):
            weights = self._vectors.components(self._vectors.weights[: len(forces)], batch.element)
            local = np.stack([batch.kernels[axis] @ weights[axis].T for axis in range(3)], axis=2)
            np.add.at(forces.transpose(1, 0, 2), batch.centres, local @ batch.axes)
        return {"forces": forces[0], "deviations": forces[1:]} if uncertainty else {"forces": forces[0]}
