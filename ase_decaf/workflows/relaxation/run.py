"""Geometry optimisation: go downhill on the model, ask the reference there, learn, and repeat."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf import tuning
from ase_decaf.structures.writing import write_trajectory
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.jobs import Job, decaf_of, require_positive, require_stress, require_whole
from ase_decaf.workflows.relaxation import output as files
from ase_decaf.workflows.relaxation.descent import Goal, descend, distance, strain_mask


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
    """Every structure tried, with its energy and raw forces."""


def relax(
    atoms: Atoms,
    *,
    fmax: float = 0.02,
    cell: bool = False,
    pressure: float = 0.0,
    steps: int = 100,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> RelaxResult:
    """Move ``atoms``, whose calculator is a ``DECAF``, to the nearest minimum under their constraints.

    With a reference, each of at most ``steps`` steps is one label, and the result has ``converged`` only if
    the reference's own forces are under ``fmax`` (eV/Å). Otherwise the atoms end at the lowest label. With
    no reference the model alone is relaxed, in at most ten times as many steps.

    ``cell`` relaxes the periodic directions too, at ``pressure`` in bar, until the virial of each atom is
    under ``fmax`` in eV. ``output``, by default the calculator's store, gets the structure, the trajectory
    and a plot; a job with the same start goes on from there. ``progress(status, fraction)`` follows it.
    """
    calc = decaf_of(atoms)
    require_positive(fmax=fmax)
    require_whole(0, steps=steps)
    if not isinstance(pressure, Real) or not np.isfinite(pressure) or (pressure and not cell):
        raise ValueError(
            f"a pressure must be a finite number of bar, with the cell relaxed: got {pressure!r}"
        )
    if cell:
        strain_mask(atoms)
    job, goal = Job(calc, output), Goal(float(fmax), bool(cell), float(pressure))
    atoms.set_positions(atoms.get_positions())  # Constraints on distances take their values from the start.

    def report(snapshots: list[Atoms]) -> None:
        first, least = snapshots[0].info["fmax"], min(snapshot.info["fmax"] for snapshot in snapshots)
        done = 1.0 if least <= goal.fmax else np.log(first / least) / np.log(first / goal.fmax)
        if progress:
            progress(f"step {len(snapshots) - 1}, force {snapshots[-1].info['fmax']:.4f} eV/Å", float(done))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "logm result")  # ASE's cell filter sets it off by errors of 1e-13.
        if job.can_ask:
            with job.checkpointed(files.RESTART, [files.task(atoms, goal)], atoms):
                snapshots = _with_reference(job, atoms, goal, steps, report)
        else:
            snapshots = _on_model(job, atoms, goal, tuning.MODEL_STEPS * steps, report)
    best = _best(snapshots)
    atoms.cell, atoms.positions = best.cell.array, best.positions
    if job.folder:
        files.conclude(job.folder, snapshots, best, goal)
    energy, force = best.info["objective"], best.info["fmax"]
    return RelaxResult(force < goal.fmax, job.can_ask, energy, force, job.calls, snapshots)


def relax_or_raise(atoms: Atoms, *, fmax: float, **options: Any) -> None:
    """``relax`` as the first stage of another job, which cannot go on unless it converges."""
    result = relax(atoms, fmax=fmax, **options)
    if not result.converged:
        raise ValueError(
            f"the relaxation stopped at a force of {result.fmax:.2g} eV/Å, above fmax = {fmax:g}: "
            "allow more steps, or raise fmax if the reference is that noisy"
        )


def _with_reference(
    job: Job, atoms: Atoms, goal: Goal, steps: int, report: Callable[[list[Atoms]], None]
) -> list[Atoms]:
    snapshots = []
    radius, first = job.decide("start", lambda: files.first_steps(job, atoms, goal))
    for cell, positions, accepted in first:
        placed = _placed(atoms, cell, positions)
        snapshots.append(_snapshot(job, placed, job.ask(placed), goal))
        snapshots[-1].info["accepted"] = accepted
    while True:
        best = _best(snapshots)
        if not job.is_catching_up:
            if job.folder:
                write_trajectory(job.folder / files.TRAJECTORY, snapshots)
            report(snapshots)
            if best.info["fmax"] < goal.fmax or len(snapshots) > steps:
                return snapshots
        cell, positions, expected = job.decide("step", partial(_step, job, best, goal, radius))
        trial = _placed(atoms, cell, positions)
        length = distance(best, trial)
        if length < 1e-7:  # The reference's noise is above fmax.
            return snapshots
        snapshot = _snapshot(job, trial, job.ask(trial), goal)
        gain, promised = (best.info["objective"] - value for value in (snapshot.info["objective"], expected))
        # Near the end, noise or smearing in the energies can hide a gain that the forces show.
        calmer = snapshot.info["fmax"] < best.info["fmax"] and length <= tuning.FIRST_RADIUS
        accepted = bool(
            gain > 0 or (calmer and (gain > -tuning.ENERGY_NOISE or goal.work(best, snapshot) > 0))
        )
        if not accepted:
            radius = max(length, radius / 2) / 2
        elif gain > 0.5 * promised:
            radius = min(max(radius, 2 * length), tuning.LARGEST_RADIUS)
        snapshot.info["accepted"] = accepted
        snapshots.append(snapshot)


def _step(job: Job, best: Atoms, goal: Goal, radius: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The cell and the positions to label next, and the energy that is expected there."""
    if job.n_learned == 1 and not job.has_baseline:  # It knows no curvature, so assume that of a stiff bond.
        radius = min(radius, max(best.info["fmax"] / tuning.STIFFNESS, 0.01))
    trial, expected = descend(job, best, goal, radius)
    return trial.cell.array, trial.positions, expected


def _placed(atoms: Atoms, cell: np.ndarray, positions: np.ndarray) -> Atoms:
    placed = atoms.copy()
    placed.cell, placed.positions = cell, positions
    return placed


def _on_model(
    job: Job, atoms: Atoms, goal: Goal, steps: int, report: Callable[[list[Atoms]], None]
) -> list[Atoms]:
    moving, snapshots = atoms.copy(), []
    moving.calc = job.calc
    if goal.cell:
        require_stress(job.calc, "relaxing the cell")
        moving.get_stress()
    # The optimiser measures the cell's forces from the first cell, so it is not left to judge them.
    for _ in goal.optimiser(moving, tuning.FIRST_RADIUS).irun(0.0, steps):
        snapshots.append(_snapshot(job, moving, job.calc.results, goal))
        snapshots[-1].info["accepted"] = True
        report(snapshots)
        if snapshots[-1].info["fmax"] < goal.fmax:
            break
    return snapshots


def _snapshot(job: Job, atoms: Atoms, results: Mapping[str, Any], goal: Goal) -> Atoms:
    """A copy with these results, and in ``info`` the ``objective`` and the ``fmax`` that they give."""
    for name in ["energy", "forces"] + ["stress"] * goal.cell:
        if name not in results:
            why = f": {job.stress_advice}" if name == "stress" and job.stress_advice else ""
            raise ValueError(
                f"this relaxation needs the {name}, which the reference or model does not give{why}"
            )
    snapshot = atoms.copy()
    kept = {name: results[name] for name in ("forces", "stress", "dipole") if name in results}
    snapshot.calc = SinglePointCalculator(snapshot, energy=job.energy_of(results), **kept)
    snapshot.info["objective"], snapshot.info["fmax"] = goal.measure(snapshot)
    snapshot.info["from_reference"] = bool(results["from_reference"])
    return snapshot


def _best(snapshots: list[Atoms]) -> Atoms:
    return next(snapshot for snapshot in reversed(snapshots) if snapshot.info["accepted"])
