"""Liquid aluminium: the averages that ``md`` reports on the fly, beside those of a run on EMT alone."""

import tempfile

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import read

from ase_decaf import DECAF, workflows

CASES = {"emt": 0, "learned": 0, "learned-again": 1}  # the seeds


def pressure_error(trajectory):
    """The run's mean pressure less EMT's on the same snapshots, in GPa."""
    gaps = [(EMT().get_stress(x.copy()) - x.get_stress())[:3].mean() for x in read(trajectory, "::10")]
    return np.mean(gaps) / units.GPa


def measure(case, options):
    """108 atoms are melted at 2,500 K, and then run for 20 ps at 1,200 K and 1 bar."""
    atoms = bulk("Al", cubic=True, a=4.25) * 3
    melting, steps = (5, 50) if options.quick else (200, 4000)
    atoms.calc = EMT() if case == "emt" else DECAF(reference=EMT())
    with tempfile.TemporaryDirectory() as folder:
        common = {"timestep": 5, "seed": CASES[case], "interval": 1 if options.quick else 4}
        workflows.md(
            atoms, steps=melting, temperature=2500, final_temperature=1200, output=f"{folder}/a", **common
        )
        run = workflows.md(
            atoms, steps=steps, temperature=1200, ensemble="npt", friction=0.002, output=folder, **common
        )
        pressure = pressure_error(run.trajectory)
    found = run.material
    g, r = found.rdf["Al-Al"], found.distances
    top = g > 0.85 * g.max()
    parabola = np.polyfit(r[top], g[top], 2)
    peak = -parabola[1] / (2 * parabola[0])
    return {
        "calls": getattr(atoms.calc, "reference_calls", melting + steps + 1),
        "peak": peak,
        "height": np.polyval(parabola, peak),
        "diffusion": found.diffusion["Al"],
        "density": found.density,
        "pressure_error": pressure,
    }
