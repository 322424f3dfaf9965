"""The sparse Gaussian processes on frames, which the many-body term and the vector heads share."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np
from ase.data import chemical_symbols

from ase_decaf.compiled.products import padded
from ase_decaf.model.kernel.basis import Basis, Inducing, pack
from ase_decaf.model.part import Arrays, Block, Part, Shapes, Survey
from ase_decaf.model.surroundings import Descriptor

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry


class FrameProcess(Part):
    """A part whose columns are the kernel between each element's frames and its inducing points."""

    def __init__(self, descriptor: Descriptor, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(descriptor, arrays)
        self.packed = pack(Basis(*(arrays[key] for key in Basis._fields)))
        self.basis = self.packed.basis
        self.arrays |= self.basis._asdict()  # the aligned copies, so that only one is kept
        self.inducing = {
            (e, parity): Inducing(self.basis, e, parity)
            for e in range(len(self.basis.sizes))
            for parity in (1, -1)
        }

    def shapes(self) -> Shapes:
        n = self.n_elements
        layout = self.descriptor.layout
        arrays = self.arrays
        n_even, n_odd = layout.n_even, len(layout.cells) - layout.n_even
        d_even, d_odd = padded(arrays["even"].shape[2]), padded(arrays["odd"].shape[2])
        return {
            "means": (n, n_even + n_odd),
            "even": (n, n_even, d_even),
            "odd": (n, n_odd, d_odd),
            "lengths": (n,),
            "points": (n, padded(max(arrays["points"].shape[1], *arrays["sizes"])), d_even + d_odd),
            "sizes": (n,),
        }

    def padded_weights(self, weights: np.ndarray) -> np.ndarray:
        """One weight for each point, laid out for the compiled loops: (n_sets, n_elements, n_points)."""
        table = np.zeros((len(weights), *self.basis.points.shape[:2]))
        table[:, np.arange(self.basis.points.shape[1]) < self.basis.sizes[:, None]] = weights
        return table

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        from ase_decaf.model.kernel.inducing import frame_basis

        return frame_basis(survey, cls.framed(survey))._asdict()

    @classmethod
    def framed(cls, survey: Survey) -> np.ndarray:
        """(n_elements,): which elements get a process."""
        return np.ones(len(survey.descriptor.elements), bool)

    @property
    def n_points(self) -> int:
        return self.basis.points.shape[1]

    def resized(self, factor: float, n_points: int) -> Self:
        return type(self)(self.descriptor, self.arrays | self.basis.resized(factor, n_points)._asdict())

    def block(self, name: str, e: int, parity: int = 1) -> Block:
        """Element e's points under k₊ or k₋, with a prior variance for this name and element."""
        symbol = chemical_symbols[self.descriptor.elements[e]]
        return Block(int(self.basis.sizes[e]), f"{name}_{symbol}", self.inducing[e, parity])

    def plain_kernels(self, geometry: "Geometry", e: int, parity: int = 1) -> tuple["Tensor", "Tensor"]:
        """The indices of element e's frames, (n,), and their k₊ or k₋ with its points, (n, n_points)."""
        from ase_decaf.support.tensors import torch

        mine = geometry.frames_of(e)
        inducing = self.inducing[e, parity]
        projection = torch.block_diag(torch.tensor(self.basis.even[e]), torch.tensor(self.basis.odd[e]))
        u = (geometry.features[mine] - torch.tensor(self.basis.means[e])) @ projection
        points = torch.tensor(inducing.points)
        return mine, inducing.kernel.forward(inducing.length * u, inducing.length * points)
