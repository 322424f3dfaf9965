"""The force in N2, learned actively from r = 1 and 6 Å, for four integral weights and two scalings."""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from ase.io import read
from matplotlib.figure import Figure

from ase_decaf import Fingerprint, Model
from ase_decaf.workflows import select

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--output", type=Path, default=Path("."))
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)

pool = read(Path(__file__).parents[1] / "data" / "nitrogen.xyz", "::10" if args.quick else ":")
r = np.array([atoms.info["r"] for atoms in pool])
truth = np.array([atoms.get_forces()[1, 2] for atoms in pool])
models = {
    f"{weight} weight, {scaling} scaling": Model(
        forces="direct", fingerprint=Fingerprint.paper(weight=weight, scaling=scaling)
    )
    for scaling, weight in product(["tent", "bell"], ["tent", "bell", "laplacian", "constant"])
}
# The default cutoff is shorter than the longest bond here, so this takes the paper's.
models["default, 6 Å cutoff"] = Model(fingerprint=Fingerprint(cutoff=6.0))
if args.quick:
    models = dict(list(models.items())[:1])

figure = Figure(figsize=(10, 7), layout="constrained")
print(f"{'':32}labels  largest 2σ  RMS error  largest error (eV/Å)")
for plot, (name, model) in zip(
    figure.subplots(3, 3, sharex=True, sharey=True).flat, models.items(), strict=False
):
    model.fit([pool[0], pool[-1]])
    chosen = [0, -1, *select(model, pool, 3 if args.quick else 60, threshold=0.05)]
    results = [model.predict(atoms) for atoms in pool]
    force = np.array([result["forces"][1, 2] for result in results])
    band = np.array([2 * result["forces_std"].max() for result in results])
    error = np.abs(force - truth)
    print(f"{name:32}{len(chosen):6}{band.max():12.3f}{np.sqrt(np.mean(error**2)):11.3f}{error.max():15.3f}")
    plot.plot(r, truth, "k", label="PBE")
    plot.plot(r, force, "--", label="model")
    plot.plot(r[chosen], truth[chosen], "o", fillstyle="none", label="labels")
    plot.set_title(f"{name}: {len(chosen)} labels", fontsize="medium")
    inset = plot.inset_axes((0.45, 0.55, 0.52, 0.4), ylim=(-0.15, 0.15), xticks=[])
    inset.fill_between(r, -band, band, color="0.85")
    inset.plot(r, force - truth, "C3", linewidth=1)
    inset.set_xlabel("error and ±2σ", fontsize="small")
figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
figure.supxlabel("N–N distance (Å)")
figure.supylabel("repulsive force (eV/Å)")
figure.savefig(args.output / "nitrogen.png", dpi=75)
