"""The dipole of a molecule, a chain or a slab, from a vector and a charge on each atom."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from ase import Atoms

from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.vectors import Vectors
from ase_decaf.model.part import Arrays, Block, Shapes, Survey
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.model.terms.pair import Pair
from ase_decaf.structures.extent import UNBONDED, Extent
from ase_decaf.structures.results import Property, Results
from ase_decaf.structures.state import total_charge

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry


class AtomicDipoles(Vectors):
    """The vectors, then each element's charges on the same inducing points.

    It has no pair term, but keeps one's ``walls`` to tell when a label lies outside what it has seen.
    """

    name = "atomic_dipoles"
    columns_per_point = 4.0

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return not survey.plan.on_baseline

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        return super().choose(survey) | Pair.choose(survey)

    def shapes(self) -> Shapes:
        return super().shapes() | {"walls": (self.n_elements, self.n_elements)}

    def blocks(self) -> list[Block]:
        return super().blocks() + [self.block("charges", e) for e in range(self.n_elements)]

    def charges(self, columns: np.ndarray, e: int) -> np.ndarray:
        """A view of the last axis for the charges of element e."""
        first = 3 * self.basis.sizes.sum() + self.basis.sizes[:e].sum()
        return columns[..., first : first + self.basis.sizes[e]]

    def covers(self, atoms: Atoms) -> bool:
        return Pair(self.descriptor, {"walls": self.arrays["walls"]}).covers(atoms)


class DipoleDifferences(AtomicDipoles):
    """The same on top of a baseline, whose dipole already holds that of the total charge."""

    name = "dipole_differences"

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return survey.plan.on_baseline


class Dipole(Head[AtomicDipoles]):
    """Σ atomic vectors + Σ q (r − centroid) + Q · centroid, which conserves the total charge Q exactly.

    In a periodic cell the positions are those of the structure in one piece, and only the part of the dipole
    across its open directions is kept.
    """

    name = "dipole"
    properties = ("dipole",)

    @classmethod
    def kinds(cls) -> Sequence[type[AtomicDipoles]]:
        return [AtomicDipoles, DipoleDifferences]

    def plain_rows(self, geometry: "Geometry", name: Property) -> "Tensor":
        from ase_decaf.support.tensors import torch

        [part] = self.parts
        frames = geometry.frames
        extent = Extent.of(geometry.atoms, UNBONDED)
        positions = geometry.positions + geometry.constant(extent.positions - geometry.atoms.positions)
        centroid = positions.mean(dim=0)
        arms = (positions - centroid)[frames.atoms[:, 0]] * frames.weights[:, None]
        by_element = (part.plain_kernels(geometry, e) for e in range(part.n_elements))
        charges = [arms[mine].T @ kernels for mine, kernels in by_element]
        fixed = self._charge(geometry.atoms) * centroid[:, None]
        rows = torch.cat([part.plain_vectors(geometry).sum(dim=0), *charges, fixed], dim=1)
        return geometry.constant(extent.across) @ rows

    def rows(self, surroundings: Surroundings, names: Sequence[Property]) -> dict[Property, np.ndarray]:
        [part] = self.parts
        table = np.zeros((3, self.n_columns))
        extent = Extent.of(surroundings.atoms, UNBONDED)
        arms = extent.positions - extent.positions.mean(axis=0)
        for batch in part.batches(surroundings):
            for axis, columns in enumerate(part.components(table, batch.element)):
                columns += batch.axes[:, axis].T @ batch.kernels[axis]
            part.charges(table, batch.element)[:] += (arms[batch.centres].T * batch.weights) @ batch.kernels[
                0
            ]
        return {"dipole": extent.across @ table}

    def targets(self, surroundings: Surroundings, name: Property, value: np.ndarray) -> np.ndarray:
        """The dipole about the centroid."""
        return value - self._of_total_charge(surroundings)

    def set_weights(self, weights: np.ndarray) -> None:
        super().set_weights(weights[:1])  # No uncertainty is given for a dipole.

    def predict(self, surroundings: Surroundings, uncertainty: bool) -> Results:
        if surroundings.atoms.pbc.any() and (
            total_charge(surroundings.atoms) or Extent.of(surroundings.atoms, UNBONDED).is_bulk
        ):
            return {}
        return {
            "dipole": self.rows(surroundings, ["dipole"])["dipole"] @ self.weights[0]
            + self._of_total_charge(surroundings)
        }

    def _charge(self, atoms: Atoms) -> float:
        return 0.0 if isinstance(self.parts[0], DipoleDifferences) else total_charge(atoms)

    def _of_total_charge(self, surroundings: Surroundings) -> np.ndarray:
        return self._charge(surroundings.atoms) * surroundings.atoms.positions.mean(axis=0)
