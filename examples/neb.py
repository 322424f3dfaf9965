"""A gold adatom hops on Al(100). The images of ASE's NEB share one model, so each label serves them all."""

import argparse
from pathlib import Path

from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.mep import NEB
from ase.optimize import BFGS
from matplotlib.figure import Figure

from ase_decaf import DECAF
from ase_decaf.workflows import relax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a thinner slab, fewer images and looser forces")
parser.add_argument("--output", type=Path, default=Path("neb-example"))
arguments = parser.parse_args()
layers, inner, fmax = (1, 1, 0.1) if arguments.quick else (3, 5, 0.02)

first = fcc100("Al", (2, 2, layers), vacuum=6.0)
add_adsorbate(first, "Au", 1.7, "hollow")
first.set_constraint(FixAtoms(mask=first.get_tags() >= min(layers, 2)))
last = first.copy()
last.positions[-1] += last.cell[0] / 2

with DECAF(reference=EMT(), threshold=1.5 * fmax, store=arguments.output) as calc:
    for name, end in ("first", first), ("last", last):
        end.calc = calc
        relax(end, fmax=fmax, output=arguments.output / name)
    images = [first, *(first.copy() for _ in range(inner)), last]
    band = NEB(images, climb=True, method="improvedtangent", allow_shared_calculator=True)
    band.interpolate(apply_constraint=False)
    for image in images:
        image.calc = calc
    BFGS(band, logfile=None).run(fmax, 200)

    energies = [image.get_potential_energy() - first.get_potential_energy() for image in images]
    top = images[energies.index(max(energies))]
    checked = calc.ask(top)["energy"] - first.get_potential_energy()
    print(f"Barrier {max(energies):.4f} eV; the reference gives {checked:.4f} eV at the same saddle.")
    print(f"{calc.reference_calls} reference calls, with the end points and that check.")

figure = Figure(figsize=(5, 3.2), layout="constrained")
axes = figure.subplots()
axes.plot([image.positions[-1, 0] - first.positions[-1, 0] for image in images], energies, "o-")
axes.set(xlabel="Path of the gold atom (Å)", ylabel="Energy (eV)")
figure.savefig(arguments.output / "neb.png", dpi=150)
