"""One relaxation, step by step. It pauses before each reference call, so that several can go side by side."""

import warnings
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf import tuning
from ase_decaf.structures.extent import rigid_motions
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.writing import write_trajectory
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.jobs import Job, require_stress
from ase_decaf.workflows.relaxation import output as files
from ase_decaf.workflows.relaxation.descent import Goal, ahead, descend, distance, strain_mask


@dataclass(frozen=True)
class RelaxResult:
    """How a relaxation ended. The structure is in the atoms that were given."""

    converged: bool
    from_reference: bool
    """Whether ``energy`` and ``fmax`` are the reference's own, and not a model's."""
    energy: float
    """In eV; the enthalpy under a pressure."""
    fmax: float
    """The largest force that remains, in eV/Å."""
    reference_calls: int
    """Made by this job."""
    frames: list[Atoms]
    """Every structure tried, with its energy and its forces, to which no constraint is applied."""


class Relaxation:
    """Of ``atoms``, in at most ``steps`` labels. ``snapshots`` are the structures that it has tried."""

    def __init__(self, job: Job, atoms: Atoms, goal: Goal, steps: int, progress: Progress) -> None:
        if goal.cell:
            strain_mask(atoms)
        atoms.set_positions(atoms.get_positions())  # Constraints on distances take their values from here.
        self._job, self._atoms, self._goal, self._steps, self._progress = job, atoms, goal, steps, progress
        self.snapshots: list[Atoms] = []
        self._calls = 0

    @property
    def best(self) -> Atoms:
        """The last snapshot that was accepted."""
        return next(snapshot for snapshot in reversed(self.snapshots) if snapshot.info["accepted"])

    def requests(self, run_ahead: bool = False) -> Generator[Atoms, None, None]:
        """Relax, and yield each new structure before the reference is asked. It may be labelled meanwhile.

        With ``run_ahead`` the first label is not the start, but as far downhill as the model knows the way.
        """
        job, atoms, goal = self._job, self._atoms, self._goal
        if not job.can_ask:
            return self._on_model()
        task = [files.task(atoms, goal), *[structure_key(atoms).hex()] * run_ahead]
        with job.checkpointed(files.RESTART, task, None if run_ahead else atoms):
            radius, first = job.decide("start", partial(self._start, run_ahead))
            for cell, positions, accepted in first:
                self._keep((yield from self._labelled(_placed(atoms, cell, positions))), accepted)
            while job.is_catching_up or not self._is_done():
                cell, positions, expected = job.decide("step", partial(self._step, radius))
                if distance(self.best, trial := _placed(atoms, cell, positions)) < 1e-7:
                    return  # The reference's noise is above fmax.
                radius = self._judge((yield from self._labelled(trial)), expected, radius)

    def conclude(self) -> RelaxResult:
        """Move the atoms to the best structure, and write the files."""
        best, job = self.best, self._job
        self._atoms.cell, self._atoms.positions = best.cell.array, best.positions
        if job.folder:
            files.conclude(job.folder, self.snapshots, best, self._goal)
        energy, force = best.info["objective"], best.info["fmax"]
        return RelaxResult(force < self._goal.fmax, job.can_ask, energy, force, self._calls, self.snapshots)

    def _start(self, run_ahead: bool) -> tuple[float, list[Any]]:
        if not (run_ahead and self._steps):
            return files.first_steps(self._job, self._atoms, self._goal)
        with _quiet_cell_filter():
            atoms = ahead(self._job, self._atoms, self._goal)
        return tuning.FIRST_RADIUS, [(atoms.cell.array, atoms.positions, True)]

    def _labelled(self, atoms: Atoms) -> Generator[Atoms, None, Atoms]:
        if not self._job.is_label(atoms):
            yield atoms
            self._calls += self._job.is_label(atoms)  # by a worker
        before = self._job.calls
        results = self._job.ask(atoms)
        self._calls += self._job.calls - before
        return self._snapshot(atoms, results)

    def _is_done(self) -> bool:
        if self._job.folder:
            write_trajectory(self._job.folder / files.TRAJECTORY, self.snapshots)
        self._report()
        return bool(self.best.info["fmax"] < self._goal.fmax or len(self.snapshots) > self._steps)

    def _step(self, radius: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The cell and the positions to label next, and the energy that is expected there."""
        if self._job.n_learned == 1 and not self._job.has_baseline:  # Assume the curvature of a stiff bond.
            radius = min(radius, max(self.best.info["fmax"] / tuning.STIFFNESS, 0.01))
        with _quiet_cell_filter():
            trial, expected = descend(self._job, self.best, self._goal, radius)
        return trial.cell.array, trial.positions, expected

    def _judge(self, snapshot: Atoms, expected: float, radius: float) -> float:
        """Accept or reject a step. Returns the next trust radius."""
        best = self.best
        length = distance(best, snapshot)
        gain, promised = (best.info["objective"] - value for value in (snapshot.info["objective"], expected))
        # Near the end, noise or smearing in the energies can hide a gain that the forces show.
        calmer = snapshot.info["fmax"] < best.info["fmax"] and length <= tuning.FIRST_RADIUS
        accepted = bool(
            gain > 0 or (calmer and (gain > -tuning.ENERGY_NOISE or self._goal.work(best, snapshot) > 0))
        )
        self._keep(snapshot, accepted)
        if not accepted:
            return max(length, radius / 2) / 2
        return min(max(radius, 2 * length), tuning.LARGEST_RADIUS) if gain > 0.5 * promised else radius

    def _on_model(self) -> None:
        moving, calc, goal = self._atoms.copy(), self._job.calc, self._goal
        moving.calc = calc
        if goal.cell:
            require_stress(calc, "relaxing the cell")
            moving.get_stress()
        # The optimiser measures the cell's forces from the first cell, so it is not left to judge them.
        with _quiet_cell_filter():
            for _ in goal.optimiser(moving, tuning.FIRST_RADIUS).irun(0.0, tuning.MODEL_STEPS * self._steps):
                self._keep(self._snapshot(moving, calc.results), True)
                self._report()
                if self.best.info["fmax"] < goal.fmax:
                    break

    def _keep(self, snapshot: Atoms, accepted: bool) -> None:
        snapshot.info["accepted"] = accepted
        self.snapshots.append(snapshot)

    def _report(self) -> None:
        forces, fmax = [snapshot.info["fmax"] for snapshot in self.snapshots], self._goal.fmax
        done = 1.0 if min(forces) <= fmax else np.log(forces[0] / min(forces)) / np.log(forces[0] / fmax)
        self._progress(f"step {len(forces) - 1}, force {forces[-1]:.4f} eV/Å", float(done))

    def _snapshot(self, atoms: Atoms, results: Mapping[str, Any]) -> Atoms:
        """A copy with these results, and in ``info`` the ``objective`` and the ``fmax`` that they give."""
        job = self._job
        for name in ["energy", "forces"] + ["stress"] * self._goal.cell:
            if name not in results:
                why = f": {job.stress_advice}" if name == "stress" and job.stress_advice else ""
                raise ValueError(
                    f"this relaxation needs the {name}, which the reference or model does not give{why}"
                )
        snapshot = atoms.copy()
        kept = {name: results[name] for name in ("forces", "stress", "dipole") if name in results}
        if (
            atoms.pbc.any() and not atoms.constraints
        ):  # A code's grid pushes and turns the structure as a whole.
            rigid = rigid_motions(atoms)
            kept["forces"] = kept["forces"] - (rigid @ kept["forces"].ravel() @ rigid).reshape(-1, 3)
        snapshot.calc = SinglePointCalculator(snapshot, energy=job.energy_of(results), **kept)
        snapshot.info["objective"], snapshot.info["fmax"] = self._goal.measure(snapshot)
        snapshot.info["from_reference"] = bool(results["from_reference"])
        return snapshot


def _placed(atoms: Atoms, cell: np.ndarray, positions: np.ndarray) -> Atoms:
    placed = atoms.copy()
    placed.cell, placed.positions = cell, positions
    return placed


@contextmanager
def _quiet_cell_filter() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "logm result")  # ASE's cell filter sets it off by errors of 1e-13.
        yield
