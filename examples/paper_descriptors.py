"""DECAF beside SOAP and the Coulomb matrix, and its Laplacian spectrum. Needs `pip install dscribe`."""

import argparse
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import molecule
from dscribe.descriptors import SOAP, CoulombMatrix
from matplotlib.figure import Figure

from ase_decaf import Fingerprint

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--output", type=Path, default=Path("."))
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)
steps = 6 if args.quick else 80

paper, default = Fingerprint.paper(), Fingerprint()
soap = SOAP(species=["H", "C", "N", "O"], r_cut=6.0, n_max=8, l_max=6, sigma=0.5)
coulomb = CoulombMatrix(n_atoms_max=9, permutation="eigenspectrum")


def chord(similarity):
    """The distance between unit vectors with this inner product."""
    return np.sqrt(max(2 - 2 * similarity, 0))


def soap_distance(a, b):
    p, q = (soap.create(atoms, centers=[0])[0] for atoms in (a, b))
    return chord(p @ q / np.linalg.norm(p) / np.linalg.norm(q))


measures = {
    "DECAF paper, L2": lambda a, b: paper.compute(a).distance(paper.compute(b))[0, 0],
    "DECAF paper, inner product": lambda a, b: chord(paper.compute(a).similarity(paper.compute(b))[0, 0]),
    "DECAF default, L2": lambda a, b: default.compute(a).distance(default.compute(b))[0, 0],
    "SOAP": soap_distance,
    "Coulomb matrix": lambda a, b: np.linalg.norm(coulomb.create(a) - coulomb.create(b)),
}

ethanol = molecule("CH3CH2OH")
push = np.random.default_rng(0).normal(size=(9, 3)) / np.sqrt(3)
paths = {
    "N–N distance (Å)": (np.linspace(1, 5.9, steps), lambda r: Atoms("N2", [(0, 0, 0), (r, 0, 0)])),
    "random displacement of ethanol (Å)": (
        np.linspace(0, 0.4, steps),
        lambda x: Atoms(ethanol.numbers, ethanol.positions + x * push),
    ),
}
figure = Figure(figsize=(12, 3.4), layout="constrained")
*plots, last = figure.subplots(1, 3)
for plot, (label, (xs, structure)) in zip(plots, paths.items(), strict=True):
    curves = {name: np.array([f(structure(xs[0]), structure(x)) for x in xs]) for name, f in measures.items()}
    print(f"Correlation with SOAP along the {label}")
    for name, curve in curves.items():
        plot.plot(xs, curve / curve.max(), label=name)
        print(f"  {name:28}{np.corrcoef(curve, curves['SOAP'])[0, 1]:.3f}")
    plot.set(xlabel=label, ylabel="distance from the start / largest")
plots[0].legend(fontsize="small")

angles, spectra = np.linspace(0, 180, steps), []
for angle in angles:
    turned = ethanol.copy()
    turned.rotate(angle, (1, 2, 3))
    spectra.append(paper.spectrum(turned, 0)[1:])
last.semilogy(angles, 1 - np.array(spectra))
last.set(xlabel="rotation of ethanol against the grid (°)", ylabel="1 − Laplacian eigenvalue")
print(f"Largest change of an eigenvalue under rotation: {np.ptp(spectra, axis=0).max():.1e}")
figure.savefig(args.output / "descriptors.png", dpi=75)
