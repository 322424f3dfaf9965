"""What a term of the energy must do. It is linear in its weights, and a sum over atoms."""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

import numpy as np

from ase_decaf.compiled.arrays import aligned
from ase_decaf.model.part import Part
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.structures.neighbours import Graph

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry

DRAWS_PRECISION = np.float32
Sets = TypeVar("Sets")

# glibc hands freed memory back to the system until it has seen one large block freed. Every step would then
# fault its arrays in afresh, which takes a quarter of its time.
np.empty(30_000_000, np.uint8)


class Tally(NamedTuple):
    """The sums that the terms add to in a prediction, for the first ``n_sets`` sets of weights."""

    energies: np.ndarray  # (n_sets, n_atoms) eV
    by_vectors: np.ndarray  # (n_sets, n_pairs, 3) eV/Å: the energy's derivative by each neighbour vector
    novelty: np.ndarray  # (n_atoms,) how far each atom lies outside what the term can express
    wider: list[tuple[Graph, np.ndarray]]  # more ``by_vectors``, from terms that have a graph of their own
    direct: list[tuple[np.ndarray, np.ndarray]]  # each atom's force and virial, from terms that sum their own

    @classmethod
    def empty(cls, surroundings: Surroundings, n_sets: int) -> "Tally":
        """All zeros."""
        n_atoms, n_pairs = len(surroundings.graph.species), len(surroundings.graph.index)
        return cls(np.zeros((n_sets, n_atoms)), np.zeros((n_sets, n_pairs, 3)), np.zeros(n_atoms), [], [])

    def by_precision(self, mean: Sets, draws: Sets) -> list[tuple[Sets, slice]]:
        """Each of a term's ``two_precisions`` that is wanted, with the sets that it is for."""
        return [(mean, slice(1)), (draws, slice(1, None))][: len(self.energies)]


def two_precisions(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean's weights, and the draws' in single precision.

    That gives their spread to well under a per cent, unless the weights are huge and cancel. Those of the
    pair term and of inducing points do, and so stay in double precision.
    """
    return aligned(weights[:1]), aligned(weights[1:], DRAWS_PRECISION)


class Term(Part):
    """A term is written three times: plainly, for a fit, and for a step. The tests hold the three equal."""

    centred: ClassVar[bool] = True
    """Whether the share of its energy that the composition explains is left to the constants."""

    @property
    def cutoff(self) -> float:
        """The longest distance in Å at which it looks for an atom's neighbours."""
        return self.descriptor.expansion.cutoff

    @abstractmethod
    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        """The definition: the energy that a weight of 1 on each column gives, (n_columns,), in torch."""

    def plain_fixed(self, geometry: "Geometry") -> "Tensor":
        """Any energy that no weight multiplies. It must be zero on every label that the term ``covers``."""
        return geometry.positions.new_zeros(())

    @abstractmethod
    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        """Fill a zeroed ``table``, (n_rows, n_columns), with the columns and their derivatives.

        ``derivatives`` gives the order of the rows. A table of one row takes the energy alone, and the rows
        of the strain may be skipped unless ``strain`` is set.
        """

    @abstractmethod
    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        """Add the term's energies and their derivatives, at its present weights."""
