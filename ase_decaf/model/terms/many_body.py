"""The many-body term: a sparse Gaussian process for each element, averaged over each atom's frames.

    E_i = Σ_frames w Σ_m α[element of i, m] · k₊(features, inducing point m)

An element whose atoms are crowded gets none, and is left to the bond term. The compiled loops are in
``model/kernel``, where the vector heads share them.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag

from ase_decaf import tuning
from ase_decaf.fingerprint.smooth.moments import add_density_gradients
from ase_decaf.model.derivatives import add_to_atoms
from ase_decaf.model.kernel.gradient import frames_pass
from ase_decaf.model.kernel.jacobian import add_rows
from ase_decaf.model.kernel.process import FrameProcess
from ase_decaf.model.kernel.values import embed, kernel_sums
from ase_decaf.model.part import Arrays, Block, Survey
from ase_decaf.model.samples import spaced
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.model.terms.term import Tally, Term
from ase_decaf.support.threads import share_out

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry


class ManyBody(FrameProcess, Term):
    """One column for each inducing point, element by element."""

    name = "many_body"
    columns_per_point = 1.0

    @classmethod
    def suits(cls, survey: Survey) -> bool:
        return survey.plan.frames

    @classmethod
    def framed(cls, survey: Survey) -> np.ndarray:
        return ~survey.packing.crowded

    def price(self, survey: Survey, names: Sequence[str]) -> float | None:
        """The bond term can take its place. Frames on a few adsorbed atoms cost too little to be tried."""
        if "bond" not in names:
            return None
        sample = [Surroundings(self.descriptor, x) for x in spaced(survey.structures, tuning.MEANS_SAMPLE)]
        frames = sum(len(x.views(run, self.basis.sizes > 0).features) for x in sample for run in x.runs)
        each = frames / sum(len(x.atoms) for x in sample)
        return tuning.PRICES["frame"] * each if each > 1 else None

    def redrawn(self, survey: Survey) -> Arrays:
        from ase_decaf.model.kernel.inducing import frame_basis

        return frame_basis(survey, self.framed(survey), self._slopes)._asdict()

    def _slopes(self, e: int, features: np.ndarray) -> np.ndarray:
        u, halves = embed(self.basis, e, features, np.arange(len(features)))
        by_u = kernel_sums(self.packed, e, u, halves, self.weights)[1].swapaxes(0, 1)
        return by_u @ block_diag(self.basis.even[e], self.basis.odd[e]).T

    def blocks(self) -> list[Block]:
        return [self.block(self.name, e) for e in np.flatnonzero(self.basis.sizes).tolist()]

    def plain_columns(self, geometry: "Geometry") -> "Tensor":
        from ase_decaf.support.tensors import torch

        by_element = (self.plain_kernels(geometry, e) for e in np.flatnonzero(self.basis.sizes).tolist())
        return torch.cat([geometry.frames.weights[mine] @ kernels for mine, kernels in by_element])

    def write_rows(self, surroundings: Surroundings, strain: bool, table: np.ndarray) -> None:
        tables = np.zeros((self.n_elements, len(table), self.basis.points.shape[1]))
        add_rows(surroundings, self.packed, strain, tables)
        np.concatenate([tables[e, :, :size] for e, size in enumerate(self.basis.sizes)], axis=1, out=table)

    def set_weights(self, weights: np.ndarray) -> None:
        self.weights = self.padded_weights(weights)

    def add_to(self, tally: Tally, surroundings: Surroundings) -> None:
        expansion = surroundings.expansion
        legs = surroundings.legs
        weights = self.weights[: len(tally.energies)]
        by_moments = np.zeros((len(weights), *surroundings.moments.shape))
        share_out(
            lambda run: frames_pass(surroundings, run, self.packed, weights, *tally[:3]),
            surroundings.runs,
            lambda found: add_to_atoms(by_moments, *found),
        )
        surroundings.collect(by_moments)
        surroundings.for_runs(
            lambda run: add_density_gradients(expansion, legs, *run, by_moments, tally.by_vectors)
        )

    @classmethod
    def footprint(cls, n_elements: int, n_points: int, n_rows: int) -> tuple[float, float]:
        return n_points * n_elements, n_rows * n_points * n_elements
