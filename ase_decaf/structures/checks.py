"""The checks that a structure must pass before anything is computed for it."""

from functools import lru_cache

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

MAX_DENSITY = 3.0
"""Atoms per Å³ above which a cell counts as collapsed. Diamond has 0.18."""

MIN_THICKNESS = 0.2
"""Spacing in Å between periodic images of a lattice plane below which a cell counts as collapsed."""


def check_structure(atoms: Atoms) -> None:
    """Raise a ``ValueError`` that names the cause if the structure is empty, not finite or collapsed."""
    if len(atoms) == 0:
        raise ValueError("the structure has no atoms")
    if not np.isfinite(atoms.positions).all():
        bad = np.flatnonzero(~np.isfinite(atoms.positions).all(axis=1))[0]
        raise ValueError(f"the position of atom {bad} is NaN or infinite")
    if atoms.pbc.any():
        reduced_cell(atoms)


def reduced_cell(atoms: Atoms) -> np.ndarray:
    """The periodic cell vectors, (n_periodic, 3) Å, made as short as they can be where that matters."""
    cell, pbc = atoms.cell.array, atoms.pbc
    if not np.isfinite(cell).all():
        raise ValueError("the cell is NaN or infinite")
    for axis in np.flatnonzero(pbc & ~cell.any(axis=1)):
        raise ValueError(f"direction {axis} is periodic but has no cell vector: set the cell, or pbc=False")
    size, vectors, thickness = _lattice(cell.tobytes(), tuple(pbc))
    if len(vectors) == 3 and len(atoms) > MAX_DENSITY * size:
        raise ValueError(
            f"the cell has collapsed: {len(atoms)} atoms in {size:.3g} Å³ "
            f"is above the limit of {MAX_DENSITY:g} atoms per Å³"
        )
    if thickness < MIN_THICKNESS:
        raise ValueError(f"the cell has collapsed: it is thinner than the limit of {MIN_THICKNESS:g} Å")
    return vectors


@lru_cache(maxsize=8)
def _lattice(data: bytes, periodic: tuple[bool, ...]) -> tuple[float, np.ndarray, float]:
    """Volume, vectors and thickness. They take a fifth of a small step, and the cell seldom moves."""
    cell, pbc = np.frombuffer(data).reshape(3, 3).copy(), np.array(periodic)
    vectors = cell[pbc]
    size = float(np.prod(np.linalg.svd(vectors, compute_uv=False)))
    if size > 1e-6 and _thickness(vectors) < 1.0:
        vectors = np.asarray(minkowski_reduce(cell, pbc)[0])[pbc]
    vectors.flags.writeable = False
    return size, vectors, _thickness(vectors) if size > 1e-6 else 0.0


def _thickness(vectors: np.ndarray) -> float:
    return 1.0 / np.linalg.norm(np.linalg.pinv(vectors), axis=0).max()
