"""The files of a relaxation. The trajectory is its checkpoint."""

from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.jsonio import encode
from ase.io.trajectory import TrajectoryWriter

from ase_decaf.calculator import DECAF, policy_of
from ase_decaf.structures.labels import structure_key
from ase_decaf.support.disk import replacing
from ase_decaf.workflows.relaxation.descent import Goal

TRAJECTORY, STRUCTURE, PLOT = "relax.traj", "relaxed.xyz", "relax.png"
_NOTES = ("objective", "fmax", "accepted", "radius", "task")  # in the ``info`` of the snapshots


def task(atoms: Atoms, goal: Goal) -> str:
    """What must be the same, besides the start, for one relaxation to continue another."""
    described = [held.todict() if hasattr(held, "todict") else repr(held) for held in atoms.constraints]
    return encode([goal.cell, goal.pressure, described])


def earlier_snapshots(folder: Path, atoms: Atoms, goal: Goal, calc: DECAF) -> list[Atoms]:
    """The steps already made from this start, if the calculator has their labels; otherwise none."""
    try:
        snapshots = list(ase.io.iread(folder / TRAJECTORY, format="traj", do_not_split_by_at_sign=True))
    except Exception:  # Missing or damaged: the labels are in the store, so starting again costs little.
        return []
    if not snapshots or snapshots[0].info.get("task") != task(atoms, goal):
        return []
    if structure_key(atoms) not in map(structure_key, snapshots):
        return []
    for snapshot in snapshots:
        label = policy_of(calc).learner.recall(structure_key(snapshot))
        if label is None or not np.array_equal(label["forces"], snapshot.calc.results["forces"]):
            return []
        snapshot.constraints = atoms.copy().constraints
        snapshot.arrays |= {key: value.copy() for key, value in atoms.arrays.items() if key != "positions"}
        label["energy"] = policy_of(calc).learner.on_surface(label)
        label.pop("free_energy", None)
        snapshot.calc = SinglePointCalculator(snapshot, **label)
    return snapshots


def write_trajectory(folder: Path, snapshots: list[Atoms]) -> None:
    """Replace the trajectory, all at once."""
    with replacing(folder / TRAJECTORY) as draft, TrajectoryWriter(draft) as writer:
        for snapshot in snapshots:
            storable = snapshot.copy()
            storable.constraints = [held for held in snapshot.constraints if hasattr(held, "todict")]
            writer.write(storable, **snapshot.calc.results)


def conclude(folder: Path, snapshots: list[Atoms], best: Atoms, goal: Goal) -> None:
    """Write the trajectory, the final structure and the plot."""
    write_trajectory(folder, snapshots)
    final = best.copy()
    dropped = (*_NOTES, *best.calc.results, "adsorbate_info")  # The last does not fit in an xyz file.
    final.info = {key: value for key, value in best.info.items() if key not in dropped}
    for name in best.calc.results:
        final.arrays.pop(name, None)
    final.calc = SinglePointCalculator(final, **best.calc.results)
    ase.io.write(folder / STRUCTURE, final, format="extxyz")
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
