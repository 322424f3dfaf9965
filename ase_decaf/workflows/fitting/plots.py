"""Parity and calibration plots. They are drawn without pyplot, so the caller's backend is left alone."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from ase.data import chemical_symbols

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 20_000


def draw_errors(
    pairs: dict[str, tuple[np.ndarray, np.ndarray]],
    units: dict[str, str],
    numbers: np.ndarray,
    forces_std: np.ndarray | None,
    path: Path,
) -> None:
    """One parity plot for each property, then uncertainty against error, and how often it covers it."""
    from matplotlib.figure import Figure

    names = [name for name in pairs if name != "energy"]  # Frames may differ in size: shown per atom.
    count = len(names) + (0 if forces_std is None else 2)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(4 * columns, 3.8 * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes, name in zip(panels, names, strict=False):
        _parity(axes, name, units[name], *pairs[name], numbers if name == "forces" else None)
    if forces_std is not None:
        error = np.linalg.norm(np.subtract(*pairs["forces"]), axis=1)
        _calibration(panels[-2], forces_std, error, numbers)
        _coverage(panels[-1], forces_std, error)
    figure.savefig(path, dpi=150)


def _parity(
    axes: "Axes", name: str, unit: str, label: np.ndarray, predicted: np.ndarray, numbers: np.ndarray | None
) -> None:
    title = (
        f"{name.replace('_', ' ').capitalize()}: MAE {1000 * np.abs(predicted - label).mean():.3g} m{unit}"
    )
    if name == "energy_per_atom":
        unit = f"{unit}, from {label.mean():.3f}"
        label, predicted = label - label.mean(), predicted - label.mean()
    _scatter(axes, label, predicted, numbers)
    ends = [min(label.min(), predicted.min()), max(label.max(), predicted.max())]
    axes.plot(ends, ends, color="0.3", linewidth=0.8)
    axes.locator_params(nbins=5)
    axes.set(xlabel=f"Reference ({unit})", ylabel="Model")
    axes.set_title(title, fontsize=10)


def _calibration(axes: "Axes", forces_std: np.ndarray, error: np.ndarray, numbers: np.ndarray) -> None:
    forces_std, error = np.maximum(forces_std, 1e-9), np.maximum(error, 1e-9)
    _scatter(axes, forces_std, error, numbers)
    ends = np.array([forces_std.min() / 1.5, forces_std.max() * 1.5])
    axes.plot(ends, ends, color="0.3", linewidth=0.8)
    axes.plot(ends, 2 * ends, "--", color="0.3", linewidth=0.8)
    axes.set(xscale="log", yscale="log", xlabel="Uncertainty, forces_std (eV/Å)", ylabel="Force error (eV/Å)")
    axes.tick_params(which="minor", labelbottom=bool(ends[1] < 10 * ends[0]), labelleft=False, labelsize=6)
    axes.set_title("Calibration (dashed: twice the uncertainty)", fontsize=10)


def _coverage(axes: "Axes", forces_std: np.ndarray, error: np.ndarray) -> None:
    from scipy.stats import chi2

    multiples = np.linspace(0, 4, 161)
    axes.plot(multiples, [np.mean(error <= k * forces_std) for k in multiples], label="found")
    axes.plot(
        multiples, chi2.cdf(3 * multiples**2, 3), "--", color="0.3", linewidth=0.8, label="Gaussian errors"
    )
    axes.set(xlabel="Multiple of forces_std", ylabel="Share of atoms with a smaller error", xlim=(0, 4))
    axes.set_title(f"Coverage: {np.mean(error <= 2 * forces_std):.1%} within twice", fontsize=10)
    axes.legend(frameon=False, loc="lower right")


def _scatter(axes: "Axes", x: np.ndarray, y: np.ndarray, numbers: np.ndarray | None) -> None:
    style: dict[str, Any] = {
        "s": 14 if x.size < 500 else 3,
        "alpha": 0.6,
        "linewidths": 0,
        "rasterized": True,
    }
    if numbers is None:
        axes.scatter(x, y, **style)
        return
    # A random sample, as a stride could meet the same atom of every frame.
    shown = np.random.default_rng(0).random(len(x)) < _MOST_POINTS / x.size
    for z in np.unique(numbers):
        rows = shown & (numbers == z)
        axes.scatter(x[rows], y[rows], label=chemical_symbols[z], **style)
    axes.legend(frameon=False, markerscale=2, handletextpad=0, loc="upper left")
