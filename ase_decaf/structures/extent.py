"""How far a structure's matter extends: as a molecule, a chain, a slab or bulk, whatever its cell says.

A plane-wave code makes every structure periodic. A direction along which an empty layer parts the matter from
its images is *open* all the same. Nothing here depends on how the atoms are wrapped.
"""

from typing import NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from ase_decaf.structures.checks import reduced_cell

VACUUM = 3.0
"""Å between the covalent spheres, which is 4.5 Å between two carbons. Molecular crystals leave up to 2.5."""
UNBONDED = 1.0
"""The same for a molecule that is known to be one. It may turn, and so come this near to its images."""

NO_BULK_DIPOLE = "a periodic structure has no dipole unless it has vacuum: it would depend on the cell chosen"

_STEPS = 12  # of a cell vector, by which a structure is centred. Most grids go evenly into such a step.
_LINEAR = 0.01  # Å: a molecule is linear if its atoms are this close to one axis, in RMS


class Extent(NamedTuple):
    """``vectors``, (0 to 3, 3) Å, are the cell vectors along which the matter goes on."""

    vectors: np.ndarray
    positions: np.ndarray  # in one piece. Atoms have moved only by cell vectors, and the first not at all.
    centred: np.ndarray  # the same, moved away from the faces of the cell if it lay across or near one

    @classmethod
    def of(cls, atoms: Atoms, vacuum: float = VACUUM) -> Self:
        """A periodic direction is open if it has an empty layer ``vacuum`` Å thick."""
        vectors = reduced_cell(atoms) if atoms.pbc.any() else np.zeros((0, 3))
        whole, shift, extended = atoms.positions, np.zeros(3), []
        for vector, normal in zip(vectors, np.linalg.pinv(vectors).T, strict=True):
            fractions, per_length = atoms.positions @ normal, np.linalg.norm(normal)
            middle, gap = _widest_gap(fractions, covalent_radii[atoms.numbers] * per_length)
            if gap < vacuum * per_length:
                extended.append(vector)
                continue
            cells = np.floor(fractions - middle)
            whole = whole - np.outer(cells - cells[0], vector)
            cut = middle + cells[0]  # just below the piece
            shift -= vector * (
                round(cut) if abs(cut - round(cut)) < gap / 4 else round(_STEPS * cut) / _STEPS
            )
        return cls(np.reshape(extended, (-1, 3)), whole, whole + shift)

    @property
    def is_molecule(self) -> bool:
        """Or a cluster, or several of either that lie together."""
        return not len(self.vectors)

    @property
    def is_bulk(self) -> bool:
        """Whether no direction is open."""
        return len(self.vectors) == 3

    @property
    def across(self) -> np.ndarray:
        """(3, 3): it keeps the part of a vector in the open directions, where alone a dipole exists."""
        return np.eye(3) - np.linalg.pinv(self.vectors) @ self.vectors


def is_molecule(atoms: Atoms) -> bool:
    """Whether it is one, with or without a periodic box."""
    return not atoms.pbc.any() or Extent.of(atoms).is_molecule


def unboxed(atoms: Atoms) -> Atoms:
    """A copy in one piece. A molecule loses its periodicity too."""
    copy, extent = atoms.copy(), Extent.of(atoms)
    copy.positions, copy.pbc = extent.positions, atoms.pbc & (not extent.is_molecule)
    return copy


def rigid_motions(atoms: Atoms) -> np.ndarray:
    """Orthonormal rows: the translations, and the rotations that its extent allows and that move an atom."""
    from scipy.linalg import null_space  # The command line's help must not wait for it.

    motions = np.tile(np.eye(3), len(atoms)) / np.sqrt(len(atoms))
    periodic, positions, _ = Extent.of(atoms)
    axes = null_space(np.vstack([np.zeros(3), *(np.cross(np.eye(3), vector) for vector in periodic)])).T
    if not len(axes):
        return motions
    arms = positions - positions.mean(axis=0)
    _, sizes, turns = np.linalg.svd([np.cross(axis, arms).ravel() for axis in axes], full_matrices=False)
    return np.vstack([motions, turns[sizes > _LINEAR * np.sqrt(len(atoms))]])


def _widest_gap(centres: np.ndarray, radii: np.ndarray) -> tuple[float, float]:
    """The middle and the width of the widest gap between intervals on a circle of length 1."""
    starts = (centres - radii) % 1
    order = starts.argsort()
    starts, ends = starts[order], (starts + 2 * radii)[order]
    reached = np.maximum(np.maximum.accumulate(ends), ends.max() - 1)
    gaps = np.append(starts[1:], starts[0] + 1) - reached
    widest = gaps.argmax()
    return float(reached[widest] + gaps[widest] / 2), float(gaps[widest])
