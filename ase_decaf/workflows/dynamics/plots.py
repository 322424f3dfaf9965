"""Pictures of an MD run. They are drawn without pyplot, so the caller's backend is left alone."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import find_peaks


def draw_run(log: dict[str, np.ndarray], path: Path) -> None:
    """Uncertainty, checked errors, reference calls and temperature against time."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(7, 6.5), layout="constrained")
    doubt, calls, heat = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    time = log["time_fs"] / 1000

    uncertainty, errors = (
        np.where(log[key] > 0, log[key], np.nan) for key in ("uncertainty_eV_A", "checked_error_eV_A")
    )
    _trace(doubt, time, uncertainty, color="C0", label="uncertainty")
    doubt.plot(time, errors, "o", color="C3", markersize=3.5, label="error checked by the reference")
    doubt.plot(time, log["threshold_eV_A"], "--", color="0.3", linewidth=1, label="threshold")
    if np.isfinite(uncertainty).any():
        doubt.set_yscale("log")
    doubt.set_ylabel("Force on the worst atom (eV/Å)")
    doubt.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)

    total = np.cumsum(log["reference_calls"])
    calls.step(time, total, where="post", color="C3")
    calls.set(ylabel="Reference calls", ylim=(0, 1.1 * total.max(initial=1)))
    calls.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    _trace(heat, time, log["temperature_K"], color="0.4")
    heat.set(xlabel="Time (ps)", ylabel="Temperature (K)", ylim=(0, None))
    figure.savefig(path, dpi=150)


def _trace(axes: Any, time: np.ndarray, values: np.ndarray, color: str, label: str | None = None) -> None:
    """A line, or for a long run the mean and the range over each of 300 stretches."""
    known = np.isfinite(values)
    time, values = time[known], values[known]
    if len(values) > 1000:
        starts = np.linspace(0, len(values), 300, endpoint=False).astype(int)
        counts = np.diff(starts, append=len(values))
        low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
        time, values = (np.add.reduceat(column, starts) / counts for column in (time, values))
        axes.fill_between(time, low, high, color=color, alpha=0.25, linewidth=0)
    axes.plot(time, values, color=color, linewidth=0.8, label=label)


def draw_spectrum(spectrum: np.ndarray, path: Path) -> None:
    """The infrared spectrum, with the wavenumbers of its main peaks."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    wavenumbers, intensities = spectrum.T
    axes.fill_between(wavenumbers, intensities, color="C0", alpha=0.25, linewidth=0)
    axes.plot(wavenumbers, intensities, color="C0", linewidth=1)
    for peak in main_peaks(spectrum):
        axes.annotate(
            f"{peak[0]:.0f}", peak, xytext=(0, 3), textcoords="offset points", ha="center", fontsize=8
        )
    axes.margins(y=0.1)
    axes.set(
        xlabel="Wavenumber (cm⁻¹)", ylabel="Intensity ((D/Å)²/amu per cm⁻¹)", xlim=(0, 4500), ylim=(0, None)
    )
    axes.set_title("Infrared spectrum from the dipole autocorrelation", fontsize=10)
    figure.savefig(path, dpi=150)


def main_peaks(spectrum: np.ndarray) -> np.ndarray:
    """The rows at which the spectrum has a clear maximum, at least 150 cm⁻¹ from a higher one.

    Closer maxima are mostly the noise of a finite run.
    """
    apart = max(1, round(150 / (spectrum[1, 0] - spectrum[0, 0])))
    return spectrum[find_peaks(spectrum[:, 1], prominence=0.03 * spectrum[:, 1].max(), distance=apart)[0]]
