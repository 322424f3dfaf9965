"""The kernel minisum objective A(w) = Σ g κ(w · e), and Barzilai–Borwein descent to a local minimum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import njit

from ase_decaf.compiled.caching import CACHE
from ase_decaf.compiled.vec3 import ZERO, Vector, add, dot, norm, reject, row, unit

KERNELS = ("square-angle", "exp-cosine")
_SQUARE_ANGLE, _EXP_COSINE, _SPLINE = range(3)

_KNOTS = 2049
_FIRST_STEP = 0.01
_CONVERGED = 1e-14
_ROUNDOFF = 4e-16


class Problem(NamedTuple):
    directions: np.ndarray  # (n, 3) unit vectors e
    weights: np.ndarray  # (n,) g
    kind: int
    spline: np.ndarray  # (n_intervals, 4) a user's kernel as cubics in the angle


def compile_kernel(kernel: str | Callable[[float], float]) -> tuple[int, np.ndarray]:
    """``kind`` and ``spline`` of a ``Problem``. A user's function is tabulated, and scaled to size 1."""
    if isinstance(kernel, str):
        return KERNELS.index(kernel), np.zeros((0, 4))
    from scipy.interpolate import CubicSpline

    angles = np.linspace(0, np.pi, _KNOTS)
    try:
        values = np.array([float(kernel(cosine)) for cosine in np.cos(angles)])
    except (TypeError, ValueError, ArithmeticError) as error:
        raise ValueError(f"kernel must map each cosine in [-1, 1] to one number: {error}") from error
    if not np.isfinite(values).all() or np.ptp(values) == 0:
        raise ValueError("kernel must be finite, and not constant, for cosines in [-1, 1]")
    values = values / np.abs(values).max()
    spline = CubicSpline(angles, values, bc_type=((1, 0.0), "not-a-knot"))  # κ is even in the angle,
    if abs(spline(np.pi, 1)) < 1e-6:  # and also about π, unless it has a peak there like the square angle.
        spline = CubicSpline(angles, values, bc_type="clamped")
    return _SPLINE, np.ascontiguousarray(spline.c.T)


@njit(cache=CACHE, inline="always")
def kappa(cosine: float, kind: int, spline: np.ndarray) -> tuple[float, float]:
    """κ and dκ/dcos, whose pole opposite the neighbour is truncated."""
    if kind == _EXP_COSINE:
        value = np.exp(-cosine)
        return value, -value
    cosine = min(max(cosine, -1.0), 1.0)
    angle = min(max(np.arccos(cosine), 1e-8), np.pi - 1e-8)
    sine = max(np.sqrt((1 - cosine) * (1 + cosine)), 1e-8)
    if kind == _SQUARE_ANGLE:
        return 0.5 * angle**2, -angle / sine
    width = np.pi / len(spline)
    i = min(int(angle / width), len(spline) - 1)
    t = angle - i * width
    a, b, c, d = spline[i, 0], spline[i, 1], spline[i, 2], spline[i, 3]
    return ((a * t + b) * t + c) * t + d, -((3 * a * t + 2 * b) * t + c) / sine


@njit(cache=CACHE)
def objective(problem: Problem, w: Vector) -> tuple[float, Vector]:
    """A(w), and its gradient along the sphere."""
    directions, weights, kind, spline = problem
    total, gradient = 0.0, ZERO
    for i in range(len(weights)):
        e = row(directions, i)
        value, slope = kappa(dot(w, e), kind, spline)
        total += weights[i] * value
        gradient = add(gradient, weights[i] * slope, e)
    return total, reject(gradient, w)


@njit(cache=CACHE)
def descend(problem: Problem, w: Vector, normal: Vector, limit: int) -> tuple[Vector, float, int]:
    """Algorithms 1 and 2 of the paper, from ``w``, perpendicular to ``normal`` unless that is zero.

    Two safeguards keep the descent from ending on a maximum: the step size is positive for every kernel,
    and a step that would end above the starting value is shortened.

    Returns the last point, its value, and the number of iterations: ``limit + 1`` if it has not converged.
    """
    scale = problem.weights.sum()
    w = unit(reject(w, normal))
    value, gradient = objective(problem, w)
    gradient = reject(gradient, normal)
    ceiling, size = value + 1e-14 * scale, _FIRST_STEP
    for iteration in range(1, limit + 1):
        if norm(gradient) < _ROUNDOFF * scale:
            return w, value, iteration
        trial = unit(reject(add(w, -size, gradient), normal))
        step = add(trial, -1.0, w)
        if norm(step) < _CONVERGED:
            return trial, value, iteration
        trial_value, trial_gradient = objective(problem, trial)
        if trial_value > ceiling:
            size = 0.3 * min(size, 1 / norm(gradient))
            continue
        trial_gradient = reject(trial_gradient, normal)
        change = add(trial_gradient, -1.0, gradient)
        w, value, gradient = trial, trial_value, trial_gradient
        if dot(change, change) > 0:
            size = abs(dot(step, change)) / dot(change, change)
    return w, value, limit + 1
