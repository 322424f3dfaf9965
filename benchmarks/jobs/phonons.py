"""``phonons`` against phonopy's finite differences on the reference alone, in the same supercell."""

import tempfile

import numpy as np
from ase import Atoms
from results import HERE

from ase_decaf import DECAF, workflows
from jobs import crystals
from jobs.references import run_counted

ESPRESSO = str(HERE.parent / "examples" / "references" / "espresso.toml")
CASES = {  # title, structure, reference, supercell
    "silicon": ("Silicon, Quantum ESPRESSO", crystals.silicon, ESPRESSO, 2),
    "alloy": ("Disordered CuAu, EMT", crystals.alloy, "emt", (1, 1, 2)),
}


def direct(found, reference, points):
    """The frequencies at these q-points, and the calls that they took."""
    from phonopy import Phonopy

    phonon = Phonopy(found.unitcell, found.supercell_matrix, found.primitive_matrix)
    phonon.generate_displacements(distance=0.01)
    cells = [
        Atoms(x.symbols, x.positions, cell=x.cell, pbc=True) for x in phonon.supercells_with_displacements
    ]
    rest = reference.get_forces(
        Atoms(cells[0].symbols, phonon.supercell.positions, cell=cells[0].cell, pbc=True)
    )
    phonon.forces = [reference.get_forces(atoms) - rest for atoms in cells]
    phonon.produce_force_constants()
    phonon.symmetrize_force_constants()
    phonon.run_qpoints(points)
    return phonon.qpoints.frequencies, len(cells)


def measure(case, options):
    title, make, spec, supercell = CASES[case]
    atoms = make(options)
    with tempfile.TemporaryDirectory() as folder:
        reference = workflows.make_reference(spec, directory=folder)
        atoms.calc = DECAF(reference=reference)
        result, calls = run_counted(workflows.phonons, atoms, supercell=1 if options.quick else supercell)
        true, usual = direct(result.phonopy, reference, result.qpoints)
    misses = np.abs(result.frequencies - true)
    return calls | {
        "title": title,
        "atoms": len(result.phonopy.supercell),
        "usual": usual,
        "converged": result.converged,
        "largest": misses.max(),
        "mean": misses.mean(),
        "covered": (misses < 2 * result.errors + 1e-3).mean(),
    }
