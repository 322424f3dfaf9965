"""ASE's nudged elastic band on the model, relaxed only as far as the model can be trusted."""

import numpy as np
from ase.calculators.calculator import Calculator
from ase.mep import NEB
from ase.optimize import FIRE

from ase_decaf import tuning
from ase_decaf.references.running import BaselineFailed
from ase_decaf.workflows.reactions.landscape import Landscape, Point


class _OnLandscape(Calculator):
    implemented_properties = ["energy", "forces"]

    def __init__(self, landscape: Landscape) -> None:
        super().__init__()
        self._surface, self._point = landscape, Point(np.zeros(0), 0.0, np.zeros(0))

    def get_property(self, name: str, atoms: object = None, allow_calculation: bool = True) -> object:
        """ASE's own test for a change would cost as much as the prediction."""
        positions = atoms.positions  # type: ignore[attr-defined]
        if not np.array_equal(positions, self._point.positions):
            self._point = self._surface.predict(positions)
        return self._point.forces.copy() if name == "forces" else self._point.energy


def relaxed(
    landscape: Landscape, band: np.ndarray, fmax: float, reach: float, held: int | None = None
) -> tuple[np.ndarray, bool]:
    """The band after a relaxation in which no atom moves by much over ``reach`` Å, and whether it is at rest.

    The image ``held`` stays where it is. With none held, the highest climbs once the band is nearly at rest.
    """
    if held is not None:
        halves = [_relaxed(landscape, part, fmax, reach, False) for part in (band[: held + 1], band[held:])]
        return np.concatenate([halves[0][0], halves[1][0][1:]]), halves[0][1] and halves[1][1]
    return _relaxed(landscape, band, fmax, reach, True)


def _relaxed(
    landscape: Landscape, band: np.ndarray, fmax: float, reach: float, climb: bool
) -> tuple[np.ndarray, bool]:
    if len(band) < 3:
        return band, True
    images = [landscape.structure(positions) for positions in band]
    for image in images:
        image.calc = _OnLandscape(landscape)
    chain, reached = NEB(images, k=tuning.SPRING, method="improvedtangent"), band
    try:
        for _ in FIRE(chain, logfile=None, maxstep=0.1).irun(0.0, tuning.MOST_BAND_STEPS):
            reached = np.array([image.positions for image in images])
            force = np.linalg.norm(chain.get_forces(), axis=1).max()
            if climb and not chain.climb and force < tuning.CLIMBING_FORCE:
                chain.climb = True
            elif force < fmax:
                return reached, True
            if np.linalg.norm(reached - band, axis=2).max() > reach:
                return reached, False
    except BaselineFailed:  # The band stays as it was when the baseline last answered for all of it.
        pass
    return reached, True


def tangent(band: np.ndarray, index: int) -> np.ndarray:
    """The direction of the path at an image, as a unit vector of all coordinates."""
    steps = np.diff(band[index - 1 : index + 2], axis=0).reshape(2, -1)
    direction = (steps / np.linalg.norm(steps, axis=1)[:, None].clip(1e-9)).sum(axis=0)
    return direction / np.linalg.norm(direction)
