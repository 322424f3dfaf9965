"""Finite differences, during which the surface must not change.

ASE's ``Vibrations``, ``Infrared`` and ``Phonons`` are recognised for certain, as the caller, and all their
displacements are answered as their centre was. Geometry alone cannot tell anyone else's first displacement
from a scan, so those are answered as usual, with a warning once they turn out to have mixed two surfaces.
"""

import inspect
import warnings
from itertools import pairwise
from types import FrameType
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms

if TYPE_CHECKING:
    from ase_decaf.learning.learner import Learner

_JOBS = ("ase.vibrations.vibrations", "ase.phonons")
_SAME = 1e-10  # Å


class Stencil:
    """Follows structures that each differ from one centre in a single coordinate.

    ``exact`` tells whether the reference answered at the centre, and so must answer all around it.
    """

    def __init__(self, learner: "Learner") -> None:
        self.exact = False
        self._learner, self._warned = learner, False
        self._recent: list[tuple[np.ndarray, bytes, bool]] = []  # structures answered as usual
        self._verified: FrameType | None = None  # the run whose cache has been checked

    def holds(self, atoms: Atoms) -> bool:
        """Whether this is a displacement made by ASE. A cache from another surface is a ``ValueError``."""
        frame = _running_job()
        if frame is None or frame is not self._verified:
            self._verified = None
            displacement = frame and frame.f_locals.get("disp")
            if frame is None or displacement is None or displacement.name == "eq":
                return False
            self.exact = self._surface_of(frame.f_locals["self"], displacement, atoms)
            self._verified = frame
        return True

    def centre_on(self, atoms: Atoms, exact: bool) -> None:
        """Note a structure that was answered as usual, and by whom."""
        self._recent = [*self._recent[-3:], (atoms.positions.copy(), _rest(atoms), exact)]
        if not self._warned and self._has_mixed():
            self._warned = True
            warnings.warn(
                "these structures look like finite differences, and the reference answered some and the "
                "model others: hold it still in `with calc.frozen():`, or use ase_decaf.workflows.vib",
                stacklevel=2,
            )

    def _surface_of(self, job: Any, displacement: Any, atoms: Atoms) -> bool:
        """Whether the forces that the job has so far are the reference's, and not the present model's."""
        learner = self._learner
        if getattr(job.calc, "model", None) is learner.model and hasattr(job, "displacements"):
            done = [(x, job.cache[x.name]["forces"]) for x in job.displacements() if job.cache.get(x.name)]
            labelled = {values["forces"].tobytes() for values in learner._answers.values()}
            if all(forces.tobytes() in labelled for _, forces in done):
                return True
            if learner.model._knows_forces(atoms) and all(
                np.allclose(
                    learner.predict(_moved(atoms, displacement, x), False, False)["forces"], forces, 0, 1e-7
                )
                for x, forces in done
            ):
                return False
        elif self._recent and sum(map(bool, job.cache.values())) == 1:
            # A sum of calculators or a supercell cannot be checked so, and must have just begun.
            positions, rest, exact = self._recent[-1]
            if rest == _rest(atoms) and _differences(positions, atoms.positions) == 1:
                return exact
        raise ValueError(
            f"the forces cached in {job.name} are not known to come from this calculator's present surface, "
            f"and a Hessian cannot mix two: call the {type(job).__name__} object's clean(), and run it again"
        )

    def _has_mixed(self) -> bool:
        """Whether the latest structures vary one coordinate after another, and differ in their source."""
        positions, rests, sources = zip(*self._recent, strict=True)
        if len(positions) < 4 or len(set(sources)) == 1 or len(set(rests)) > 1:
            return False
        for before, after in pairwise(positions):
            if _differences(before, after) != 2:
                continue
            # From one coordinate to the next: the first goes back to the centre, and the second leaves it.
            moved = np.flatnonzero(np.abs(after - before) > _SAME)
            shorter, longer = np.sort(np.abs(after - before).flat[moved])
            if min(longer - shorter, abs(longer - 2 * shorter)) > _SAME:
                continue
            for index in moved:
                centre = before.copy()
                centre.flat[index] = after.flat[index]
                if all(_differences(x, centre) <= 1 for x in positions):
                    return True
        return False


def _running_job() -> FrameType | None:
    frame = inspect.currentframe()
    while frame and not (frame.f_code.co_name == "run" and frame.f_globals.get("__name__") in _JOBS):
        frame = frame.f_back
    return frame


def _moved(atoms: Atoms, present: Any, wanted: Any) -> Atoms:
    """The structure of one of ASE's displacements, from that of another."""
    atoms = atoms.copy()
    atoms.positions[present.a, present.i] -= present.step
    atoms.positions[wanted.a, wanted.i] += wanted.step
    return atoms


def _differences(a: np.ndarray, b: np.ndarray) -> int:
    return int((np.abs(a - b) > _SAME).sum())


def _rest(atoms: Atoms) -> bytes:
    return atoms.numbers.tobytes() + atoms.cell.array.tobytes()
