"""The files of a calculation of phonons: tables, plots and phonopy's own file."""

from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.dft.kpoints import BandPath

from ase_decaf.structures.writing import write_structure
from ase_decaf.workflows.crystals.result import PhononResult
from ase_decaf.workflows.vibrations.output import KM_PER_MOL

BANDS, DOS, THERMAL, PHONOPY = "phonon_bands", "phonon_dos", "phonon_thermal", "phonopy_params.yaml"
STRUCTURE, INFRARED, RESTART = "phonon_cell.xyz", "phonon_infrared.csv", "phonons.restart"
WAVENUMBER = 1e10 / units._c  # cm⁻¹ for 1 THz


def write(folder: Path, unit: Atoms, path: BandPath, result: PhononResult) -> None:
    """Replace the results in the folder."""
    write_structure(folder / STRUCTURE, unit)
    result.phonopy.save(
        folder / PHONOPY, settings={"force_constants": True, "force_sets": False, "displacements": False}
    )
    along, bands = path.get_linear_kpoint_axis()[0], range(1, result.frequencies.shape[1] + 1)
    names = [f"{kind}_{band}_THz" for kind in ("frequency", "error") for band in bands]
    for stem, rows, header in (
        (BANDS, [along, result.qpoints, result.frequencies, result.errors], ["path_1/A,q1,q2,q3", *names]),
        (DOS, [result.dos], ["frequency_THz,states_per_THz"]),
        (THERMAL, [result.thermal], ["temperature_K,free_energy_eV,entropy_eV/K,heat_capacity_eV/K"]),
    ):
        np.savetxt(
            folder / f"{stem}.csv", np.column_stack(rows), "%.7g", ",", header=",".join(header), comments=""
        )
    (folder / INFRARED).unlink(missing_ok=True)
    if result.infrared is not None:
        modes = result.infrared[:, [0, 0, 1]] * (1, WAVENUMBER, KM_PER_MOL)
        titles = "frequency_THz,frequency_cm-1,intensity_km/mol"
        np.savetxt(folder / INFRARED, modes.round(6), "%.7g", ",", header=titles, comments="")
    _draw_bands(path, result, folder / f"{BANDS}.png")
    _draw_dos(result, folder / f"{DOS}.png")
    _draw_thermal(result, folder / f"{THERMAL}.png")


def _draw_bands(path: BandPath, result: PhononResult, file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes, (along, corners, names) = figure.subplots(), path.get_linear_kpoint_axis()
    for part in np.split(
        np.arange(len(along)), np.flatnonzero(np.diff(along) < 1e-9) + 1
    ):  # The path may jump.
        axes.plot(along[part], result.frequencies[part], color="C0", linewidth=0.9)
        for band, error in zip(result.frequencies[part].T, 2 * result.errors[part].T, strict=True):
            axes.fill_between(along[part], band - error, band + error, color="C0", alpha=0.25, linewidth=0)
    ticks: dict[float, list[str]] = {}
    for corner, name in zip(corners, names, strict=True):
        ticks.setdefault(round(corner, 8), []).append("Γ" if name == "G" else name)
    axes.set_xticks(list(ticks), ["|".join(each) for each in ticks.values()])
    axes.grid(axis="x", color="0.8")
    axes.axhline(0, color="0.5", linewidth=0.6)
    axes.set(xlim=(0, max(ticks)), ylabel="Frequency (THz)")
    axes.set_title(
        f"Phonon bands with twice their error bars{', and the LO–TO splitting' * result.splitting}",
        fontsize=10,
    )
    figure.savefig(file, dpi=150)


def _draw_dos(result: PhononResult, file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(*result.dos.T, color="C0", alpha=0.25, linewidth=0)
    axes.plot(*result.dos.T, color="C0", linewidth=1)
    axes.set(xlabel="Frequency (THz)", ylabel="States per THz and primitive cell", ylim=(0, None))
    figure.savefig(file, dpi=150)


def _draw_thermal(result: PhononResult, file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.3), layout="constrained")
    (left, right), (temperatures, free, _, capacity) = figure.subplots(1, 2), result.thermal.T
    atoms = result.frequencies.shape[1] // 3
    left.plot(temperatures, capacity / (atoms * units.kB))
    left.set(xlabel="Temperature (K)", ylabel="Heat capacity (k$_B$ an atom)", ylim=(0, 3.1))
    right.plot(temperatures, 1e3 * free / atoms)
    right.set(xlabel="Temperature (K)", ylabel="Free energy (meV an atom)")
    figure.savefig(file, dpi=150)
