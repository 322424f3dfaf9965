"""``phonons`` against phonopy's finite differences on the reference alone, in the same supercell."""

import tempfile
import time

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal
from results import HERE

from ase_decaf import DECAF, workflows
from jobs.field import reference_named


def defect():
    """A magnesium ion and an oxygen ion are missing from 64 sites, and a calcium ion stands beside them."""
    atoms = bulk("MgO", "rocksalt", a=4.25, cubic=True) * 2

    def at(*place):
        return int(np.linalg.norm(atoms.positions - 2.125 * np.array(place), axis=1).argmin())

    atoms.symbols[at(0, 1, 1)] = "Ca"
    del atoms[[at(0, 0, 0), at(1, 0, 0)]]
    return atoms


def baddeleyite():
    sites = [(0.2754, 0.0395, 0.2083), (0.07, 0.3317, 0.3447), (0.4496, 0.7569, 0.4792)]
    return crystal(["Zr", "O", "O"], sites, spacegroup=14, cellpar=[5.15, 5.21, 5.32, 90, 99.2, 90])


def alloy():
    atoms = bulk("Cu", a=3.8, cubic=True) * (2, 2, 1)
    atoms.symbols = np.random.default_rng(0).permutation(["Cu", "Au"] * 8)
    return atoms


CASES = {  # title, structure, reference, supercell
    "silicon": ("Silicon, Quantum ESPRESSO", lambda: bulk("Si"), "espresso", 2),
    "defect": ("MgO with two vacancies and a Ca ion, SevenNet-0", defect, "sevennet", 1),
    "zirconia": ("Monoclinic ZrO₂, SevenNet-0", baddeleyite, "sevennet", None),
    "alloy": ("Disordered CuAu, EMT", alloy, "emt", (1, 1, 2)),
}
EXTRAS = ("zirconia",)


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
    title, make, name, supercell = CASES[case]
    atoms, relaxing = make(), []

    def follow(status, fraction):
        if status.startswith("step"):
            relaxing.append(atoms.calc.reference_calls)

    with tempfile.TemporaryDirectory() as folder:
        if name == "espresso":
            reference = workflows.make_reference(
                str(HERE.parent / "examples" / "references" / "espresso.toml"), directory=folder
            )
        else:
            reference = reference_named(name)
        atoms.calc, began = DECAF(reference=reference), time.perf_counter()
        result = workflows.phonons(atoms, supercell=supercell, progress=follow)
        own = time.perf_counter() - began - atoms.calc.reference_seconds
        true, usual = direct(result.phonopy, reference, result.qpoints)
    misses = np.abs(result.frequencies - true)
    return {
        "title": title,
        "atoms": len(result.phonopy.supercell),
        "relaxing": relaxing[-1],
        "calls": result.reference_calls - relaxing[-1],
        "usual": usual,
        "converged": result.converged,
        "largest": misses.max(),
        "mean": misses.mean(),
        "covered": (misses < 2 * result.errors + 1e-3).mean(),
        "own_s": own,
    }
