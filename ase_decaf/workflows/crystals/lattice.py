"""A crystal as phonopy sees it: its symmetry, its supercell, and the paths through its Brillouin zone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.constraints import FixSymmetry
from ase.dft.kpoints import BandPath
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms
from phonopy.structure.cells import guess_primitive_matrix

from ase_decaf import tuning

_SYMMETRY = 1e-3  # Å within which a structure counts as symmetric. Files round positions to less.
_EXACT = 1e-5  # The same once it has been refined. It is phonopy's default, with which its file will be read.


def repeats_for(atoms: Atoms, supercell: Sequence[int] | int | None) -> np.ndarray:
    """How often the cell is repeated along each of its vectors."""
    if supercell is None:
        return np.ceil(tuning.SUPERCELL_LENGTH / atoms.cell.lengths()).astype(int)
    repeats = np.asarray(supercell)
    if repeats.shape not in ((), (3,)) or repeats.dtype.kind not in "iu" or (repeats < 1).any():
        raise ValueError(f"the supercell must be one or three whole numbers of at least 1, got {supercell!r}")
    return repeats * np.ones(3, int)


def symmetrised(start: Atoms, supercell: Atoms, repeats: np.ndarray, first: Atoms) -> Atoms:
    """``start``, moved as its supercell has on average since it was ``first``, with its symmetry kept."""
    unit, shifts = start.copy(), supercell.get_scaled_positions(False) - first.get_scaled_positions(False)
    unit.set_constraint(FixSymmetry(unit, _SYMMETRY))
    unit.set_cell(supercell.cell.array / repeats[:, None], scale_atoms=True)
    unit.set_positions(unit.positions + shifts.reshape(len(unit), -1, 3).mean(axis=1) @ supercell.cell.array)
    unit.constraints = []
    return unit


def refined(atoms: Atoms) -> Atoms:
    """A plain copy, which has exactly the symmetry that it has nearly."""
    atoms = atoms.copy()
    atoms.constraints = []
    atoms.arrays.pop("momenta", None)
    FixSymmetry(atoms, _SYMMETRY)  # It refines the atoms that it is made for.
    return atoms


def make_phonopy(unit: Atoms, repeats: np.ndarray) -> Any:
    """With the displacements of the usual method, on both sides where symmetry does not give the other."""
    moments = unit.get_initial_magnetic_moments()
    cell = PhonopyAtoms(
        symbols=unit.get_chemical_symbols(),
        cell=unit.cell.array,
        scaled_positions=unit.get_scaled_positions(False),
        masses=unit.get_masses(),
        magnetic_moments=moments if moments.any() else None,
    )
    primitive = np.eye(3) if moments.any() else guess_primitive_matrix(cell, _EXACT)
    if abs(np.linalg.det(primitive)) > 0.9:  # A cell that is primitive already keeps its own vectors.
        primitive = np.eye(3)
    phonon = Phonopy(cell, np.diag(repeats), primitive_matrix=primitive, symprec=_EXACT)
    phonon.generate_displacements(distance=tuning.MODEL_DISPLACEMENT)
    return phonon


def supercell_of(phonon: Any, unit: Atoms) -> Atoms:
    """In phonopy's order, in which the copies of each atom of ``unit`` stand together."""
    atoms = unit[np.repeat(np.arange(len(unit)), len(phonon.supercell) // len(unit))]
    atoms.cell, atoms.positions = phonon.supercell.cell, phonon.supercell.positions
    return atoms


def band_path(phonon: Any, n_points: int) -> BandPath:
    """ASE's standard path for the lattice of the primitive cell."""
    return Cell(phonon.primitive.cell).bandpath(npoints=n_points, eps=1e-3)


def beside_gamma(path: BandPath) -> np.ndarray:
    """Its points, with each Γ moved a hair along the path. Polar modes there depend on the direction."""
    points = path.kpts.copy()
    for place in np.flatnonzero(np.abs(points).max(axis=1) < 1e-9):
        points[place] = 1e-2 * path.kpts[place + 1 if place + 1 < len(points) else place - 1]
    return points


def frequencies(phonon: Any, constants: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(n_points, n_bands) THz, negative where imaginary. It leaves ``phonon`` with these force constants."""
    phonon.force_constants = np.ascontiguousarray(constants)
    phonon.run_qpoints(points)
    return np.array(phonon.qpoints.frequencies)
