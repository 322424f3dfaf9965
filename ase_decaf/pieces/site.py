"""The place about which a piece is cut: what lies near one atom of the large structure."""

from functools import cached_property
from itertools import product

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.linalg import null_space
from scipy.spatial import KDTree

from ase_decaf import tuning
from ase_decaf.pieces.units import Units, components
from ase_decaf.structures.checks import reduced_cell

_ROOMIEST = 5.0  # Å between atoms. In sparser matter, a piece has fewer than it may.
_REACH = 1.7  # widths of a piece, within which lie all the atoms that its cell vectors are found from
_APART = 6.0  # Å of vacuum beyond which matter is no part of the site
_EMPTY = 3.5  # Å from any atom. No crystal or liquid has such holes as a rule.
_CONTACT, _CLOSEST = 1.3, 3  # Å beyond the covalent radii, and the percentile of the pairs within that
_SHELL = 4.5  # Å within which neighbours are counted


class Site:
    """Whole units and their atoms, with the periodic images among them. The ``centre`` is the origin."""

    def __init__(self, whole: Atoms, units: Units, charges: np.ndarray, centre: int, max_atoms: int) -> None:
        self.max_atoms = max_atoms
        self.cell = reduced_cell(whole) if whole.pbc.any() else np.zeros((0, 3))
        here = units.centres[units.of_atom[centre]] + units.offsets[centre]
        reach = _ROOMIEST * max_atoms ** (1 / 3) + _APART
        found, centres = _images(units.centres - here, self.cell, reach)
        self.volume = _volume_holding(max_atoms, centres, units.sizes[found])  # Å³, with any vacuum
        is_near = np.linalg.norm(centres, axis=1) < _REACH * self.width + _APART / 2
        found, centres = found[is_near], centres[is_near]
        index, owners = units.members(found)
        joined = _joined(owners, centres[owners] + units.offsets[index])

        self.units = found[joined]  # These four have an entry for each unit here,
        self.centres = centres[joined]
        self.sizes = units.sizes[self.units]
        self.charges = charges[self.units]
        self.index, self.owners = units.members(self.units)  # and these five for each atom.
        self.vectors = self.centres[self.owners] + units.offsets[self.index]
        self.distances = np.linalg.norm(self.vectors, axis=1)
        self.numbers = whole.numbers[self.index]
        self.tree = KDTree(self.vectors)

    @property
    def width(self) -> float:
        """Of a cube that holds as many atoms as a piece may, in Å."""
        return self.volume ** (1 / 3)

    def has_vacuum_across(self, periods: np.ndarray) -> bool:
        """Whether each line through the centre, at right angles to these, soon meets vacuum on one side."""
        across = open_directions(periods)
        lines = np.array([x for x in product((-1, 0, 1), repeat=len(across)) if any(x)]) @ across
        ends = lines / np.linalg.norm(lines, axis=1)[:, None] * (self.width + _EMPTY) / 2
        is_empty = self.tree.query(ends)[0] > _EMPTY
        return bool((is_empty | is_empty[::-1]).all())

    @cached_property
    def spacings(self) -> np.ndarray:
        """For each unit, the usual distance in Å from one of its size to the nearest other."""
        nearest = np.minimum(KDTree(self.centres).query(self.centres, [2])[0][:, 0], _APART)
        for size in np.unique(self.sizes):
            nearest[self.sizes == size] = np.median(nearest[self.sizes == size])
        return nearest

    @cached_property
    def contacts(self) -> np.ndarray:
        """By two atomic numbers, how near in Å the atoms of different units come here."""
        table = reach_of_contacts()
        elements = np.unique(self.numbers)
        pairs = self.tree.query_pairs(table[elements, elements].max(), output_type="ndarray")
        first, second = pairs[self.owners[pairs[:, 0]] != self.owners[pairs[:, 1]]].T
        lengths = np.linalg.norm(self.vectors[first] - self.vectors[second], axis=1)
        low, high = np.sort([self.numbers[first], self.numbers[second]], axis=0)
        for a, b in product(elements, repeat=2):
            if len(these := lengths[(low == a) & (high == b) & (lengths < table[a, b])]):
                table[a, b] = table[b, a] = np.percentile(these, _CLOSEST, method="lower")
        return table

    def coordination(self, vectors: np.ndarray, among: KDTree) -> np.ndarray:
        """A smooth count of the atoms ``among`` which these lie. Each counts itself too."""
        pairs = KDTree(vectors).sparse_distance_matrix(among, _SHELL, output_type="ndarray")
        return np.bincount(pairs["i"], 1 - (pairs["v"] / _SHELL) ** 2, len(vectors))

    def core_for(self, periods: np.ndarray) -> float:
        """The radius in Å that a piece with these cell vectors should keep exactly."""
        shortest = min(np.linalg.norm(periods, axis=1), default=0.0)
        return max(tuning.CORE, shortest / 2 - tuning.FACE)


def reach_of_contacts() -> np.ndarray:
    """By two atomic numbers, the Å beyond which atoms do not touch. It spans a bond angle too."""
    return covalent_radii[:, None] + covalent_radii + _CONTACT


def open_directions(periods: np.ndarray) -> np.ndarray:
    """Orthonormal rows, at right angles to the periods."""
    return null_space(periods).T if len(periods) else np.eye(3)


def shifts_within(reach: float, periods: np.ndarray) -> np.ndarray:
    """The lattice vectors that can bring a point of the cell so near to one at its middle, zero first."""
    counts = np.floor(reach * np.linalg.norm(np.linalg.pinv(periods), axis=0) + 0.5).astype(int)
    steps = sorted(product(*(range(-n, n + 1) for n in counts)), key=any)
    return np.array(steps).reshape(len(steps), -1) @ periods


def _images(vectors: np.ndarray, cell: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The places and the vectors of all the periodic images within ``reach`` of the origin."""
    vectors = vectors - np.round(vectors @ np.linalg.pinv(cell)) @ cell
    found = [(np.flatnonzero(((vectors + x) ** 2).sum(1) < reach**2), x) for x in shifts_within(reach, cell)]
    return np.concatenate([i for i, _ in found]), np.concatenate([vectors[i] + x for i, x in found])


def _volume_holding(count: int, centres: np.ndarray, sizes: np.ndarray) -> float:
    """Of the ball about the origin. It is a mean over larger and smaller ones, since crystals have shells."""
    radii = np.sort(np.repeat(np.linalg.norm(centres, axis=1), sizes))[: 2 * count]
    each = (radii**3 / np.arange(1, len(radii) + 1))[len(radii) // 2 :].mean()
    return float(np.clip(4 / 3 * np.pi * each, 1.0, _ROOMIEST**3)) * count


def _joined(owners: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Which units hang together with the one at the origin."""
    first, second = owners[KDTree(vectors).query_pairs(_APART, output_type="ndarray")].T
    groups = components(owners[-1] + 1, first, second)
    return groups == groups[owners[np.linalg.norm(vectors, axis=1).argmin()]]
