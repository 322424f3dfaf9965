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
from ase_decaf.model.part import Survey
from ase_decaf.model.samples import rattled, spaced
from ase_decaf.model.surroundings import Descriptor, Surroundings

_CANDIDATES_FOR_A_POINT = 4
"""Frames drawn for each inducing point. The cost of choosing grows in proportion, and the gain does not."""
_MOST_COPIES = 200
"""Rattled copies that fill up the candidates. A diatomic gives one frame an atom, and would ask for more."""
_VARIANCE_LEFT_OUT = 1e-5
"""The share of the features' variance that the projection may drop: 0.3 % of a typical distance."""
_NOTHING_NEW = 1e-9
"""The kernel variance below which a candidate adds nothing. It is kept above ``JITTER``."""

Draw = Callable[[Atoms, int], np.ndarray]
"""The features of at most so many frames or bonds of a structure, drawn by their weight."""
Slopes = Callable[[int, np.ndarray], np.ndarray]
"""For an element and n rows of features, a draft's derivatives by those: (n_sets, n, n_features)."""


def frame_basis(survey: Survey, wanted: np.ndarray, slopes: Slopes | None = None) -> Basis:
    """A basis for the frames of the ``wanted`` elements. The others get no inducing points."""
    rng = np.random.default_rng(0)
    descriptor, n_points = survey.descriptor, survey.n_points
    n_even = descriptor.layout.n_even
    pools, emphases = [], []
    for e in np.flatnonzero(wanted).tolist():
        holding = [atoms for atoms in survey.structures if descriptor.elements[e] in atoms.numbers]
        pools.append(candidates(partial(_draw_frames, descriptor, e, rng), holding, n_points, rng))
        if slopes:
            emphases.append(emphasis(pools[-1], slopes(e, pools[-1]), n_even, tuning.EMPHASIS["frames"]))
    is_wide = n_points > tuning.POINTS_FOR_MORE_COMPONENTS and not slopes
    widths = survey.plan.components or (2 * PANEL if is_wide else PANEL, PANEL)
    means, even, odd, lengths = principal_axes(pools, n_even, widths, emphases)
    if slopes:  # The kernel sees only distances, so the axes may be turned until they are perpendicular.
        even, odd = (
            x @ np.linalg.svd(x, full_matrices=x.shape[1] < x.shape[2])[2].swapaxes(1, 2) for x in (even, odd)
        )
    basis = Basis(means, even, odd, lengths, *_choose_points(pools, means, even, odd, n_points, rng))
    arrays = [np.zeros((len(wanted), *array.shape[1:]), array.dtype) for array in basis]
    for whole, array in zip(arrays, basis, strict=True):
        whole[wanted] = array
    return Basis(*arrays)


def candidates(
    draw: Draw, structures: Sequence[Atoms], n_points: int, rng: np.random.Generator
) -> np.ndarray:
    """Features to choose ``n_points`` from, drawn evenly from the structures and from rattled copies."""
    count = _CANDIDATES_FOR_A_POINT * n_points
    structures = spaced(structures, count // 2)
    quota = -(-count // (len(structures) + 2))
    pool = [draw(atoms, quota) for atoms in structures]
    found = max(sum(map(len, pool)), 1)
    copies = int(np.clip((count / 2 - found) * len(pool) / found, 2, _MOST_COPIES))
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


def emphasis(pool: np.ndarray, slopes: np.ndarray, n_even: int, power: float) -> np.ndarray:
    """A square matrix that stretches the features along the directions in which a draft's energy is steep.

    It is a power of the mean outer product of the ``slopes``. The draws count too, so that a direction keeps
    its say for as long as the labels leave it open.
    """
    spread = np.cov(pool.T, bias=True)
    squares = slopes.swapaxes(1, 2) @ slopes
    steepness = squares[0] + squares[1:].mean(axis=0)
    for matrix in spread, steepness:  # The mirror images count too.
        matrix[:n_even, n_even:] = matrix[n_even:, :n_even] = 0.0
    if not (usual := np.vdot(spread, steepness)) > 0:
        return np.eye(len(spread))
    values, vectors = eigh(steepness * (np.trace(spread) / usual), driver="evd")
    return vectors * (np.maximum(values, 0.0) + tuning.LEAST_EMPHASIS) ** (power / 2) @ vectors.T


def principal_axes(
    pools: list[np.ndarray], n_even: int, widths: tuple[int, int], emphases: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, ...]:
    """For each pool: the means, the even and odd axes over the first length scale, and that scale.

    There are at most ``widths`` axes of each parity. With ``emphases``, the features are stretched first.
    """
    means = np.array([pool.mean(axis=0) for pool in pools])
    means[:, n_even:] = 0.0  # The mirror images are candidates too.
    pools = [pool - mean for pool, mean in zip(pools, means, strict=True)]
    if emphases:
        pools = [pool @ matrix for pool, matrix in zip(pools, emphases, strict=True)]
    totals = np.array([max((pool**2).sum() / len(pool), 1e-12) for pool in pools])
    lengths = tuning.FIRST_LENGTH * np.sqrt(2 * totals)
    axes = []
    for parity, width in zip((slice(n_even), slice(n_even, None)), widths, strict=True):
        found = _components([pool[:, parity] for pool in pools], totals, width) / lengths[:, None, None]
        axes.append(np.array(emphases)[:, parity, parity] @ found if emphases else found)
    return means, *axes, lengths


def _choose_points(
    pools: list[np.ndarray],
    means: np.ndarray,
    even: np.ndarray,
    odd: np.ndarray,
    n_points: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Each pool's inducing points, padded, and their number, at the length scale where the search starts."""
    kernel = MirroredKernel(even.shape[2])
    n_even = even.shape[1]
    chosen = []
    for e, pool in enumerate(pools):
        pool = pool - means[e]
        u = np.hstack([pool[:, :n_even] @ even[e], pool[:, n_even:] @ odd[e]])
        chosen.append(u[_pivots(kernel, u, n_points, rng)])
    sizes = np.array([len(points) for points in chosen])
    return np.array([np.pad(x, ((0, padded(sizes.max()) - len(x)), (0, 0))) for x in chosen]), sizes


def _draw_frames(
    descriptor: Descriptor, e: int, rng: np.random.Generator, atoms: Atoms, quota: int
) -> np.ndarray:
    surroundings = Surroundings(descriptor, atoms)
    wanted = np.arange(len(descriptor.elements)) == e
    views = (surroundings.views(run, wanted) for run in surroundings.runs)
    return by_weight(((each.features, each.frames.weights) for each in views), quota, rng)


def _components(pools: list[np.ndarray], totals: np.ndarray, most: int) -> np.ndarray:
    """Leading principal axes of each pool, (n_pools, n_features, a multiple of PANEL up to ``most``)."""
    spectra = [eigh(pool.T @ pool / len(pool), driver="evd") for pool in pools]
    needed = max(
        (np.cumsum(values) > _VARIANCE_LEFT_OUT * total).sum()
        for (values, _), total in zip(spectra, totals, strict=True)
    )
    width = min(padded(max(needed, 1)), most)
    axes = np.array([vectors[:, ::-1][:, :width] for _, vectors in spectra])
    return np.pad(axes, ((0, 0), (0, 0), (0, width - axes.shape[2])))


def _pivots(kernel: MirroredKernel, u: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
    """Randomly pivoted Cholesky: each point is drawn in proportion to what the earlier ones leave of it.

    Points are proposed in blocks and thinned by rejection, so that the work is in matrix products.
    """
    residual = kernel.variances(u)
    factor = np.empty((count, len(u)))
    chosen: list[int] = []
    while len(chosen) < count and (open_ := np.flatnonzero(residual > _NOTHING_NEW)).size:
        proposed = rng.choice(open_, 2 * PANEL, p=residual[open_] / residual[open_].sum())
        done = factor[: len(chosen)]
        block = kernel.matrix(u[proposed], u[proposed]) - done[:, proposed].T @ done[:, proposed]
        residual[proposed] = block.diagonal()
        bars = rng.random(len(proposed)) * block.diagonal()
        columns = []
        kept: list[int] = []
        for i, bar in enumerate(bars):
            if block[i, i] > max(bar, _NOTHING_NEW) and len(chosen) + len(kept) < count:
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
