"""The choice of a basis: the projection of the features, and the inducing points.

Unlabelled, rattled copies of the labels join the candidates. They let the basis span the surroundings of
even a single label, so that the posterior knows how little it knows there.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from ase import Atoms
from scipy.linalg import eigh, solve_triangular

from ase_decaf import tuning
from ase_decaf.compiled.products import PANEL, padded
from ase_decaf.model.kernel.basis import Basis
from ase_decaf.model.kernel.mirrored import MirroredKernel
from ase_decaf.model.samples import rattled, spaced
from ase_decaf.model.surroundings import Descriptor, Surroundings

Draw = Callable[[Atoms, int], np.ndarray]
"""The features of at most so many frames or bonds of a structure, drawn by their weight."""


def frame_basis(
    descriptor: Descriptor, structures: Sequence[Atoms], n_points: int, wanted: np.ndarray
) -> Basis:
    """A basis for the frames of the ``wanted`` elements. The others get no inducing points."""
    rng, pools = np.random.default_rng(0), []
    for e in np.flatnonzero(wanted).tolist():
        holding = [atoms for atoms in structures if descriptor.elements[e] in atoms.numbers]
        pools.append(candidates(partial(_draw_frames, descriptor, e, rng), holding, n_points, rng))
    basis = _choose_basis(pools, descriptor.layout.n_even, n_points, rng)
    arrays = [np.zeros((len(wanted), *array.shape[1:]), array.dtype) for array in basis]
    for whole, array in zip(arrays, basis, strict=True):
        whole[wanted] = array
    return Basis(*arrays)


def candidates(
    draw: Draw, structures: Sequence[Atoms], n_points: int, rng: np.random.Generator
) -> np.ndarray:
    """Features to choose ``n_points`` from, drawn evenly from the structures and from rattled copies."""
    count = tuning.CANDIDATES_FOR_A_POINT * n_points
    structures = spaced(structures, count // 2)
    quota = -(-count // (len(structures) + 2))
    pool = [draw(atoms, quota) for atoms in structures]
    found = max(sum(map(len, pool)), 1)
    copies = int(np.clip((count / 2 - found) * len(pool) / found, 2, tuning.MOST_COPIES))
    return np.vstack(pool + [draw(atoms, quota) for atoms in rattled(structures, copies, rng)])


def by_weight(
    batches: Iterable[tuple[np.ndarray, np.ndarray]], quota: int, rng: np.random.Generator
) -> np.ndarray:
    """At most ``quota`` rows of batches of features, drawn without replacement in proportion to weights."""
    features, keys = [], []
    for rows, weights in batches:
        key = rng.exponential(size=len(rows)) / weights
        best = np.argsort(key)[:quota]
        features.append(rows[best])
        keys.append(key[best])
    return np.vstack(features)[np.argsort(np.concatenate(keys))[:quota]]


def principal_axes(pools: list[np.ndarray], n_even: int, most_even: int) -> tuple[np.ndarray, ...]:
    """For each pool: the means, the even and odd axes over the first length scale, and that scale."""
    means = np.array([pool.mean(axis=0) for pool in pools])
    means[:, n_even:] = 0.0  # The mirror images are candidates too.
    pools = [pool - mean for pool, mean in zip(pools, means, strict=True)]
    totals = np.array([max((pool**2).sum() / len(pool), 1e-12) for pool in pools])
    lengths = tuning.FIRST_LENGTH * np.sqrt(2 * totals)
    even = _components([pool[:, :n_even] for pool in pools], totals, most_even) / lengths[:, None, None]
    odd = _components([pool[:, n_even:] for pool in pools], totals, PANEL) / lengths[:, None, None]
    return means, even, odd, lengths


def _choose_basis(pools: list[np.ndarray], n_even: int, n_points: int, rng: np.random.Generator) -> Basis:
    """Principal components and inducing points for each pool, at the length scale where the search starts."""
    most_even = 2 * PANEL if n_points > tuning.POINTS_FOR_MORE_COMPONENTS else PANEL
    means, even, odd, lengths = principal_axes(pools, n_even, most_even)
    pools = [pool - mean for pool, mean in zip(pools, means, strict=True)]
    kernel, chosen = MirroredKernel(even.shape[2]), []
    for e, pool in enumerate(pools):
        u = np.hstack([pool[:, :n_even] @ even[e], pool[:, n_even:] @ odd[e]])
        chosen.append(u[_pivots(kernel, u, n_points, rng)])
    sizes = np.array([len(points) for points in chosen])
    points = np.array([np.pad(points, ((0, padded(sizes.max()) - len(points)), (0, 0))) for points in chosen])
    return Basis(means, even, odd, lengths, points, sizes)


def _draw_frames(
    descriptor: Descriptor, e: int, rng: np.random.Generator, atoms: Atoms, quota: int
) -> np.ndarray:
    surroundings, wanted = Surroundings(descriptor, atoms), np.arange(len(descriptor.elements)) == e
    views = (surroundings.views(run, wanted) for run in surroundings.runs)
    return by_weight(((each.features, each.frames.weights) for each in views), quota, rng)


def _components(pools: list[np.ndarray], totals: np.ndarray, most: int) -> np.ndarray:
    """Leading principal axes of each pool, (n_pools, n_features, a multiple of PANEL up to ``most``)."""
    spectra = [eigh(pool.T @ pool / len(pool), driver="evd") for pool in pools]
    needed = max(
        (np.cumsum(values) > tuning.VARIANCE_LEFT_OUT * total).sum()
        for (values, _), total in zip(spectra, totals, strict=True)
    )
    width = min(padded(max(needed, 1)), most)
    axes = np.array([vectors[:, ::-1][:, :width] for _, vectors in spectra])
    return np.pad(axes, ((0, 0), (0, 0), (0, width - axes.shape[2])))


def _pivots(kernel: MirroredKernel, u: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
    """Randomly pivoted Cholesky: each point is drawn in proportion to what the earlier ones leave of it.

    Points are proposed in blocks and thinned by rejection, so that the work is in matrix products.
    """
    residual, factor = kernel.variances(u), np.empty((count, len(u)))
    chosen: list[int] = []
    while len(chosen) < count and (open_ := np.flatnonzero(residual > tuning.NOTHING_NEW)).size:
        proposed = rng.choice(open_, 2 * PANEL, p=residual[open_] / residual[open_].sum())
        done = factor[: len(chosen)]
        block = kernel.matrix(u[proposed], u[proposed]) - done[:, proposed].T @ done[:, proposed]
        residual[proposed] = block.diagonal()
        bars, columns = rng.random(len(proposed)) * block.diagonal(), []
        kept: list[int] = []
        for i, bar in enumerate(bars):
            if block[i, i] > max(bar, tuning.NOTHING_NEW) and len(chosen) + len(kept) < count:
                columns.append(block[i] / np.sqrt(block[i, i]))
                block -= np.outer(columns[-1], columns[-1])
                kept.append(i)
        if kept:
            picks = proposed[kept]
            rows = kernel.matrix(u, u[picks]).T - done[:, picks].T @ done
            rows = solve_triangular(np.array(columns)[:, kept].T, rows, lower=True, check_finite=False)
            factor[len(chosen) : len(chosen) + len(picks)] = rows
            residual -= (rows**2).sum(axis=0)
            residual[picks] = 0.0
            chosen += picks.tolist()
    return chosen
