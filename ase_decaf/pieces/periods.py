"""Cell vectors for a piece: shifts that carry the matter at one face onto like matter at the other.

In a crystal those are lattice vectors, with the local strain. In a liquid none fits, and the least bad serve.
"""

from collections.abc import Iterator
from itertools import combinations, islice, product
from typing import NamedTuple, Self

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ase_decaf.pieces.site import Site, open_directions

_ANCHORS, _TRIED = 4, 500  # atoms that shifts start from, and shifts that are tried
_BEST, _OTHERS = 50, 12  # that are kept. Next to a boundary the best lie in one plane, and span no cell.
_LENGTHS = (0.65, 1.45)  # of a shift, in widths of the piece
_ON_A_FACE = 30  # atoms that are compared at each face
_UNMATCHED = 1.0  # Å. An atom that lands so far from any like it counts as having no match.
_SQUAREST = 0.62  # the least volume of a cell over the product of its edges. That of fcc is 0.71.
_COUNTED, _OFFERED = 400, 6  # cells whose atoms are counted, and the best of those
_SECTIONS = (0.55, 0.8, 1.05)  # of the width: the edges that are tried where the piece has vacuum


class Lattice(NamedTuple):
    """Up to three cell vectors. In any other direction the piece gets vacuum."""

    periods: np.ndarray
    mismatch: float  # from 0 for a perfect crystal to about 0.7 for a liquid

    @classmethod
    def of(cls, shifts: np.ndarray, mismatches: np.ndarray) -> Self:
        """With the shortest vectors of the lattice that these span."""
        rank = len(shifts)
        cell, _ = minkowski_reduce(np.vstack([shifts, open_directions(shifts)]), np.arange(3) < rank)
        return cls(np.asarray(cell)[:rank], float(mismatches.mean()))


def lattices(site: Site, rng: np.random.Generator) -> Iterator[Lattice]:
    """The most promising ones."""
    shifts, mismatches = _best_shifts(site, rng)
    yield from _for_bulk(site, shifts, mismatches)
    for rank, section in product((2, 1), _SECTIONS):
        cells, faults, sizes = _cells(shifts, mismatches, rank, section * site.width)
        faults += np.abs(np.log(sizes ** (1 / rank) / (section * site.width)))
        best = (x for x in cells[faults.argsort()[:_OFFERED]] if site.has_vacuum_across(shifts[x]))
        yield from (Lattice.of(shifts[x], mismatches[x]) for x in islice(best, 2))
    if site.has_vacuum_across(shifts[:0]):
        yield Lattice(shifts[:0], 0.0)


def _for_bulk(site: Site, shifts: np.ndarray, mismatches: np.ndarray) -> Iterator[Lattice]:
    cells, faults, volumes = _cells(shifts, mismatches, 3, site.width)
    likely = (faults + np.abs(np.log(volumes / (0.95 * site.volume)))).argsort()[:_COUNTED]
    near = np.linalg.norm(site.centres, axis=1) < 1.3 * site.width
    duals = np.linalg.inv(shifts[cells[likely]])
    inside = np.clip(0.5 + 4 * (0.5 - np.abs(site.centres[near] @ duals)), 0, 1)  # The faces are blurred.
    shares = inside.prod(axis=2) @ site.sizes[near] / site.max_atoms
    faults = faults[likely] + np.where(shares > 1, 10 * (shares - 1), (1 - shares) / 2)
    for best in likely[faults.argsort()[:_OFFERED]]:
        yield Lattice.of(shifts[cells[best]], mismatches[cells[best]])


def _cells(
    shifts: np.ndarray, mismatches: np.ndarray, rank: int, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The choices of so many shifts that make a compact cell, with the fault and the volume of each."""
    cells = np.array(list(combinations(range(len(shifts)), rank)), int).reshape(-1, rank)
    products = (shifts @ shifts.T)[cells[:, :, None], cells[:, None, :]]
    sizes = np.sqrt(np.abs(np.linalg.det(products)))
    is_compact = sizes > _SQUAREST * np.sqrt(np.diagonal(products, 0, 1, 2).prod(axis=1))
    cells, products, sizes = cells[is_compact], products[is_compact], sizes[is_compact]
    steps = np.array([x for x in product((-1, 0, 1), repeat=rank) if any(x)])
    shortest = np.sqrt(np.einsum("sa,cab,sb->cs", steps, products, steps).min(axis=1))
    roundness = np.minimum(shortest / np.maximum(sizes ** (1 / rank), width), 1.15)
    return cells, 2 * mismatches[cells].mean(axis=1) - roundness, sizes


def _best_shifts(site: Site, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each with its mismatch. The structure's own cell vectors are among them, if they are short enough."""
    # All the atoms of an alloy are alike, and so are all the cations of a salt.
    kinds = np.where(site.sizes[site.owners] > 1, site.numbers + 1, np.sign(site.charges[site.owners]))
    anchors = rng.permutation(site.distances.argsort(kind="stable")[:_ON_A_FACE])[:_ANCHORS]
    shifts = np.concatenate([site.vectors[kinds == kinds[x]] - site.vectors[x] for x in anchors])
    lengths = np.linalg.norm(shifts, axis=1) / site.width
    likely = (lengths > _LENGTHS[0]) & (lengths < _LENGTHS[1])
    order = np.argsort(np.abs(lengths - 1.05) * rng.exponential(size=len(lengths)))
    shifts = shifts[order[likely[order]][:_TRIED]]
    shifts, mismatches = _matched(site, kinds, _matched(site, kinds, shifts)[0])
    own = site.cell[np.linalg.norm(site.cell, axis=1) < _LENGTHS[1] * site.width]
    order = mismatches.argsort(kind="stable")
    shifts = np.vstack([own, shifts[order]])
    mismatches = np.concatenate([np.zeros(len(own)), mismatches[order]])
    is_repeat = np.triu(np.minimum(cdist(shifts, shifts), cdist(shifts, -shifts)) < _UNMATCHED, 1).any(axis=0)
    distinct = np.flatnonzero(~is_repeat)
    kept = np.concatenate([distinct[:_BEST], rng.permutation(distinct[_BEST:])[:_OTHERS]])
    return shifts[kept], mismatches[kept]


def _matched(site: Site, kinds: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shifts, corrected by how far the atoms of each face land from their like, and the mismatches."""
    points = np.column_stack([site.vectors, 100.0 * kinds])
    both = np.stack([shifts, -shifts], axis=1)
    on_face = site.tree.query(both / 2, range(1, min(_ON_A_FACE, len(points)) + 1))[1]
    landed = points[on_face]
    landed[..., :3] -= both[:, :, None]
    distances, nearest = KDTree(points).query(landed)
    is_matched = distances < _UNMATCHED
    misses = (landed - points[nearest])[..., :3] * is_matched[..., None]
    counts = np.maximum(is_matched.sum(axis=(1, 2)), 1)
    corrections = (misses[:, 0] - misses[:, 1]).sum(axis=1) / counts[:, None]
    return shifts + corrections, np.mean(np.minimum(distances / _UNMATCHED, 1) ** 2, axis=(1, 2))
