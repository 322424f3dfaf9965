"""Pictures of an MD run. They are drawn without pyplot, so the caller's backend is left alone."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import find_peaks

from ase_decaf import tuning
from ase_decaf.learning.ledger import Ledger, plus_minus
from ase_decaf.workflows.dynamics.log import Digest

_WEAKEST = 0.02  # of the strongest band. The taper's ripples beside that are up to half as high.


def draw_run(digest: Digest, ledger: Ledger, failed: list[int], path: Path) -> None:
    """Uncertainty, errors, reference calls and temperature against time. Calls ``failed`` at these steps."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure, is_measured = Figure(figsize=(7, 7.5), layout="constrained"), ledger.errors is not None
    panels = figure.subplots(3 + is_measured, sharex=True, height_ratios=[2, *[1.4] * is_measured, 1, 1])
    doubt, *_, calls, heat = panels
    time, asked = digest.binned("time_fs")[0] / 1000, digest.at_calls("time_fs") / 1000

    uncertainty, errors = digest.binned("uncertainty_eV_A"), digest.at_calls("checked_error_eV_A")
    ps_a_step = digest.at_end("time_fs") / 1000 / max(digest.at_end("step"), 1)
    checks = np.reshape([(call.step, call.worst) for call in ledger.calls if call.routine], (-1, 2)).T
    routine = np.isin(digest.at_calls("step"), checks[0])
    _trace(doubt, time, *uncertainty, color="C0", label="uncertainty")
    doubt.plot(time, digest.binned("threshold_eV_A")[2], "--", color="0.3", linewidth=1, label="threshold")
    doubt.plot(asked[~routine], errors[~routine], "o", color="C3", markersize=3.5, label="error at an alarm")
    doubt.plot(checks[0] * ps_a_step, checks[1], "s", color="k", markersize=3.5, label="at a routine check")
    if (uncertainty[0] > 0).any():
        doubt.set_yscale("log", nonpositive="mask")
    doubt.set_ylabel("Force on the worst atom (eV/Å)")
    doubt.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=9)
    if is_measured:
        _draw_error(panels[1], ledger, ps_a_step)

    total = np.cumsum(np.r_[0, digest.at_calls("reference_calls"), 0])
    calls.step(np.r_[0, asked, digest.at_end("time_fs") / 1000], total, where="post", color="C3")
    if failed:
        heights = total[np.searchsorted(digest.at_calls("step"), failed, "right")]
        calls.plot(np.multiply(failed, ps_a_step), heights, "x", color="k", label=f"{len(failed)} failed")
        calls.legend(loc="lower right", frameon=False, fontsize=9)
    calls.set(ylabel="Reference calls", ylim=(0, 1.1 * total.max(initial=1)))
    calls.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    _trace(heat, time, *digest.binned("temperature_K"), color="0.4")
    heat.set(xlabel="Time (ps)", ylabel="Temperature (K)", ylim=(0, None))
    figure.savefig(path, dpi=150)


def _draw_error(axes: Any, ledger: Ledger, ps_a_step: float) -> None:
    """The error between each two calls, and the run's mean with its standard error."""
    errors = ledger.errors
    assert errors is not None
    force, spread = 1e3 * errors.force, 1e3 * errors.force_uncertainty
    ends, steps, found = np.array([(call.step, call.steps, call.force) for call in ledger.witnesses]).T
    axes.hlines(
        1e3 * found, (ends - steps - 1) * ps_a_step, ends * ps_a_step, color="C0", label="between calls"
    )
    axes.axhspan(force - spread, force + spread, color="C2", alpha=0.25, linewidth=0)
    axes.axhline(force, color="C2", linewidth=1, label=f"whole run: {plus_minus(errors)}")
    axes.set(ylabel="Mean force error (meV/Å)", ylim=(0, 4 * force or None))
    axes.legend(loc="upper right", ncols=2, frameon=False, fontsize=9)


def _trace(
    axes: Any, time: np.ndarray, mean: np.ndarray, low: np.ndarray, high: np.ndarray, **style: Any
) -> None:
    """A line, with the range of the steps that a long run pools in each of its points."""
    known = np.isfinite(mean)
    axes.fill_between(time[known], low[known], high[known], color=style["color"], alpha=0.25, linewidth=0)
    axes.plot(time[known], mean[known], linewidth=0.8, **style)


def draw_curves(x: np.ndarray, curves: dict[str, np.ndarray], path: Path, **labels: str) -> None:
    """Named curves from the origin, such as the radial distribution functions."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, values in curves.items():
        axes.plot(x, values, linewidth=1.2, label=name)
    axes.set(xlim=(0, x[-1]), ylim=(0, None), **labels)
    axes.title.set_fontsize(10)
    axes.legend(frameon=False, ncols=1 + len(curves) // 8)
    figure.savefig(path, dpi=150)


def draw_spectrum(table: np.ndarray, source: str, bulk: bool, path: Path) -> None:
    """The infrared spectrum with the band of its standard error, and the wavenumbers of its clear peaks."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    wavenumbers, intensities, _ = table.T
    low, high = _band(table, 1.0)
    axes.fill_between(wavenumbers, low, high, color="C0", alpha=0.3, linewidth=0)
    axes.plot(wavenumbers, intensities, color="C0", linewidth=1)
    for peak in clear_peaks(table):
        top = wavenumbers[peak], high[peak]
        axes.annotate(
            f"{top[0]:.0f}", top, xytext=(0, 3), textcoords="offset points", ha="center", fontsize=8
        )
    axes.margins(y=0.1)
    quantity = "Absorption coefficient × n (cm⁻¹)" if bulk else "Intensity ((D/Å)²/amu per cm⁻¹)"
    axes.set(xlabel="Wavenumber (cm⁻¹)", ylabel=quantity, xlim=(0, 4500), ylim=(0, None))
    axes.set_title(f"Infrared spectrum from {source}, with its standard error", fontsize=10)
    figure.savefig(path, dpi=150)


def clear_peaks(table: np.ndarray) -> np.ndarray:
    """The rows of the maxima that stand clear of the error band, above the valleys on both sides."""
    intensities = table[:, 1]
    low, high = _band(table, tuning.CLEAR_PEAK)

    def falls(peak: int, way: int) -> bool:
        before_higher = np.maximum.accumulate(intensities[peak::way]) <= intensities[peak]
        return bool(high[peak::way][before_higher].min() < low[peak])

    peaks = find_peaks(intensities, prominence=_WEAKEST * intensities.max())[0]
    return np.array([peak for peak in peaks if falls(peak, 1) and falls(peak, -1)], int)


def _band(table: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """So many standard errors each way. An intensity cannot be negative, so its error is a factor."""
    _, intensities, errors = table.T
    heights = np.maximum(intensities, errors)  # Ripples of the taper can bring an intensity to zero.
    factors = np.exp(width * errors / np.maximum(heights, np.finfo(float).tiny))
    return intensities / factors, heights * factors
