"""An exponential and a logarithm that vectorise inside a loop, which Numba's own do not."""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from ase_decaf.compiled.caching import inner, intrinsic

_in_order = partial(inner, fastmath={"contract", "nnan", "ninf", "nsz"})


@intrinsic
def _power_of_two(_: Any, exponent: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.fptosi(builder.fadd(args[0], args[0].type(1023)), ir.IntType(32))
        bits = builder.zext(bits, ir.IntType(64))
        return builder.bitcast(builder.shl(bits, bits.type(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@intrinsic
def _exponent(_: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(64))
        biased = builder.trunc(builder.lshr(bits, bits.type(52)), ir.IntType(32))
        return builder.sitofp(builder.sub(biased, biased.type(1023)), ir.DoubleType())

    return types.float64(types.float64), generate


@_in_order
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


@_in_order
def log(x: float) -> float:
    """ln x to roundoff for a positive x, by the series of 2 artanh((m − 1) / (m + 1)) for x = 2ⁿ m."""
    n = _exponent(x * 1.4142135623730951)
    m = x * _power_of_two(-n)
    s = (m - 1) / (m + 1)
    z = s * s
    p = (((1 / 19 * z + 1 / 17) * z + 1 / 15) * z + 1 / 13) * z + 1 / 11
    p = ((((p * z + 1 / 9) * z + 1 / 7) * z + 1 / 5) * z + 1 / 3) * z + 1.0
    return 2 * s * p + n * 0.6931471805599453
