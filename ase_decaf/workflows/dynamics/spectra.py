"""The infrared spectrum of a run: from its own trajectory, or from segments at constant energy."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.io.trajectory import TrajectoryReader
from ase.md.verlet import VelocityVerlet

from ase_decaf import tuning
from ase_decaf.calculator import DECAF
from ase_decaf.model.lost import ModelLost
from ase_decaf.references.calling import offers
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.extent import Extent
from ase_decaf.structures.results import BORN
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.dynamics import autocorrelation, plots
from ase_decaf.workflows.dynamics.integrators import held_motions
from ase_decaf.workflows.dynamics.journal import TRAJECTORY
from ase_decaf.workflows.dynamics.settings import Settings
from ase_decaf.workflows.vibrations.output import KM_PER_MOL

SPECTRUM = "md_spectrum"


class Spectrum(NamedTuple):
    """``table`` has rows of wavenumber, intensity and its standard error."""

    table: np.ndarray
    source: str
    is_bulk: bool = False


def obstacle(
    atoms: Atoms, extent: Extent, steps: int, interval: int, timestep: float, segments: int
) -> str | None:
    """Why such a run can have no spectrum, if it cannot."""
    spacing = timestep * (1 if segments else interval)
    most = autocorrelation.MAX_SPACING
    least = interval * (2 * segments or autocorrelation.MIN_SNAPSHOTS)
    if not extent.is_molecule and (segments or not has_born_charges(atoms)):
        need = (
            "segments are for a molecule" if segments else "neither model nor reference has its Born charges"
        )
        return f"a periodic structure has no dipole, and {need}"
    if len(atoms) < 2:
        return "one atom does not vibrate"
    if spacing > most:
        return f"snapshots are {spacing:g} fs apart, and at most {most} will do"
    return f"it takes at least {least} steps" if steps < least else None


def has_born_charges(atoms: Atoms) -> bool:
    """Whether the atoms' model has them, or will get them from its reference."""
    if not isinstance(calc := atoms.calc, DECAF):
        return False
    return bool(
        calc.learner.potential.polariser(atoms) or (calc.policy.can_ask and offers(calc.reference, BORN))
    )


def of_trajectory(
    folder: Path, calc: Any, settings: Settings, interval: int, settled: int
) -> Spectrum | None:
    """From the snapshot ``settled`` on, by the snapshots' dipoles or else by the model's Born charges.

    Of bulk matter the intensity is the absorption coefficient times the refractive index, in 1/cm.
    """
    timestep = settings.timestep
    source = "the dipole autocorrelation"
    with TrajectoryReader(folder / TRAJECTORY) as snapshots:
        count = len(snapshots)
        start = snapshots[0]
        extent = Extent.of(start)
        spacing = interval * timestep
        every = 1 if extent.is_molecule else max(int(tuning.BORN_SPACING / spacing), 1)
        most = every * min(tuning.SPECTRUM_SNAPSHOTS, tuning.POSITIONS_HELD // len(start))
        chosen = range(max(settled, count - most), count, every)
        positions = np.empty((len(chosen), len(start), 3))
        dipoles = np.full((len(chosen), 3), np.nan)
        cells = np.empty((len(chosen), 3, 3))
        heats = []
        moving = start.copy()
        for row, record in enumerate(snapshots.backend[index] for index in chosen):  # Far quicker than Atoms.
            positions[row], cells[row] = record.positions, record.cell
            if extent.is_molecule:
                dipoles[row] = record.calculator.get("dipole", np.nan)
            else:
                moving.arrays["momenta"] = record.get("momenta", 0 * record.positions)
                heats.append(moving.get_temperature())
    if np.isnan(dipoles).any():
        if not (polarisation := isinstance(calc, DECAF) and calc.learner.potential.polariser(start)):
            return None
        source = "the Born charges"
        for row in range(len(chosen)):
            moving.positions = positions[row] + extent.positions - start.positions
            moving.cell = cells[row]
            dipoles[row] = polarisation(moving)
    freedom = start.get_number_of_degrees_of_freedom()
    temperature = (
        float(np.mean(heats)) * freedom / (freedom - held_motions(start, settings)) if heats else None
    )
    lag_share = 1 / tuning.SPECTRUM_LAGS["molecules" if extent.is_molecule else "matter"]
    table = autocorrelation.infrared_spectrum(
        start, positions, dipoles, every * spacing, timestep, temperature, lag_share
    )
    if extent.is_bulk:
        table[:, 1:] *= 1e5 * KM_PER_MOL / (1e-24 * units._Nav * np.abs(np.linalg.det(cells)).mean())
    return Spectrum(table, source, extent.is_bulk)


def of_segments(
    atoms: Atoms,
    folder: Path,
    settings: Settings,
    count: int,
    settled: int,
    report: Progress,
    stop: Callable[[], bool],
) -> Spectrum | None:
    """The mean spectrum of NVE runs on the frozen model, from evenly spaced snapshots after ``settled``."""
    calc = atoms.calc
    steps = round(tuning.SEGMENT / settings.timestep)
    with TrajectoryReader(folder / TRAJECTORY) as snapshots:
        first = snapshots[0]
        starts = [snapshots[int(i)] for i in np.linspace(len(snapshots) - 1, settled, count)]
    spectra = []
    doubt = 0.0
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
        except ModelLost as lost:
            raise ModelLost(
                f"the model is lost in segment {done + 1} of the spectrum, on the structure in {lost.path}: "
                "let it learn for longer, with more steps",
                lost.path,
            ) from None
        doubt = max(doubt, largest)
        dt = settings.timestep
        temperature = settings.temperature_at(start.info["step"])
        spectra.append(autocorrelation.infrared_spectrum(first, positions, dipoles, dt, dt, temperature))
    if doubt > tuning.SEGMENT_SLACK * calc.threshold:
        warnings.warn(
            f"forces_std reaches {doubt:.2g} eV/Å in the spectrum's segments: let the model learn for longer",
            stacklevel=3,
        )
    if len(spectra) < 2:
        return None
    table = np.mean(spectra, axis=0)
    table[:, 2] = np.std(spectra, axis=0, ddof=1)[:, 1] / np.sqrt(len(spectra))
    return Spectrum(table, "segments at constant energy")


def write(folder: Path, spectrum: Spectrum) -> None:
    """The table and the plot."""
    column = "absorption_times_index_cm-1" if spectrum.is_bulk else "intensity_(D/A)^2/amu/cm-1"
    header = f"wavenumber_cm-1,{column},standard_error"
    np.savetxt(
        folder / f"{SPECTRUM}.csv", spectrum.table, fmt="%.6g", delimiter=",", header=header, comments=""
    )
    plots.draw_spectrum(*spectrum, folder / f"{SPECTRUM}.png")


def _segment(calc: DECAF, atoms: Atoms, timestep: float, steps: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Positions, dipoles, and the largest ``forces_std`` of the steps on which that was worked out."""
    atoms.calc = calc
    doubt = 0.0
    positions = np.empty((steps, len(atoms), 3))
    dipoles = np.empty((steps, 3))
    dynamics = VelocityVerlet(atoms, timestep * units.fs)
    may_stop = not calc.policy.frozen
    with calc.frozen():
        for step in range(steps):
            with calc.monitor.watching(step % tuning.SHORTEST_GAP == 0):
                dipoles[step] = calc.get_dipole_moment(atoms)
                positions[step] = atoms.positions
                dynamics.step()
            if "forces_std" in calc.results:
                doubt = max(doubt, calc.results["forces_std"].max())
                if may_stop:
                    calc.monitor.stop_if_lost(calc.learner.potential, atoms, calc.results)
    return positions, dipoles, doubt
