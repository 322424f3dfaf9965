"""The files of a reaction path: the band, the saddle, a table and a plot."""

from pathlib import Path

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from ase_decaf.structures.writing import write_structure, write_trajectory
from ase_decaf.workflows.reactions.band import tangent
from ase_decaf.workflows.reactions.result import NEBResult

BAND, SADDLE, TABLE, PLOT, RESTART = "neb.traj", "saddle.xyz", "neb.csv", "neb.png", "neb.restart"


def write(folder: Path, result: NEBResult) -> None:
    """Replace the results in the folder."""
    write_trajectory(folder / BAND, result.images)
    write_structure(folder / SADDLE, result.saddle)
    band = np.array([image.positions for image in result.images])
    path = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(band, axis=0), axis=(1, 2)))]
    rows = np.column_stack([np.arange(len(band)), path, result.energies, result.energies_std])
    header = "image,path_A,energy_eV,energy_std_eV"
    np.savetxt(folder / TABLE, rows, fmt="%.7g", delimiter=",", header=header, comments="")
    _draw(result, band, path, folder / PLOT)


def _draw(result: NEBResult, band: np.ndarray, path: np.ndarray, file: Path) -> None:
    from matplotlib.figure import Figure

    slopes = np.zeros(len(band))
    for index, image in enumerate(result.images[1:-1], 1):
        slopes[index] = -image.get_forces().ravel() @ tangent(band, index)
    known = np.isfinite(result.energies) & (np.diff(path, prepend=-1) > 0)
    energies, errors, fine = result.energies, 2 * result.energies_std, np.linspace(0, path[-1], 300)
    curve = CubicHermiteSpline(path[known], energies[known], slopes[known])(fine)
    width = np.interp(fine, path[known], errors[known])
    labelled = np.array([image.info["from_reference"] for image in result.images])

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(
        fine, curve - width, curve + width, alpha=0.25, linewidth=0, label="twice the expected error"
    )
    axes.plot(fine, curve, color="C0", linewidth=1)
    axes.plot(path[~labelled], energies[~labelled], "o", color="C0", fillstyle="none", label="model")
    if labelled.any():
        axes.plot(path[labelled], energies[labelled], "o", color="C3", label="reference")
    state = "" if result.converged else ", not converged"
    axes.set_title(f"Barrier {result.barrier:.3f} eV{state}", fontsize=10)
    axes.set(xlabel="Length of the path (Å)", ylabel="Energy above the reactant (eV)")
    axes.legend(frameon=False)
    figure.savefig(file, dpi=150)
