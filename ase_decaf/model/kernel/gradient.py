"""The many-body energy Σ w ε(frame) and its exact gradient, by one pass back through frames and density."""

import numpy as np

from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import HALF, add_down, load_half, zeros_half
from ase_decaf.compiled.products import aligned, aligned_zeros, multiply
from ase_decaf.fingerprint.smooth.features import Layout, Views, pull_back, responses, view
from ase_decaf.fingerprint.smooth.harmonics import GROUP
from ase_decaf.fingerprint.smooth.moments import Expansion, pair_factors
from ase_decaf.model.derivatives import number_atoms
from ase_decaf.model.kernel.basis import Packed
from ase_decaf.model.kernel.values import BATCH, embed, kernel_sums
from ase_decaf.structures.neighbours import Graph


@compiled
def frames_pass(
    expansion: Expansion,
    layout: Layout,
    graph: Graph,
    moments: np.ndarray,
    first: int,
    last: int,
    packed: Packed,
    weights: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
    novelty: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The energies of atoms ``first:last``, for each set of ``weights``, and their first derivatives.

    Adds to these atoms' parts of ``energies`` (n_sets, n_atoms) and ``novelty`` (n_atoms,), and to those of
    ``by_vectors`` (n_sets, n_pairs, 3) what comes of moving the frames. Returns the atoms whose moments were
    used, and the derivatives by those, (n_sets, n_used, n_channels, n_harmonics).
    """
    views = view(expansion, layout, graph, moments, first, last, packed.basis.sizes > 0)
    n, n_sets, n_even = len(views.atoms), len(weights), layout.n_even
    used, slots = number_atoms(views.atoms)
    by_moments = aligned_zeros((n_sets, len(used), *moments.shape[1:]))
    turned = responses(layout, moments[used])
    values, by_geometry, mine = np.empty((n_sets, n)), np.empty((n_sets, n, 6)), np.empty(n, np.int64)
    d_even, w_even, w_odd = packed.even_back.shape[1], packed.even_back.shape[2], packed.odd_back.shape[2]
    step = max(BATCH // n_sets, 1)  # frames that go back together, with a row for each set
    cotangents = aligned(step * n_sets, w_even + w_odd)
    for e in range(len(packed.panels)):
        count = 0
        for f in range(n):
            if graph.species[views.atoms[f, 0]] == e:
                mine[count] = f
                count += 1
        for low in range(0, count, BATCH):
            chosen = mine[low : min(low + BATCH, count)]
            u, halves = embed(packed.basis, e, views.features, chosen)
            sums, gradient, distances = kernel_sums(packed, e, u, halves, weights)
            for row, f in enumerate(chosen):
                weight = views.frames.weights[f]
                novelty[views.atoms[f, 0]] += weight * distances[row]
                for s in range(n_sets):
                    values[s, f] = sums[row, s]
                    energies[s, views.atoms[f, 0]] += weight * sums[row, s]
            for row in range(0, len(chosen), step):
                some, by_u = chosen[row : row + step], gradient[row : row + step].reshape(-1, u.shape[1])
                multiply(by_u[:, :d_even], packed.even_back[e], cotangents[:, :w_even], False)
                # The odd part overwrites the padding of the even part.
                multiply(by_u[:, d_even:], packed.odd_back[e], cotangents[:, n_even:], False)
                pull_back(layout, views, some, cotangents, slots, turned, by_moments, by_geometry)
    for s in range(n_sets):
        _move_frames(graph, views, first, values[s], by_geometry[s], by_vectors[s])
    return used, by_moments


@compiled
def _move_frames(
    graph: Graph,
    views: Views,
    first: int,
    values: np.ndarray,
    by_geometry: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add the gradient through the frames' axes, fades, strengths and weights."""
    frames = views.frames
    for i in range(len(frames.start) - 1):
        mean, total, narrowing = 0.0, 0.0, 0.0
        for f in range(frames.start[i], frames.start[i + 1]):
            mean += np.sqrt(frames.weights[f]) * values[f]
            total += np.sqrt(frames.weights[f])
        for f in range(frames.start[i], frames.start[i + 1]):
            if frames.pairs[f, 0] < 0:
                continue
            by_score = 2 * np.sqrt(frames.weights[f]) * (values[f] - mean / total)
            narrowing += by_score * np.sqrt(frames.weights[f])
            for b in range(2):
                p, by_strength = frames.pairs[f, b], by_geometry[f, 4 + b] * views.strengths[f, b + 1, 1]
                for a in range(3):
                    change = by_score * frames.slopes[f, 4, b, a] + by_strength * graph.vectors[p, a]
                    for q in range(4):
                        change += by_geometry[f, q] * frames.slopes[f, q, b, a]
                    by_vectors[p, a] += change
        for p in range(graph.start[first + i], graph.start[first + i + 1]):
            for a in range(3):
                by_vectors[p, a] += narrowing * frames.narrowing[p - frames.first_pair, a]


@compiled
def density_pass(
    expansion: Expansion, graph: Graph, first: int, last: int, by_moments: np.ndarray, by_vectors: np.ndarray
) -> None:
    """Add the gradient through the moments of atoms ``first:last`` to ``by_vectors``."""
    for group in range(first, last, GROUP):
        _density_group(expansion, graph, group, min(group + GROUP, last), by_moments, by_vectors)


@compiled
def _density_group(
    expansion: Expansion, graph: Graph, first: int, last: int, by_moments: np.ndarray, by_vectors: np.ndarray
) -> None:
    """The sets lie side by side in the lanes."""
    low, (n_sets, _, n_channels, size) = graph.start[first], by_moments.shape
    directions, angular, radial = pair_factors(expansion, graph, low, graph.start[last])
    lanes = aligned_zeros((n_channels, size, HALF))
    for s in range(0, n_sets, HALF):
        for i in range(first, last):
            for lane, own in enumerate(by_moments[s : s + HALF]):
                for c in range(n_channels):
                    for h in range(size):
                        lanes[c, h, lane] = own[i, c, h]
            for p in range(np.uint64(graph.start[i] - low), np.uint64(graph.start[i + 1] - low)):
                pair = np.uint64(low) + p
                channel = np.uint64(expansion.first_channel[graph.species[graph.index[pair]]])
                outward, x, y, z = zeros_half(), zeros_half(), zeros_half(), zeros_half()
                for ell in range(radial.shape[2]):
                    for h in range(np.uint64(ell * ell), np.uint64((ell + 1) ** 2)):
                        along, across = zeros_half(), zeros_half()
                        for shell in range(np.uint64(radial.shape[3])):
                            moment = load_half(lanes, (channel + shell, h, 0))
                            along += moment * radial[p, 1, ell, shell]
                            across += moment * radial[p, 2, ell, shell]
                        outward += along * angular[0, h, p]
                        x += across * angular[1, h, p]
                        y += across * angular[2, h, p]
                        z += across * angular[3, h, p]
                for a, turn in enumerate((x, y, z)):
                    add_down(by_vectors, (s, pair, a), turn + outward * directions[a, p])
