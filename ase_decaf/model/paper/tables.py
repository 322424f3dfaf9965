"""What each of the paper's processes is trained on: fingerprints, and labels turned into their frames."""

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols

from ase_decaf.fingerprint import Fingerprint
from ase_decaf.fingerprint.rows import Rows
from ase_decaf.structures.labels import Label
from ase_decaf.structures.state import total_charge

Table = tuple[np.ndarray, np.ndarray]
"""Inputs (n, d) and targets (n, m)."""

MOLECULE, PER_ATOM, DIPOLE = "energy", "energy_per_atom", "dipole"


def force_process(number: int) -> str:
    return f"forces_{chemical_symbols[number]}"


def centre_of_mass(atoms: Atoms) -> np.ndarray:
    """With standard masses, because isotopes share one potential-energy surface."""
    return np.average(atoms.positions, axis=0, weights=atomic_masses[atoms.numbers])


def composition(atoms: Atoms) -> np.ndarray:
    """The number of atoms by atomic number."""
    return np.bincount(atoms.numbers, minlength=len(chemical_symbols))


def mean_fingerprint(fingerprint: Fingerprint, rows: Rows) -> np.ndarray:
    """(1, d): the mean and the RMS of the density on each shell, averaged over the atoms.

    This describes a structure that has no centre of mass. A supercell has the same one as its cell.
    """
    grid = fingerprint.grid
    values = rows.values.reshape(len(rows.values), -1, len(grid.weights))
    shells = np.eye(len(grid.radii))[grid.shell]
    mean = values @ (shells * np.sqrt(grid.weights / grid.shell_weights[grid.shell])[:, None])
    features = np.concatenate([mean, np.sqrt(values**2 @ shells)], axis=2).reshape(len(values), -1)
    return np.average(features, axis=0, weights=rows.weights)[None]


def tables(fingerprint: Fingerprint, label: Label, offsets: np.ndarray) -> dict[str, Table]:
    """The label's rows by process. ``offsets`` are the energies of the elements, eV by atomic number."""
    atoms, values, found = label.atoms, label.values, {}
    rows = fingerprint.compute(atoms)
    if "forces" in values:
        local = np.einsum("nij,ni->nj", rows.frames, values["forces"][rows.centers])
        for number in np.unique(atoms.numbers):
            mine = atoms.numbers[rows.centers] == number
            found[force_process(number)] = rows.values[mine], local[mine]
    if "energy" in values:
        energy = values["energy"] - composition(atoms) @ offsets
        found[PER_ATOM] = mean_fingerprint(fingerprint, rows), np.full((1, 1), energy / len(atoms))
    if not atoms.pbc.any():
        centre = centre_of_mass(atoms)
        whole = fingerprint.compute(atoms, centre)
        if "energy" in values:
            found[MOLECULE] = whole.values, np.full((len(whole.values), 1), energy)
        if "dipole" in values:
            charge = 0.0 if label.baseline else total_charge(atoms)  # A baseline's dipole holds its share.
            found[DIPOLE] = whole.values, (values["dipole"] - charge * centre) @ whole.frames
    return {name: _merged(*table) for name, table in found.items()}


def _merged(x: np.ndarray, y: np.ndarray) -> Table:
    """One row, with the mean target, for each set of rows that symmetry makes equal."""
    keys = x @ np.random.default_rng(0).normal(size=(x.shape[1], 3)) / max(np.abs(x).max(), 1e-300)
    order = np.argsort(keys[:, 0])
    starts = np.flatnonzero(np.abs(np.diff(keys[order], axis=0, prepend=np.inf)).max(axis=1) > 1e-7)
    counts = np.diff(starts, append=len(x))[:, None]
    return np.add.reduceat(x[order], starts) / counts, np.add.reduceat(y[order], starts) / counts
