"""What the Gaussian process sees in a frame: the densities around its three atoms, all in that frame.

The densities of the two neighbours that span the frame reach one bond further than the centre's, and
resolve torsions that its coarse far field blurs. The features that a mirror leaves alone come first,
then those whose sign it flips. Axes over harmonics are padded to a multiple of ``LANES``.
"""

from typing import NamedTuple

import numpy as np

from ase_decaf.compiled.arrays import aligned, cleared, empty
from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES, add_at, load, store, total, zeros
from ase_decaf.compiled.products import multiply
from ase_decaf.fingerprint.smooth.frames import Frames
from ase_decaf.fingerprint.smooth.harmonics import generators
from ase_decaf.fingerprint.smooth.moments import Expansion
from ase_decaf.structures.neighbours import Graph


class Layout(NamedTuple):
    """Where the features sit in a frame's table of moments, (3 · n_channels, n_harmonics).

    Within each parity they run over the three atoms, then over the elements, then over ``entries``.
    """

    cells: np.ndarray  # (n_features,) index in the flattened table
    n_even: int
    entries: np.ndarray  # (n, 3) harmonic, degree and shell of the moments of one density, even ones first
    n_even_entries: int
    orders: np.ndarray  # (n_harmonics,) |m|
    blocks: np.ndarray  # (n, 2) row and column of each entry of a flattened Wigner matrix
    turns: np.ndarray  # (3, n_harmonics, n_harmonics) the generators of rotation
    responses: np.ndarray  # (n_harmonics, 4 · n_harmonics) their transposes and the identity, side by side
    places: np.ndarray  # (3, n_channels, n_harmonics) the feature in each cell of the table, or −1
    resolved: np.ndarray  # (n_channels,) how many harmonics have a feature
    opposites: np.ndarray  # (n_features,) the feature whose m has the other sign
    spins: np.ndarray  # (n_features,) ±m: a turn about the first axis adds so much of that opposite


def lay_out(expansion: Expansion) -> Layout:
    """List the moments that the shells resolve."""
    n_degrees = len(expansion.norms)
    degrees = np.repeat(np.arange(n_degrees), 2 * np.arange(n_degrees) + 1)
    orders, padding = np.arange(len(degrees)) - degrees * (degrees + 1), -len(degrees) % LANES
    resolved = expansion.splines.any(axis=(0, 1, 2)).reshape(n_degrees, -1)[degrees]
    parities = [np.argwhere(resolved & kind[:, None]) for kind in (orders >= 0, orders < 0)]
    firsts = np.arange(0, 3 * expansion.n_channels, resolved.shape[1])[:, None]
    cells = [((firsts + part[:, 1]) * (len(degrees) + padding) + part[:, 0]).ravel() for part in parities]
    harmonic, shell = np.vstack(parities).T
    turns = np.ascontiguousarray(np.pad(generators(n_degrees - 1), ((0, 0), (0, padding), (0, padding))))
    places = np.full((3 * expansion.n_channels, len(degrees) + padding), -1)
    rows, own = np.divmod(np.concatenate(cells), places.shape[1])
    places[rows, own], opposite = np.arange(len(rows)), own - 2 * orders[own]
    return Layout(
        np.concatenate(cells).astype(np.uint64),
        len(cells[0]),
        np.column_stack([harmonic, degrees[harmonic], shell]).astype(np.uint64),
        len(parities[0]),
        np.pad(np.abs(orders), (0, padding)).astype(np.uint64),
        np.ascontiguousarray(np.argwhere(degrees[:, None] == degrees), dtype=np.uint64),
        turns,
        aligned(np.hstack([*turns.swapaxes(1, 2), np.eye(len(turns[0]))])),
        places.reshape(3, expansion.n_channels, -1),
        (places[: expansion.n_channels] >= 0).sum(axis=1),
        places[rows, opposite].astype(np.uint64),
        turns[0, own, opposite],
    )


class Views(NamedTuple):
    """The frames of a run of atoms, and what they see."""

    frames: Frames
    rotations: np.ndarray  # (n_entries, n) flattened Wigner matrices
    atoms: np.ndarray  # (n, 3) the centre, j and k; −1 where there is none
    strengths: np.ndarray  # (n, 3, 2) the factor on each one's density, and its derivative by r over r
    fades: np.ndarray  # (n, 2, n_harmonics) g^|m| and its derivative by θ
    tables: np.ndarray  # (n, 3 · n_channels, n_harmonics) rotated moments, before strength and fade
    features: np.ndarray  # (n, n_features)


@compiled
def view(
    layout: Layout,
    graph: Graph,
    moments: np.ndarray,
    first: int,
    frames: Frames,
    rotations: np.ndarray,
    cutoff: float,
    l_max: int,
) -> tuple[np.ndarray, ...]:
    """The other fields of ``Views`` for the atoms from ``first`` on, from the moments of all atoms."""
    n, n_channels, size = len(frames.weights), moments.shape[1], moments.shape[2]
    cells, blocks, n_harmonics = layout.cells, layout.blocks, (l_max + 1) ** 2
    atoms, strengths, fades = empty((n, 3), np.int64), cleared((n, 3, 2)), empty((n, 2, size))
    tables, features = empty((n, 3 * n_channels, size)), empty((n, len(cells)))
    transposed, scaled, powers = cleared((size, size)), empty((3 * n_channels * size,)), empty((2, l_max + 1))
    for i in range(first, first + len(frames.start) - 1):
        for f in range(frames.start[i - first], frames.start[i - first + 1]):
            atoms[f, 0], atoms[f, 1], atoms[f, 2], strengths[f, 0, 0] = i, -1, -1, 1.0
            for b in range(2):
                p = frames.pairs[f, b]
                if p >= 0 and (b == 0 or p != frames.pairs[f, 0]):
                    # A neighbour's density must vanish with the neighbour at the cutoff.
                    x = graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2
                    x /= cutoff**2
                    atoms[f, b + 1], strengths[f, b + 1, 0] = graph.index[p], (1 - x * x) ** 3
                    strengths[f, b + 1, 1] = -12 * x * (1 - x * x) ** 2 / cutoff**2
            powers[0, 0], powers[1, 0] = 1.0, 0.0
            for m in range(1, l_max + 1):
                powers[0, m] = powers[0, m - 1] * frames.fades[f, 0]
                powers[1, m] = m * powers[0, m - 1] * frames.fades[f, 1]
            for h in range(size):
                fades[f, 0, h], fades[f, 1, h] = powers[0, layout.orders[h]], powers[1, layout.orders[h]]
            for t in range(len(blocks)):
                transposed[blocks[t, 1], blocks[t, 0]] = rotations[t, f]
            j, k = np.uint64(max(atoms[f, 1], 0)), np.uint64(max(atoms[f, 2], 0))
            for left in range(0, size, LANES):
                fade = load(fades, (f, 0, left))
                for c in range(n_channels):
                    at_i, at_j, at_k = zeros(features), zeros(features), zeros(features)
                    for h in range(n_harmonics):
                        row = load(transposed, (h, left))
                        at_i += moments[np.uint64(i), c, h] * row
                        at_j += moments[j, c, h] * row
                        at_k += moments[k, c, h] * row
                    for b, turned in enumerate((at_i, at_j, at_k)):
                        store(tables, (f, b * n_channels + c, left), turned)
                        store(
                            scaled, ((b * n_channels + c) * size + left,), strengths[f, b, 0] * fade * turned
                        )
            for q in range(len(cells)):
                features[np.uint64(f), q] = scaled[cells[q]]
    return atoms, strengths, fades, tables, features


@compiled
def tangents(layout: Layout, views: Views, f: int) -> np.ndarray:
    """How frame f's features change at fixed moments, (6, n_features).

    The rows are for a turn about each axis, for θ, and for the strengths of j and k.
    """
    tables, fades, cells = views.tables, views.fades, layout.cells
    n_rows, size = tables.shape[1], tables.shape[2]
    changes, out = cleared((6, n_rows * size)), empty((6, len(cells)))
    for c in range(n_rows):
        b = 3 * c // n_rows
        for left in range(0, size, LANES):
            fade, here, at = load(fades, (f, 0, left)), load(tables, (f, c, left)), c * size + left
            for axis in range(3):
                turned = zeros(tables)
                for h in range(size):  # The generators are antisymmetric.
                    turned -= tables[f, c, h] * load(layout.turns, (axis, h, left))
                store(changes, (axis, at), views.strengths[f, b, 0] * fade * turned)
            store(changes, (3, at), views.strengths[f, b, 0] * load(fades, (f, 1, left)) * here)
            if b > 0:
                store(changes, (3 + b, at), fade * here)
    for row in range(6):
        for q in range(len(cells)):
            out[row, q] = changes[row, cells[q]]
    return out


def responses(layout: Layout, moments: np.ndarray) -> np.ndarray:
    """(n_atoms, n_channels, 4, n_harmonics): how the moments change as space turns about x, y and z, and last
    the moments themselves.
    """
    n_atoms, n_channels, size = moments.shape
    out = np.empty((n_atoms * n_channels, 4 * size))
    multiply(moments.reshape(len(out), size), layout.responses, out, False)
    return out.reshape(n_atoms, n_channels, 4, size)


@compiled
def pull_back(
    layout: Layout,
    views: Views,
    chosen: np.ndarray,
    cotangents: np.ndarray,
    slots: np.ndarray,
    turned: np.ndarray,
    by_moments: np.ndarray,
    by_geometry: np.ndarray,
) -> None:
    """Carry the derivatives by the features of the ``chosen`` frames back to what those came from.

    ``cotangents`` has a row for each frame and, within it, each set. They count with the frame's weight. A
    frame's atoms have the rows ``slots[f]`` of ``turned``, which holds their ``responses``, and of
    ``by_moments``, (n_sets, n_slots, n_channels, n_harmonics), to which this adds. Fills the frames' rows of
    ``by_geometry``, (n_sets, n_frames, 6), in the order of ``tangents``.
    """
    frames, features, blocks, places = views.frames, views.features, layout.blocks, layout.places
    n_sets, _, n_channels, size = by_moments.shape
    back, spun, bent = cleared((size, size)), empty((len(layout.spins),)), empty((len(layout.spins),))
    for step in range(len(chosen)):
        f = np.uint64(chosen[step])
        weight, fade, fade_slope = frames.weights[f], frames.fades[f, 0], frames.fades[f, 1]
        for t in range(len(blocks)):
            back[blocks[t, 0], blocks[t, 1]] = (
                weight * views.fades[f, 0, blocks[t, 0]] * views.rotations[t, f]
            )
        # ``spun`` and ``bent`` are how the features change with a turn about the first axis, and with log g.
        # That torque is later divided by sin θ, so it is summed in the frame, where its roundoff fades too.
        for q in range(len(spun)):
            spun[q] = layout.spins[q] * features[f, layout.opposites[q]]
        for q in range(len(bent)):
            bent[q] = abs(layout.spins[q]) * features[f, q]
        # A missing atom has no strength, so it may add its zeros to the centre.
        i = slots[f, 0]
        j, k = slots[f, 1] if slots[f, 1] >= 0 else i, slots[f, 2] if slots[f, 2] >= 0 else i
        for s in range(n_sets):
            row, by_spin, by_fade = np.uint64(step * n_sets + s), 0.0, 0.0
            for q in range(len(spun)):
                by_spin += cotangents[row, q] * spun[q]
                by_fade += cotangents[row, q] * bent[q]
            x, y, z = zeros(features), zeros(features), zeros(features)  # the torque about the axes of space
            by_j, by_k = zeros(features), zeros(features)
            for left in range(0, size, LANES):
                for c in range(n_channels):
                    at_i, at_j, at_k = zeros(features), zeros(features), zeros(features)
                    for h in range(layout.resolved[c]):
                        turn = load(back, (h, left))
                        at_i += cotangents[row, np.uint64(places[0, c, h])] * turn
                        at_j += cotangents[row, np.uint64(places[1, c, h])] * turn
                        at_k += cotangents[row, np.uint64(places[2, c, h])] * turn
                    by_j += at_j * load(turned, (j, c, 3, left))
                    by_k += at_k * load(turned, (k, c, 3, left))
                    at_j, at_k = views.strengths[f, 1, 0] * at_j, views.strengths[f, 2, 0] * at_k
                    for slot, more in ((i, at_i), (j, at_j), (k, at_k)):
                        add_at(by_moments, (s, slot, c, left), more)
                        x += more * load(turned, (slot, c, 0, left))
                        y += more * load(turned, (slot, c, 1, left))
                        z += more * load(turned, (slot, c, 2, left))
            by_geometry[s, f, 0] = weight * by_spin
            for a in range(1, 3):
                torque = frames.axes[f, a, 0] * x + frames.axes[f, a, 1] * y + frames.axes[f, a, 2] * z
                by_geometry[s, f, a] = total(torque)
            by_geometry[s, f, 3] = weight * by_fade * fade_slope / fade if fade else 0.0
            by_geometry[s, f, 4], by_geometry[s, f, 5] = total(by_j), total(by_k)
