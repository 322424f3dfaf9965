"""What a periodic run shows of its material: radial distributions, diffusion and the density."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.io.trajectory import TrajectoryReader

from ase_decaf import tuning
from ase_decaf.structures.extent import Extent
from ase_decaf.structures.neighbours import find_neighbours
from ase_decaf.workflows.dynamics import plots
from ase_decaf.workflows.dynamics.integrators import Settings
from ase_decaf.workflows.dynamics.journal import TRAJECTORY
from ase_decaf.workflows.vibrations.modes import fixed_coordinates

RDF, MSD = "md_rdf", "md_msd"
_FEWEST, _BIN, _LONGEST = 40, 0.025, 10.0  # snapshots; Å; Å


@dataclass(frozen=True)
class Material:
    """Averages over a part of a run. A pair of numbers is a value and its standard error."""

    window: tuple[float, float]
    """In ps."""
    distances: np.ndarray
    rdf: dict[str, np.ndarray]
    """g(r) at those distances in Å, for each pair of elements, such as ``"H-O"``."""
    times: np.ndarray
    msd: dict[str, np.ndarray]
    """The mean-square displacement in Å² after those times in ps, for each element."""
    diffusion: dict[str, tuple[float, float]]
    """In cm²/s, for each element."""
    density: tuple[float, float] | None
    """In g/cm³, if there is no vacuum in the cell."""


def analyse(folder: Path, settings: Settings, interval: int) -> Material | None:
    """From a bounded sample of the trajectory, so that the cost does not grow with the run."""
    with TrajectoryReader(folder / TRAJECTORY) as snapshots:
        count, atoms = len(snapshots), snapshots[0]
        # The first tenth warms up. A ramp is left out too, but for its last fifth if the run ends with it.
        first = max(count // 10, min(settings.ramp_steps // interval, count - count // 5))
        most = max(min(tuning.ANALYSED_SNAPSHOTS, tuning.POSITIONS_HELD // len(atoms)), _FEWEST)
        every = -(-(count - first) // most)
        chosen = range(first, count, every)
        if len(chosen) < _FEWEST or not atoms.pbc.any() or atoms.cell.rank < 3:
            return None
        positions, cells = np.empty((len(chosen), len(atoms), 3)), np.empty((len(chosen), 3, 3))
        for row, record in enumerate(snapshots.backend[index] for index in chosen):
            positions[row], cells[row] = record.positions, record.cell
    spacing = interval * settings.timestep / 1000
    densities = atoms.get_masses().sum() / np.abs(np.linalg.det(cells)) * units._amu * 1e27
    density = (float(densities.mean()), _block_error(densities)) if Extent.of(atoms).is_bulk else None
    distances, rdf = radial_distributions(atoms, positions, cells)
    times, msd, diffusion = displacements(atoms, positions, cells, every * spacing)
    return Material((first * spacing, chosen[-1] * spacing), distances, rdf, times, msd, diffusion, density)


def radial_distributions(
    atoms: Atoms, positions: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Out to half the cell's width, beyond which its own period would show, but at least to 5 Å."""
    symbols, species = np.unique(atoms.symbols, return_inverse=True)
    widths = 1 / np.linalg.norm(np.linalg.inv(cells[-1]), axis=0)
    n_bins, n = int(np.clip(widths[atoms.pbc].min() / 2, 5.0, _LONGEST) / _BIN), len(symbols)
    sample = np.unique(np.linspace(0, len(cells) - 1, max(tuning.RDF_ATOMS // len(atoms), 3)).astype(int))
    counts = np.zeros(n * n * n_bins)
    for row in sample:
        structure = Atoms(atoms.numbers, positions[row], cell=cells[row], pbc=atoms.pbc)
        start, index, vectors = find_neighbours(structure, n_bins * _BIN)
        bins = np.minimum(np.sqrt(np.einsum("pa,pa->p", vectors, vectors)) // _BIN, n_bins - 1).astype(int)
        kinds = np.repeat(species, np.diff(start)) * n + species[index]
        counts += structure.get_volume() * np.bincount(kinds * n_bins + bins, minlength=len(counts))
    edges, sizes = _BIN * np.arange(n_bins + 1), np.bincount(species)
    found = counts.reshape(n, n, n_bins) / (len(sample) * 4 / 3 * np.pi * np.diff(edges**3))
    pairs = combinations_with_replacement(range(n), 2)
    return edges[1:] - _BIN / 2, {
        f"{symbols[a]}-{symbols[b]}": found[a, b] / (sizes[a] * sizes[b]) for a, b in pairs
    }


def displacements(
    atoms: Atoms, positions: np.ndarray, cells: np.ndarray, spacing: float
) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, tuple[float, float]]]:
    """Times, mean-square displacements and diffusion coefficients, from snapshots ``spacing`` ps apart.

    The error is the larger of those that the spread among stretches of time and among atoms show.
    """
    # Neither the breathing of the cell nor the drift of the whole is diffusion.
    paths, free = positions @ np.linalg.inv(cells) @ cells.mean(axis=0), ~fixed_coordinates(atoms).all(axis=1)
    if free.all():
        paths -= (atoms.get_masses() @ paths / atoms.get_masses().sum())[:, None]
    longest = len(paths) // (2 * tuning.BLOCKS)
    lags, origins = np.unique(np.linspace(0, longest, 61).astype(int)), len(paths) - longest
    starts = np.linspace(0, origins, tuning.BLOCKS + 1).astype(int)
    squares = np.empty((len(lags), tuning.BLOCKS, len(atoms)))
    for row, lag in enumerate(lags):
        moves = paths[lag : lag + origins] - paths[:origins]
        squares[row] = (
            np.add.reduceat(np.einsum("tia,tia->ti", moves, moves), starts[:-1]) / np.diff(starts)[:, None]
        )
    times, late = lags * spacing, lags >= longest / 4  # Before that, atoms still fly or rattle.
    slopes = np.polyfit(times[late], squares[late].reshape(late.sum(), -1), 1)[0].reshape(tuning.BLOCKS, -1)
    msd, diffusion = {}, {}
    for symbol in sorted(set(atoms.symbols[free])):
        mine = free & (atoms.symbols == symbol)
        coefficients = 1e-4 * slopes[:, mine] / 6  # from Å²/ps
        error = max(_standard_error(coefficients.mean(axis=axis)) for axis in (0, 1))
        msd[symbol], diffusion[symbol] = (
            squares[:, :, mine].mean(axis=(1, 2)),
            (float(coefficients.mean()), error),
        )
    return times, msd, diffusion


def write(folder: Path, material: Material) -> None:
    """A table and a plot of each."""
    title = "From {:.3g} to {:.3g} ps of the run".format(*material.window)
    for stem, x, curves, unit, labels in (
        (RDF, material.distances, material.rdf, "distance_A", ("Distance (Å)", "Radial distribution g(r)")),
        (MSD, material.times, material.msd, "time_ps", ("Time (ps)", "Mean-square displacement (Å²)")),
    ):
        rows, header = np.column_stack([x, *curves.values()]), ",".join([unit, *curves])
        np.savetxt(folder / f"{stem}.csv", rows, fmt="%.6g", delimiter=",", header=header, comments="")
        plots.draw_curves(x, curves, folder / f"{stem}.png", xlabel=labels[0], ylabel=labels[1], title=title)


def _block_error(values: np.ndarray) -> float:
    means = np.array([block.mean() for block in np.array_split(values, tuning.BLOCKS)])
    return _standard_error(means) if np.ptp(values) else 0.0


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else 0.0
