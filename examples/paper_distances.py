"""Distance matrices of fingerprints: the effect of the radial weights, and of the grid's resolution."""

import argparse
from pathlib import Path

import numpy as np
from ase import Atoms
from matplotlib.figure import Figure

from ase_decaf import Fingerprint

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--output", type=Path, default=Path("."))
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)
steps = 6 if args.quick else 60


def stretch(r):
    return Atoms("N2", [(0, 0, 0), (r, 0, 0)])


def bend(r):
    def structure(angle):
        x, y = r * np.cos(np.radians(angle / 2)), r * np.sin(np.radians(angle / 2))
        return Atoms("N3", [(0, 0, 0), (x, y, 0), (x, -y, 0)])

    return structure


def draw(plot, fingerprint, structure, limits, label):
    """The distance between the first atom's fingerprints at every two points of a movement."""
    rows = [fingerprint.compute(structure(x)) for x in np.linspace(*limits, steps)]
    matrix = np.array([[a.distance(b)[0, 0] for b in rows] for a in rows])
    plot.imshow(matrix, origin="lower", extent=[*limits, *limits])
    plot.contour(
        matrix / matrix.max(), np.arange(1, 8) / 8, extent=[*limits, *limits], colors="white", linewidths=0.5
    )
    plot.set_xlabel(label)
    return np.diagonal(matrix, 1) / matrix.max()


weights = {
    f"{weight} weight\n{'no' if scaling == 'constant' else scaling} scaling": Fingerprint.paper(
        weight=weight, scaling=scaling, shells=[50] * 6, outer_radius=5.5, width=1.0
    )
    for scaling in ("tent", "constant")
    for weight in ("constant", "bell")
}
figure = Figure(figsize=(12, 3.3), layout="constrained")
print("Step in the distance as the neighbour crosses the cutoff, relative to the largest distance")
for plot, (title, fp) in zip(
    figure.subplots(1, 5), (weights | {"default": Fingerprint()}).items(), strict=True
):
    neighbouring = draw(plot, fp, stretch, (0.5, 7.0), "bond (Å)")
    plot.set_title(title)
    crossing = np.searchsorted(np.linspace(0.5, 7.0, steps), fp.cutoff) - 1
    print(f"  {title.replace(chr(10), ', '):32}{neighbouring[crossing]:.4f}")
figure.savefig(args.output / "weights.png", dpi=70)

common = {"outer_radius": 5.0, "scaling": "bell", "weight": "constant"}
grids = {
    "A: dense, wide": Fingerprint.paper(shells=[50] * 6, width=1.5, **common),
    "B: dense, narrow": Fingerprint.paper(shells=[50] * 6, width=0.5, **common),
    "C: sparse, narrow": Fingerprint.paper(shells=[14] * 3, width=0.5, **common),
    "D: graded, widening": Fingerprint.paper(shells=[14, 26, 38], width=(0.5, 0.3), **common),
    "default": Fingerprint(),
}
figure = Figure(figsize=(12, 7.2), layout="constrained")
print("Unevenness of the response to bending at 4 Å: standard deviation of the step over its mean")
for column, (title, fp) in zip(figure.subplots(3, 5).T, grids.items(), strict=True):
    draw(column[0], fp, stretch, (0.5, 5.0), "bond (Å)")
    draw(column[1], fp, bend(1.5), (30, 170), "angle at 1.5 Å (°)")
    neighbouring = draw(column[2], fp, bend(4.0), (30, 170), "angle at 4 Å (°)")
    column[0].set_title(f"{title}\n{len(fp.grid.weights)} nodes")
    print(f"  {title:32}{neighbouring.std() / neighbouring.mean():.2f}")
figure.savefig(args.output / "resolution.png", dpi=60)
