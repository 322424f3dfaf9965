"""The elastic tensors that a crystal's symmetry allows, and the moduli that follow from one.

Strains and stresses are in Mandel's notation here: Voigt's order, with √2 on each shear component. A rotation
is then an orthogonal matrix, and the eigenvalues of a tensor do not depend on the axes.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress
from scipy.linalg import orth

from ase_decaf.structures.symmetry import in_cartesian_axes, space_group

MANDEL = np.sqrt([1, 1, 1, 2, 2, 2])
SWELLING = np.array([1.0, 1.0, 1.0, 0.0, 0.0, 0.0])

_ALIKE = 1e-3  # Å within which a structure counts as symmetric. Missing a symmetry costs only calls.
_TRIALS = 200  # sets of strains, of which the best is taken


def as_matrix(strain: np.ndarray) -> np.ndarray:
    """(3, 3), from Mandel's six components."""
    return voigt_6_to_full_3x3_stress(strain / MANDEL)


def in_voigt(tensors: np.ndarray) -> np.ndarray:
    """The usual constants, which go with engineering strains."""
    return tensors / np.outer(MANDEL, MANDEL)


class Symmetry(NamedTuple):
    """A space group, and an orthonormal ``basis``, (n, 6, 6), of the tensors that have its rotations."""

    space_group: str
    basis: np.ndarray

    @classmethod
    def of(cls, atoms: Atoms) -> "Symmetry":
        """Atoms whose initial magnetic moments differ count as different."""
        marks = np.column_stack([atoms.numbers, atoms.get_initial_magnetic_moments().round(3)])
        kinds, cell = np.unique(marks, axis=0, return_inverse=True)[1].ravel(), atoms.cell.array
        found = space_group(cell, atoms.get_scaled_positions(), kinds, _ALIKE)
        name, rotations = (found.international, found.rotations) if found else ("P1", np.eye(3)[None])
        turns = [_turn(in_cartesian_axes(x, cell)) for x in np.unique(rotations, axis=0)]
        pairs = [np.outer(*two) + np.outer(*two).T for two in combinations_with_replacement(np.eye(6), 2)]
        averaged = [np.mean([turn @ pair @ turn.T for turn in turns], axis=0).ravel() for pair in pairs]
        return cls(name, orth(np.transpose(averaged), rcond=0.05).T.reshape(-1, 6, 6))

    def design(self, strains: np.ndarray) -> np.ndarray:
        """The stresses that each tensor of the basis gives for these strains: (6 n_strains, n)."""
        return np.einsum("nij,kj->kin", self.basis, strains).reshape(-1, len(self.basis))

    def strains(self) -> np.ndarray:
        """The fewest strains of unit size that settle every constant: one if cubic, and at most six."""
        trials = np.linalg.qr(np.random.default_rng(0).standard_normal((_TRIALS, 6, 6)))[0]
        for count in range(1, 6):
            weakest = [np.linalg.eigvalsh((x := self.design(each[:count])).T @ x)[0] for each in trials]
            if max(weakest) > 1e-2:
                return trials[int(np.argmax(weakest)), :count]
        return trials[0]


def moduli(tensors: np.ndarray) -> np.ndarray:
    """Hill's bulk and shear modulus of a polycrystal, and the least eigenvalue: (..., 3)."""

    def parts(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean eigenvalue on a change of volume, and on the five changes of shape."""
        volume = matrices @ SWELLING @ SWELLING / 3
        return volume, (np.trace(matrices, axis1=-2, axis2=-1) - volume) / 5

    voigt, compliant = parts(tensors), parts(np.linalg.pinv(tensors))
    bulk, shear = ((voigt[q] + 1 / compliant[q]) / 2 for q in range(2))
    return np.stack([bulk / 3, shear / 2, np.linalg.eigvalsh(tensors)[..., 0]], axis=-1)


def _turn(rotation: np.ndarray) -> np.ndarray:
    return np.array(
        [full_3x3_to_voigt_6_stress(rotation @ as_matrix(x) @ rotation.T) * MANDEL for x in np.eye(6)]
    ).T
