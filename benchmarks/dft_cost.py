"""What learning on the fly costs beside PySCF PBE/def2-SVP, in Langevin dynamics at 300 K.

python benchmarks/dft_cost.py                                 # ethanol, 20,000 steps
python benchmarks/dft_cost.py --molecule CH3OH --steps 4000 [--baseline xtb]
"""

import argparse
import time

import numpy as np
from ase.build import molecule
from on_the_fly import langevin

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecule", default="CH3CH2OH")
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--baseline")
    args = parser.parse_args()
    spec, atoms = "pyscf:pbe/def2-svp", molecule(args.molecule)
    calc = atoms.calc = DECAF(
        reference=make_reference(spec), baseline=args.baseline and make_reference(args.baseline)
    )
    dynamics, ends, asked, accepted = langevin(atoms, 300, 0.5, seed=0), [time.perf_counter()], [], []

    def note():
        ends.append(time.perf_counter())
        asked.append(calc.results["from_reference"])
        if not asked[-1] and dynamics.nsteps % (args.steps // 5) == 0:
            accepted.append((atoms.copy(), calc.results["forces"]))

    dynamics.attach(note)
    dynamics.run(args.steps)
    seconds, asked, calls = np.diff(ends), np.array(asked), calc.reference_calls
    absorbing = (seconds[asked].sum() - calc.reference_seconds) / calls

    # The reference alone starts each step from the last density, and so is quicker than a label.
    atoms.calc = make_reference(spec)
    error = np.mean([np.abs(atoms.calc.get_forces(frame) - forces).mean() for frame, forces in accepted])
    alone = langevin(atoms, 300, 0.5, seed=1)
    alone.run(1)
    began = time.perf_counter()
    alone.run(4)
    per_step = (time.perf_counter() - began) / 4
    print(
        f"{calls} reference calls of {calc.reference_seconds / calls:.2f} s; "
        f"force MAE {1e3 * error:.1f} meV/Å"
    )
    print(f"absorbing a label: {absorbing:.2f} s, {absorbing * calls / calc.reference_seconds:.2f} of a call")
    print(
        f"a predicted step: {1e3 * seconds[~asked].mean():.1f} ms; "
        f"a step on the reference alone: {per_step:.2f} s"
    )
    print(
        f"{seconds.sum():.0f} s in all, "
        f"{per_step * args.steps / seconds.sum():.0f} times less than the reference alone"
    )


if __name__ == "__main__":
    main()
