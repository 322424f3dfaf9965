"""Filling a cell with the units of a site: each place once, at the site's density, and with no net charge."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ase_decaf import tuning
from ase_decaf.pieces.periods import Lattice
from ase_decaf.pieces.site import Site, open_directions, shifts_within
from ase_decaf.pieces.units import Units

_MARGIN = 1.5  # Å beyond a face from which a unit may be taken to fill a hole there
_ROOMY = 0.85  # of the usual spacing. A hole so wide is filled even if the density is right without it.
_TOUCHING = 0.9  # of a contact. Two atoms that come nearer across a face cannot both stay as they are.
_SAME = 1e-6  # Å


class Layout(NamedTuple):
    """A piece whose faces are still raw. Each array has an entry for each atom."""

    periods: np.ndarray
    index: np.ndarray  # type: ignore[assignment]  # in the large structure
    owners: np.ndarray  # the same for the atoms of one unit
    vectors: np.ndarray  # from the centre
    depths: np.ndarray  # Å from the centre to the nearest image that stands where the structure has an atom
    core: float  # the radius in Å within which all is as in the structure
    fault: float  # how unlike the structure it is

    @property
    def cell(self) -> np.ndarray:
        """Right-handed, and with vacuum where there is no period."""
        across = open_directions(self.periods)
        lengths = np.ptp(self.vectors @ across.T, axis=0) + tuning.PIECE_VACUUM
        cell = np.vstack([self.periods, across * lengths[:, None]])
        return cell * np.sign(np.linalg.det(cell))


class Filler:
    """``charges`` are those of all the ``units`` of the large structure, whose atoms have the ``numbers``."""

    def __init__(self, site: Site, numbers: np.ndarray, units: Units, charges: np.ndarray) -> None:
        self._site = site
        self._numbers = numbers
        self._units = units
        self._charges = charges
        self._nearest = np.full(len(site.units), np.inf)  # Å from the centre to any atom of each unit
        np.minimum.at(self._nearest, site.owners, site.distances)

    def layout(self, lattice: Lattice, least_room: float) -> Layout | None:
        """No two units come nearer across a face than this share of their spacing. It may not be possible."""
        site = self._site
        chosen, holes = self._chosen(lattice.periods, least_room)
        units, centres = self._neutral(site.units[chosen], site.centres[chosen])
        index, owners = self._units.members(units)
        vectors = centres[owners] + self._units.offsets[index]
        if not len(index) or len(index) > site.max_atoms or np.linalg.norm(vectors, axis=1).min() > _SAME:
            return None
        layout = self._judged(lattice, index, owners, vectors)
        return layout._replace(fault=layout.fault + tuning.PIECE_FAULTS["holes"] * holes / len(chosen))

    def _chosen(self, periods: np.ndarray, least_room: float) -> tuple[list[int], int]:
        """The places of the units that go into the cell, from the centre outward, and the holes left open."""
        site = self._site
        beyond = _beyond_faces(site.centres, periods)
        beyond = np.where(self._nearest < site.core_for(periods), np.minimum(beyond, 0.0), beyond)
        heights = np.linalg.norm(site.centres @ open_directions(periods).T, axis=1)
        inside = np.clip(0.5 - beyond / (2 * _MARGIN), 0, 1) * site.sizes  # The faces are blurred.
        within = heights <= _depth(heights, inside, site.max_atoms)
        places = np.flatnonzero(within & (beyond < _MARGIN))
        places = places[np.lexsort([self._nearest[places], np.maximum(beyond[places], 0.0)])]

        apart = site.centres[places, None] - site.centres[places]
        steps = np.round(apart @ np.linalg.pinv(periods))
        distances = np.where(steps.any(axis=2), np.linalg.norm(apart - steps @ periods, axis=2), np.inf)
        rooms = distances / np.minimum.outer(site.spacings[places], site.spacings[places])
        room, count, chosen = np.full(len(places), np.inf), 0, []
        for i, place in enumerate(places):
            is_wanted = beyond[place] <= 0 or count + site.sizes[place] / 2 <= inside[within].sum()
            has_room = room[i] > (least_room if is_wanted else max(least_room, _ROOMY))
            if has_room and count + site.sizes[place] <= site.max_atoms:
                chosen.append(int(place))
                count += site.sizes[place]
                room = np.minimum(room, rooms[i])
        holes = int(np.count_nonzero((room > _ROOMY) & ~np.isin(places, chosen)))
        return sorted(chosen, key=lambda place: self._nearest[place]), holes

    def _neutral(self, units: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without the outermost ions that are too many. One near the centre gets a counter-ion instead."""
        charges, units = self._charges, units.copy()
        is_kept = np.ones(len(units), bool)
        is_outer = np.arange(len(units)) >= max(len(units) // 2, 1)
        while abs(excess := charges[units[is_kept]].sum()) > 0.5:
            alike = np.flatnonzero(is_outer & is_kept & (charges[units] * excess > 0))
            neutral = np.flatnonzero(is_outer & is_kept & (charges[units] == 0))
            if len(alike):
                is_kept[alike[-1]] = False
            elif len(neutral):
                opposite = np.flatnonzero(charges * excess < 0)
                units[neutral[-1]] = opposite[np.abs(charges[opposite] + excess).argmin()]
            else:  # It is a lone ion in vacuum, or nearly.
                break
        return units[is_kept], centres[is_kept]

    def _judged(self, lattice: Lattice, index: np.ndarray, owners: np.ndarray, vectors: np.ndarray) -> Layout:
        site, numbers = self._site, self._numbers[index]
        shifts = shifts_within(np.linalg.norm(vectors, axis=1).max() + tuning.CORE, lattice.periods)
        images = vectors + shifts[:, None]
        tree = KDTree(images.reshape(-1, 3))
        radii = np.linalg.norm(images, axis=2)
        aim = site.core_for(lattice.periods)

        near = np.flatnonzero(site.distances < aim + _MARGIN)
        gaps, found = tree.query(site.vectors[near])
        is_there = (gaps < _SAME) & (numbers[found % len(index)] == site.numbers[near])
        is_true = np.isin(np.arange(radii.size), found[is_there]).reshape(radii.shape)
        depths = np.where(is_true, radii, np.inf).min(axis=0)
        doubles = np.maximum(depths, np.where(is_true, np.inf, radii).min(axis=0))

        pairs = KDTree(vectors).sparse_distance_matrix(tree, tuning.CORE, output_type="ndarray")
        pairs = pairs[pairs["j"] >= len(index)]  # across a face
        first, second = pairs["i"], pairs["j"] % len(index)
        ratios = pairs["v"] / site.contacts[numbers[first], numbers[second]]
        clashes = np.maximum(depths[first], depths[second])[ratios < _TOUCHING]
        core = min(aim, *doubles, *clashes, *site.distances[near[~is_there]]) - _SAME

        changes = site.coordination(vectors, tree) / np.maximum(site.coordination(vectors, site.tree), 1) - 1
        faults = {
            "mismatch": lattice.mismatch,
            "crowding": np.maximum(changes, 0).mean(),
            "thinning": np.maximum(-changes, 0).mean(),
            "small core": 1 - min(core / tuning.CORE, 1),
            "few atoms": 1 - len(index) / site.max_atoms,
        }
        fault = sum(tuning.PIECE_FAULTS[name] * size for name, size in faults.items())
        return Layout(lattice.periods, index, owners, vectors, depths, core, fault)


def _beyond_faces(points: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """In Å, and negative inside. The cell holds all that is nearer to the origin than to its images."""
    around = [np.array(steps) @ periods for steps in product((-1, 0, 1), repeat=len(periods)) if any(steps)]
    over = [(points - x / 2) @ x / np.linalg.norm(x) for x in around]
    return np.max([np.full(len(points), -np.inf), *over], axis=0)


def _depth(heights: np.ndarray, counts: np.ndarray, most: int) -> float:
    """The height that takes in at most so many atoms. It ends between two layers, if there are any."""
    heights, counts = heights[counts > 0], counts[counts > 0]
    order = heights.argsort()
    heights, totals = heights[order], counts[order].cumsum()
    if totals[-1] <= most + 0.5 or not heights[-1]:
        return np.inf
    gaps = np.diff(heights) * (totals[:-1] <= most + 0.5) * totals[:-1] ** 3
    return float(heights[gaps.argmax()])
