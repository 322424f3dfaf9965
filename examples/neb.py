"""A gold adatom hops on Al(100). The model learns along the path, and the reference confirms the saddle."""

import argparse
from pathlib import Path

from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms

from ase_decaf import DECAF
from ase_decaf.workflows import neb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a thinner slab and fewer images")
parser.add_argument("--output", type=Path, default=Path("neb-example"))
arguments = parser.parse_args()
layers, images = (1, 1) if arguments.quick else (3, 5)

first = fcc100("Al", (2, 2, layers), vacuum=6.0)
add_adsorbate(first, "Au", 1.7, "hollow")
first.set_constraint(FixAtoms(mask=first.get_tags() >= min(layers, 2)))
last = first.copy()
last.positions[-1] += last.cell[0] / 2

with DECAF(reference=EMT(), store=arguments.output) as calc:
    first.calc = calc
    result = neb(first, last, images=images)

print(f"The barrier is {result.barrier:.4f} eV, and is {'' if result.converged else 'not '}confirmed.")
print(f"That took {result.reference_calls} reference calls, with the two ends.")
print(f"The path is drawn in {arguments.output / 'neb.png'}.")
