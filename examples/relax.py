"""Relax a gold atom on a platinum slab whose lower layers are fixed, and then a strained copper cell."""

import argparse
from pathlib import Path

from ase.build import add_adsorbate, bulk, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

from ase_decaf import DECAF
from ase_decaf.workflows import relax

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="the copper cell only")
parser.add_argument("--output", type=Path, default=Path("relax-example"))
arguments = parser.parse_args()

if not arguments.quick:
    slab = fcc111("Pt", (2, 2, 4), vacuum=8.0)
    add_adsorbate(slab, "Au", 2.4, "fcc")
    slab.set_constraint(FixAtoms(mask=slab.get_tags() > 2))
    with DECAF(reference=EMT(), store=arguments.output / "slab") as slab.calc:
        result = relax(slab, fmax=0.01)
    height = slab.positions[-1, 2] - slab.positions[slab.get_tags() == 1, 2].mean()
    print(f"Gold sits {height:.3f} Å above the surface, after {result.reference_calls} reference calls.")

copper = bulk("Cu", a=3.7)
with DECAF(reference=EMT(), store=arguments.output / "copper") as copper.calc:
    result = relax(copper, fmax=0.005, cell=True)
constant = (4 * copper.get_volume()) ** (1 / 3)
print(f"Copper's lattice constant is {constant:.4f} Å, after {result.reference_calls} reference calls.")
