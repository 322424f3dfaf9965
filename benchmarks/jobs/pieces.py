"""``md`` on structures that are learned from pieces, beside a fit to as many atoms in whole snapshots."""

import resource
import tempfile
import warnings

import numpy as np
from ase.build import fcc111
from ase.io import read

from ase_decaf import DECAF, Model
from ase_decaf.references.running import run_reference
from ase_decaf.workflows import md
from jobs.field import start_of
from jobs.learning_run import evenly
from jobs.references import reference_named

CASES = {
    "slab": "a Ni₃Al slab",
    "large-slab": "the same slab, with ten times the area",
    "water": "liquid water",
    "salt": "molten NaCl",
}
MAX_ATOMS = 150
STEPS = 1000
CHECKED = 12


def slab(cells):
    atoms = fcc111("Ni", (*cells, 8), a=3.64, vacuum=8, orthogonal=True, periodic=True)
    atoms.symbols[np.random.default_rng(0).random(len(atoms)) < 0.25] = "Al"
    return atoms


def start(case):
    """The atoms, the reference's name, the temperature and the timestep."""
    if "slab" in case:
        return slab((8, 10) if case == "slab" else (25, 32)), "emt", 1000, 4
    atoms, *settings = start_of("water" if case == "water" else "nacl_melt")
    return atoms * ((3, 3, 2) if case == "water" else (3, 2, 2)), *settings


def measure(case, options):
    atoms, name, temperature, timestep = start(case)
    steps, max_atoms = (30, 40) if options.quick else (STEPS, MAX_ATOMS)
    if options.quick:
        atoms = slab((4, 4))
    reference = reference_named(name)
    settings = {"temperature": temperature, "timestep": timestep, "seed": 1, "interval": steps // 30}
    with tempfile.TemporaryDirectory() as store, warnings.catch_warnings(action="ignore"):
        with DECAF(reference=reference, store=store, max_atoms=max_atoms) as atoms.calc:
            result = md(atoms, steps=steps, spectrum=False, **settings)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # as Linux counts it
        snapshots = read(result.trajectory, "1:")
    sample = evenly(snapshots[1::2], CHECKED)
    truths = np.array([reference.get_forces(x.copy()) for x in sample])
    errors = np.array([x.get_forces() for x in sample]) - truths
    thresholds = result.log["threshold_eV_A"][[x.info["step"] for x in sample]]
    in_all = sum(map(len, atoms.calc.model.frames))
    values = {
        "title": CASES[case],
        "atoms": len(atoms),
        "steps": steps,
        "calls": result.reference_calls,
        "forces": 1e3 * np.abs(errors).mean(),
        "stated": [1e3 * result.errors.force, 1e3 * result.errors.force_uncertainty],
        "thresholds": (np.linalg.norm(errors, axis=2).max(axis=1) / thresholds).max(),
        "threshold": np.median(thresholds),
        "memory_gb": memory,
    }
    if case != "large-slab":  # One snapshot of that has more atoms than all the pieces.
        whole = evenly(snapshots[::2], max(round(in_all / len(atoms)), 1))
        model = Model().fit([run_reference(reference, x) for x in whole])
        misses = np.array([model.predict(x)["forces"] for x in sample]) - truths
        values |= {"snapshots": len(whole), "whole_forces": 1e3 * np.abs(misses).mean()}
    return values
