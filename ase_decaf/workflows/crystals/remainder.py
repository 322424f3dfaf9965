"""The force constants that the model misses, as a Gaussian process on the forces that it leaves unexplained.

The model sees only so far, and the reference further. Each pair of atoms in the supercell therefore gets a
block of its own, which is small under the prior if the atoms are far apart, and has the crystal's symmetry.
Blocks are *compact*, as in phonopy: (n_primitive, n_supercell, 3, 3) eV/Å².
"""

from typing import Any

import numpy as np
from ase import Atoms
from scipy.sparse.linalg import LinearOperator, cg

from ase_decaf import tuning


class Remainder:
    """The prior, for phonopy's ``phonon`` and its ``supercell``."""

    def __init__(self, phonon: Any, supercell: Atoms) -> None:
        primitive, n = phonon.primitive, len(supercell)
        self._heads = heads = np.array(primitive.p2s_map)
        # For each atom: its place in the primitive cell, and where all atoms go when it is moved there.
        self._kind = np.searchsorted(heads, primitive.s2p_map)
        translations = np.array(primitive.atomic_permutations)
        self._moved = translations[(translations == heads[self._kind]).argmax(axis=0)]

        symmetry, cell = phonon.symmetry, supercell.cell.array
        rotations = symmetry.symmetry_operations["rotations"]
        self._operations = []
        for index in np.unique(rotations, axis=0, return_index=True)[1]:
            turn, to = cell.T @ rotations[index] @ np.linalg.inv(cell.T), symmetry.atomic_permutations[index]
            self._operations.append((self._place(to[heads][:, None], to), np.kron(turn, turn)))
        self._exchanged = self._place(np.arange(n), heads[:, None])

        distances = np.array([supercell.get_distances(i, range(n), mic=True) for i in heads])
        self._sizes = (distances > 0) / (1 + (distances / tuning.REMAINDER_RANGE) ** 3)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """From the prior, at unit scale."""
        return self._sizes[..., None, None] * self._symmetric(rng.standard_normal((*self._sizes.shape, 3, 3)))

    def forces(self, blocks: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """What the blocks give for displacements, (n_labels, n_atoms, 3) Å. A common shift gives none."""
        whole = blocks[self._kind[:, None], self._moved]
        matrix = whole.transpose(0, 2, 1, 3).reshape(shifts[0].size, -1)
        pulled = (shifts.reshape(len(shifts), -1) @ matrix.T).reshape(shifts.shape)
        return np.einsum("iab,kib->kia", whole.sum(axis=1), shifts) - pulled

    def fitted(self, shifts: np.ndarray, forces: np.ndarray) -> tuple[np.ndarray, float]:
        """The posterior mean, and the scale of the prior that these forces make most likely."""
        noise = self.noise(shifts) ** 2

        def covariance(weights: np.ndarray) -> np.ndarray:
            blocks = self._explaining(shifts, weights.reshape(shifts.shape))
            return self.forces(blocks, shifts).ravel() + noise * weights

        operator = LinearOperator((shifts.size,) * 2, covariance, dtype=float)
        weights = cg(operator, forces.ravel(), rtol=1e-3, maxiter=200)[0]
        scale = np.sqrt(max(weights @ forces.ravel(), 0.0) / shifts.size)
        return self._explaining(shifts, weights.reshape(shifts.shape)), float(scale)

    def noise(self, shifts: np.ndarray) -> float:
        """Of a force component, at unit scale. It stands for anharmonicity too."""
        typical = 6 * np.square(self._sizes).sum(axis=1).mean() * np.square(shifts).mean()
        return float(tuning.REMAINDER_NOISE * np.sqrt(typical)) + 1e-12

    def completed(self, blocks: np.ndarray) -> np.ndarray:
        """As force constants, with the block of each atom with itself."""
        constants, own = blocks.copy(), -blocks.sum(axis=1)
        constants[np.arange(len(own)), self._heads] = own
        return constants

    def _explaining(self, shifts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The prior covariance, times the transpose of ``forces``, times ``weights``."""
        n, flat = shifts.shape[1], (len(shifts), -1)
        whole = -(weights.reshape(flat).T @ shifts.reshape(flat)).reshape(n, 3, n, 3).transpose(0, 2, 1, 3)
        whole = whole - whole[np.arange(n), np.arange(n)][:, None]
        home = np.empty((n, n, 3, 3))
        home[np.arange(n)[:, None], self._moved] = whole
        blocks = (
            home[np.argsort(self._kind, kind="stable")].reshape(len(self._heads), -1, n, 3, 3).sum(axis=1)
        )
        return self._sizes[..., None, None] ** 2 * self._symmetric(blocks)

    def _symmetric(self, blocks: np.ndarray) -> np.ndarray:
        """Projected on the blocks that have the crystal's symmetry, and are the same from both atoms."""
        rows = blocks.reshape(-1, 9)
        mean = np.mean([rows[places] @ turn for places, turn in self._operations], axis=0)
        both = mean + mean[self._exchanged].reshape(-1, 3, 3).swapaxes(1, 2).reshape(-1, 9)
        return both.reshape(blocks.shape) / 2

    def _place(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of these pairs of atoms among the compact blocks."""
        return (self._kind[first] * len(self._kind) + self._moved[first, second]).ravel()
