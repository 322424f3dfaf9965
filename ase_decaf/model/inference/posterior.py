"""The posterior over a head's weights: built from labels, and extended by one label at a time.

The covariance is kept as a square root, which stays positive under any number of updates.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import blas, eigh

from ase_decaf import tuning
from ase_decaf.model.calibration import TOTALS, Check
from ase_decaf.model.formats.archive import under
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.inference.design import Design, in_order, rows_of
from ase_decaf.model.inference.evidence import Sums, Variances, rescale
from ase_decaf.structures.labels import Label, count_rows
from ase_decaf.structures.results import Property


class Posterior:
    """Mean and covariance, ``root @ root.T``, of the whitened weights.

    The ``variances`` given are rescaled once more, on all the labels, and the attribute is the outcome.
    ``checks`` has one entry for each of the ``probes`` among the labels, as if it had been left out.
    """

    def __init__(
        self,
        design: Design,
        labels: Sequence[Label],
        variances: Variances,
        sums: dict[Property, Sums] | None = None,
        probes: Sequence[Label] = (),
    ) -> None:
        self.design = design
        head = design.head
        turn = None
        spread = np.sqrt(variances.scales[head.groups])
        if count_rows(head.properties, labels) <= head.n_columns:
            rows, targets = design.scaled(labels, variances.noises)
            rows, targets, squares, turn = _orthogonal(rows * spread, targets)
        else:
            rows, targets, squares = _orthogonal_from_sums(
                sums or design.sums(labels), variances.noises, spread
            )
        scale, noise = rescale(squares, targets)
        scale /= variances.restraint
        solved = targets / (scale * squares + noise)
        self.variances = Variances(
            scale * variances.scales, {k: noise * v for k, v in variances.noises.items()}
        )
        self.mean = scale * spread * (solved[: len(rows)] @ rows)
        rows *= np.sqrt(_shrinkage(scale / noise * squares[: len(rows)]) * scale / noise)[:, None]
        self.root = rows.T @ rows
        self.root.flat[:: head.n_columns + 1] -= 1.0
        self.root *= -np.sqrt(scale) * spread[:, None]

        self.checks: list[Check] = []
        for label in probes:
            if turn is None:
                own, observed = design.scaled([label], self.variances.noises)
                turned = own @ self.root
                self._check(label, np.eye(len(own)) - turned @ turned.T, observed - own @ self.mean, 1e-7)
            else:  # With few labels that difference would be lost to roundoff.
                own = turn[rows_of(label, labels, head.properties)]
                precision = own / (1 + scale / noise * squares) @ own.T
                self._check(label, precision, own @ solved * np.sqrt(noise), 1e-13)

    @cached_property
    def _draws(self) -> np.ndarray:
        return np.random.default_rng(0).standard_normal((tuning.DRAWS, len(self.mean)))

    def state(self) -> dict[str, np.ndarray]:
        """What ``restored`` takes."""
        noises = {f"noise.{name}": np.array(noise) for name, noise in self.variances.noises.items()}
        return {"mean": self.mean, "root": self.root, "scales": self.variances.scales} | noises

    @classmethod
    def restored(cls, design: Design, arrays: Mapping[str, np.ndarray]) -> Self:
        """Undo ``state``. It has no ``checks``."""
        noises: Any = {name: float(noise) for name, noise in under("noise.", arrays).items()}
        self = cls.__new__(cls)
        self.design, self.variances, self.checks = design, Variances(arrays["scales"], noises), []
        self.mean, self.root = arrays["mean"], arrays["root"]
        return self

    def _check(self, label: Label, precision: np.ndarray, misfit: np.ndarray, roundoff: float) -> None:
        """Leave a label out, from its block of (K + noise)⁻¹ and its misfit, both in units of the noise."""
        freedom, vectors = np.linalg.eigh(precision)
        if freedom[0] <= roundoff:
            return
        covariance = vectors / freedom @ vectors.T
        first = 0
        squares = {}
        both = np.array([covariance.diagonal(), (covariance @ misfit) ** 2])
        for name in in_order(self.design.head.properties):
            if count := label.count(name):
                weights = label.row_weights(name)
                squares[name] = both[:, first : first + count] * self.variances.noises[name] / weights
                first += count
        deviation, error = np.sqrt(squares["forces"].reshape(2, -1, 3).sum(axis=2))
        self.checks.append(Check.of_forces(deviation, error, label.atoms.numbers))
        for total, name in zip(self.checks[-1].totals, TOTALS, strict=True):
            if name in squares:  # Only the ratio of the two counts, so the rows' units will do.
                total[:] = np.sqrt(squares[name].mean(axis=1))

    def absorb(self, label: Label, sign: float = 1.0) -> float:
        """Condition on one more label. Returns the RMS misfit that remains, in units of the noise.

        A ``sign`` of −1 takes one out again, or raises ``LinAlgError`` if roundoff has hidden the rest.
        """
        rows, targets = self.design.scaled([label], self.variances.noises)
        turned = rows @ self.root
        misfit = targets - rows @ self.mean
        if len(turned) > self.root.shape[1]:
            basis, turned = np.linalg.qr(turned)
            misfit = misfit @ basis
        turned, misfit, squares, _ = _orthogonal(turned, misfit)
        if (1 + sign * squares).min() < 1e-6:
            raise np.linalg.LinAlgError("the label alone determines some of the weights")
        moves = turned @ self.root.T
        self.mean = self.mean + misfit / (sign + squares) @ moves
        blas.dgemm(-sign, turned.T * _shrinkage(sign * squares), moves, 1.0, self.root.T, overwrite_c=True)
        return float(np.sqrt(np.mean((targets - rows @ self.mean) ** 2)))

    def weights(self) -> np.ndarray:
        """The head's weights, (1 + n_draws, n_columns): the mean, then deviations from it."""
        return self.design.raw_weights(np.vstack([self.mean, self._draws @ self.root.T]))

    def weighted(self, head: Head) -> Head:
        """A copy of the head, with those weights."""
        head = head.with_weights(self.weights())
        if isinstance(head, Surface) and head.weighs_baseline:
            covariance = self.root @ self.root[-1]  # of each weight with the baseline's
            head.coupling = self.design.raw_weights(covariance[None] / covariance[-1])[0]
        return head


def _shrinkage(squares: np.ndarray) -> np.ndarray:
    """c such that (I − Aᵀ c A)² = (I + AᵀA)⁻¹, for orthogonal rows A of these squared lengths."""
    return 1 / (1 + squares + np.sqrt(1 + squares))


def _orthogonal(rows: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rotate rows and targets to make the rows orthogonal. Also returns their squares and the rotation."""
    vectors = eigh(rows @ rows.T, driver="evd", overwrite_a=True, check_finite=False)[1]
    rows = vectors.T @ rows
    return rows, targets @ vectors, np.einsum("ij,ij->i", rows, rows), vectors


def _orthogonal_from_sums(
    sums: dict[Property, Sums], noises: dict[Property, float], spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for more rows than columns. The rows that vanish are listed only in targets and lengths."""
    gram = np.zeros((len(spread),) * 2)
    moment = np.zeros(len(spread))
    square = 0.0
    count = 0
    while sums:  # Free each large matrix as soon as it is used.
        name, part = sums.popitem()
        gram += np.divide(part.gram, noises[name], out=part.gram)
        moment += part.moment / noises[name]
        square = square + part.square / noises[name]
        count = count + part.count
    del part
    gram *= spread
    gram *= spread[:, None]
    squares, vectors = eigh(gram.T, driver="evd", overwrite_a=True, check_finite=False)
    first = int(np.searchsorted(squares, 1e-15 * squares[-1] + 1e-12))
    squares = squares[first:]
    rows = vectors[:, first:].T
    targets = rows @ (moment * spread) / np.sqrt(squares)
    rest = count - len(squares)
    rows *= np.sqrt(squares)[:, None]
    unexplained = np.full(rest, np.sqrt(max(square - targets @ targets, 0.0) / rest))
    return rows, np.concatenate([targets, unexplained]), np.concatenate([squares, np.zeros(rest)])
