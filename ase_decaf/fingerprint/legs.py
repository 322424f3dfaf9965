"""An atom's moments Σ_neighbours R_c(r) Y_h(r̂), and the gradient through them, for any radial functions.

The density, the bond term and the three-body term all sum such moments. Each works out its own *radial*
array for the legs of a run of atoms: (2, n_degrees, n_functions, n_legs + LANES), with R and then its slope.
Functions that are the same for every degree are given for only one. A neighbour of element e adds its
functions to the channels from ``first_channel[e]`` on.
"""

from typing import NamedTuple, Self

import numpy as np

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.lanes import (
    HALF,
    LANES,
    add_at,
    line,
    load_half,
    load_like,
    ones_below,
    store,
    store_down,
    width_of,
    zeros_half,
)
from ase_decaf.fingerprint.smooth.harmonics import fill_harmonics
from ase_decaf.structures.neighbours import Graph


class Legs(NamedTuple):
    """A graph's pairs, with each centre's sorted by element so that like ones lie side by side in lanes."""

    starts: np.ndarray  # (n_centres, n_elements + 1) of each centre's legs to each element
    pairs: np.ndarray  # (n_legs,) their rows in the graph
    lengths: np.ndarray  # (n_legs + LANES,) Å
    units: np.ndarray  # (4, n_legs + LANES) the direction, and 1 / r
    species: np.ndarray  # (n_centres,)

    @classmethod
    def blank(cls, graph: Graph, n_elements: int) -> Self:
        """For ``fill_legs``."""
        n, starts = len(graph.index), np.zeros((len(graph.start) - 1, n_elements + 1), np.int64)
        return cls(
            starts, np.empty(n, np.uint64), np.ones(n + LANES), np.zeros((4, n + LANES)), graph.species
        )


@inner
def fill_legs(graph: Graph, first: int, last: int, legs: Legs) -> None:
    """Those of the centres ``first:last``."""
    starts, pairs, lengths, units, _ = legs
    for i in range(first, last):
        low, high = np.uint64(graph.start[i]), np.uint64(graph.start[i + 1])
        end = starts[i, 0] = graph.start[i]
        for e in range(starts.shape[1] - 1):
            for p in range(low, high):
                if end < graph.start[i + 1]:
                    pairs[np.uint64(end)] = p
                end += graph.species[np.uint64(graph.index[p])] == e
            starts[i, e + 1] = end
    low, high = np.uint64(graph.start[first]), np.uint64(graph.start[last])
    for j in range(low, high):
        for a in range(3):
            units[a, j] = graph.vectors[pairs[j], a]
    for j in range(low, high):
        lengths[j] = np.sqrt(units[0, j] ** 2 + units[1, j] ** 2 + units[2, j] ** 2)
    for j in range(low, high):
        units[3, j] = 1 / (lengths[j] + 1e-100)
    for a in range(3):
        for j in range(low, high):
            units[a, j] *= units[3, j]


@compiled
def by_leg(legs: Legs, first: int, last: int, table: np.ndarray) -> np.ndarray:
    """(n_values, n_legs) for these centres, from a ``table``, (n_elements, n_elements, n_values)."""
    low = legs.starts[first, 0]
    out = empty((table.shape[2], legs.starts[last - 1, -1] - low))
    for i in range(first, last):
        for e in range(len(table)):
            for q in range(table.shape[2]):
                value = table[legs.species[i], e, q]
                for j in range(np.uint64(legs.starts[i, e] - low), np.uint64(legs.starts[i, e + 1] - low)):
                    out[q, j] = value
    return out


@compiled
def sum_moments(
    legs: Legs, first: int, last: int, radial: np.ndarray, first_channel: np.ndarray, norms: np.ndarray
) -> np.ndarray:
    """Of the centres ``first:last``: (n, n_harmonics, n_channels), padded to whole ``LANES``."""
    (_, n_kinds, count, _), base, most = radial.shape, legs.starts[first, 0], 0
    for e in range(len(first_channel)):
        most = first_channel[e] if first_channel[e] > most else most
    room = -(-count // HALF) * HALF
    moments = cleared((last - first, len(norms) ** 2, -(-(most + room) // LANES) * LANES))
    angular, turned = empty((1, len(norms) ** 2, HALF)), cleared((HALF, n_kinds, room))
    for i in range(first, last):
        for e in range(len(first_channel)):
            end = legs.starts[i, e + 1]
            for low in range(legs.starts[i, e], end, HALF):
                fill_harmonics(legs.units, low, norms, angular, 0)
                used = ones_below(end - low, zeros_half(moments))
                for kind in range(n_kinds):
                    for c in range(count):
                        own = used * load_half(radial, (0, kind, c, low - base))
                        store_down(turned, (0, kind, c), own)
                for c in range(0, count, HALF):
                    for ell in range(len(norms)):
                        kind = ell if n_kinds > 1 else 0
                        for h in range(np.uint64(ell * ell), np.uint64((ell + 1) ** 2)):
                            moment = zeros_half(moments)
                            for lane in range(HALF):
                                moment += angular[0, h, lane] * load_half(turned, (lane, kind, c))
                            add_at(moments, (i - first, h, first_channel[e] + c), moment)
    return moments


@compiled
def add_gradients(
    legs: Legs,
    first: int,
    radial: np.ndarray,
    functions: tuple[int, ...],
    first_channel: np.ndarray,
    norms: np.ndarray,
    by_moments: np.ndarray,
    by_lengths: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add to ``by_vectors``, (n_sets, n_pairs, 3), for the centres from ``first`` on.

    ``by_moments``, (n_sets, n, n_harmonics, n_channels), has the derivatives by their moments, and sets the
    precision. ``by_lengths``, (n_sets, n_legs + LANES), has any more by the legs' lengths, or no rows.
    ``functions`` is as long as there are radial ones, so that the compiler can keep those in registers.
    """
    zero, base, n_kinds = line(by_moments), legs.starts[first, 0], radial.shape[1]
    width, count = width_of(zero), len(functions)
    angular = empty((4, len(norms) ** 2, width), by_moments.dtype)
    factors, out = empty((n_kinds, count, 2, width), by_moments.dtype), empty((3, width))
    for slot in range(by_moments.shape[1]):
        for e in range(len(first_channel)):
            end, channel = legs.starts[first + slot, e + 1], np.uint64(first_channel[e])
            for low in range(legs.starts[first + slot, e], end, width):
                fill_harmonics(legs.units, low, norms, angular, 0)
                inverse = load_like(legs.units, (3, low), zero)
                for kind in range(n_kinds):
                    for c in range(count):
                        value = load_like(radial, (0, kind, c, low - base), zero)
                        store(factors, (kind, c, 0, 0), load_like(radial, (1, kind, c, low - base), zero))
                        store(factors, (kind, c, 1, 0), value * inverse)
                for s in range(len(by_moments)):
                    outward = load_like(by_lengths, (s, low - base), zero) if len(by_lengths) else zero
                    x, y, z = zero, zero, zero
                    for kind in range(n_kinds):
                        top = (kind + 1 if n_kinds > 1 else len(norms)) ** 2
                        for h in range(np.uint64(kind * kind), np.uint64(top)):
                            along, across = zero, zero
                            for c in range(np.uint64(count)):
                                moment = by_moments[s, slot, h, channel + c]
                                along += moment * load_like(factors, (kind, c, 0, 0), zero)
                                across += moment * load_like(factors, (kind, c, 1, 0), zero)
                            outward += along * load_like(angular, (0, h, 0), zero)
                            x += across * load_like(angular, (1, h, 0), zero)
                            y += across * load_like(angular, (2, h, 0), zero)
                            z += across * load_like(angular, (3, h, 0), zero)
                    store(out, (0, 0), x + outward * load_like(legs.units, (0, low), zero))
                    store(out, (1, 0), y + outward * load_like(legs.units, (1, low), zero))
                    store(out, (2, 0), z + outward * load_like(legs.units, (2, low), zero))
                    add_to_pairs(legs.pairs, low, end, out, by_vectors, s)


@inner
def add_to_pairs(
    pairs: np.ndarray, low: int, end: int, lanes: np.ndarray, by_vectors: np.ndarray, s: int
) -> None:
    """Add ``lanes``, (3, width), to set s for the legs from ``low`` on, as far as their ``end``."""
    for lane in range(np.uint64(end - low if end - low < lanes.shape[1] else lanes.shape[1])):
        p = pairs[np.uint64(low) + lane]
        for a in range(3):
            by_vectors[np.uint64(s), p, a] += lanes[a, lane]
