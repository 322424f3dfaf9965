"""The baseline's weight, as one more column. The labels decide it together with all the other weights."""

from typing import TYPE_CHECKING

import numpy as np

from ase_decaf import tuning
from ase_decaf.model.derivatives import ATOM_ROW, STRAIN_ROW
from ase_decaf.model.part import Block, Survey
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.model.terms.term import Tally, Term

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry


class BaselineWeight(Term):
    """E = (w − 1) · E_baseline

    The model learns the reference less the whole baseline, so this column gives back what was too much. Like
    every column it is centred, and the baseline's own energy for each element therefore has no effect.
    """

    name = "baseline"

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return survey.plan.weighs_baseline

    def blocks(self) -> list[Block]:
        return [Block(1, self.name, share=tuning.BASELINE_SPREAD)]

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        raise ValueError(
            "torch cannot follow a baseline: take the surface at_full_weight, which has no such column"
        )

    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        table[:, 0] = _column(surroundings)[: len(table)]

    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        table = self.weights[: len(tally.energies)] * _column(surroundings)
        shares = np.repeat(table[:, None, :ATOM_ROW], len(surroundings.atoms), 1) / len(surroundings.atoms)
        tally.energies[:] += shares[..., 0]
        tally.direct.append((-table[:, ATOM_ROW:].reshape(len(table), -1, 3), shares[..., STRAIN_ROW:]))


def _column(surroundings: Surroundings) -> np.ndarray:
    """The baseline's energy and its derivatives, as ``derivatives`` orders them. What it lacks is zero."""
    given = surroundings.baseline
    column = np.zeros(ATOM_ROW + 3 * len(surroundings.atoms))
    column[0] = given.get("energy", 0.0)
    column[STRAIN_ROW:ATOM_ROW] = surroundings.volume * given.get("stress", 0.0)
    column[ATOM_ROW:] = -np.ravel(given.get("forces", 0.0))
    return column
