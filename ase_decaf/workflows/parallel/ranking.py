"""The table and the plot of many relaxations."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.support.disk import write_atomically
from ase_decaf.workflows.relaxation.descent import Goal
from ase_decaf.workflows.relaxation.steps import RelaxResult

TABLE, PLOT, FOLDER = "relaxations.csv", "relaxations.png", "relaxations"
_COLUMNS = (
    *("structure", "formula", "converged", "energy_eV", "above_lowest_eV", "fmax_eV_A"),
    *("steps", "reference_calls", "changed", "failure"),
)
_MOST_TICKS = 30


@dataclass(frozen=True)
class Relaxed:
    """How one of many relaxations ended."""

    atoms: Atoms
    """The relaxed structure, or the start if it failed."""
    result: RelaxResult | None
    """``None`` if it failed."""
    changed: str = ""
    """The bonds that were made or broken, which a change of site does too. It is empty if none were."""
    failure: str = ""


def rows_of(outcomes: list[Relaxed]) -> list[dict[str, Any]]:
    """Each energy is also given above the lowest that has the same formula and has converged."""
    lowest: dict[str, float] = {}
    for one in outcomes:
        if one.result and one.result.converged:
            formula = one.atoms.get_chemical_formula()
            lowest[formula] = min(one.result.energy, lowest.get(formula, np.inf))
    rows = []
    for index, one in enumerate(outcomes):
        formula, result = one.atoms.get_chemical_formula(), one.result
        numbers: list[float] = [np.nan] * 5
        if result:
            above = result.energy - lowest.get(formula, np.nan)
            numbers = [result.energy, above, result.fmax, len(result.frames) - 1, result.reference_calls]
        row = index, formula, bool(result and result.converged), *numbers, one.changed, one.failure
        rows.append(dict(zip(_COLUMNS, row, strict=True)))
    return rows


def write(folder: Path, outcomes: list[Relaxed], goal: Goal) -> None:
    """Replace both."""
    rows, text = rows_of(outcomes), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([_COLUMNS, *([_cell(value) for value in row.values()] for row in rows)])
    write_atomically(folder / TABLE, text.getvalue())
    _draw(rows, goal, folder / PLOT)


def _cell(value: Any) -> Any:
    return value if not isinstance(value, float) else "" if np.isnan(value) else f"{value:.6f}"


def _draw(rows: list[dict[str, Any]], goal: Goal, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(7.5, 7), layout="constrained")
    energies, calls, forces = figure.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    column = {name: np.array([row[name] for row in rows]) for name in _COLUMNS}
    places, failed, changed = column["structure"], column["failure"] != "", column["changed"] != ""
    for these, label, style in (
        (column["converged"] & ~changed, "converged", {"color": "C0", "marker": "o"}),
        (column["converged"] & changed, "converged, with other bonds", {"color": "C1", "marker": "D"}),
        (~column["converged"] & ~failed, "not converged", {"color": "C3", "marker": "s"}),
    ):
        if these.any():
            energies.plot(places[these], column["above_lowest_eV"][these], linestyle="", label=label, **style)
            calls.bar(places[these], column["reference_calls"][these], color=style["color"])
            forces.plot(places[these], np.maximum(column["fmax_eV_A"][these], 1e-6), linestyle="", **style)
    if failed.any():
        energies.plot(places[failed], 0 * places[failed], "kx", label="failed")
    if energies.get_ylim()[1] < 0.01:  # Equal minima must not look different.
        energies.set_ylim(-0.0005, 0.01)
    energies.set_ylabel(f"{'Enthalpy' if goal.pressure else 'Energy'} above the lowest\nof its formula (eV)")
    energies.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=9)
    calls.set(ylabel="Reference calls", ylim=(0, None))
    calls.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    forces.axhline(goal.fmax, linestyle="--", color="0.3", linewidth=1)
    forces.set(xlabel="Structure", ylabel="Largest force (eV/Å)", yscale="log")
    if len(rows) <= _MOST_TICKS:
        forces.set_xticks(
            places, [f"{row['structure']}: {row['formula']}" for row in rows], rotation=90, fontsize=8
        )
    figure.savefig(path, dpi=150)
