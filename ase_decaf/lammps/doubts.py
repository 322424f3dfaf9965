"""Structures that the model is unsure of, gathered from all ranks and written for ``label``."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.extxyz import write_extxyz

from ase_decaf import tuning
from ase_decaf.structures.neighbours import find_neighbours


def cell_of(lmp: Any) -> Atoms:
    """No atoms, in the session's present cell. LAMMPS's box need not start at the origin."""
    low, high, xy, yz, xz, periodic, _ = lmp.extract_box()
    x, y, z = np.subtract(high, low)
    return Atoms(cell=[[x, 0, 0], [xy, y, 0], [xz, yz, z]], pbc=periodic, celldisp=low)


def write_doubt(
    path: Path, comm: Any, own: Atoms, n_atoms: int, worst: np.ndarray, info: dict[str, Any]
) -> None:
    """Append the structure, or if it is large the piece around the position ``worst``. All ranks must call.

    ``own`` has this rank's atoms in the whole cell, with their ``id`` and ``forces_std``.
    """
    whole = n_atoms <= tuning.LARGEST_DOUBT
    part = own if whole else _around(own, worst)
    parts = [part] if comm is None else comm.gather(part)
    if parts is None:
        return
    atoms = sum(parts[1:], parts[0])
    atoms = atoms[np.argsort(atoms.arrays["id"], kind="stable")]
    atoms = atoms if whole else _without_clashes(atoms)
    atoms.info = info
    with open(path, "a", encoding="ascii") as file:
        write_extxyz(file, atoms)  # ``ase.io.write`` would take LAMMPS's ranks for its own, and warn.
        file.flush()
        os.fsync(file.fileno())


def _around(own: Atoms, centre: np.ndarray) -> Atoms:
    """The atoms in a small periodic cell about ``centre``. A direction as short as that stays whole."""
    widths = 1 / np.linalg.norm(own.cell.reciprocal(), axis=1)
    shares = np.where(own.pbc & (widths < 1.2 * tuning.DOUBT_WIDTH), 1.0, tuning.DOUBT_WIDTH / widths)
    fractions = own.cell.scaled_positions(own.positions - centre)
    fractions -= np.round(fractions) * own.pbc
    inside = (np.abs(fractions) <= shares / 2).all(axis=1)
    piece = own[inside]
    piece.positions = (fractions[inside] + shares / 2) @ own.cell.array
    piece.cell, piece.pbc = own.cell.array * shares[:, None], True
    return piece


def _without_clashes(piece: Atoms) -> Atoms:
    """Cutting brings atoms together across the new faces. Those that come closer than any real pair go."""
    start, index, vectors = find_neighbours(piece, 3.5)
    centres, distances = np.repeat(np.arange(len(piece)), np.diff(start)), np.linalg.norm(vectors, axis=1)
    real = np.abs(piece.positions[index] - piece.positions[centres] - vectors).max(axis=1) < 1e-6
    kinds = piece.numbers[centres] * 200 + piece.numbers[index]
    shortest = np.full(200 * 200, np.inf)
    np.minimum.at(shortest, kinds[real], distances[real])
    clashes = ~real & (distances < np.minimum(shortest[kinds], 2.5) - 1e-6) & (index != centres)
    first, second, kept = centres[clashes], index[clashes], np.ones(len(piece), bool)
    while (left := kept[first] & kept[second]).any():
        kept[np.bincount(first[left]).argmax()] = False
    return piece[kept]
