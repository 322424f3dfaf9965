"""The energy of the protonated water dimer, learned on a quarter of its domain and tested on all of it."""

import argparse
from pathlib import Path

import numpy as np
from ase.io import read
from matplotlib.figure import Figure

from ase_decaf import Model
from ase_decaf.workflows import select

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--output", type=Path, default=Path("."))
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)

structures = read(Path(__file__).parents[1] / "data" / "zundel.xyz", ":")
if args.quick:
    structures = [
        atoms for atoms in structures if atoms.info["phi"] % 45 == 0 and round(atoms.info["r"] * 20) % 4 == 0
    ]
r, phi = (np.unique([atoms.info[key] for atoms in structures]) for key in ("r", "phi"))
truth = np.reshape([atoms.get_potential_energy() for atoms in structures], (len(phi), len(r)))
pool = [atoms for atoms in structures if atoms.info["phi"] <= 90]
seeds = [atoms for atoms in pool if atoms.info["phi"] in (0, 90) and atoms.info["r"] in (2.2, 2.4, 2.6, 2.8)]
models = {"paper": Model.paper()} | ({} if args.quick else {"default": Model()})

figure = Figure(figsize=(12, 3.2), layout="constrained")
first, *plots = figure.subplots(1, 3, sharey=True)
figure.colorbar(first.contourf(phi, r, 1000 * (truth - truth.min()).T, 14), label="meV")
first.set(title="B3LYP energy", xlabel="φ (°)", ylabel="O–O distance (Å)")
print(f"The energy spans {1000 * np.ptp(truth):.0f} meV")
for plot, (name, model) in zip(plots, models.items(), strict=False):
    model.fit(seeds)
    taught = list(seeds)
    for more in (0, 2) if args.quick else (0, 4, 8):
        if more:
            taught += [pool[i] for i in select(model, pool, more)]
        energies = [model.predict(atoms, uncertainty=False)["energy"] for atoms in structures]
        error = np.reshape(energies, truth.shape) - truth
        rms = np.sqrt(np.mean(error**2))
        print(f"{name:8}{len(taught):3} labels: RMS error {1000 * rms:.2f} meV, {rms / np.ptp(truth):.2%}")
    limit = 1000 * np.abs(error).max()
    figure.colorbar(
        plot.pcolormesh(phi, r, 1000 * error.T, cmap="RdBu_r", vmin=-limit, vmax=limit), label="meV"
    )
    plot.plot(*zip(*((atoms.info["phi"], atoms.info["r"]) for atoms in taught), strict=True), "k.")
    plot.set(title=f"{name}: error with {len(taught)} labels", xlabel="φ (°)")
figure.savefig(args.output / "zundel.png", dpi=75)
