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
name, steps, segments = ("HF", 200, 0) if args.quick else ("CH3OH", 10_000, 12)

atoms = molecule(name)
with DECAF(reference=make_reference("xtb"), store=args.output) as calc:
    atoms.calc = calc
    # The segments run at constant energy on the frozen model, so the thermostat does not blur the bands.
    result = md(atoms, steps=steps, temperature=300, seed=0, spectrum=True, segments=segments)

wavenumbers, intensities = result.spectrum.T
print(f"{result.steps} steps took {result.reference_calls} reference calls.")
print(f"The strongest band is at {wavenumbers[intensities.argmax()]:.0f} 1/cm.")
print(f"The spectrum is in {args.output / 'md_spectrum.png'} and .csv.")
