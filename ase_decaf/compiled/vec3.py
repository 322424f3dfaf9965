"""Compiled algebra on 3-vectors held as tuples, which need no allocation."""

import numpy as np
from numba import njit

from ase_decaf.compiled.caching import CACHE

Vector = tuple[float, float, float]

ZERO = (0.0, 0.0, 0.0)


@njit(cache=CACHE)
def row(array: np.ndarray, i: int) -> Vector:
    return array[i, 0], array[i, 1], array[i, 2]


@njit(cache=CACHE)
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@njit(cache=CACHE)
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@njit(cache=CACHE)
def times(s: float, a: Vector) -> Vector:
    return s * a[0], s * a[1], s * a[2]


@njit(cache=CACHE)
def add(a: Vector, s: float, b: Vector) -> Vector:
    """a + s b."""
    return a[0] + s * b[0], a[1] + s * b[1], a[2] + s * b[2]


@njit(cache=CACHE)
def norm(a: Vector) -> float:
    return np.sqrt(dot(a, a))


@njit(cache=CACHE)
def unit(a: Vector) -> Vector:
    return times(1 / norm(a), a)


@njit(cache=CACHE)
def reject(a: Vector, axis: Vector) -> Vector:
    """The part of ``a`` perpendicular to ``axis``, a unit vector or zero."""
    return add(a, -dot(a, axis), axis)


@njit(cache=CACHE)
def perpendicular(axis: Vector) -> Vector:
    """An arbitrary unit vector perpendicular to a unit vector."""
    return unit(reject((1.0, 0.0, 0.0) if abs(axis[0]) < 0.7 else (0.0, 1.0, 0.0), axis))


Frame = tuple[Vector, Vector, Vector]


@njit(cache=CACHE)
def to_frame(a: Vector, frame: Frame) -> Vector:
    return dot(a, frame[0]), dot(a, frame[1]), dot(a, frame[2])


@njit(cache=CACHE)
def from_frame(a: Vector, frame: Frame) -> Vector:
    return add(add(times(a[0], frame[0]), a[1], frame[1]), a[2], frame[2])
