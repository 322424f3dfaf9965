"""Harmonic analysis: the motions that count as vibrations, and normal modes from force constants."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms, units
from ase.constraints import FixAtoms, FixCartesian
from scipy.linalg import cholesky

from ase_decaf.structures.extent import rigid_motions

_WAVENUMBER = units._hbar * 1e10 / np.sqrt(units._e * units._amu) / units.invcm  # cm⁻¹ for 1 eV/Å²/amu


@dataclass(frozen=True)
class Motions:
    """Orthonormal rows of 3 n_atoms coordinates: ``internal`` deform the structure, and ``rigid`` do not.

    The internal ones are a fixed random mixture. Each then moves every atom and has a part in every symmetry
    species, so a model that knows the symmetry learns the most from it. Masses play no part, so that
    isotopologues share their labels.
    """

    internal: np.ndarray
    rigid: np.ndarray

    @classmethod
    def of(cls, atoms: Atoms) -> "Motions":
        """Fixed coordinates have no part in them."""
        fixed, rigid = fixed_coordinates(atoms), rigid_motions(atoms)
        if fixed.any():
            _, sizes, mixtures = np.linalg.svd(rigid[:, fixed.ravel()].T)
            rigid = mixtures[(sizes > 1e-6).sum() :] @ rigid
        count = (~fixed).sum() - len(rigid)
        if count < 1:
            raise ValueError("nothing can vibrate here: it takes two atoms, and one of them free")
        random = np.random.default_rng(0).standard_normal((count, fixed.size)) * ~fixed.ravel()
        internal = np.linalg.qr((random - random @ rigid.T @ rigid).T)[0].T
        return cls(internal * ~fixed.ravel(), rigid * ~fixed.ravel())

    def led_by(self, directions: list[np.ndarray]) -> "Motions":
        """The same motions mixed anew, so that the first few span these directions."""
        if not directions:
            return self
        columns = np.column_stack([*(self.internal @ x for x in directions), np.eye(len(self.internal))])
        return Motions(np.linalg.qr(columns)[0].T @ self.internal, self.rigid)


def fixed_coordinates(atoms: Atoms) -> np.ndarray:
    """(n_atoms, 3): those that ``FixAtoms`` or ``FixCartesian`` hold. No other constraint counts."""
    fixed = np.zeros((len(atoms), 3), bool)
    for held in atoms.constraints:
        if isinstance(held, FixAtoms | FixCartesian):
            fixed[held.index] |= getattr(held, "mask", True)
    return fixed


class Analysis:
    """Wilson's GF method, for force constants (n, n) eV/Å² along the internal motions."""

    def __init__(self, motions: Motions, masses: np.ndarray) -> None:
        self._mobile = motions.internal / np.repeat(masses, 3)
        self._root = cholesky(self._mobile @ motions.internal.T, lower=True)

    def frequencies(self, constants: np.ndarray) -> np.ndarray:
        """In cm⁻¹, ascending, and negative where imaginary. ``constants`` may be a stack."""
        squares = np.linalg.eigvalsh(self._root.T @ constants @ self._root)
        return _WAVENUMBER * np.sign(squares) * np.sqrt(np.abs(squares))

    def modes(self, constants: np.ndarray) -> np.ndarray:
        """Displacements, (n, 3 n_atoms), each with Σ m |u|² = 1 for masses in amu."""
        vectors = np.linalg.eigh(self._root.T @ constants @ self._root)[1]
        return np.linalg.solve(self._root.T, vectors).T @ self._mobile


def zero_point_energy(frequencies: np.ndarray) -> np.ndarray:
    """In eV, over the last axis. Imaginary modes have none."""
    return np.maximum(frequencies, 0).sum(axis=-1) * units.invcm / 2


def broadened(frequencies: np.ndarray, areas: np.ndarray, width: float) -> np.ndarray:
    """Rows of wavenumber (cm⁻¹) and density: a Gaussian of this full width for each real mode."""
    spacing = min(1.0, width / 5)
    grid = np.arange(0, 1.1 * max(frequencies.max(), 0) + 10 * width, spacing)
    sigma, density = width / np.sqrt(8 * np.log(2)), np.zeros(len(grid))
    for frequency, area in zip(frequencies[frequencies > 0], areas[frequencies > 0], strict=True):
        density += area * np.exp(-0.5 * ((grid - frequency) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))
    return np.column_stack([grid, density])
