"""Design rows of the many-body term: how each inducing weight moves the energy, stress and forces."""

import numpy as np

from ase_decaf.compiled.arrays import cleared, empty
from ase_decaf.compiled.caching import compiled
from ase_decaf.compiled.lanes import LANES, add_at, load
from ase_decaf.compiled.products import PANEL, multiply, padded
from ase_decaf.fingerprint.smooth.features import Layout, Views, tangents
from ase_decaf.fingerprint.smooth.harmonics import harmonics
from ase_decaf.fingerprint.smooth.moments import radial_of
from ase_decaf.model.derivatives import ATOM_ROW, STRAIN_ROW, spread
from ase_decaf.model.kernel.basis import Packed
from ase_decaf.model.kernel.values import embed, kernel_rows, project
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.structures.neighbours import Graph


def add_rows(surroundings: Surroundings, packed: Packed, strain: bool, tables: np.ndarray) -> None:
    """Add to ``tables``, (n_elements, n_rows, n_points). With one row, only the energy is worked out."""
    graph, layout = surroundings.graph, surroundings.layout
    factors = _pair_factors(surroundings) if tables.shape[1] > 1 else ()
    first_channel, slots = surroundings.expansion.first_channel, np.full(len(graph.species), -1)
    for run in surroundings.runs:
        views = surroundings.views(run, packed.basis.sizes > 0)
        centres, weights = views.atoms[:, 0], views.frames.weights
        for e in np.unique(graph.species[centres]).tolist():
            chosen = np.flatnonzero(graph.species[centres] == e)
            u, halves = embed(packed.basis, e, views.features, chosen)
            plus, minus = kernel_rows(packed, e, u, halves)
            tables[e, 0, : plus.shape[1]] += weights[chosen] @ plus
            if tables.shape[1] == 1:
                continue
            roots = np.sqrt(weights[chosen])
            shares = (centres[chosen, None] == centres[chosen]) * roots
            excess = 2 * roots[:, None] * (plus - shares @ plus / shares.sum(axis=1, keepdims=True))
            for row, f in enumerate(chosen.tolist()):
                if views.frames.pairs[f, 0] >= 0:
                    members = _enlist(graph, views.atoms[f], slots)
                    found = _jacobian(
                        first_channel, layout, graph, views, f, *factors, slots, len(members), strain
                    )
                    kernels = plus[row], minus[row], excess[row]
                    _add_kernel_rows(
                        packed, e, u[row], weights[f], *kernels, *found, members, strain, tables[e]
                    )
                    slots[members] = -1


def _pair_factors(surroundings: Surroundings) -> tuple[np.ndarray, np.ndarray]:
    """The angular and radial factors of the graph's pairs.

    The first is (n_harmonics, 4 · n_pairs + PANEL): each pair's harmonic, then its gradient. The second is
    (n_pairs, 2, l_max + 1, n_shells): the value and the slope.
    """
    expansion, legs = surroundings.expansion, surroundings.legs
    order = np.argsort(legs.pairs)
    angular = harmonics(legs.units[:3, order], expansion.norms).transpose(1, 2, 0)
    angular = np.pad(angular.reshape(len(angular), -1), ((0, 0), (0, PANEL)))
    radial = np.moveaxis(radial_of(expansion, legs, 0, len(legs.starts)), 3, 0)[order]
    return np.ascontiguousarray(angular), np.ascontiguousarray(radial)


@compiled
def _add_kernel_rows(
    packed: Packed,
    e: int,
    u: np.ndarray,
    weight: float,
    plus: np.ndarray,
    minus: np.ndarray,
    excess: np.ndarray,
    by_features: np.ndarray,
    by_score: np.ndarray,
    members: np.ndarray,
    strain: bool,
    table: np.ndarray,
) -> None:
    """Add to ``table`` the derivatives of weight · k₊(u, points), for one frame with k± as given.

    ``by_features`` and ``by_score`` are tables over the atoms in ``members``. A change of the score changes
    the weights, and moves the columns by ``excess``, (n_points,).
    """
    skip, d_even = STRAIN_ROW if strain else ATOM_ROW, packed.basis.even.shape[2]
    by_u = project(packed.basis, e, by_features[skip:])
    n_rows = len(by_u)
    targets, shifts = empty((n_rows,), np.int64), cleared((n_rows,))
    for r in range(n_rows):
        slot, a = divmod(r + skip - ATOM_ROW, 3)
        targets[r] = r + skip if slot < 0 else ATOM_ROW + 3 * members[slot] + a
        for q in range(len(u)):
            shifts[r] += by_u[r, q] * u[q]
    even, odd = empty((n_rows, PANEL)), empty((n_rows, PANEL))
    for panel in range(len(plus) // PANEL):
        multiply(by_u[:, :d_even], packed.panels[e, panel, :d_even], even, False)
        multiply(by_u[:, d_even:], packed.panels[e, panel, d_even:], odd, False)
        for m in range(0, PANEL, LANES):
            at = panel * PANEL + m
            by_even = weight * load(plus, (at,))
            by_odd = weight * load(minus, (at,))
            moved = load(excess, (at,))
            for r in range(n_rows):
                change = by_even * (load(even, (r, m)) - shifts[r]) + by_odd * load(odd, (r, m))
                change += moved * by_score[r + skip, 0]
                add_at(table, (targets[r], at), change)


@compiled
def _enlist(graph: Graph, atoms: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Number these atoms and their neighbours in ``slots``, the first as 0, and list them."""
    members = empty(slots.shape, np.int64)
    slots[atoms[0]], members[0], count = 0, atoms[0], 1
    for atom in atoms:
        if atom >= 0:
            for p in range(graph.start[atom], graph.start[atom + 1]):
                if slots[graph.index[p]] < 0:
                    slots[graph.index[p]], members[count] = count, graph.index[p]
                    count += 1
    return members[:count]


@compiled
def _jacobian(
    first_channel: np.ndarray,
    layout: Layout,
    graph: Graph,
    views: Views,
    f: int,
    angular: np.ndarray,
    radial: np.ndarray,
    slots: np.ndarray,
    count: int,
    strain: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Tables of the derivatives of frame f's features and of its score, with atoms numbered by ``slots``."""
    frames, entries, n_features, vectors = views.frames, layout.entries, len(layout.cells), graph.vectors
    by_features, by_score = cleared((ATOM_ROW + 3 * count, n_features)), cleared((ATOM_ROW + 3 * count, 1))
    n_even, n_odd = layout.n_even_entries, len(entries) - layout.n_even_entries
    even, odd, single = empty((3, n_even)), empty((3, n_odd)), empty((3, 1))
    rotation = cleared((len(angular), len(angular)))
    for t in range(len(layout.blocks)):
        rotation[layout.blocks[t, 0], layout.blocks[t, 1]] = views.rotations[t, f]
    for b in range(3):
        atom = views.atoms[f, b]
        if atom < 0:
            continue
        low, high = graph.start[atom], graph.start[atom + 1]
        turned = empty((len(angular), padded(4 * (high - low))))
        multiply(rotation, angular[:, 4 * low : 4 * low + turned.shape[1]], turned, False)
        for p in range(low, high):
            inverse = 1 / np.sqrt(vectors[p, 0] ** 2 + vectors[p, 1] ** 2 + vectors[p, 2] ** 2)
            column = np.uint64(4 * (p - low))
            for q in range(len(entries)):
                h, ell, shell = entries[q, 0], entries[q, 1], entries[q, 2]
                factor = views.strengths[f, b, 0] * views.fades[f, 0, h]
                along = factor * radial[p, 1, ell, shell] * turned[h, column] * inverse
                across = factor * radial[p, 0, ell, shell] * inverse
                for a in range(3):
                    value = along * vectors[p, a] + across * turned[h, column + np.uint64(1 + a)]
                    if q < n_even:
                        even[a, q] = value
                    else:
                        odd[a, q - n_even] = value
            other = graph.index[p]
            group = (b * len(layout.resolved) + first_channel[graph.species[other]]) // radial.shape[3]
            spread(by_features, group * n_even, slots[atom], slots[other], vectors[p], even, strain)
            spread(
                by_features, layout.n_even + group * n_odd, slots[atom], slots[other], vectors[p], odd, strain
            )
            if b == 0:
                for a in range(3):
                    narrowing = frames.narrowing[p - frames.first_pair, a]
                    single[a, 0] = np.sqrt(frames.weights[f]) * narrowing
                spread(by_score, 0, 0, slots[other], vectors[p], single, strain)

    changes, moved = tangents(layout, views, f), empty((3, n_features))
    for b in range(2):
        p = frames.pairs[f, b]
        for a in range(3):
            single[a, 0] = frames.slopes[f, 4, b, a]
            for q in range(n_features):
                moved[a, q] = views.strengths[f, b + 1, 1] * vectors[p, a] * changes[4 + b, q]
            for kind in range(4):
                slope = frames.slopes[f, kind, b, a]
                for q in range(n_features):
                    moved[a, q] += slope * changes[kind, q]
        spread(by_features, 0, 0, slots[graph.index[p]], vectors[p], moved, strain)
        spread(by_score, 0, 0, slots[graph.index[p]], vectors[p], single, strain)
    return by_features, by_score
