"""The infrared spectrum of water with GFN2-xTB, and heavy water's from the same labels. Needs tblite."""

import argparse
from pathlib import Path

from ase.build import molecule

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference, vib

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="light water only")
parser.add_argument("--output", type=Path, default=Path("vibrations-example"))
arguments = parser.parse_args()

hydrogens = {"H2O": 1.008} if arguments.quick else {"H2O": 1.008, "D2O": 2.014}
with DECAF(reference=make_reference("xtb"), store=arguments.output) as calc:
    for name, mass in hydrogens.items():
        water = molecule("H2O")
        water.set_masses([15.999, mass, mass])
        water.calc = calc
        result = vib(water)
        print(f"{name}: {result.reference_calls} reference calls")
        for row in zip(result.frequencies, result.errors, result.intensities, strict=True):
            print("  {:7.1f} ± {:.1f} cm⁻¹  {:6.3f} (D/Å)²/amu".format(*row))
        print(f"  zero-point energy {result.zero_point_energy:.4f} eV")
print(f"To watch the bend of {name}: ase gui {arguments.output / 'modes' / 'mode_001.traj'}")
