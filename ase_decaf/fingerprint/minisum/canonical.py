"""Canonical frames by kernel minisum: Algorithm 3 of the paper, with a frame for every tied optimum.

The search for the global minimum descends from the best points of a grid that is attached to the two
heaviest neighbours, so it turns with the structure. Where several such pairs are alike, the operations
that exchange them are the only possible symmetries, and carry each optimum to the ones tied with it.
"""

import numpy as np
from numba import njit

from ase_decaf.compiled.caching import CACHE
from ase_decaf.compiled.vec3 import (
    ZERO,
    Frame,
    Vector,
    add,
    cross,
    dot,
    from_frame,
    norm,
    perpendicular,
    reject,
    row,
    times,
    to_frame,
    unit,
)
from ase_decaf.fingerprint.minisum.solver import Problem, descend, kappa, objective

TIE = 1e-10
"""Values of the objective that differ by less than this are tied. The weights g sum to 1."""

LATER_TIE = 1e-8
"""The same for the second and third axis, whose values inherit the roundoff of the axes before."""

_ALIKE = 1e-4  # Relative difference up to which two pairs of neighbours may be images of each other.
_SAME = 1e-5  # Angle within which two optima are one, or a neighbour lies on an axis or in a plane.
_LIMIT = 200
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


@njit(cache=CACHE)
def canonical_frames(problem: Problem) -> list[Frame]:
    """Every optimal frame, as its three axes. The weights must be positive and sum to 1."""
    if len(problem.weights) == 0:  # Opposite frames, so that a vector predicted in them averages to zero.
        return [((s, 0.0, 0.0), (0.0, s, 0.0), (0.0, 0.0, s)) for s in (1.0, -1.0)]
    axis = _common_axis(problem)
    if norm(axis) > 0:
        return _collinear_frames(problem, axis)
    anchors = _anchors(problem)
    frames = anchors[:0]
    for first in _optima(problem, anchors, ZERO):
        for second in _optima(problem, anchors, first):
            _complete(problem, first, second, frames)
    return frames


@njit(cache=CACHE)
def _anchors(problem: Problem) -> list[Frame]:
    """Frames of both hands on the heaviest neighbour and the heaviest off its axis, and on pairs alike."""
    directions, weights = problem.directions, problem.weights
    scored, heaviest, best = [], weights.max(), 0.0
    for j in range(len(weights)):
        if weights[j] > (1 - _ALIKE) * heaviest:
            for k in range(len(weights)):
                a, b = row(directions, j), row(directions, k)
                score = weights[k] * norm(cross(a, b)) * (1 + 0.1 * dot(a, b))
                best = max(best, score)
                scored.append((score, a, b))
    anchors = []
    for score, a, b in scored:
        if score > (1 - _ALIKE) * best:
            across = unit(reject(b, a))
            anchors.append((a, across, cross(a, across)))
            anchors.append((a, across, cross(across, a)))
    return anchors


@njit(cache=CACHE)
def _screening_grid(n_neighbours: int, anchor: Frame, normal: Vector) -> tuple[list[Vector], float]:
    """Evenly spread points on the sphere, or on the circle around ``normal``, and their spacing."""
    if norm(normal) == 0:
        n = min(64 + 4 * n_neighbours, 512)
        points = []
        for i in range(n):
            z = 1 - (2 * i + 1) / n
            r, angle = np.sqrt(1 - z * z), i * _GOLDEN_ANGLE
            points.append(from_frame((r * np.cos(angle), r * np.sin(angle), z), anchor))
        return points, np.sqrt(4 * np.pi / n)
    n = min(16 + n_neighbours, 128)
    u = unit(reject(anchor[0] if abs(dot(anchor[0], normal)) < 0.9 else anchor[1], normal))
    v, spacing = cross(normal, u), 2 * np.pi / n
    return [
        add(times(np.cos((i + 0.3) * spacing), u), np.sin((i + 0.3) * spacing), v) for i in range(n)
    ], spacing


@njit(cache=CACHE)
def _optima(problem: Problem, anchors: list[Frame], normal: Vector) -> list[Vector]:
    """The tied global minima on the sphere, or on the circle around ``normal`` unless that is zero."""
    n = len(problem.weights)
    points, spacing = _screening_grid(n, anchors[0], normal)
    values = np.empty(len(points))
    for i in range(len(points)):
        values[i] = objective(problem, points[i])[0]
    found = [(np.inf, ZERO)]
    for _ in range((5 if norm(normal) == 0 else 3) + min(n // 4, 32)):
        i = int(np.argmin(values))
        if values[i] == np.inf:
            break
        _try(problem, points[i], normal, found)
        for j in range(len(points)):
            if dot(points[i], points[j]) > 1 - 0.5 * (1.2 * spacing) ** 2:
                values[j] = np.inf

    # The square angle peaks sharply opposite each neighbour, which can part two minima that are close.
    best = found[0][1]
    for i in range(n):
        e = reject(row(problem.directions, i), normal)
        if -dot(e, best) > 1 - 0.5 * (1.5 * spacing) ** 2:
            _try(problem, add(times(-1.0, best), 2 * dot(unit(e), best), unit(e)), normal, found)

    for _, optimum in found.copy():
        for anchor in anchors[1:]:
            image = from_frame(to_frame(optimum, anchors[0]), anchor)
            moved = add(from_frame(to_frame(normal, anchors[0]), anchor), -1.0, normal)
            if norm(moved) < 0.01 and not _is_among(image, found):
                _try(problem, image, normal, found)
    return [optimum for _, optimum in found]


@njit(cache=CACHE)
def _is_among(w: Vector, found: list[tuple[float, Vector]]) -> bool:
    distance = np.inf
    for _, other in found:
        distance = min(distance, norm(add(w, -1.0, other)))
    return distance < _SAME


@njit(cache=CACHE)
def _try(problem: Problem, start: Vector, normal: Vector, found: list[tuple[float, Vector]]) -> None:
    """Descend from ``start``, and leave in ``found`` the lowest optimum, then those tied with it."""
    w, value, _ = descend(problem, start, normal, _LIMIT)
    tie = TIE if norm(normal) == 0 else LATER_TIE
    if value > found[0][0] + tie or _is_among(w, found):
        return
    found.insert(0 if value < found[0][0] else len(found), (value, w))
    for i in range(len(found) - 1, 0, -1):
        if found[i][0] > found[0][0] + tie:
            found.pop(i)


@njit(cache=CACHE)
def _complete(problem: Problem, first: Vector, second: Vector, frames: list[Frame]) -> None:
    """Append the frame whose third axis points to the half-space of lower cost, or both if they tie."""
    third, bisector = cross(first, second), unit(add(first, 1.0, second))
    excess = 0.0
    for i in range(len(problem.weights)):
        e = row(problem.directions, i)
        if abs(dot(e, third)) > _SAME:  # A neighbour in the plane is in neither half.
            cost = problem.weights[i] * kappa(dot(bisector, e), problem.kind, problem.spline)[0]
            excess += np.sign(dot(e, third)) * cost
    if excess <= LATER_TIE:
        frames.append((first, second, third))
    if excess >= -LATER_TIE:
        frames.append((first, second, times(-1.0, third)))


@njit(cache=CACHE)
def _common_axis(problem: Problem) -> Vector:
    """The line on which all neighbours lie, or zero if there is none."""
    total = ZERO
    for i in range(len(problem.weights)):
        e = row(problem.directions, i)
        total = add(total, np.copysign(problem.weights[i], dot(e, row(problem.directions, 0))), e)
    axis = unit(total)
    for i in range(len(problem.weights)):
        if norm(cross(axis, row(problem.directions, i))) > _SAME:
            return ZERO
    return axis


@njit(cache=CACHE)
def _collinear_frames(problem: Problem, axis: Vector) -> list[Frame]:
    """Any turn about the axis is optimal. Four quarter turns and their mirror images stand for them all."""
    line = np.zeros_like(problem.directions)
    for i in range(len(line)):
        line[i, 0] = np.sign(dot(row(problem.directions, i), axis))
    problem = Problem(line, problem.weights, problem.kind, problem.spline)
    x, y, z = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
    anchors = [(x, y, z), (x, times(-1.0, y), z), (times(-1.0, x), y, z)]
    local = anchors[:0]
    for first in _optima(problem, anchors, z):
        if abs(first[1]) < _SAME:
            local.append((times(np.sign(first[0]), x), y, z))
        elif first[1] > 0:
            for second in _optima(problem, [(x, y, z), (x, y, times(-1.0, z))], first):
                if second[2] > -_SAME:
                    _complete(problem, first, second, local)
    frames, u = anchors[:0], perpendicular(axis)
    for _ in range(4):
        for hand in (1.0, -1.0):
            turn = (axis, u, times(hand, cross(axis, u)))
            for a, b, c in local:
                frames.append((from_frame(a, turn), from_frame(b, turn), from_frame(c, turn)))
        u = cross(axis, u)
    return frames
