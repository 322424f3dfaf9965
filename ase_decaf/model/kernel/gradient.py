"""The many-body energy Σ w ε(frame) and its exact gradient, by one pass back through the frames."""

import numpy as np

from ase_decaf.compiled.arrays import empty
from ase_decaf.compiled.caching import compiled, inner
from ase_decaf.compiled.products import multiply
from ase_decaf.fingerprint.smooth.features import Layout, Views, pull_back, responses
from ase_decaf.fingerprint.smooth.frames import Frames
from ase_decaf.model.derivatives import number_atoms
from ase_decaf.model.kernel.basis import Packed
from ase_decaf.model.kernel.values import BATCH, embed, kernel_sums
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.structures.neighbours import Graph


def frames_pass(
    surroundings: Surroundings,
    run: tuple[int, int],
    packed: Packed,
    weights: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
    novelty: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The energies of a run of atoms, for each set of ``weights``, and their first derivatives.

    Adds to these atoms' parts of ``energies`` (n_sets, n_atoms) and ``novelty`` (n_atoms,), and to those of
    ``by_vectors`` (n_sets, n_pairs, 3) what comes of moving the frames. Returns the atoms whose moments were
    used, and the derivatives by those, (n_sets, n_used, n_channels, n_harmonics).
    """
    graph = surroundings.graph
    layout = surroundings.layout
    views = surroundings.views(run, packed.basis.sizes > 0)
    n, species = len(views.atoms), graph.species[views.atoms[:, 0]]
    used, slots = number_atoms(views.atoms)
    moments = surroundings.moments[used]
    turned, by_moments = responses(layout, moments), np.zeros((len(weights), *moments.shape))
    values, distances, by_geometry = np.empty((len(weights), n)), np.empty(n), np.empty((len(weights), n, 6))
    for e in range(len(packed.panels)):
        mine = (species == e).nonzero()[0]
        for low in range(0, len(mine), BATCH):
            chosen = mine[low : low + BATCH]
            u, halves = embed(packed.basis, e, views.features, chosen)
            values.T[chosen], by_u, distances[chosen] = kernel_sums(packed, e, u, halves, weights)
            back = packed.even_back[e], packed.odd_back[e]
            _to_moments(layout, views, chosen, by_u, *back, slots, turned, by_moments, by_geometry)
    found = values, distances, by_geometry
    _move_frames(graph, views.frames, views.strengths, run[0], *found, energies, by_vectors, novelty)
    return used, by_moments


@compiled
def _to_moments(
    layout: Layout,
    views: Views,
    chosen: np.ndarray,
    by_u: np.ndarray,
    even_back: np.ndarray,
    odd_back: np.ndarray,
    slots: np.ndarray,
    turned: np.ndarray,
    by_moments: np.ndarray,
    by_geometry: np.ndarray,
) -> None:
    """``pull_back``, from the derivatives by u, (n_frames, n_sets, d)."""
    (_, n_sets, d), (d_even, w_even) = by_u.shape, even_back.shape
    step = max(BATCH // n_sets, 1)  # frames that go back together, with a row for each set
    cotangents = empty((step * n_sets, w_even + odd_back.shape[1]))
    for row in range(0, len(chosen), step):
        some = by_u[row : row + step].reshape(-1, d)
        multiply(some[:, :d_even], even_back, cotangents[:, :w_even], False)
        # The odd part overwrites the padding of the even part.
        multiply(some[:, d_even:], odd_back, cotangents[:, layout.n_even :], False)
        pull_back(layout, views, chosen[row : row + step], cotangents, slots, turned, by_moments, by_geometry)


@inner
def _move_frames(
    graph: Graph,
    frames: Frames,
    strengths: np.ndarray,
    first: int,
    values: np.ndarray,
    distances: np.ndarray,
    by_geometry: np.ndarray,
    energies: np.ndarray,
    by_vectors: np.ndarray,
    novelty: np.ndarray,
) -> None:
    """Add the frames' values and novelty, and the gradient through axes, fades, strengths and weights."""
    for i in range(len(frames.start) - 1):
        low, high = np.uint64(frames.start[i]), np.uint64(frames.start[i + 1])
        for f in range(low, high):
            novelty[first + i] += frames.weights[f] * distances[f]
        for s in range(len(energies) if high > low else 0):
            mean, total, narrowing = 0.0, 0.0, 0.0
            for f in range(low, high):
                energies[s, first + i] += frames.weights[f] * values[s, f]
                mean += np.sqrt(frames.weights[f]) * values[s, f]
                total += np.sqrt(frames.weights[f])
            for f in range(low, high):
                if frames.pairs[f, 0] < 0:
                    continue
                by_score = 2 * np.sqrt(frames.weights[f]) * (values[s, f] - mean / total)
                narrowing += by_score * np.sqrt(frames.weights[f])
                for b in range(2):
                    p = np.uint64(frames.pairs[f, b])
                    by_strength = by_geometry[s, f, 4 + b] * strengths[f, b + 1, 1]
                    for a in range(3):
                        change = by_score * frames.slopes[f, 4, b, a] + by_strength * graph.vectors[p, a]
                        for q in range(4):
                            change += by_geometry[s, f, q] * frames.slopes[f, q, b, a]
                        by_vectors[s, p, a] += change
            for pair in range(np.uint64(graph.start[first + i]), np.uint64(graph.start[first + i + 1])):
                row = pair - np.uint64(frames.first_pair)
                for a in range(3):
                    by_vectors[s, pair, a] += narrowing * frames.narrowing[row, a]
