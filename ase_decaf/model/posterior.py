"""The posterior over a head's weights: built from labels, and extended by one label at a time.

Weights are whitened with the Cholesky factors of the kernel on the inducing points, so that their prior is
independent. The covariance is kept as a square root, which stays positive under any number of updates.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from scipy.linalg import blas, cholesky, eigh, solve_triangular

from ase_decaf.model.evidence import Sums, Variances
from ase_decaf.model.head import Head
from ase_decaf.model.labels import Label
from ase_decaf.model.process import MirroredKernel, condition
from ase_decaf.model.scene import Scene, in_threads

N_DRAWS = 6
"""Draws from the posterior that stand for it in prediction."""

_JITTER = 1e-10
_BATCH = 1500  # rows

Rows = dict[str, tuple[np.ndarray, np.ndarray]]


def count_rows(head_properties: Sequence[str], labels: Sequence[Label]) -> int:
    """How many numbers of these properties the labels hold."""
    return sum(
        label.values[name].size for label in labels for name in head_properties if name in label.values
    )


class Design:
    """The whitened design rows of a head."""

    def __init__(self, head: Head) -> None:
        self.head, blocks, basis = head, head.blocks(), head.basis
        self.groups = np.repeat([block.group for block in blocks], [block.size for block in blocks])
        factors = {}
        for e, parity in {(block.element, block.parity) for block in blocks if block.parity}:
            points = basis.points[e, : basis.sizes[e]]
            kernel = MirroredKernel(basis.even.shape[2], parity)(points, points)
            factors[e, parity] = cholesky(kernel + _JITTER * np.eye(len(points)), lower=True)
        self._factors = [factors.get((block.element, block.parity)) for block in blocks]

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Overwrite rows (n, n_columns) with their whitened form."""
        return self._solve(rows, "N")

    def raw_weights(self, weights: np.ndarray) -> np.ndarray:
        """Overwrite whitened weights (n, n_columns) with the head's."""
        return self._solve(weights, "T")

    def batches(
        self, labels: Sequence[Label], tick: Callable[[float], None] = lambda _: None
    ) -> Iterator[Rows]:
        """Rows and targets by property, a few labels at a time."""
        pending: list[Rows] = []
        size = 0
        table = 24 * max(len(label.atoms) for label in labels) * self.head.n_columns  # bytes
        for done, rows in enumerate(in_threads(self._raw_rows, list(labels), 1 + int(3e8 / table)), 1):
            pending.append(rows)
            size += sum(len(targets) for _, targets in rows.values())
            if size >= _BATCH or done == len(labels):
                yield {
                    name: (self.whiten(rows), targets) for name, (rows, targets) in _joined(pending).items()
                }
                pending, size = [], 0
            tick(done / len(labels))

    def sums(
        self, labels: Sequence[Label], tick: Callable[[float], None] = lambda _: None
    ) -> dict[str, Sums]:
        """The sufficient statistics of the labels."""
        sums, n = {}, self.head.n_columns
        for batch in self.batches(labels, tick):
            for name, part in batch.items():
                if name not in sums:
                    sums[name] = Sums(np.zeros((n, n)), np.zeros(n))
                sums[name].add(*part)
        return sums

    def scaled(self, labels: Sequence[Label], noises: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """All rows and targets, in units of the noise. Forces come first."""
        joined = _joined(list(self.batches(labels)))
        names = _in_order(joined)
        rows, targets = ([joined[name][part] / np.sqrt(noises[name]) for name in names] for part in (0, 1))
        return np.vstack(rows), np.concatenate(targets)

    def _raw_rows(self, label: Label) -> Rows:
        head = self.head
        scene = Scene(head.descriptor, label.atoms)
        rows = head.rows(scene, [name for name in head.properties if name in label.values])
        return {name: (part, head.targets(scene, name, label.values[name])) for name, part in rows.items()}

    def _solve(self, rows: np.ndarray, transposed: str) -> np.ndarray:
        for part, factor in zip(self.head.split(rows), self._factors, strict=True):
            if factor is not None:
                part[:] = solve_triangular(factor, part.T, transposed, lower=True, check_finite=False).T
        return rows


class Posterior:
    """Mean and covariance, ``root @ root.T``, of the whitened weights.

    GPyTorch has the last word on the overall prior scale and noise; ``variances`` is the outcome. ``checks``
    holds, for the ``probes`` among the labels, each atom's expected and true force error had that label
    been left out.
    """

    def __init__(
        self,
        design: Design,
        labels: Sequence[Label],
        variances: Variances,
        sums: dict[str, Sums] | None = None,
        probes: Sequence[Label] = (),
    ) -> None:
        self.design, head, turn = design, design.head, None
        spread = np.sqrt(variances.scales[design.groups])
        if count_rows(head.properties, labels) <= head.n_columns:
            rows, targets = design.scaled(labels, variances.noises)
            rows, targets, squares, turn = _orthogonal(rows * spread, targets)
        else:
            rows, targets, squares = _orthogonal_from_sums(
                sums or design.sums(labels), variances.noises, spread
            )
        scale, noise, solved = condition(squares, targets)
        self.variances = Variances(
            scale * variances.scales, {k: noise * v for k, v in variances.noises.items()}
        )
        self.mean = scale * spread * (solved[: len(rows)] @ rows)
        rows *= np.sqrt(_shrinkage(scale / noise * squares[: len(rows)]) * scale / noise)[:, None]
        self.root = rows.T @ rows
        self.root.flat[:: head.n_columns + 1] -= 1.0
        self.root *= -np.sqrt(scale) * spread[:, None]
        self._draws = np.random.default_rng(0).standard_normal((N_DRAWS, head.n_columns))

        self.checks: list[tuple[np.ndarray, np.ndarray]] = []
        for label in probes:
            if turn is None:
                own, observed = design.scaled([label], self.variances.noises)
                turned = own @ self.root
                precision, misfit = np.eye(len(own)) - turned @ turned.T, observed - own @ self.mean
            else:  # With few labels that difference would be lost to roundoff.
                own = turn[_rows_of(label, labels, head.properties)]
                precision, misfit = own / (1 + scale / noise * squares) @ own.T, own @ solved * np.sqrt(noise)
            freedom, vectors = np.linalg.eigh(precision)
            if freedom[0] > (1e-7 if turn is None else 1e-13):
                covariance, n = vectors / freedom @ vectors.T, len(label.atoms)
                errors = np.array([covariance.diagonal(), (covariance @ misfit) ** 2])[:, : 3 * n]
                expected, true = np.sqrt(
                    self.variances.noises["forces"] * errors.reshape(2, n, 3).sum(axis=2)
                )
                self.checks.append((expected, true))

    def absorb(self, label: Label) -> float:
        """Condition on one more label. Returns the RMS misfit that remains, in units of the noise."""
        rows, targets = self.design.scaled([label], self.variances.noises)
        turned, misfit = rows @ self.root, targets - rows @ self.mean
        if len(turned) > self.root.shape[1]:
            basis, turned = np.linalg.qr(turned)
            misfit = misfit @ basis
        turned, misfit, squares, _ = _orthogonal(turned, misfit)
        moves = turned @ self.root.T
        self.mean = self.mean + misfit / (1 + squares) @ moves
        blas.dgemm(-1.0, turned.T * _shrinkage(squares), moves, 1.0, self.root.T, overwrite_c=True)
        return float(np.sqrt(np.mean((targets - rows @ self.mean) ** 2)))

    def weights(self) -> np.ndarray:
        """The head's weights, (1 + N_DRAWS, n_columns): the mean, then deviations from it."""
        return self.design.raw_weights(np.vstack([self.mean, self._draws @ self.root.T]))


def _in_order(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (name != "forces", name))


def _rows_of(label: Label, labels: Sequence[Label], names: Iterable[str]) -> np.ndarray:
    """Where ``Design.scaled`` puts one label's rows."""
    parts = [
        (x is label, x.values[name].size) for name in _in_order(names) for x in labels if name in x.values
    ]
    return np.flatnonzero(np.repeat([mine for mine, _ in parts], [size for _, size in parts]))


def _joined(parts: list[Rows]) -> Rows:
    names = dict.fromkeys(name for part in parts for name in part)
    found = {name: [part[name] for part in parts if name in part] for name in names}
    return {
        name: (np.vstack([p[0] for p in ps]), np.concatenate([p[1] for p in ps]))
        for name, ps in found.items()
    }


def _shrinkage(squares: np.ndarray) -> np.ndarray:
    """c such that (I − Aᵀ c A)² = (I + AᵀA)⁻¹, for orthogonal rows A of these squared lengths."""
    return 1 / (1 + squares + np.sqrt(1 + squares))


def _orthogonal(rows: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rotate rows and targets to make the rows orthogonal. Also returns their squares and the rotation."""
    vectors = eigh(rows @ rows.T, driver="evd", overwrite_a=True, check_finite=False)[1]
    rows = vectors.T @ rows
    return rows, targets @ vectors, np.einsum("ij,ij->i", rows, rows), vectors


def _orthogonal_from_sums(
    sums: dict[str, Sums], noises: dict[str, float], spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for more rows than columns. The rows that vanish are listed only in targets and lengths."""
    gram, moment, square, count = np.zeros((len(spread),) * 2), np.zeros(len(spread)), 0.0, 0
    while sums:  # Free each large matrix as soon as it is used.
        name, part = sums.popitem()
        gram += np.divide(part.gram, noises[name], out=part.gram)
        moment += part.moment / noises[name]
        square, count = square + part.square / noises[name], count + part.count
    del part
    gram *= spread
    gram *= spread[:, None]
    squares, vectors = eigh(gram.T, driver="evd", overwrite_a=True, check_finite=False)
    first = int(np.searchsorted(squares, 1e-15 * squares[-1] + 1e-12))
    squares, rows = squares[first:], vectors[:, first:].T
    targets, rest = rows @ (moment * spread) / np.sqrt(squares), count - len(squares)
    rows *= np.sqrt(squares)[:, None]
    unexplained = np.full(rest, np.sqrt(max(square - targets @ targets, 0.0) / rest))
    return rows, np.concatenate([targets, unexplained]), np.concatenate([squares, np.zeros(rest)])
