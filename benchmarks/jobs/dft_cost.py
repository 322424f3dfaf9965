"""What ``md`` saves over PySCF's PBE/def2-SVP alone, at 300 K."""

import time

from ase.build import molecule

from ase_decaf.workflows import make_reference
from jobs.ahead import checked_md, summary
from jobs.learning_run import langevin

CASES = {  # title, baseline
    "ethanol": ("Ethanol", None),
    "ethanol-baseline": ("Ethanol, with GFN2-xTB as the baseline", "xtb"),
}
# molecule, reference, steps of the run, steps that are checked, steps that are timed on DFT alone
FULL_SIZE = ("CH3CH2OH", "pyscf:pbe/def2-svp", 20_000, 30, 8)
TOY_SIZE = ("H2O", "pyscf:hf/sto-3g", 300, 1, 1)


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
    title, baseline = CASES[case]
    name, spec, steps, checked, timed = TOY_SIZE if options.quick else FULL_SIZE
    atoms = molecule(name)
    result, errors, _ = checked_md(atoms, make_reference(spec), checked, baseline, steps=steps)
    call = atoms.calc.reference_seconds / atoms.calc.reference_calls
    alone = seconds_alone(atoms, make_reference(spec), timed)
    return summary(result, errors) | {"title": title, "call_s": call, "alone_s": alone}
