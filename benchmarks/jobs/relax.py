"""Reference calls to relax twelve rattled systems, beside ASE's BFGS and GPMin."""

from functools import partial

import numpy as np
from ase.build import add_adsorbate, fcc111, molecule
from ase.cluster import Icosahedron
from ase.constraints import FixAtoms
from ase.optimize import BFGS, GPMin

from ase_decaf import DECAF, workflows
from jobs.references import counted

FMAX = 0.02  # eV/Å
RATTLE = 0.05  # Å
MOLECULES = ["H2O", "NH3", "CH3OH", "CH3CH2OH", "CH3CHO", "CH3COOH", "CH3CONH2", "CH3OCH3", "C6H6", "C4H4O"]
SYSTEMS = [*MOLECULES, "Cu13", "slab"]
TOY_SYSTEMS = ["H2O", "slab"]


def build(system):
    """The starting structure, and the SPEC of its reference."""
    if system == "Cu13":
        atoms = Icosahedron("Cu", 2)
    elif system == "slab":
        atoms = fcc111("Pt", (2, 2, 4), vacuum=8.0)
        add_adsorbate(atoms, "Au", 2.2, "fcc")
        atoms.set_constraint(FixAtoms(mask=atoms.get_tags() > 2))
    else:
        atoms = molecule(system)
    atoms.rattle(RATTLE, seed=SYSTEMS.index(system))
    return atoms, "xtb" if system in MOLECULES else "emt"


def optimise(optimiser, steps, system):
    """What one of ASE's optimisers needs, on the reference alone."""
    atoms, spec = build(system)
    atoms.calc = counted(spec)
    try:
        converged = bool(optimiser(atoms, logfile=None).run(FMAX, steps))
    except RuntimeError:  # GPMin gives up when it cannot go downhill.
        converged = False
    return {"calls": atoms.calc.calls, "converged": converged}


def relax(system):
    """What ``relax`` needs. A new copy of the reference confirms its minimum."""
    atoms, spec = build(system)
    reference = counted(spec)
    atoms.calc = DECAF(reference=reference)
    result = workflows.relax(atoms, fmax=FMAX)
    atoms.calc = workflows.make_reference(spec)
    confirmed = result.converged and np.linalg.norm(atoms.get_forces(), axis=1).max() < FMAX
    return {"calls": reference.calls, "converged": confirmed}


def each_system(method, options):
    return {system: method(system) for system in (TOY_SYSTEMS if options.quick else SYSTEMS)}


def measure_ours(case, options):
    return each_system(relax, options)


def measure_peers(case, options):
    optimisers = {"bfgs": BFGS, "gpmin": partial(GPMin, update_hyperparams=True)}
    steps = 1 if options.quick else 500
    return {name: each_system(partial(optimise, one, steps), options) for name, one in optimisers.items()}
