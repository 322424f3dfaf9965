"""A matrix product for Numba loops.

One step multiplies a few dozen rows by a matrix that never changes. A BLAS call spends much of such a
product on repacking that matrix, and its thread pool fights with the reference's. So the product
stands here as LLVM vector code, which compiles for any processor.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import register_jitable

from ase_decaf.compiled.caching import CACHE, intrinsic, jit

_WIDE = bool(binding.get_host_cpu_features().get("avx512f"))
# A tile stays in the vector registers. Six wide rows would fit too, but LLVM's code for them is half as fast.
_REGISTER, _ROWS = (64, 4) if _WIDE else (32, 6)  # bytes, and the rows of a tile

PANEL = 32
"""Widths of products are multiples of this."""


@register_jitable
def padded(n: int) -> int:
    """The next multiple of ``PANEL``."""
    return -(-n // PANEL) * PANEL


def padded_transpose(matrices: np.ndarray) -> np.ndarray:
    """A contiguous copy with the last two axes swapped, and zeros that fill up its last panel."""
    *stack, n_rows, n_columns = matrices.shape
    out = np.zeros((*stack, n_columns, padded(n_rows)))
    out[..., :n_rows] = matrices.swapaxes(-1, -2)
    return out


@register_jitable
def _columns(size: int) -> int:
    """Of a tile, for numbers of so many bytes."""
    return PANEL if _WIDE else 2 * _REGISTER // size


def _tile(rows: int) -> Any:
    """Code for one tile of c (+)= a @ b, with so many rows, from row i and column j on."""

    @intrinsic
    def tile(_: Any, a: Any, b: Any, c: Any, i: Any, j: Any, add: Any) -> Any:
        bits = c.dtype.bitwidth
        lanes, number = 8 * _REGISTER // bits, ir.DoubleType() if bits == 64 else ir.FloatType()

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            a, b, c = (context.make_array(t)(context, builder, v) for t, v in zip(signature.args, args[:3]))  # noqa: B905
            i, j, add = args[3:]
            vector, index = ir.VectorType(number, lanes), ir.IntType(32)
            fma = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{lanes}f{bits}"
            )

            def at(array: Any, row: Any, column: Any, kind: Any) -> Any:
                steps = cgutils.unpack_tuple(builder, array.strides)
                offset = builder.add(builder.mul(row, steps[0]), builder.mul(column, steps[1]))
                base = builder.bitcast(array.data, ir.IntType(8).as_pointer())
                return builder.bitcast(builder.gep(base, [offset]), kind.as_pointer())

            row_of = [builder.add(i, i.type(r)) for r in range(rows)]
            column_of = [builder.add(j, j.type(v)) for v in range(0, _columns(bits // 8), lanes)]
            sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in column_of] for _ in row_of]
            targets = [
                (total, at(c, row, column, vector))
                for row, row_sums in zip(row_of, sums, strict=True)
                for column, total in zip(column_of, row_sums, strict=True)
            ]
            with builder.if_then(add):
                for total, target in targets:
                    builder.store(builder.load(target, align=4), total)
            with cgutils.for_range(builder, cgutils.unpack_tuple(builder, b.shape)[0]) as loop:
                right = [builder.load(at(b, loop.index, column, vector), align=4) for column in column_of]
                for row, row_sums in zip(row_of, sums, strict=True):
                    left = builder.load(at(a, row, loop.index, number))
                    left = builder.insert_element(vector(None), left, index(0))
                    left = builder.shuffle_vector(left, left, ir.VectorType(index, lanes)(None))
                    for factor, total in zip(right, row_sums, strict=True):
                        builder.store(builder.call(fma, [left, factor, builder.load(total)]), total)
            for total, target in targets:
                builder.store(builder.load(total), target, align=4)

        return types.void(a, b, c, types.intp, types.intp, types.boolean), generate

    return tile


_full_tile, _four_tile, _pair_tile, _row_tile = _tile(_ROWS), _tile(4), _tile(2), _tile(1)


@jit(
    [f"void({kind}[:, :], {kind}[:, :], {kind}[:, :], b1)" for kind in ("f8", "f4")],
    cache=CACHE,
    nogil=True,
    no_cfunc_wrapper=True,
    _nrt=False,
)
def multiply(a: np.ndarray, b: np.ndarray, c: np.ndarray, add: bool) -> None:
    """c = a @ b, or c += a @ b. Rows of b and c are contiguous, and b's width is a multiple of ``PANEL``."""
    n = len(a)
    for j in range(0, b.shape[1], _columns(c.itemsize)):
        i = 0
        while i + _ROWS <= n:
            _full_tile(a, b, c, i, j, add)
            i += _ROWS
        if i + 4 <= n:
            _four_tile(a, b, c, i, j, add)
            i += 4
        if i + 2 <= n:
            _pair_tile(a, b, c, i, j, add)
            i += 2
        if i < n:
            _row_tile(a, b, c, i, j, add)
