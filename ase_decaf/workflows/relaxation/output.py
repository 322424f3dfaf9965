"""The files of a relaxation."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.jsonio import encode

from ase_decaf import tuning
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.writing import write_structure, write_trajectory
from ase_decaf.workflows.jobs import Job
from ase_decaf.workflows.relaxation.descent import Goal

TRAJECTORY, STRUCTURE, PLOT, RESTART = "relax.traj", "relaxed.xyz", "relax.png", "relax.restart"
_NOTES = ("objective", "fmax", "accepted")  # in the ``info`` of the snapshots


def task(atoms: Atoms, goal: Goal) -> str:
    """What must be the same, besides the start, for one relaxation to continue another."""
    described = [held.todict() if hasattr(held, "todict") else repr(held) for held in atoms.constraints]
    return encode([goal.cell, goal.pressure, described])


def first_steps(job: Job, atoms: Atoms, goal: Goal) -> tuple[float, list[Any]]:
    """The trust radius, and the cell, positions and acceptance of each step that is given.

    That is only the start, unless an earlier release has left its state in the trajectory.
    """
    with suppress(Exception):  # Missing or damaged: the labels are in the store, so a new start costs little.
        assert job.folder
        made = list(ase.io.iread(job.folder / TRAJECTORY, format="traj", do_not_split_by_at_sign=True))
        same = made[0].info["task"] == task(atoms, goal) and structure_key(atoms) in map(structure_key, made)
        if same and all(map(job.is_label, made)):
            return made[-1].info["radius"], [(x.cell.array, x.positions, x.info["accepted"]) for x in made]
    return tuning.FIRST_RADIUS, [(atoms.cell.array, atoms.positions, True)]


def conclude(folder: Path, snapshots: list[Atoms], best: Atoms, goal: Goal) -> None:
    """Write the trajectory, the final structure and the plot."""
    write_trajectory(folder / TRAJECTORY, snapshots)
    final = best.copy()
    final.info = {key: value for key, value in best.info.items() if key not in _NOTES}
    final.calc = SinglePointCalculator(final, **best.calc.results)
    write_structure(folder / STRUCTURE, final)
    _draw(snapshots, best, goal, folder / PLOT)


def _draw(snapshots: list[Atoms], best: Atoms, goal: Goal, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(6, 5), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True)
    energies, forces, accepted = (
        np.array([snapshot.info[key] for snapshot in snapshots]) for key in ("objective", "fmax", "accepted")
    )
    steps = np.arange(len(snapshots))
    for axes, values in (upper, energies - best.info["objective"]), (lower, np.maximum(forces, 1e-9)):
        axes.plot(steps[accepted], values[accepted], "o-", markersize=4)
        if not accepted.all():
            axes.plot(
                steps[~accepted], values[~accepted], "x", color="C3", label="uphill: learned, not taken"
            )
    lower.axhline(goal.fmax, linestyle="--", color="0.3", linewidth=1, label="fmax")
    lower.legend(frameon=False)
    upper.set_ylabel(f"{'Enthalpy' if goal.pressure else 'Energy'} above the last (eV)")
    lower.set(xlabel="Step", ylabel="Largest force (eV/Å)", yscale="log")
    lower.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.savefig(path, dpi=150)
