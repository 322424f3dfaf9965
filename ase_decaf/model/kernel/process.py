"""What every Gaussian process on frames shares, whether it gives an energy or a vector."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np
from ase.data import chemical_symbols

from ase_decaf.compiled.products import padded
from ase_decaf.model.kernel.basis import Basis, Inducing, pack
from ase_decaf.model.part import Arrays, Block, Part, Shapes, Survey
from ase_decaf.model.scene import Descriptor

if TYPE_CHECKING:
    from torch import Tensor

    from ase_decaf.fingerprint.smooth.differentiable import Geometry


class FrameProcess(Part):
    """A part whose columns are the kernel between a structure's frames and a basis's inducing points."""

    def __init__(self, descriptor: Descriptor, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__(descriptor, arrays)
        self.packed = pack(Basis(*(arrays[key] for key in Basis._fields)))
        self.basis = self.packed.basis
        self.arrays |= self.basis._asdict()  # the aligned copies, so that only one is kept
        self._inducing = {
            (e, parity): Inducing(self.basis, e, parity) for e in range(self.n_elements) for parity in (1, -1)
        }

    @classmethod
    def choose(cls, survey: Survey) -> Arrays:
        from ase_decaf.model.kernel.inducing import choose_basis

        return choose_basis(survey.descriptor, survey.structures, survey.n_points)._asdict()

    def shapes(self) -> Shapes:
        layout, n, arrays = self.descriptor.layout, self.n_elements, self.arrays
        d_even, d_odd = padded(arrays["even"].shape[2]), padded(arrays["odd"].shape[2])
        return {
            "means": (n, len(layout.cells)),
            "even": (n, layout.n_even, d_even),
            "odd": (n, len(layout.cells) - layout.n_even, d_odd),
            "lengths": (n,),
            "points": (n, padded(max(arrays["points"].shape[1], *arrays["sizes"])), d_even + d_odd),
            "sizes": (n,),
        }

    @property
    def n_points(self) -> int:
        return self.basis.points.shape[1]

    def resized(self, factor: float, n_points: int) -> Self:
        return type(self)(self.descriptor, self.arrays | self.basis.resized(factor, n_points)._asdict())

    def block(self, name: str, e: int, parity: int = 1) -> Block:
        """Element e's points under k₊ or k₋, with a prior variance for this name and element."""
        symbol = chemical_symbols[self.descriptor.elements[e]]
        return Block(int(self.basis.sizes[e]), f"{name}_{symbol}", self._inducing[e, parity])

    def plain_kernels(self, geometry: "Geometry", e: int, parity: int = 1) -> tuple["Tensor", "Tensor"]:
        """The indices of element e's frames, (n,), and their kernel with its points, (n, n_points)."""
        from ase_decaf.support.tensors import torch

        basis, inducing, constant = self.basis, self._inducing[e, parity], geometry.constant
        mine = geometry.frames_of(e)
        centred = geometry.features[mine] - constant(basis.means[e])
        u = centred @ torch.block_diag(constant(basis.even[e]), constant(basis.odd[e]))
        return mine, inducing.kernel.forward(inducing.length * u, inducing.length * constant(inducing.points))
