"""The infrared spectrum of a run: from its own trajectory, or from segments at constant energy."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.io.trajectory import TrajectoryReader
from ase.md.verlet import VelocityVerlet

from ase_decaf import tuning
from ase_decaf.calculator import DECAF, policy_of
from ase_decaf.references.running import BaselineFailed
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.dynamics import autocorrelation, plots
from ase_decaf.workflows.dynamics.integrators import Settings
from ase_decaf.workflows.dynamics.journal import TRAJECTORY

SPECTRUM = "md_spectrum"


def obstacle(atoms: Atoms, steps: int, interval: int, timestep: float, segments: int) -> str | None:
    """Why such a run can have no spectrum, if it cannot."""
    spacing, most = timestep * (1 if segments else interval), autocorrelation.MAX_SPACING
    least = interval * (2 * segments or autocorrelation.MIN_SNAPSHOTS)
    if atoms.pbc.any():
        return "a periodic structure has no dipole"
    if len(atoms) < 2:
        return "one atom does not vibrate"
    if spacing > most:
        return f"snapshots are {spacing:g} fs apart, and at most {most} will do"
    return f"it takes at least {least} steps" if steps < least else None


def of_trajectory(folder: Path, interval: int, timestep: float) -> np.ndarray | None:
    """Rows of wavenumber and intensity, if the snapshots have dipoles. The first tenth is left to warm up."""
    with TrajectoryReader(folder / TRAJECTORY) as snapshots:
        count, start = len(snapshots), snapshots[0]
        first = max(count // 10, count - min(tuning.SPECTRUM_SNAPSHOTS, tuning.POSITIONS_HELD // len(start)))
        positions, dipoles = np.empty((count - first, len(start), 3)), np.empty((count - first, 3))
        for row in range(count - first):
            record = snapshots.backend[first + row]  # As it lies, which is far quicker than making Atoms.
            if (dipole := record.calculator.get("dipole")) is None:
                return None
            positions[row], dipoles[row] = record.positions, dipole
    return autocorrelation.infrared_spectrum(start, positions, dipoles, interval * timestep, timestep)


def of_segments(
    atoms: Atoms, folder: Path, settings: Settings, count: int, report: Progress, stop: Callable[[], bool]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The mean spectrum of NVE runs on the frozen model, from evenly spaced snapshots, and its error."""
    calc, steps = atoms.calc, round(tuning.SEGMENT / settings.timestep)
    with TrajectoryReader(folder / TRAJECTORY) as snapshots:
        starts = [snapshots[int(i)] for i in np.linspace(len(snapshots) - 1, len(snapshots) // 10, count)]
    spectra, doubt = [], 0.0
    for done, start in enumerate(starts):
        if stop():
            return None
        report(f"segment {done + 1} of {count}", done / count)
        moving = atoms.copy()
        moving.positions = start.positions
        moving.set_momenta(start.get_momenta(), apply_constraint=False)
        try:
            positions, dipoles, largest = _segment(calc, moving, settings.timestep, steps)
        except BaselineFailed as error:
            warnings.warn(f"segment {done + 1} is left out of the spectrum, because {error}", stacklevel=3)
            continue
        doubt, dt, temperature = (
            max(doubt, largest),
            settings.timestep,
            settings.temperature_at(start.info["step"]),
        )
        spectra.append(autocorrelation.infrared_spectrum(moving, positions, dipoles, dt, dt, temperature))
    if doubt > tuning.SEGMENT_SLACK * calc.threshold:
        warnings.warn(
            f"forces_std reaches {doubt:.2g} eV/Å in the spectrum's segments: let the model learn for longer",
            stacklevel=3,
        )
    if len(spectra) < 2:
        return None
    return np.mean(spectra, axis=0), np.std(spectra, axis=0, ddof=1)[:, 1] / np.sqrt(len(spectra))


def write(folder: Path, spectrum: np.ndarray, error: np.ndarray | None) -> None:
    """The table and the plot."""
    header, rows = "wavenumber_cm-1,intensity_(D/A)^2/amu/cm-1", spectrum
    if error is not None:
        header, rows = f"{header},standard_error", np.column_stack([spectrum, error])
    np.savetxt(folder / f"{SPECTRUM}.csv", rows, fmt="%.6g", delimiter=",", header=header, comments="")
    plots.draw_spectrum(spectrum, error, folder / f"{SPECTRUM}.png")


def _segment(calc: DECAF, atoms: Atoms, timestep: float, steps: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Positions, dipoles, and the largest ``forces_std`` of the steps on which that was worked out."""
    atoms.calc, policy, doubt = calc, policy_of(calc), 0.0
    positions, dipoles = np.empty((steps, len(atoms), 3)), np.empty((steps, 3))
    dynamics = VelocityVerlet(atoms, timestep * units.fs)
    with calc.frozen():
        for step in range(steps):
            with policy.checking(step % tuning.DOUBT_SPACING == 0):
                dipoles[step], positions[step] = calc.get_dipole_moment(atoms), atoms.positions
                dynamics.step()
            doubt = max(doubt, np.max(calc.results.get("forces_std", 0.0)))
    return positions, dipoles, doubt
