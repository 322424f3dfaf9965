"""``elastic`` against central differences of the stress on the reference alone, with the ions relaxed."""

import tempfile

import numpy as np
from ase import units
from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.stress import voigt_6_to_full_3x3_strain
from results import HERE

from ase_decaf import DECAF, workflows
from jobs.field import reference_named
from jobs.phonons import alloy


def random_alloy():
    atoms = bulk("Cu", a=3.85, cubic=True) * 2
    atoms.symbols = np.random.default_rng(1).permutation(["Cu", "Au", "Ni", "Pd"] * 8)
    return atoms


CASES = {  # title, structure, reference
    "copper": ("Copper, EMT", lambda: bulk("Cu"), "emt"),
    "hexagonal": ("Hexagonal nickel, EMT", lambda: bulk("Ni", "hcp", a=2.5), "emt"),
    "alloy": ("Disordered CuAu, EMT", alloy, "emt"),
    "four-metals": ("Disordered CuAuNiPd, EMT", random_alloy, "emt"),
    "wurtzite": ("Hexagonal ZnO, SevenNet-0", lambda: bulk("ZnO", "wurtzite", a=3.25, c=5.21), "sevennet"),
    "silicon": ("Silicon, Quantum ESPRESSO", lambda: bulk("Si"), "espresso"),
}
STRAIN, FMAX, IONS_FMAX = 0.005, 0.002, 0.0002


def relaxed(target, fmax):
    """The calls that BFGS takes."""
    optimiser = BFGS(target, logfile=None)
    optimiser.run(fmax, 300)
    return optimiser.nsteps + 1


def by_hand(start, reference):
    """The constants in eV/Å³, the calls to relax, and those for the twelve strains."""
    centre, constants, calls = start.copy(), np.zeros((6, 6)), 0
    centre.calc = reference
    relaxing = relaxed(FrechetCellFilter(centre), FMAX)
    for column, strain in enumerate(np.eye(6) * STRAIN):
        for side in 1, -1:
            atoms = centre.copy()
            atoms.set_cell(atoms.cell @ voigt_6_to_full_3x3_strain(side * strain), scale_atoms=True)
            atoms.calc = reference
            calls += relaxed(atoms, IONS_FMAX)
            constants[:, column] += side * atoms.get_stress() / (2 * STRAIN)
    return (constants + constants.T) / 2, relaxing, calls


def measure(case, options):
    title, make, name = CASES[case]
    atoms, relaxing = make(), []

    def follow(status, fraction):
        if status.startswith("step"):
            relaxing.append(atoms.calc.reference_calls)

    with tempfile.TemporaryDirectory() as folder:
        if name == "espresso":
            reference = workflows.make_reference(str(HERE / "structures" / "silicon.toml"), directory=folder)
        else:
            reference = reference_named(name)
        atoms.calc = DECAF(reference=reference)
        result = workflows.elastic(atoms, progress=follow)
        true, usual_relaxing, usual = by_hand(make(), reference)
    misses, sizes = np.abs(result.constants - true), np.sqrt(np.outer(true.diagonal(), true.diagonal()))
    return {
        "title": title,
        "atoms": len(atoms),
        "relaxing": relaxing[-1],
        "calls": result.reference_calls - relaxing[-1],
        "usual_relaxing": usual_relaxing,
        "usual": usual,
        "converged": result.converged,
        "largest": misses.max() / units.GPa,
        "share": (misses / sizes).max(),
        "bar": result.errors.max() / units.GPa,
        "constants": result.constants[[0, 0, 3], [0, 1, 3]] / units.GPa,
        "bulk": np.array([result.bulk_modulus, result.equation_of_state.bulk_modulus]) / units.GPa,
    }
