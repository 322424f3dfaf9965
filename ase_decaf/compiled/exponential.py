"""An exponential that vectorises inside a loop, which Numba's own does not."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types

from ase_decaf.compiled.caching import CACHE, intrinsic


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
