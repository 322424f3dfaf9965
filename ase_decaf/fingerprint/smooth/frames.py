"""Smooth frames: one for each well-placed ordered pair of neighbours, with weights that never jump.

The first axis points to neighbour j and the second to the part of k's direction across it. With
d = r / (sum of covalent radii), the pair's score and weight are

    s = log[ u(d_j)^-a f(r_j) · u(d_k)^-b f(r_k) · (sin²θ + c) ]        w = max(0, s / W − offset)²
    u = (1 + (d / d₀)^p)^(1/p)        f = (1 − (r / Rc)²)²

u is flat for bonded neighbours, so that a vibrating bond does not shake the weights. The offset makes an
atom's weights sum to 1: the window is never empty, and narrows as more pairs compete. W shrinks with the
coordination as well, which keeps close-packed metals affordable. Each j is also paired with itself at a
tiny fixed score, which takes over as the last other neighbour leaves.

Only right-handed frames are listed. Each stands for itself and its mirror image, at half the weight each.
"""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.functions import exp, log

ALONE = -12.0  # The score that stands in for a second neighbour where there is none.
_ON_TOP, _NO_DIRECTION = 1e-8, -1e4  # The distance and the score of an atom that lies on a chosen point.
_COLLINEAR = 1e-11  # The least sin θ. Derivatives divide by it, and an exact line is off by about as much.
FADE = 0.3  # Below this sin²θ the second axis fades out.


class Scores(NamedTuple):
    """The constants of the score. A model file records them, so the defaults may change."""

    first_power: float = 12.0  # a
    second_power: float = 10.0  # b
    bonded: float = 1.25  # d₀
    sharpness: float = 16.0  # p
    collinear: float = 1.0  # c
    window: float = 3.5  # W at low coordination,
    crowded: float = 7.0  # the coordination at which it is half way to its narrowest,
    narrowest: float = 0.03  # and the fraction of it that remains at last.


class Frames(NamedTuple):
    """Rows ``start[i]:start[i + 1]`` belong to the i-th centre asked for."""

    start: np.ndarray  # (n_centres + 1,)
    pairs: np.ndarray  # (n, 2) rows of j and k in the neighbour list, or −1 for a lone atom
    axes: np.ndarray  # (n, 3, 3) axes as rows
    weights: np.ndarray  # (n,)
    fades: np.ndarray  # (n, 2) g, which falls from 1 to 0 like sin θ as the pair turns collinear, and dg/dθ
    slopes: (
        np.ndarray
    )  # (n, 5, 2, 3) the turn about each axis, θ and s / W, derived by the vectors to j and k
    narrowing: np.ndarray  # (n_pairs, 3) −log W derived by the vector to each neighbour of these centres
    first_pair: int  # the row of the neighbour list at which ``narrowing`` starts


@compiled
def smooth_frames(
    start: np.ndarray,
    vectors: np.ndarray,
    bonds: np.ndarray,
    cutoff: float,
    scores: Scores,
    wanted: np.ndarray,
) -> Frames:
    """Frames of a run of centres, given their slice of ``Neighbours.start``.

    ``bonds`` holds the sums of covalent radii, in Å, for the pairs ``start[0]:start[-1]``. A centre that
    is not ``wanted`` gets no frame.
    """
    base, n_centres = start[0], len(start) - 1
    units, radial = radial_scores(vectors[base : start[-1]], bonds, cutoff, scores)
    frame_start, narrowing = cleared((n_centres + 1,), np.int64), cleared((len(units), 3))
    chosen = [(0, 0, 0.0, 0.0) for _ in range(0)]
    for i in range(n_centres):
        if not wanted[i]:
            frame_start[i + 1] = len(chosen)
            continue
        low, high = start[i] - base, start[i + 1] - base
        leader = low
        for p in range(low, high):
            leader = p if radial[p, 1] > radial[leader, 1] else leader
        if low == high or radial[leader, 1] <= _NO_DIRECTION:
            chosen.append((-1, -1, 1.0, 1.0))
        else:
            width = _window(units[low:high], radial[low:high], leader - low, scores, narrowing[low:high])
            pairs, values = _candidates(units[low:high], radial[low:high], leader - low, width, scores)
            offset = _offset(values, width)
            for c in range(len(values)):
                if values[c] > offset:
                    chosen.append((low + pairs[c, 0], low + pairs[c, 1], (values[c] - offset) / width, width))
        frame_start[i + 1] = len(chosen)

    n = len(chosen)
    pairs, axes, weights = empty((n, 2), np.int64), cleared((n, 3, 3)), empty((n,))
    fades, slopes = cleared((n, 2)), cleared((n, 5, 2, 3))
    for f in range(n):
        j, k, height, width = chosen[f]
        weights[f] = height**2
        if j < 0:
            pairs[f, 0] = pairs[f, 1] = -1
            axes[f, 0, 0] = axes[f, 1, 1] = axes[f, 2, 2] = 1.0
            continue
        pairs[f, 0], pairs[f, 1] = base + j, base + k
        cos, sin = _orient(units[j], units[k], axes[f])
        for a in range(3):
            slopes[f, 1, 0, a] = -axes[f, 2, a] / radial[j, 0]
            slopes[f, 2, 0, a] = axes[f, 1, a] / radial[j, 0]
            slopes[f, 4, 0, a] = radial[j, 2] * units[j, a] / width
        if j == k:
            continue
        u = min(sin / np.sqrt(FADE), 1.0)
        fades[f, 0] = u * (15 - 10 * u**2 + 3 * u**4) / 8
        fades[f, 1] = 15 / 8 * (1 - u**2) ** 2 * cos / np.sqrt(FADE)
        by_angle = 2 * sin * cos / ((sin**2 + scores.collinear) * width)
        for a in range(3):
            slopes[f, 0, 0, a] = slopes[f, 1, 0, a] * cos / sin
            slopes[f, 0, 1, a] = axes[f, 2, a] / (radial[k, 0] * sin)
            slopes[f, 3, 0, a] = -slopes[f, 2, 0, a]
            slopes[f, 3, 1, a] = (cos * axes[f, 1, a] - sin * axes[f, 0, a]) / radial[k, 0]
            slopes[f, 4, 0, a] += by_angle * slopes[f, 3, 0, a]
            slopes[f, 4, 1, a] = by_angle * slopes[f, 3, 1, a] + radial[k, 4] * units[k, a] / width
    return Frames(frame_start, pairs, axes, weights, fades, slopes, narrowing, base)


@compiled
def radial_scores(
    vectors: np.ndarray, bonds: np.ndarray, cutoff: float, scores: Scores
) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (n, 3), and (n, 5): r, the score as j, its slope, the score as k, and its slope."""
    n, sharpness = len(vectors), scores.sharpness
    units, radial, lengths, parts = cleared((n, 3)), cleared((n, 5)), empty((n,)), empty((4, n))
    for p in range(n):
        lengths[p] = np.sqrt(vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2)
    for p in range(n):  # With no branch, this loop is vectorised.
        r = max(lengths[p], _ON_TOP)
        inside = max(1.0 - (r / cutoff) ** 2, 1e-30)
        over = exp(sharpness * log(r / (bonds[p] * scores.bonded)))
        parts[0, p], parts[1, p] = 2 * log(inside), -4 * r / (cutoff**2 * inside)
        parts[2, p], parts[3, p] = log(1 + over) / sharpness, over / ((1 + over) * r)
    for p in range(n):
        if lengths[p] < _ON_TOP:
            radial[p, 1] = radial[p, 3] = _NO_DIRECTION
            continue
        radial[p, 0] = lengths[p]
        for a in range(3):
            units[p, a] = vectors[p, a] / lengths[p]
        for order in range(2):
            radial[p, 1 + order] = parts[order, p] - scores.first_power * parts[2 + order, p]
            radial[p, 3 + order] = parts[order, p] - scores.second_power * parts[2 + order, p]
    return units, radial


@inner
def _window(
    units: np.ndarray, radial: np.ndarray, leader: int, scores: Scores, narrowing: np.ndarray
) -> float:
    """W for one centre, from how many neighbours share the first-axis score. Fills ``narrowing``."""
    total, squares = 0.0, 0.0
    for p in range(len(units)):
        narrowing[p, 0] = exp(radial[p, 1] - radial[leader, 1])
        total += narrowing[p, 0]
        squares += narrowing[p, 0] ** 2
    crowding = (total**2 / squares / scores.crowded) ** 8
    fraction = scores.narrowest + (1 - scores.narrowest) / (1 + crowding)
    rate = 8 * crowding * (1 - scores.narrowest) / (1 + crowding) ** 2 / fraction
    for p in range(len(units)):
        slope = rate * 2 * (narrowing[p, 0] / total - narrowing[p, 0] ** 2 / squares) * radial[p, 2]
        for a in range(3):
            narrowing[p, a] = slope * units[p, a]
    return scores.window * fraction


@compiled
def _candidates(
    units: np.ndarray, radial: np.ndarray, leader: int, width: float, scores: Scores
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs (n, 2) and their scores (n,), among them all within ``width`` of the best."""
    n = len(units)
    pairs, values = empty((n * n, 2), np.int64), empty((n * n,))
    count, best, right_angle = 0, 2 * _NO_DIRECTION, np.log(1 + scores.collinear)
    for step in range(n):
        j = (leader + step) % n
        if radial[j, 1] + right_angle < best - width:
            continue
        for k in range(n):
            if j == k:
                value = radial[j, 1] + ALONE
            elif radial[j, 1] + radial[k, 3] + right_angle < best - width:
                continue
            else:
                cos = units[j, 0] * units[k, 0] + units[j, 1] * units[k, 1] + units[j, 2] * units[k, 2]
                value = radial[j, 1] + radial[k, 3] + np.log(1 - cos**2 + scores.collinear)
            if value > best - width:
                pairs[count, 0], pairs[count, 1], values[count] = j, k, value
                count += 1
                best = max(best, value)
    return pairs[:count], values[:count]


@inner
def _offset(scores: np.ndarray, width: float) -> float:
    """The root of Σ max(0, score − offset)² = width², which Newton's method nears from below."""
    offset = 2 * _NO_DIRECTION - width
    for score in scores:
        offset = max(offset, score - width)
    for _ in range(100):
        total, squares = 0.0, 0.0
        for score in scores:
            if score > offset:
                total += score - offset
                squares += (score - offset) ** 2
        step = (np.sqrt(squares) - width) * np.sqrt(squares) / total
        offset += step
        if step < 1e-13:
            break
    return offset


@inner
def _orient(first: np.ndarray, other: np.ndarray, axes: np.ndarray) -> tuple[float, float]:
    """Fill ``axes`` from two unit vectors, and return the cosine and sine of their angle."""
    cos = first[0] * other[0] + first[1] * other[1] + first[2] * other[2]
    for a in range(3):
        axes[0, a], axes[1, a] = first[a], other[a] - cos * first[a]
    sin = np.sqrt(axes[1, 0] ** 2 + axes[1, 1] ** 2 + axes[1, 2] ** 2)
    if sin < _COLLINEAR:  # Collinear: any second axis gives the same values and derivatives.
        sin = _COLLINEAR
        axes[1, 0] = axes[1, 1] = axes[1, 2] = 0.0
        axes[1, 0 if abs(first[0]) < 0.6 else 1] = 1.0
    along = axes[1, 0] * first[0] + axes[1, 1] * first[1] + axes[1, 2] * first[2]
    length = np.sqrt(axes[1, 0] ** 2 + axes[1, 1] ** 2 + axes[1, 2] ** 2 - along**2)
    for a in range(3):
        axes[1, a] = (axes[1, a] - along * first[a]) / length
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        axes[2, a] = axes[0, b] * axes[1, c] - axes[0, c] * axes[1, b]
    return cos, sin
