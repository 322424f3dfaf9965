"""The anharmonic infrared spectrum of methanol, from dipoles learned on the fly. Needs tblite."""

import argparse
from pathlib import Path

from ase.build import molecule

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference, md

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a short run of hydrogen fluoride")
parser.add_argument("--output", type=Path, default=Path("infrared_md"))
args = parser.parse_args()
name, steps = ("HF", 200) if args.quick else ("CH3OH", 20_000)

atoms = molecule(name)
with DECAF(reference=make_reference("xtb"), store=args.output) as calc:
    atoms.calc = calc
    # Friction widens every band, by 53 cm⁻¹ at the default of 0.01/fs.
    result = md(atoms, steps=steps, temperature=300, friction=0.002, seed=0, spectrum=True)

wavenumbers, intensities = result.spectrum.T
print(f"{result.steps} steps took {result.reference_calls} reference calls.")
print(f"The strongest band is at {wavenumbers[intensities.argmax()]:.0f} 1/cm.")
print(f"The spectrum is in {args.output / 'md_spectrum.png'} and .csv.")
