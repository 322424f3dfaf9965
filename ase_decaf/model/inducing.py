"""The choice of a basis: projections of the features, inducing points, and the three-body combinations.

Unlabelled, rattled copies of the labels join the candidates. They let the basis span the surroundings of
even a single label, so that the posterior knows how little it knows there.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from ase import Atoms
from scipy.linalg import eigh, solve_triangular

from ase_decaf.fingerprint.simd import PANEL, padded
from ase_decaf.model.gradients import ATOM_ROW
from ase_decaf.model.kernel import Basis
from ase_decaf.model.process import MirroredKernel
from ase_decaf.model.scene import Descriptor, Scene
from ase_decaf.model.triplets import triplet_rows

RATTLE = 0.04  # Å in each coordinate
_CANDIDATES = 4  # for each inducing point
_LEFT_OUT = 1e-5  # the share of the variance that a projection may drop
_RESIDUAL = 1e-9  # the kernel variance below which a candidate adds nothing

Item = TypeVar("Item")


def spaced(items: Sequence[Item], count: int) -> list[Item]:
    """At most ``count`` items, evenly spaced, ending with the last."""
    picks = np.linspace(len(items) - 1, 0, min(max(count, 1), len(items))).round().astype(int)
    return [items[i] for i in picks[::-1]]


def rattled(structures: Sequence[Atoms], count: int, rng: np.random.Generator) -> list[Atoms]:
    """``count`` disturbed copies, taken in turn from evenly spaced structures."""
    sources = spaced(structures, count)
    copies = [sources[i % len(sources)].copy() for i in range(count)]
    for atoms in copies:
        atoms.positions += RATTLE * rng.standard_normal(atoms.positions.shape)
    return copies


def choose_basis(descriptor: Descriptor, structures: Sequence[Atoms], n_points: int, length: float) -> Basis:
    """Principal components and inducing points, at ``length`` times the RMS distance between features."""
    rng, n_even = np.random.default_rng(0), descriptor.layout.n_even
    pools = [
        _candidates(descriptor, structures, e, _CANDIDATES * n_points, rng)
        for e in range(len(descriptor.elements))
    ]
    means = np.array([pool.mean(axis=0) for pool in pools])
    means[:, n_even:] = 0.0  # The mirror images are candidates too.
    pools = [pool - mean for pool, mean in zip(pools, means, strict=True)]
    totals = np.array([max((pool**2).sum() / len(pool), 1e-12) for pool in pools])
    lengths = length * np.sqrt(2 * totals)
    most = (
        (2 * PANEL, PANEL) if n_points > 1024 else (PANEL, PANEL)
    )  # A few points cannot use many dimensions.
    even = _components([pool[:, :n_even] for pool in pools], totals, most[0]) / lengths[:, None, None]
    odd = _components([pool[:, n_even:] for pool in pools], totals, most[1]) / lengths[:, None, None]
    kernel, chosen = MirroredKernel(even.shape[2]), []
    for e, pool in enumerate(pools):
        u = np.hstack([pool[:, :n_even] @ even[e], pool[:, n_even:] @ odd[e]])
        chosen.append(u[_pivots(kernel, u, n_points, rng)])
    sizes = np.array([len(points) for points in chosen])
    points = np.array([np.pad(points, ((0, padded(sizes.max()) - len(points)), (0, 0))) for points in chosen])
    return Basis(means, even, odd, lengths, points, sizes)


def choose_triplets(
    descriptor: Descriptor, structures: Sequence[Atoms], ranges: np.ndarray, rank: int
) -> np.ndarray:
    """(n_elements, n_entries, rank): the combinations of three-body entries that move the forces most."""
    rng, bases = np.random.default_rng(1), []
    for e, number in enumerate(descriptor.elements):
        holding = [atoms for atoms in structures if number in atoms.numbers]
        size = 3 * np.mean([len(atoms) for atoms in holding])
        sample = spaced(holding, max(int(6 * rank / size), 24))
        sample += rattled(holding, min(max(int(2 * rank / size) - len(sample), 2), 40), rng)
        quota, rows = -(-6 * rank // len(sample)), []
        for atoms in sample:
            table = triplet_rows(Scene(descriptor, atoms).graph, e, ranges, False, ATOM_ROW + 3 * len(atoms))
            rows.append(table[rng.permutation(np.flatnonzero(table.any(axis=1)))[:quota]])
        bases.append(_leading_directions(np.vstack(rows), rank))
    return np.array(bases)


def _leading_directions(rows: np.ndarray, rank: int) -> np.ndarray:
    """Orthonormal columns, (n_columns, rank); zero where the rows span too few."""
    directions = np.zeros((rows.shape[1], min(rank, rows.shape[1])))
    if len(rows):
        wide = len(rows) < rows.shape[1]
        values, vectors = eigh(rows @ rows.T if wide else rows.T @ rows, driver="evd", check_finite=False)
        keep = np.flatnonzero(values > 1e-13 * values[-1])[::-1][:rank]
        directions[:, : len(keep)] = (
            rows.T @ vectors[:, keep] / np.sqrt(values[keep]) if wide else vectors[:, keep]
        )
    return directions


def _candidates(
    descriptor: Descriptor, structures: Sequence[Atoms], e: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Features of about ``count`` frames of element e, drawn by weight and evenly from the structures."""

    def draw(atoms: Atoms, quota: int) -> np.ndarray:
        scene, features, keys = Scene(descriptor, atoms), [], []
        for run in scene.runs:
            if e in scene.graph.species[run[0] : run[1]]:
                views = scene.views(run)
                mine = np.flatnonzero(scene.graph.species[views.atoms[:, 0]] == e)
                key = rng.exponential(size=len(mine)) / views.frames.weights[mine]
                best = np.argsort(key)[:quota]
                features.append(views.features[mine[best]])
                keys.append(key[best])
        return np.vstack(features)[np.argsort(np.concatenate(keys))[:quota]]

    holding = spaced([atoms for atoms in structures if descriptor.elements[e] in atoms.numbers], count // 2)
    quota = -(-count // (len(holding) + 2))
    pool = [draw(atoms, quota) for atoms in holding]
    found = sum(map(len, pool))
    copies = int(np.clip((count / 2 - found) * len(pool) / found, 2, 200))
    return np.vstack(pool + [draw(atoms, quota) for atoms in rattled(holding, copies, rng)])


def _components(pools: list[np.ndarray], totals: np.ndarray, most: int) -> np.ndarray:
    """Leading principal axes of each pool, (n_pools, n_features, a multiple of PANEL up to ``most``)."""
    spectra = [eigh(pool.T @ pool / len(pool), driver="evd") for pool in pools]
    needed = max(
        (np.cumsum(values) > _LEFT_OUT * total).sum()
        for (values, _), total in zip(spectra, totals, strict=True)
    )
    width = min(padded(max(needed, 1)), most)
    axes = np.array([vectors[:, ::-1][:, :width] for _, vectors in spectra])
    return np.pad(axes, ((0, 0), (0, 0), (0, width - axes.shape[2])))


def _pivots(kernel: MirroredKernel, u: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
    """Randomly pivoted Cholesky: each point is drawn in proportion to what the earlier ones leave of it.

    Points are proposed in blocks and thinned by rejection, so that the work is in matrix products.
    """
    residual, factor = kernel.diagonal(u), np.empty((count, len(u)))
    chosen: list[int] = []
    while len(chosen) < count and (open_ := np.flatnonzero(residual > _RESIDUAL)).size:
        proposed = rng.choice(open_, 2 * PANEL, p=residual[open_] / residual[open_].sum())
        done = factor[: len(chosen)]
        block = kernel(u[proposed], u[proposed]) - done[:, proposed].T @ done[:, proposed]
        residual[proposed] = block.diagonal()
        bars, columns = rng.random(len(proposed)) * block.diagonal(), []
        kept: list[int] = []
        for i, bar in enumerate(bars):
            if block[i, i] > max(bar, _RESIDUAL) and len(chosen) + len(kept) < count:
                columns.append(block[i] / np.sqrt(block[i, i]))
                block -= np.outer(columns[-1], columns[-1])
                kept.append(i)
        if kept:
            picks = proposed[kept]
            rows = kernel(u, u[picks]).T - done[:, picks].T @ done
            rows = solve_triangular(np.array(columns)[:, kept].T, rows, lower=True, check_finite=False)
            factor[len(chosen) : len(chosen) + len(picks)] = rows
            residual -= (rows**2).sum(axis=0)
            residual[picks] = 0.0
            chosen += picks.tolist()
    return chosen
