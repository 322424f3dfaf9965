"""What a cut must keep whole: each molecule is one *unit*, and so is each atom of a metal or a network."""

from typing import NamedTuple, Self

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ase_decaf.structures.bonding import NON_METALS
from ase_decaf.structures.neighbours import find_neighbours

_METALLOIDS = (5, 14)  # B and Si. They form molecules with non-metals, and among themselves melts too.
_BOND = 0.4  # Å beyond the covalent radii
_RINGS = 0.2  # for each atom but hydrogen, in a network. Silica has a third, and polystyrene an eighth.


class CannotCut(ValueError):
    """This structure gives no sound piece."""


class Bonds(NamedTuple):
    """Each is listed from both of its ends."""

    first: np.ndarray
    second: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, atoms: Atoms) -> Self:
        """The covalent ones."""
        index = np.flatnonzero(np.isin(atoms.numbers, NON_METALS + _METALLOIDS))
        if not len(index):
            return cls(index, index, np.zeros((0, 3)))
        some = Atoms(atoms.numbers[index], atoms.positions[index], cell=atoms.cell, pbc=atoms.pbc)
        radii = covalent_radii[some.numbers]
        start, second, vectors = find_neighbours(some, 2 * radii.max() + _BOND)
        first = np.repeat(np.arange(len(some)), np.diff(start))
        is_short = np.linalg.norm(vectors, axis=1) < radii[first] + radii[second] + _BOND
        is_non_metal = np.isin(some.numbers, NON_METALS)
        bonds = cls(index[first], index[second], vectors)
        return bonds.only(is_short & (is_non_metal[first] | is_non_metal[second]))

    def only(self, which: np.ndarray) -> Self:
        """Those of a mask."""
        return type(self)(*(array[which] for array in self))


class Units(NamedTuple):
    """The units of a structure."""

    of_atom: np.ndarray  # (n_atoms,) the unit of each
    offsets: np.ndarray  # (n_atoms, 3) Å, from its unit's centre
    centres: np.ndarray  # (n_units, 3) Å
    sizes: np.ndarray  # (n_units,) atoms
    in_order: np.ndarray  # (n_atoms,) the atoms, one unit after another

    @classmethod
    def of(cls, atoms: Atoms, max_atoms: int) -> Self:
        """It raises ``CannotCut`` if a molecule has more than ``max_atoms``, or has no end."""
        bonds = Bonds.of(atoms)
        of_atom = components(len(atoms), bonds.first, bonds.second)
        is_long = np.bincount(of_atom) > max_atoms
        positions = _unwrapped(atoms, of_atom, bonds.only(~is_long[of_atom[bonds.first]]))
        is_torn = np.abs(positions[bonds.second] - positions[bonds.first] - bonds.vectors).max(axis=1) > 0.1
        is_long[of_atom[bonds.first[is_torn]]] = True  # It is bonded to its own image.
        if is_long.any():
            for long in np.flatnonzero(is_long):
                _refuse_chain(atoms, of_atom == long, bonds, max_atoms)
            has_hydrogen = (atoms.numbers[bonds.first] == 1) | (atoms.numbers[bonds.second] == 1)
            bonds = bonds.only(has_hydrogen | ~is_long[of_atom[bonds.first]])
            of_atom = components(len(atoms), bonds.first, bonds.second)
            positions = _unwrapped(atoms, of_atom, bonds)
        sizes = np.bincount(of_atom)
        centres = np.column_stack([np.bincount(of_atom, x) / sizes for x in positions.T])
        return cls(of_atom, positions - centres[of_atom], centres, sizes, of_atom.argsort(kind="stable"))

    def members(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The atoms of these units, and for each its place among them."""
        sizes = self.sizes[units]
        owners = np.repeat(np.arange(len(units)), sizes)
        within = np.arange(len(owners)) - (sizes.cumsum() - sizes)[owners]
        return self.in_order[(self.sizes.cumsum() - self.sizes)[units][owners] + within], owners


def components(n: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each of ``n`` points, the number of the group that these links join it to."""
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(n, n))
    return connected_components(links, directed=False)[1]


def _unwrapped(atoms: Atoms, of_atom: np.ndarray, bonds: Bonds) -> np.ndarray:
    """The positions with each molecule in one piece, found bond by bond from its first atom."""
    positions = atoms.positions.copy()
    is_placed = np.zeros(len(atoms), bool)
    is_placed[np.unique(of_atom, return_index=True)[1]] = True
    while len((step := bonds.only(is_placed[bonds.first] & ~is_placed[bonds.second])).first):
        positions[step.second] = positions[step.first] + step.vectors
        is_placed[step.second] = True
    return positions


def _refuse_chain(atoms: Atoms, within: np.ndarray, bonds: Bonds, max_atoms: int) -> None:
    """A network, such as diamond or a silicate, closes up again across a cut. A chain would not."""
    numbers = atoms.numbers[within]
    rings = within[bonds.first].sum() / 2 - len(numbers)
    is_mineral = np.isin(numbers, _METALLOIDS).any() and 6 not in numbers
    if not is_mineral and rings < _RINGS * np.count_nonzero(numbers > 1):
        size = f"has {len(numbers):,} atoms" if len(numbers) > max_atoms else "is bonded to its own image"
        raise CannotCut(
            f"no piece of at most {max_atoms} atoms (max_atoms) can be cut without breaking covalent bonds: "
            f"the molecule {Atoms(numbers).get_chemical_formula()}, with atom {within.argmax()}, {size}. "
            "Raise max_atoms, or learn from shorter molecules of its kind first"
        )
