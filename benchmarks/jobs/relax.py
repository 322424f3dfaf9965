"""Reference calls to relax twelve rattled systems and a strained cell, beside ASE's BFGS and GPMin."""

from functools import partial

import numpy as np
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.cluster import Icosahedron
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS, GPMin

from ase_decaf import DECAF, workflows

FMAX, RATTLE = 0.02, 0.05
MOLECULES = {
    "H2O": "Water",
    "NH3": "Ammonia",
    "CH3OH": "Methanol",
    "CH3CH2OH": "Ethanol",
    "CH3CHO": "Acetaldehyde",
    "CH3COOH": "Acetic acid",
    "CH3CONH2": "Acetamide",
    "CH3OCH3": "Dimethyl ether",
    "C6H6": "Benzene",
    "C4H4O": "Furan",
}
CASES = MOLECULES | {"Cu13": "Cu₁₃", "slab": "Au on Pt(111), two layers fixed", "cell": "Strained copper"}
DFT, DFT_CASES = "pyscf:pbe/3-21g/df", ("H2O", "CH3OH", "CH3CH2OH", "CH3CHO", "CH3CONH2")


def build(case):
    """The starting structure, and the SPEC of its reference."""
    if case == "cell":
        atoms = bulk("Cu", cubic=True)
        strain = [[0.05, 0.02, 0], [0.02, -0.03, 0.01], [0, 0.01, 0.04]]
        atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
        atoms.rattle(0.02, seed=0)
        return atoms, "emt"
    if case == "Cu13":
        atoms = Icosahedron("Cu", 2)
    elif case == "slab":
        atoms = fcc111("Pt", (2, 2, 4), vacuum=8.0)
        add_adsorbate(atoms, "Au", 2.2, "fcc")
        atoms.set_constraint(FixAtoms(mask=atoms.get_tags() > 2))
    else:
        atoms = molecule(case)
    atoms.rattle(RATTLE, seed=list(CASES).index(case))
    return atoms, "xtb" if case in MOLECULES else "emt"


def counted(spec, charge=0):
    """A reference whose ``calls`` counts its calculations."""
    reference = workflows.make_reference(spec, charge)
    calculate, reference.calls = reference.calculate, 0

    def count(atoms, properties, system_changes):
        reference.calls += 1
        calculate(atoms, properties, system_changes)

    reference.calculate = count
    return reference


def optimise(optimiser, case, fmax=FMAX):
    """What one of ASE's optimisers needs, on the reference alone."""
    atoms, spec = build(case)
    atoms.calc = counted(spec)
    try:
        target = FrechetCellFilter(atoms) if case == "cell" else atoms
        converged = bool(optimiser(target, logfile=None).run(fmax, 500))
    except RuntimeError:  # GPMin gives up when it cannot go downhill.
        converged = False
    return {"calls": atoms.calc.calls, "converged": converged}, atoms


def measure_peers(case, options):
    optimisers = {"bfgs": BFGS, "gpmin": partial(GPMin, update_hyperparams=True)}
    if case == "cell":
        del optimisers["gpmin"]
    return {name: optimise(optimiser, case)[0] for name, optimiser in optimisers.items()}


def measure_ours(case, options):
    atoms, spec = build(case)
    reference = counted(spec)
    atoms.calc = DECAF(reference=reference)
    result = workflows.relax(atoms, fmax=FMAX, cell=case == "cell")
    atoms.calc = workflows.make_reference(spec)
    confirmed = result.converged and np.linalg.norm(atoms.get_forces(), axis=1).max() < FMAX
    values = {"calls": reference.calls, "converged": confirmed}
    if case == "cell":
        exact = optimise(BFGS, case, 1e-5)[1]
        values["lattice_error"] = abs((atoms.get_volume() / exact.get_volume()) ** (1 / 3) - 1)
    return values


def measure_baseline(case, options):
    """The calls of DFT with no baseline, and with GFN2-xTB as one."""
    found = {}
    for key, baseline in ("plain", None), ("baseline", "xtb"):
        atoms = build(case)[0]
        atoms.calc = DECAF(reference=workflows.make_reference(DFT), baseline=baseline)
        result = workflows.relax(atoms, fmax=FMAX)
        found[key] = {"calls": result.reference_calls, "converged": result.converged}
    return found
