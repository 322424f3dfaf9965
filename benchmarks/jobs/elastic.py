"""``elastic`` against central differences of the stress on the reference alone, with the ions relaxed."""

import tempfile

import numpy as np
from ase import units
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.stress import voigt_6_to_full_3x3_strain
from results import HERE

from ase_decaf import DECAF, workflows
from jobs import crystals
from jobs.references import run_counted

CASES = {  # title, structure, reference
    "silicon": ("Silicon, Quantum ESPRESSO", crystals.silicon, str(HERE / "structures" / "silicon.toml")),
    "alloy": ("Disordered CuAu, EMT", crystals.alloy, "emt"),
}
STRAIN = 0.005
FMAX = 0.002  # eV/Å, for the cell at rest
IONS_FMAX = 0.0002  # eV/Å, for the ions in a strained cell


def relaxed(target, fmax):
    """The calls that BFGS takes."""
    optimiser = BFGS(target, logfile=None)
    optimiser.run(fmax, 300)
    return optimiser.nsteps + 1


def by_hand(start, reference):
    """The constants in eV/Å³, the calls to relax, and those for the twelve strains."""
    centre = start.copy()
    centre.calc = reference
    relaxing = relaxed(FrechetCellFilter(centre), FMAX)
    constants = np.zeros((6, 6))
    calls = 0
    for column, strain in enumerate(np.eye(6) * STRAIN):
        for side in 1, -1:
            atoms = centre.copy()
            atoms.set_cell(atoms.cell @ voigt_6_to_full_3x3_strain(side * strain), scale_atoms=True)
            atoms.calc = reference
            calls += relaxed(atoms, IONS_FMAX)
            constants[:, column] += side * atoms.get_stress() / (2 * STRAIN)
    return (constants + constants.T) / 2, relaxing, calls


def measure(case, options):
    title, make, spec = CASES[case]
    atoms = make(options)
    with tempfile.TemporaryDirectory() as folder:
        reference = workflows.make_reference(spec, directory=folder)
        atoms.calc = DECAF(reference=reference)
        result, calls = run_counted(workflows.elastic, atoms)
        true, usual_relaxing, usual = by_hand(make(options), reference)
    return calls | {
        "title": title,
        "atoms": len(atoms),
        "usual_relaxing": usual_relaxing,
        "usual": usual,
        "converged": result.converged,
        "largest": np.abs(result.constants - true).max() / units.GPa,
        "bar": result.errors.max() / units.GPa,
    }
