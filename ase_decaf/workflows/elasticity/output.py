"""The files of ``elastic``: two tables and a plot."""

from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import GPa

from ase_decaf.workflows.elasticity.result import ElasticResult
from ase_decaf.workflows.elasticity.volumes import EquationOfState

CONSTANTS, STATE, PLOT, RESTART = "elastic.csv", "equation_of_state.csv", "elastic.png", "elastic.restart"
_AXES = ("xx", "yy", "zz", "yz", "xz", "xy")


def write(folder: Path, result: ElasticResult) -> None:
    """Replace the results in the folder."""
    from matplotlib.figure import Figure

    state = result.equation_of_state
    volumes = np.linspace(state.points[0, 0], state.points[-1, 0], 41)
    energies, pressures = state.at(volumes)
    constants = [
        (i + 1, j + 1, result.constants[i, j] / GPa, result.errors[i, j] / GPa)
        for i, j in combinations_with_replacement(range(6), 2)
    ]
    curve = np.column_stack([volumes, energies, pressures / GPa])
    for name, rows, header in (
        (CONSTANTS, np.round(constants, 4) + 0.0, "i,j,constant_GPa,error_GPa"),
        (STATE, curve, "volume_A3,energy_eV,pressure_GPa"),
    ):
        np.savetxt(folder / name, rows, "%.12g", ",", header=header, comments="")
    figure = Figure(figsize=(9.5, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_constants(left, result.constants / GPa, result.errors / GPa)
    _draw_state(right, state, volumes, energies)
    figure.savefig(folder / PLOT, dpi=150)


def _draw_constants(axes: Any, constants: np.ndarray, errors: np.ndarray) -> None:
    reach = 2 * np.abs(constants).max()  # The colours stay pale enough to read the numbers on.
    axes.imshow(constants, cmap="RdBu", vmin=-reach, vmax=reach)
    for (i, j), value in np.ndenumerate(constants.round(1) + 0.0):
        if value or errors[i, j] >= 0.05:
            text = f"{value:.1f}" + f"\n± {errors[i, j]:.1f}" * bool(np.isfinite(errors[i, j]))
            axes.text(j, i, text.replace("-", "−"), ha="center", va="center", fontsize=8)
    axes.set_xticks(range(6), _AXES)
    axes.set_yticks(range(6), _AXES)
    axes.set_title("Elastic constants (GPa)", fontsize=10)


def _draw_state(axes: Any, state: EquationOfState, volumes: np.ndarray, energies: np.ndarray) -> None:
    axes.plot(volumes, 1e3 * (energies - state.energy), label="from the pressures")
    axes.plot(
        state.points[:, 0], 1e3 * (state.points[:, 1] - state.energy), "ko", markersize=4, label="energies"
    )
    axes.set(xlabel="Volume of the cell (Å³)", ylabel="Energy above the minimum (meV)")
    title = f"Equation of state: B = {state.bulk_modulus / GPa:.1f} GPa, B′ = {state.derivative:.2f}"
    axes.set_title(title, fontsize=10)
    axes.legend(frameon=False, loc="upper center")
