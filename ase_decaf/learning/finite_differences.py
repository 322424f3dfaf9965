"""Recognising finite differences, during which the surface must not change. ``policy`` acts on what is found.

ASE's ``Vibrations``, ``Infrared`` and ``Phonons`` are recognised for certain, as the caller. Geometry alone
cannot tell anyone else's first displacement from a scan, so those are noticed only afterwards.
"""

import inspect
import warnings
from itertools import pairwise
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from ase_decaf.learning.learner import Learner

_JOBS = ("ase.vibrations.vibrations", "ase.phonons")  # The modules whose ``run`` makes displacements.
_SAME = 1e-10  # Å


class Displacement(NamedTuple):
    """One step of one of ASE's jobs."""

    job: Any
    step: Any  # ASE's own record of the atom, the axis and the distance
    run: FrameType  # the call of ``job.run()``: the same object for all its displacements

    @property
    def is_centre(self) -> bool:
        """Whether this is the undisplaced structure, with which a job starts."""
        return bool(self.step.name == "eq")

    def finished(self, atoms: Atoms) -> list[tuple[Atoms, np.ndarray]]:
        """The structures that the job has cached, with their forces. ``atoms`` is the present one."""
        found = []
        for step in self.job.displacements():
            if cached := self.job.cache.get(step.name):
                moved = atoms.copy()
                moved.positions[self.step.a, self.step.i] -= self.step.step
                moved.positions[step.a, step.i] += step.step
                found.append((moved, cached["forces"]))
        return found


def running_displacement() -> Displacement | None:
    """The displacement that one of ASE's jobs is asking for, if that is who calls.

    The job hands it to its own ``calculate``, where it is found by its type and not by a variable's name.
    """
    callee = None
    caller = inspect.currentframe()
    while caller and not (caller.f_code.co_name == "run" and caller.f_globals.get("__name__") in _JOBS):
        callee = caller
        caller = caller.f_back
    if caller is None or callee is None:
        return None
    from ase.vibrations.vibrations import Displacement as Step

    steps = [value for value in callee.f_locals.values() if isinstance(value, Step)]
    if not steps:
        warnings.warn(
            "cannot tell which displacement this job of ASE's is making, so its Hessian may mix the model's "
            "forces with the reference's: run it in `with calc.frozen():`, or use ase_decaf.workflows.vib",
            stacklevel=2,
        )
    return Displacement(steps[0].vib, steps[0], caller) if steps else None


class Differences:
    """It keeps the last six structures that were answered as usual, and whether the reference did."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._recent: list[tuple[np.ndarray, bytes, bool]] = []
        self._held: tuple[FrameType, bool] | None = None  # a job of ASE's, and whether the reference has it

    def note(self, atoms: Atoms, from_reference: bool) -> str | None:
        """Add a structure. Returns a warning if the latest are finite differences from both sources."""
        self._held = None
        self._recent = [*self._recent[-5:], (atoms.positions.copy(), _rest(atoms), from_reference)]
        # Two points on either side of the centre take six structures to reach the second coordinate.
        if not any(_are_mixed(self._recent[-count:]) for count in (4, 5, 6)):
            return None
        return (
            "these structures look like finite differences, and the reference answered some and the "
            "model others: hold it still in `with calc.frozen():`, or use ase_decaf.workflows.vib"
        )

    def are_the_references(self, displacement: Displacement, atoms: Atoms) -> bool:
        """Whether the job's forces so far are the reference's, and not the present model's.

        A cache from any other surface is a ``ValueError``.
        """
        if self._held is None or self._held[0] is not displacement.run:
            self._held = displacement.run, self._reference_has_cached(displacement, atoms)
        return self._held[1]

    def _reference_has_cached(self, displacement: Displacement, atoms: Atoms) -> bool:
        job = displacement.job
        learner = self._learner
        if getattr(job.calc, "model", None) is learner.model and hasattr(job, "displacements"):
            finished = displacement.finished(atoms)
            if learner.labeller.are_labels([forces for _, forces in finished]):
                return True
            if learner.trainer.scope.knows_forces(atoms) and all(
                np.allclose(learner.predict(moved, False, False)["forces"], forces, rtol=0, atol=1e-7)
                for moved, forces in finished
            ):
                return False
        elif sum(map(bool, job.cache.values())) == 1:
            # A sum of calculators or a supercell cannot be checked so, and must have just begun.
            was_label = self._centre_was_label(atoms)
            if was_label is not None:
                return was_label
        raise ValueError(
            f"the forces cached in {job.name} are not known to come from this calculator's present surface, "
            f"and a Hessian cannot mix two: call the {type(job).__name__} object's clean(), and run it again"
        )

    def _centre_was_label(self, atoms: Atoms) -> bool | None:
        """Whether the reference answered the last structure, if ``atoms`` is one step from it."""
        if self._recent:
            positions, rest, from_reference = self._recent[-1]
            if rest == _rest(atoms) and _differences(positions, atoms.positions) == 1:
                return from_reference
        return None


def _are_mixed(recent: list[tuple[np.ndarray, bytes, bool]]) -> bool:
    """Whether they vary one coordinate after another, and differ in their source."""
    positions, rests, sources = zip(*recent, strict=True)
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


def _differences(a: np.ndarray, b: np.ndarray) -> int:
    return int((np.abs(a - b) > _SAME).sum())


def _rest(atoms: Atoms) -> bytes:
    return atoms.numbers.tobytes() + atoms.cell.array.tobytes()
