"""The tutorial's particle lands on two ranks of LAMMPS, and then again on EMT itself from the same start.

The picture of the tutorial goes to landing.png in the cache.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import units
from ase.calculators.emt import EMT
from ase.io import read
from ase.md import VelocityVerlet
from matplotlib.figure import Figure
from results import HERE

SCRIPT = HERE.parent / "examples" / "lammps" / "in.landing"
TOY = "-- -var n 4 -var layers 2 -var radius 3 -var steps 50"
TIMESTEP, INTERVAL = 5, 50  # as in the script


def learned(folder, quick):
    """The summary, and the snapshots."""
    words = [Path(sys.executable).with_name("mpirun"), "-n", "2", sys.executable, "-m", "ase_decaf", "lammps"]
    words += [SCRIPT, *f"--reference emt --store run --max-atoms {f'40 {TOY}' if quick else 150}".split()]
    done = subprocess.run(words, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
    snapshots = read(Path(folder, "landing.dump"), ":", format="lammps-dump-text", specorder=["Cu", "Au"])
    return " ".join(done.stdout.split()), snapshots


def own_run(start, count):
    atoms = start.copy()
    atoms.calc = EMT()
    dynamics, snapshots = VelocityVerlet(atoms, TIMESTEP * units.fs), []
    dynamics.attach(lambda: snapshots.append(atoms.copy()), INTERVAL)
    dynamics.run(INTERVAL * (count - 1))
    return snapshots


def of_particle(snapshots):
    """In each snapshot, its height above the first surface in Å, and its temperature in K."""
    surface, rows = snapshots[0].positions[snapshots[0].symbols == "Cu", 2].max(), []
    for atoms in snapshots:
        gold = atoms[atoms.symbols == "Au"]
        gold.set_momenta(gold.get_momenta() - gold.get_momenta().mean(axis=0))
        rows.append((gold.positions[:, 2].mean() - surface, gold.get_temperature()))
    return np.array(rows)


def draw(ours, theirs, last, path):
    figure = Figure(figsize=(10, 3), layout="constrained")
    side, *panels = figure.subplots(1, 3)
    x, y, z = (last.positions - last.positions[last.symbols == "Au"].mean(axis=0)).T
    shown = (np.abs(y) < 2) & (np.abs(x) < 19) & (z > -20)
    side.scatter(
        x[shown], z[shown], 75, np.where(last.symbols == "Au", "gold", "peru")[shown], edgecolors="k"
    )
    side.set(aspect="equal", title="A slice through the last snapshot")
    side.axis("off")
    times = np.arange(len(ours)) * INTERVAL * TIMESTEP / 1000
    for column, (axes, name) in enumerate(zip(panels, ["height / Å", "temperature / K"], strict=True)):
        axes.plot(times, theirs[:, column], "k-", label="EMT itself")
        axes.plot(times, ours[:, column], "o", label="learned from pieces")
        axes.set(xlabel="time / ps", ylabel=f"the particle's {name}")
    panels[0].legend()
    figure.savefig(path, dpi=110)


def measure(case, options):
    with tempfile.TemporaryDirectory() as folder:
        summary, snapshots = learned(folder, options.quick)
    errors = np.array([x.get_forces() - EMT().get_forces(x.copy()) for x in snapshots])
    ours, theirs = of_particle(snapshots), of_particle(own_run(snapshots[0], len(snapshots)))
    draw(ours, theirs, snapshots[-1], options.cache / "landing.png")
    return {
        "atoms": len(snapshots[0]),
        "calls": int(re.search(r"Reference calls (\d+)", summary)[1]),
        "threshold": float(re.search(r"the threshold is ([\d.]+)", summary)[1]),
        "stated": list(map(float, re.search(r"error was ([\d.]+) ± ([\d.]+)", summary).groups())),
        "forces": 1e3 * np.abs(errors).mean(),
        "worst": np.linalg.norm(errors, axis=2).max(),
        "snapshots": len(snapshots),
        "ours": ours[-3:].mean(axis=0).tolist(),
        "theirs": theirs[-3:].mean(axis=0).tolist(),
    }
