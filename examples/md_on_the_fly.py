"""Ethanol at 300 K with ASE's own Langevin dynamics, learning from GFN2-xTB as it goes. Needs tblite.

Only the calculator differs from a script that runs on xTB alone. Run it again with the same output, and
it starts with all that it has learned.
"""

import argparse
from pathlib import Path

import numpy as np
from ase import units
from ase.build import molecule
from ase.md.langevin import Langevin
from tblite.ase import TBLite

from ase_decaf import DECAF

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a few steps of water")
parser.add_argument("--output", type=Path, default=Path("md_on_the_fly"))
args = parser.parse_args()
name, steps = ("H2O", 20) if args.quick else ("CH3CH2OH", 4000)

atoms = molecule(name)
with DECAF(reference=TBLite(verbosity=0), threshold=0.1, store=args.output) as calc:
    atoms.calc = calc
    random = np.random.default_rng(0)
    dynamics = Langevin(
        atoms, 0.5 * units.fs, temperature_K=300, friction=0.01 / units.fs, fixcm=False, rng=random
    )
    print("step  reference calls  uncertainty  true error (eV/Å, worst atom)")
    for _ in range(10):
        dynamics.run(steps // 10)
        error = np.linalg.norm(atoms.get_forces() - TBLite(verbosity=0).get_forces(atoms), axis=1)
        doubt = calc.results["forces_std"]
        print(f"{dynamics.nsteps:4} {calc.reference_calls:16} {doubt.max():12.3f} {error.max():11.3f}")
