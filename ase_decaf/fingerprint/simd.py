"""A matrix product and an exponential for Numba loops.

One step multiplies a few dozen rows by a matrix that never changes. A BLAS call spends much of such a
product on repacking that matrix, and its thread pool fights with the reference's. Numba's own ``exp`` does
not vectorise. Both stand here as LLVM vector code, which compiles for any processor.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import register_jitable

from ase_decaf.fingerprint.caching import CACHE

intrinsic: Any = extending.intrinsic  # Its type hints leave in the first argument, which callers do not pass.

_WIDE = bool(binding.get_host_cpu_features().get("avx512f"))
_LANES, _VECTORS, _ROWS = (8, 4, 6) if _WIDE else (4, 2, 6)  # A tile fills the vector registers.
_COLUMNS = _LANES * _VECTORS

PANEL = 32
"""Widths of products are multiples of this."""

compiled = njit(cache=CACHE, nogil=True, fastmath=True, error_model="numpy")
"""The decorator of every numerical loop."""


@register_jitable
def padded(n: int) -> int:
    """The next multiple of ``PANEL``."""
    return -(-n // PANEL) * PANEL


@compiled
def aligned(n_rows: int, width: int) -> np.ndarray:
    """An empty matrix that starts on a cache line."""
    buffer = np.empty(n_rows * width + 8)
    skip = -np.int64(buffer.ctypes.data) % 64 // 8
    return buffer[skip : skip + n_rows * width].reshape(n_rows, width)


def _tile(rows: int) -> Any:
    """Code for c[i : i + rows, j : j + _COLUMNS] (+)= a[i : i + rows] @ b[:, j : j + _COLUMNS]."""

    @intrinsic
    def tile(_: Any, a: Any, b: Any, c: Any, i: Any, j: Any, add: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            a, b, c = (context.make_array(t)(context, builder, v) for t, v in zip(signature.args, args[:3]))  # noqa: B905
            i, j, add = args[3:]
            vector, index = ir.VectorType(ir.DoubleType(), _LANES), ir.IntType(32)
            fma = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{_LANES}f64"
            )

            def at(array: Any, row: Any, column: Any, kind: Any) -> Any:
                steps = cgutils.unpack_tuple(builder, array.strides)
                offset = builder.add(builder.mul(row, steps[0]), builder.mul(column, steps[1]))
                base = builder.bitcast(array.data, ir.IntType(8).as_pointer())
                return builder.bitcast(builder.gep(base, [offset]), kind.as_pointer())

            row_of = [builder.add(i, i.type(r)) for r in range(rows)]
            column_of = [builder.add(j, j.type(v * _LANES)) for v in range(_VECTORS)]
            sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in column_of] for _ in row_of]
            targets = [
                (total, at(c, row, column, vector))
                for row, row_sums in zip(row_of, sums, strict=True)
                for column, total in zip(column_of, row_sums, strict=True)
            ]
            with builder.if_then(add):
                for total, target in targets:
                    builder.store(builder.load(target, align=8), total)
            with cgutils.for_range(builder, cgutils.unpack_tuple(builder, b.shape)[0]) as loop:
                right = [builder.load(at(b, loop.index, column, vector), align=8) for column in column_of]
                for row, row_sums in zip(row_of, sums, strict=True):
                    left = builder.load(at(a, row, loop.index, ir.DoubleType()))
                    left = builder.insert_element(vector(None), left, index(0))
                    left = builder.shuffle_vector(left, left, ir.VectorType(index, _LANES)(None))
                    for factor, total in zip(right, row_sums, strict=True):
                        builder.store(builder.call(fma, [left, factor, builder.load(total)]), total)
            for total, target in targets:
                builder.store(builder.load(total), target, align=8)

        return types.void(a, b, c, types.intp, types.intp, types.boolean), generate

    return tile


_full_tile, _four_tile, _pair_tile, _row_tile = _tile(_ROWS), _tile(4), _tile(2), _tile(1)


@njit("void(f8[:, :], f8[:, :], f8[:, :], b1)", cache=CACHE, nogil=True)
def multiply(a: np.ndarray, b: np.ndarray, c: np.ndarray, add: bool) -> None:
    """c = a @ b, or c += a @ b. Rows of b and c are contiguous, and b's width is a multiple of ``PANEL``."""
    n = len(a)
    for j in range(0, b.shape[1], _COLUMNS):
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


@intrinsic
def _power_of_two(_: Any, exponent: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.fptosi(builder.fadd(args[0], args[0].type(1023)), ir.IntType(32))
        bits = builder.zext(bits, ir.IntType(64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@njit(cache=CACHE, fastmath={"contract", "nnan", "ninf", "nsz"}, forceinline=True)
def exp(x: float) -> float:
    """e^x to roundoff for x below 700. It stops at e^−200, which avoids slow denormals."""
    x = x if x > -200.0 else -200.0
    n = np.rint(x * 1.4426950408889634)
    r = x - n * 0.6931471803691238 - n * 1.9082149292705877e-10
    p = 1 / 479001600
    p = ((p * r + 1 / 39916800) * r + 1 / 3628800) * r + 1 / 362880
    p = ((p * r + 1 / 40320) * r + 1 / 5040) * r + 1 / 720
    p = ((p * r + 1 / 120) * r + 1 / 24) * r + 1 / 6
    return (((p * r + 0.5) * r + 1.0) * r + 1.0) * _power_of_two(n)
