"""The constants: one energy for each element."""

from typing import TYPE_CHECKING

import numpy as np

from ase_decaf.model.part import Block
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.model.terms.term import Tally, Term

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry


class Constants(Term):
    """E_i = c[element of i]"""

    name = "constants"
    centred = False

    def blocks(self) -> list[Block]:
        return [Block(self.n_elements, self.name)]

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        return geometry.species.bincount(minlength=self.n_elements).double()

    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        table[0] = self.descriptor.composition(surroundings.atoms)

    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        own = surroundings.graph.species[: surroundings.n_own]
        tally.energies[:, : surroundings.n_own] += self.weights[: len(tally.energies), own]
