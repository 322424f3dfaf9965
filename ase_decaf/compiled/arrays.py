"""New arrays that start on a cache line. ``empty`` and ``cleared`` also compile far sooner than NumPy's."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from ase_decaf.compiled.caching import intrinsic

LINE = 64  # bytes


def aligned(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """A contiguous copy, for Python."""
    dtype = np.dtype(dtype or array.dtype)
    buffer = np.empty(array.size + LINE // dtype.itemsize, dtype)
    skip = -buffer.ctypes.data % LINE // dtype.itemsize
    copy = buffer[skip : skip + array.size].reshape(array.shape)
    copy[...] = array
    return copy


def _maker(clears: bool) -> Any:
    @intrinsic
    def make(_: Any, shape: Any, dtype: Any = None) -> Any:
        """For compiled code. The ``shape`` is a tuple, and the numbers are doubles by default."""
        kind = types.Array(getattr(dtype, "dtype", types.float64), len(shape), "C")

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            given = zip(cgutils.unpack_tuple(builder, args[0]), shape, strict=True)
            lengths = [context.cast(builder, length, own, types.intp) for length, own in given]
            steps = [context.get_constant(types.intp, kind.dtype.bitwidth // 8)]
            for length in reversed(lengths):
                steps.insert(0, builder.mul(steps[0], length))
            owner = context.nrt.meminfo_alloc_aligned(builder, size=steps[0], align=LINE)
            data, array = context.nrt.meminfo_data(builder, owner), context.make_array(kind)(context, builder)
            if clears:
                cgutils.memset(builder, data, steps[0], 0)
            data = builder.bitcast(data, array.data.type)
            context.populate_array(
                array, data=data, shape=lengths, strides=steps[1:], itemsize=steps[-1], meminfo=owner
            )
            return array._getvalue()  # noqa: SLF001

        return kind(shape, dtype or types.Omitted(None)), generate

    return make


empty, cleared = _maker(clears=False), _maker(clears=True)
