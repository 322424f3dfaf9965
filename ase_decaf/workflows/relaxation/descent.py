"""One step of a relaxation: downhill on the frozen model, from the best label, within a trust region."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator, all_changes
from ase.calculators.singlepoint import SinglePointCalculator
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, LBFGS
from ase.stress import voigt_6_to_full_3x3_stress

from ase_decaf import tuning
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.results import PROPERTIES, Property
from ase_decaf.workflows.jobs import Job, require_positive


@dataclass(frozen=True)
class Goal:
    """What is minimised: the energy under the atoms' constraints, or with ``cell`` the enthalpy."""

    fmax: float
    cell: bool
    pressure: float  # bar

    @classmethod
    def checked(cls, fmax: float, cell: bool, pressure: float) -> "Goal":
        """From a user's settings."""
        require_positive(fmax=fmax)
        if not isinstance(pressure, Real) or not np.isfinite(pressure) or (pressure and not cell):
            raise ValueError(
                f"a pressure must be a finite number of bar, with the cell relaxed: got {pressure!r}"
            )
        return cls(float(fmax), bool(cell), float(pressure))

    def target(self, atoms: Atoms) -> Any:
        """What an ASE optimiser is given."""
        if not self.cell:
            return atoms
        return FrechetCellFilter(atoms, mask=strain_mask(atoms), scalar_pressure=self.pressure * units.bar)

    def measure(self, atoms: Atoms) -> tuple[float, float]:
        """The energy in eV, and the largest force in eV/Å, from the atoms' calculator."""
        target = self.target(atoms)
        force = np.linalg.norm(target.get_forces(), axis=1).max()
        return float(target.get_potential_energy(force_consistent=False)), float(force)

    def work(self, start: Atoms, end: Atoms) -> float:
        """The fall in energy, in eV, that the forces at the two ends of a short step imply."""
        shifts, strain = separation(start, end)
        step = np.vstack([shifts, len(start) * strain]) if self.cell else shifts
        return float(np.vdot(self.target(start).get_forces() + self.target(end).get_forces(), step) / 2)

    def optimiser(self, atoms: Atoms, longest: float) -> Any:
        """A silent optimiser whose steps move no atom by more than ``longest`` Å."""
        return (BFGS if len(atoms) <= 60 else LBFGS)(self.target(atoms), logfile=None, maxstep=longest)


def strain_mask(atoms: Atoms) -> list[bool]:
    """Which of the six strains may relax: those within the periodic directions."""
    if not (atoms.pbc.any() and atoms.cell.rank == 3):
        raise ValueError("only a periodic structure with three cell vectors has a cell to relax")
    x, y, z = axes = np.abs(atoms.cell.array[atoms.pbc]).max(axis=0) > 1e-6
    if axes.sum() != atoms.pbc.sum():
        raise ValueError("to relax the cell of a slab or a wire, lay its periodic directions along the axes")
    return [x, y, z, y and z, x and z, x and y]


class Anchored(Calculator):
    """The model, tilted to give exactly the ``known`` energy, forces and perhaps stress at an ``anchor``."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def __init__(self, job: Job, anchor: Atoms, known: Mapping[Property, Any]) -> None:
        super().__init__()
        self._job, self._anchor, predicted = job, anchor, job.predict(anchor)
        self._tilt = {name: value - predicted[name] for name, value in known.items()}

    def calculate(self, atoms: Any = None, properties: Any = None, system_changes: Any = all_changes) -> None:
        super().calculate(atoms)
        predicted = self._job.predict(atoms)
        self.results = {name: predicted[name] + tilt for name, tilt in self._tilt.items()}
        shifts, strain = separation(self._anchor, atoms)
        self.results["energy"] -= np.vdot(self._tilt["forces"], shifts)
        if "stress" in self._tilt:
            work = np.vdot(voigt_6_to_full_3x3_stress(self._tilt["stress"]), strain)
            self.results["energy"] += work * self._anchor.get_volume()
        self.results["free_energy"] = self.results["energy"]


def separation(start: Atoms, end: Atoms) -> tuple[np.ndarray, np.ndarray]:
    """The atoms' shifts within the cell, (n_atoms, 3) Å, and the cell's strain, (3, 3)."""
    if np.array_equal(start.cell.array, end.cell.array):
        return end.positions - start.positions, np.zeros((3, 3))
    deformation = np.linalg.solve(start.cell.array, end.cell.array)
    return end.positions @ np.linalg.inv(deformation) - start.positions, deformation - np.eye(3)


def distance(start: Atoms, end: Atoms) -> float:
    """The farthest that an atom has moved, in Å. A strain counts by what it does to a bond of 3 Å."""
    shifts, strain = separation(start, end)
    return float(max(np.linalg.norm(shifts, axis=1).max(), 3 * np.linalg.norm(strain, 2)))


def descend(job: Job, best: Atoms, goal: Goal, radius: float) -> tuple[Atoms, float]:
    """The structure to label next, at most about ``radius`` Å from ``best``, and its expected energy."""
    atoms, reached = best.copy(), None
    with suppress(BaselineFailed):
        if job.n_learned:
            known = {name: best.calc.results[name] for name in PROPERTIES[: 2 + goal.cell]}
            atoms.calc = Anchored(job, best, known)
            for _ in goal.optimiser(atoms, radius / 4).irun(goal.fmax / 10, tuning.MOST_DESCENT_STEPS):
                reached = atoms.copy(), goal.measure(atoms)[0]
                if distance(best, atoms) > 0.9 * radius:
                    break
            assert reached is not None
            return reached
    return reached if reached and distance(best, reached[0]) > 0 else _along_forces(best, goal, radius)


def ahead(job: Job, start: Atoms, goal: Goal) -> Atoms:
    """Downhill on the model alone, for as long as the largest force is above its uncertainty."""
    atoms, reached = start.copy(), start
    if job.is_label(start) or not job.knows_forces(start) or (goal.cell and not job.knows_stress):
        return start
    atoms.calc = job.calc
    with job.calc.frozen(), suppress(BaselineFailed):
        for _ in goal.optimiser(atoms, tuning.FIRST_RADIUS / 2).irun(
            goal.fmax / 10, tuning.MOST_DESCENT_STEPS
        ):
            force, reached = goal.measure(atoms)[1], atoms.copy()
            doubt = job.calc.results["forces_std"].max()
            if force < doubt or distance(start, atoms) > tuning.LARGEST_RADIUS:
                break
    return reached


def _along_forces(best: Atoms, goal: Goal, radius: float) -> tuple[Atoms, float]:
    """A step that needs no model, as if everything were as stiff as a bond."""
    atoms = best.copy()
    atoms.calc = SinglePointCalculator(atoms, **best.calc.results)
    target, (energy, force) = goal.target(atoms), goal.measure(best)
    forces = target.get_forces()
    step = forces * min(1 / (2 * tuning.STIFFNESS), radius / force)
    target.set_positions(target.get_positions() + step)
    return atoms.copy(), energy - np.vdot(forces, step) / 2
