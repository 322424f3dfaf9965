"""Geometry optimisation: go downhill on the model, ask the reference there, learn, and repeat."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf.calculator import DECAF
from ase_decaf.workflows import relaxation_files
from ase_decaf.workflows.descent import Goal, descend, distance, strain_mask

_FIRST_RADIUS, _LARGEST_RADIUS = 0.1, 0.5  # Å
_STIFFNESS = 20.0  # eV/Å²
_NOISE = 2e-4  # eV by which a step may rise, if the forces fall
_MODEL_STEPS = 10  # on a model alone, for each one allowed to a reference

Progress = Callable[[str, float], None]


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
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise ValueError(f"steps must be a whole number of at least 0, got {steps!r}")
    if not isinstance(pressure, Real) or not np.isfinite(pressure) or (pressure and not cell):
        raise ValueError(
            f"a pressure must be a finite number of bar, with the cell relaxed: got {pressure!r}"
        )
    if cell:
        strain_mask(atoms)
    goal = Goal(float(fmax), bool(cell), float(pressure))
    calls, learning, folder = calc.reference_calls, can_ask(calc), output_folder(calc, output)
    atoms.set_positions(atoms.get_positions())  # Constraints on distances take their values from the start.

    def report(frames: list[Atoms]) -> None:
        first, least = frames[0].info["fmax"], min(frame.info["fmax"] for frame in frames)
        done = 1.0 if least <= goal.fmax else np.log(first / least) / np.log(first / goal.fmax)
        if progress:
            progress(f"step {len(frames) - 1}, force {frames[-1].info['fmax']:.4f} eV/Å", float(done))

    if learning:
        frames = _with_reference(calc, atoms, goal, steps, folder, report)
    else:
        frames = _on_model(calc, atoms, goal, _MODEL_STEPS * steps, report)
    best = _best(frames)
    atoms.cell, atoms.positions = best.cell.array, best.positions
    if folder:
        relaxation_files.conclude(folder, frames, best, goal)
    energy, force = best.info["objective"], best.info["fmax"]
    return RelaxResult(force < goal.fmax, learning, energy, force, calc.reference_calls - calls, frames)


def decaf_of(atoms: Atoms) -> DECAF:
    """The calculator of the atoms, which must be a ``DECAF``."""
    if not isinstance(atoms, Atoms) or not isinstance(atoms.calc, DECAF):
        raise ValueError(
            "this needs Atoms with a DECAF calculator: set atoms.calc = DECAF(reference=...) first"
        )
    return atoms.calc


def can_ask(calc: DECAF) -> bool:
    """Whether there is a reference, and the calculator is not being held still."""
    return calc.reference is not None and not calc._frozen


def output_folder(calc: DECAF, output: str | os.PathLike[str] | None) -> Path | None:
    """The folder for a job's files, created. The store is left to results that the reference has checked."""
    output = output or (calc.store if can_ask(calc) else None)
    if output is None:
        return None
    folder = Path(output).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def require_positive(**values: float) -> None:
    """Raise a ``ValueError`` that names a value which is not a finite number above 0."""
    for name, value in values.items():
        if not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise ValueError(f"{name} must be a positive number, got {value!r}")


def _with_reference(
    calc: DECAF,
    atoms: Atoms,
    goal: Goal,
    steps: int,
    folder: Path | None,
    report: Callable[[list[Atoms]], None],
) -> list[Atoms]:
    frames = relaxation_files.earlier_frames(folder, atoms, goal, calc) if folder else []
    if not frames:
        frames = [_frame(atoms, calc.ask(atoms), goal)]
        frames[0].info |= {
            "accepted": True,
            "radius": _FIRST_RADIUS,
            "task": relaxation_files.task(atoms, goal),
        }
    while True:
        if folder:
            relaxation_files.write_trajectory(folder, frames)
        report(frames)
        best, radius = _best(frames), frames[-1].info["radius"]
        if best.info["fmax"] < goal.fmax or len(frames) > steps:
            return frames
        # One label tells nothing of the curvature, so the first step assumes that of a stiff bond.
        blind = len(calc.model._labels.all) == 1
        reach = min(radius, max(best.info["fmax"] / _STIFFNESS, 0.01)) if blind else radius
        trial, expected = descend(calc, best, goal, reach)
        length = distance(best, trial)
        if length < 1e-7:  # The reference's noise is above fmax.
            return frames
        frame = _frame(trial, calc.ask(trial), goal)
        gain, promised = (best.info["objective"] - value for value in (frame.info["objective"], expected))
        # Near the end, noise or smearing in the energies can hide a gain that the forces show.
        calmer = frame.info["fmax"] < best.info["fmax"] and length <= _FIRST_RADIUS
        accepted = bool(gain > 0 or (calmer and (gain > -_NOISE or goal.work(best, frame) > 0)))
        if not accepted:
            radius = max(length, radius / 2) / 2
        elif gain > 0.5 * promised:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        frame.info |= {"accepted": accepted, "radius": radius}
        frames.append(frame)


def _on_model(
    calc: DECAF, atoms: Atoms, goal: Goal, steps: int, report: Callable[[list[Atoms]], None]
) -> list[Atoms]:
    moving, frames = atoms.copy(), []
    moving.calc = calc
    if goal.cell:
        moving.get_stress()
    # The optimiser measures the cell's forces from the first cell, so it is not left to judge them.
    for _ in goal.optimiser(moving, _FIRST_RADIUS).irun(0.0, steps):
        frames.append(_frame(moving, calc.results, goal))
        frames[-1].info["accepted"] = True
        report(frames)
        if frames[-1].info["fmax"] < goal.fmax:
            break
    return frames


def _frame(atoms: Atoms, results: dict[str, np.ndarray], goal: Goal) -> Atoms:
    """A copy with these results, and in ``info`` the ``objective`` and the ``fmax`` that they give."""
    for name in ["energy", "forces"] + ["stress"] * goal.cell:
        if name not in results:
            raise ValueError(f"this relaxation needs the {name}, which the reference or model does not give")
    frame = atoms.copy()
    kept = {name: results[name] for name in ("energy", "forces", "stress", "dipole") if name in results}
    frame.calc = SinglePointCalculator(frame, **kept)
    frame.info["objective"], frame.info["fmax"] = goal.measure(frame)
    return frame


def _best(frames: list[Atoms]) -> Atoms:
    return next(frame for frame in reversed(frames) if frame.info["accepted"])
