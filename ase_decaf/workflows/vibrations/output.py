"""The files of a vibrational analysis: tables, a plot and the modes."""

from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from scipy.signal import find_peaks

from ase_decaf.structures.writing import write_trajectory
from ase_decaf.workflows.vibrations.result import VibResult

TABLE, SPECTRUM, MODES, RESTART = "vib.csv", "vib_spectrum", "modes", "vib.restart"
KM_PER_MOL = units._Nav * (units.Debye * units._e) ** 2 / units._amu / (12 * units._eps0 * units._c**2) / 1000
"""For 1 (D/Å)²/amu."""

_SNAPSHOTS, _AMPLITUDE = 24, 0.3  # in one period of a mode, and Å for the atom that moves most


def write(folder: Path, atoms: Atoms, result: VibResult) -> None:
    """Replace the results in the folder."""
    columns: dict[str, Any] = {
        "mode": np.arange(1, len(result.modes) + 1),
        "frequency_cm-1": result.frequencies,
        "error_cm-1": result.errors,
    }
    density = "modes_per_cm-1"
    if result.intensities is not None:
        columns["intensity_(D/A)^2/amu"] = result.intensities
        columns["intensity_km/mol"] = result.intensities * KM_PER_MOL
        if result.intensity_errors is not None:
            columns["intensity_error_km/mol"] = result.intensity_errors * KM_PER_MOL
        density = "intensity_(D/A)^2/amu/cm-1"
    _write_csv(folder / TABLE, np.column_stack(list(columns.values())), ",".join(columns))
    _write_csv(folder / f"{SPECTRUM}.csv", result.spectrum.round(12), f"wavenumber_cm-1,{density}")
    _write_modes(folder / MODES, atoms, result)
    _draw(result, folder / f"{SPECTRUM}.png")


def _write_csv(path: Path, rows: np.ndarray, header: str) -> None:
    np.savetxt(path, rows, fmt="%.7g", delimiter=",", header=header, comments="")


def _write_modes(folder: Path, atoms: Atoms, result: VibResult) -> None:
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("mode_[0-9][0-9][0-9]*.traj"):
        stale.unlink()
    for number, (mode, frequency) in enumerate(zip(result.modes, result.frequencies, strict=True), 1):
        shifts = _AMPLITUDE * mode / np.linalg.norm(mode, axis=1).max()
        snapshots = [atoms.copy() for _ in range(_SNAPSHOTS)]
        for index, snapshot in enumerate(snapshots):
            snapshot.constraints, snapshot.info["frequency_cm-1"] = [], float(frequency)
            snapshot.positions += np.sin(2 * np.pi * index / _SNAPSHOTS) * shifts
        write_trajectory(folder / f"mode_{number:03}.traj", snapshots)


def _draw(result: VibResult, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes, ticks = figure.subplots(2, sharex=True, height_ratios=[12, 1])
    wavenumbers, heights = result.spectrum.T
    top = max(heights.max(), 1e-4)  # A molecule with no active band shows a flat line, not its roundoff.
    axes.fill_between(wavenumbers, heights, color="C0", alpha=0.25, linewidth=0)
    axes.plot(wavenumbers, heights, color="C0", linewidth=1)
    apart = max(1, len(wavenumbers) // 25)
    for peak in result.spectrum[find_peaks(heights, prominence=0.02 * top, distance=apart)[0]]:
        axes.annotate(
            f"{peak[0]:.0f}", peak, xytext=(0, 3), textcoords="offset points", ha="center", fontsize=8
        )
    infrared = result.intensities is not None
    axes.set(ylabel="Intensity ((D/Å)²/amu per cm⁻¹)" if infrared else "Modes per cm⁻¹", ylim=(0, 1.1 * top))
    axes.set_title("Harmonic infrared spectrum" if infrared else "Harmonic density of modes", fontsize=10)
    ticks.vlines(result.frequencies, 0, 1, color="0.3", linewidth=0.8)
    ticks.set(xlabel="Wavenumber (cm⁻¹)", xlim=(0, wavenumbers[-1]), yticks=[])
    ticks.set_ylabel("Modes", rotation=0, ha="right", va="center")
    figure.savefig(path, dpi=150)
