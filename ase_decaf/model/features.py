"""What the Gaussian process sees in a frame: the densities around its three atoms, all in that frame.

The densities of the two neighbours that span the frame reach one bond further than the centre's, and
resolve torsions that its coarse far field blurs. The features that a mirror leaves alone come first,
then those whose sign it flips.
"""

from typing import NamedTuple

import numpy as np

from ase_decaf.fingerprint.harmonics import Terms, block_start, generators, wigner
from ase_decaf.fingerprint.moments import Expansion, Graph, frames_of
from ase_decaf.fingerprint.simd import PANEL, compiled, multiply, padded
from ase_decaf.fingerprint.smooth import Frames


class Layout(NamedTuple):
    """Where the features sit in a frame's table of moments, (n_harmonics, 3 · n_channels padded to a panel).

    Within each parity they run over the three atoms, then over the elements, then over ``entries``.
    """

    cells: np.ndarray  # (n_features,) index in the flattened table
    n_even: int
    entries: np.ndarray  # (n, 3) harmonic, degree and shell of the moments of one density, even ones first
    n_even_entries: int
    orders: np.ndarray  # (n_harmonics,) |m|
    turns: Terms  # the generators of rotation, indexed by axis, output harmonic and input harmonic


def lay_out(density: Expansion) -> Layout:
    """List the moments that the shells resolve."""
    n_degrees = len(density.norms)
    degrees = np.repeat(np.arange(n_degrees), 2 * np.arange(n_degrees) + 1)
    orders = np.arange(len(degrees)) - degrees * (degrees + 1)
    resolved = density.splines.any(axis=(0, 1, 2)).reshape(n_degrees, -1)[degrees]
    parities = [np.argwhere(resolved & kind[:, None]) for kind in (orders >= 0, orders < 0)]
    firsts = np.arange(0, 3 * density.n_channels, resolved.shape[1])[:, None]
    cells = [(firsts + part @ [padded(3 * density.n_channels), 1]).ravel() for part in parities]
    harmonic, shell = np.vstack(parities).T
    matrices = generators(n_degrees - 1)
    return Layout(
        np.concatenate(cells).astype(np.uint64),
        len(cells[0]),
        np.column_stack([harmonic, degrees[harmonic], shell]).astype(np.uint64),
        len(parities[0]),
        np.abs(orders),
        Terms(np.ascontiguousarray(np.argwhere(matrices)), matrices[matrices != 0]),
    )


class Views(NamedTuple):
    """The frames of a run of atoms, and what they see."""

    frames: Frames
    atoms: np.ndarray  # (n, 3) the centre, j and k; −1 where there is none
    strengths: np.ndarray  # (n, 3, 2) the factor on each one's density, and its derivative by r over r
    rotations: np.ndarray  # (n, n_harmonics, n_harmonics)
    fades: np.ndarray  # (n, 2, n_harmonics) g^|m| and its derivative by θ
    tables: np.ndarray  # (n, n_harmonics, width) rotated moments, before strength and fade
    features: np.ndarray  # (n, n_features)


@compiled
def view(
    density: Expansion, layout: Layout, graph: Graph, moments: np.ndarray, first: int, last: int
) -> Views:
    """Features of the atoms ``first:last``, from the moments of all atoms."""
    frames = frames_of(density, graph, first, last)
    n, n_channels, size = len(frames.weights), moments.shape[1], moments.shape[2]
    width, l_max, cells = padded(3 * n_channels), len(density.norms) - 1, layout.cells
    entries = wigner(frames.axes, l_max, density.recursion)
    atoms, strengths = np.full((n, 3), -1), np.zeros((n, 3, 2))
    rotations, fades = np.zeros((n, size, size)), np.empty((n, 2, size))
    tables, features = np.empty((n, size, width)), np.empty((n, len(cells)))
    gathered, scaled, column_scale = np.zeros((size, width)), np.empty(size * width), np.zeros(width)
    for i in range(first, last):
        for f in range(frames.start[i - first], frames.start[i - first + 1]):
            atoms[f, 0], strengths[f, 0, 0] = i, 1.0
            for b in range(2):
                p = frames.pairs[f, b]
                if p >= 0 and (b == 0 or p != frames.pairs[f, 0]):
                    # A neighbour's density must vanish with the neighbour at the cutoff.
                    x = graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2
                    x /= density.cutoff**2
                    atoms[f, b + 1], strengths[f, b + 1, 0] = graph.index[p], (1 - x * x) ** 3
                    strengths[f, b + 1, 1] = -12 * x * (1 - x * x) ** 2 / density.cutoff**2
            for b in range(3):
                for c in range(n_channels):
                    column_scale[b * n_channels + c] = strengths[f, b, 0]
                    for h in range(size):
                        gathered[h, b * n_channels + c] = moments[max(atoms[f, b], 0), c, h]
            for ell in range(l_max + 1):
                for row in range(2 * ell + 1):
                    for column in range(2 * ell + 1):
                        entry = entries[block_start(ell) + row * (2 * ell + 1) + column, f]
                        rotations[f, ell * ell + row, ell * ell + column] = entry
            multiply(rotations[f], gathered, tables[f], False)
            for h in range(size):
                fade, slope = 1.0, 0.0
                for _ in range(layout.orders[h]):
                    fade, slope = (
                        fade * frames.fades[f, 0],
                        slope * frames.fades[f, 0] + fade * frames.fades[f, 1],
                    )
                fades[f, 0, h], fades[f, 1, h] = fade, slope
                for c in range(width):
                    scaled[np.uint64(h * width + c)] = fade * column_scale[c] * tables[f, h, c]
            for q in range(len(cells)):
                features[f, q] = scaled[cells[q]]
    return Views(frames, atoms, strengths, rotations, fades, tables, features)


@compiled
def tangents(layout: Layout, views: Views, f: int, n_channels: int, out: np.ndarray) -> None:
    """Fill ``out``, (6, n_features), with how frame f's features change at fixed moments.

    Its rows are for a turn about each axis, for θ, and for the strengths of j and k.
    """
    tables, fades, turns, cells = views.tables, views.fades, layout.turns, layout.cells
    size, width = tables.shape[1], tables.shape[2]
    scratch = np.zeros((6, size * width))
    table = scratch.reshape(6, size, width)
    for t in range(len(turns.coefficients)):
        axis, row, column = turns.indices[t, 0], turns.indices[t, 1], turns.indices[t, 2]
        factor = turns.coefficients[t] * fades[f, 0, row]
        for c in range(width):
            table[axis, row, c] += factor * tables[f, column, c]
    for h in range(size):
        for b in range(3):
            strength = views.strengths[f, b, 0]
            for c in range(np.uint64(b * n_channels), np.uint64((b + 1) * n_channels)):
                for axis in range(3):
                    table[axis, h, c] *= strength
                table[3, h, c] = strength * fades[f, 1, h] * tables[f, h, c]
                if b > 0:
                    table[3 + b, h, c] = fades[f, 0, h] * tables[f, h, c]
    for row in range(6):
        for q in range(len(cells)):
            out[row, q] = scratch[row, cells[q]]


@compiled
def pull_back(
    layout: Layout,
    views: Views,
    chosen: np.ndarray,
    cotangents: np.ndarray,
    slots: np.ndarray,
    by_moments: np.ndarray,
    by_geometry: np.ndarray,
) -> None:
    """Carry an energy's derivatives by the features of the ``chosen`` frames back to what they came from.

    ``cotangents`` is (n_chosen, n_features). Adds to ``by_moments``, (n_slots, n_channels, n_harmonics), in
    which atom a has the row ``slots[a]``. Fills the frames' rows of ``by_geometry``, (n_frames, 6), in the
    order of ``tangents``.
    """
    tables, fades, strengths, cells = views.tables, views.fades, views.strengths, layout.cells
    indices, coefficients = layout.turns
    n_channels, size, width = by_moments.shape[1], tables.shape[1], tables.shape[2]
    flat, sums, column_scale = np.zeros(size * width), np.empty((5, width)), np.zeros(width)
    table, scaled, back = flat.reshape(size, width), np.empty((size, width)), np.empty((size, width))
    for row, f in enumerate(chosen):
        for q in range(len(cells)):
            flat[cells[q]] = cotangents[row, q]
        for b in range(3):
            for c in range(n_channels):
                column_scale[b * n_channels + c] = strengths[f, b, 0]
        for left in range(0, width, PANEL):
            panel = np.uint64(left)
            for axis in range(5):
                for c in range(np.uint64(PANEL)):
                    sums[axis, panel + c] = 0.0
            for t in range(len(coefficients)):
                axis, h, other = indices[t, 0], indices[t, 1], indices[t, 2]
                factor = coefficients[t] * fades[f, 0, h]
                for c in range(np.uint64(PANEL)):
                    sums[axis, panel + c] += factor * table[h, panel + c] * tables[f, other, panel + c]
            for h in range(size):
                fade, slope = fades[f, 0, h], fades[f, 1, h]
                for c in range(np.uint64(PANEL)):
                    product = table[h, panel + c] * tables[f, h, panel + c]
                    sums[3, panel + c] += slope * product
                    sums[4, panel + c] += fade * product
                for c in range(np.uint64(PANEL)):
                    scaled[h, panel + c] = fade * column_scale[panel + c] * table[h, panel + c]
        multiply(views.rotations[f].T, scaled, back, False)
        for axis in range(4):
            total = 0.0
            for c in range(width):
                total += sums[axis, c] * column_scale[c]
            by_geometry[f, axis] = total
        for b in range(3):
            total = 0.0
            if views.atoms[f, b] >= 0:
                slot = slots[views.atoms[f, b]]
                for c in range(n_channels):
                    column = np.uint64(b * n_channels + c)
                    total += sums[4, column]
                    for h in range(size):
                        by_moments[slot, c, h] += back[h, column]
            if b > 0:
                by_geometry[f, 3 + b] = total
