"""The saddle point on the model, by following an eigenvector of its Hessian, and the frequency there."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ase_decaf import tuning
from ase_decaf.references.running import BaselineFailed
from ase_decaf.workflows.reactions.landscape import Landscape, Point
from ase_decaf.workflows.relaxation.descent import Anchored
from ase_decaf.workflows.vibrations.hessian import Differences
from ase_decaf.workflows.vibrations.modes import Motions

_STEP = 0.003  # Å in all, for the Hessian: small beside a bond's harmonic range, and above a baseline's noise
_SOFTEST = 0.05  # eV/Å². A flatter motion is treated as this stiff, so that it does not take the whole step.


def climbed(
    landscape: Landscape, start: Point, direction: np.ndarray, fmax: float, reach: float
) -> np.ndarray:
    """Positions at most about ``reach`` Å nearer to the saddle that is a maximum along about ``direction``.

    The model is tilted to have the forces of ``start``, which may be the reference's.
    """
    anchor = landscape.structure(start.positions)
    motions, positions = Motions.of(anchor).internal, start.positions
    try:
        tilted = Anchored(landscape.job, anchor, {"energy": start.energy, "forces": start.forces})

        def slope(at: np.ndarray) -> np.ndarray:
            return -motions @ tilted.get_forces(landscape.structure(at)).ravel()

        gradient, along = -motions @ start.forces.ravel(), motions @ direction
        for step in range(tuning.MOST_CLIMBING_STEPS):
            if np.linalg.norm((gradient @ motions).reshape(-1, 3), axis=1).max() < fmax:
                break
            if step % max(len(motions) // 4, 5) == 0:
                hessian = _hessian(slope, positions, gradient, motions)
            move, along = _newton(hessian, gradient, along)
            longest = np.linalg.norm((move @ motions).reshape(-1, 3), axis=1).max()
            move *= min(1.0, min(reach, tuning.FIRST_RADIUS) / 2 / longest)
            moved = positions + (move @ motions).reshape(-1, 3)
            change = slope(moved) - gradient
            positions, gradient, hessian = moved, gradient + change, _updated(hessian, move, change)
            if np.linalg.norm(positions - start.positions, axis=1).max() > reach:
                break
    except BaselineFailed:
        if positions is start.positions:  # Without a model, go up along the path and down across it.
            forces = start.forces - 2 * (direction @ start.forces.ravel()) * direction.reshape(-1, 3)
            return positions + forces * min(1 / tuning.STIFFNESS, reach / start.fmax)
    return positions


def frequencies(landscape: Landscape, positions: np.ndarray, ask: bool) -> list[float] | None:
    """The lowest two in cm⁻¹. With ``ask``, the reference tests the first until that no longer changes."""
    atoms = landscape.structure(positions)
    motions, leading = Motions.of(atoms), list[np.ndarray]()
    found: list[float] | None = None
    while True:
        differences = Differences(landscape.job, atoms, tuning.SADDLE_DELTA, motions.led_by(leading))
        if leading:
            differences.take_up_labels()
            while differences.measured < len(leading):
                differences.measure(1)
        if (lowest := landscape.job.decide("modes", partial(_lowest, differences))) is None:
            return found
        before, (found, mode) = found, lowest
        settled = before is not None and abs(found[0] - before[0]) < tuning.SADDLE_SETTLED * abs(found[0])
        if not ask or settled or len(leading) == min(tuning.MOST_SADDLE_TESTS, differences.count):
            return found
        leading.append(mode)


def _lowest(differences: Differences) -> tuple[list[float], np.ndarray] | None:
    """The lowest two frequencies, and the mode of the first."""
    if (estimate := differences.estimate()) is None:
        return None
    analysis, constants = differences.analysis, estimate.constants
    return analysis.frequencies(constants)[:2].tolist(), analysis.modes(constants)[0].copy()


def _hessian(
    slope: Callable[[np.ndarray], np.ndarray],
    positions: np.ndarray,
    gradient: np.ndarray,
    motions: np.ndarray,
) -> np.ndarray:
    rows = np.array([slope(positions + _STEP * motion.reshape(-1, 3)) - gradient for motion in motions])
    return (rows + rows.T) / (2 * _STEP)


def _newton(hessian: np.ndarray, gradient: np.ndarray, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A step that is uphill along one eigenvector and downhill along the rest, and that eigenvector."""
    values, vectors = np.linalg.eigh(hessian)
    likeness = np.abs(along @ vectors)
    chosen = (likeness * np.where(values < 0, 1.0, 0.2)).argmax()
    curvatures = np.maximum(np.abs(values), _SOFTEST)
    curvatures[chosen] *= -1
    return -vectors @ (gradient @ vectors / curvatures), vectors[:, chosen]


def _updated(hessian: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Bofill's update, which lets the Hessian keep a negative eigenvalue."""
    miss, square = change - hessian @ move, move @ move
    overlap, weight = miss @ move, max(square * (miss @ miss), 1e-300)
    powell = (np.outer(miss, move) + np.outer(move, miss) - overlap * np.outer(move, move) / square) / square
    return hessian + overlap / weight * np.outer(miss, miss) + (1 - overlap**2 / weight) * powell
