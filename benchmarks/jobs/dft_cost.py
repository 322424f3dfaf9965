"""What learning on the fly saves over PySCF's PBE/def2-SVP alone, in Langevin dynamics at 300 K."""

import time

from ase.build import molecule

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference
from jobs.learning_run import check, langevin, learn

CASES = {  # title, molecule, steps, baseline
    "ethanol": ("Ethanol", "CH3CH2OH", 20_000, None),
    "ethanol-baseline": ("Ethanol, with GFN2-xTB as the baseline", "CH3CH2OH", 20_000, "xtb"),
}
CHECKED_STEPS, TIMED_STEPS = 30, 8


def seconds_alone(atoms, reference, steps):
    """A step of the same dynamics on the reference alone.

    Each SCF then starts from the density of the step before, which makes it quicker than a label's.
    """
    atoms.calc = reference
    dynamics = langevin(atoms, 300, 0.5, seed=1)
    dynamics.run(1)
    began = time.perf_counter()
    dynamics.run(steps)
    return (time.perf_counter() - began) / steps


def measure(case, options):
    title, name, steps, baseline = CASES[case]
    spec, checked, timed = "pyscf:pbe/def2-svp", CHECKED_STEPS, TIMED_STEPS
    if options.quick:
        spec, name, steps, checked, timed = "pyscf:hf/sto-3g", "H2O", 40, 3, 2
    atoms = molecule(name)
    atoms.calc = DECAF(reference=make_reference(spec), baseline=baseline)
    values, predictions = learn(langevin(atoms, 300, 0.5, seed=0), steps)
    values |= check(atoms, make_reference(spec), predictions, checked)
    return values | {"title": title, "alone_s": seconds_alone(atoms, make_reference(spec), timed)}
