"""The design matrix of a head: one row for each labelled number, and one column for each weight.

Rows are whitened with the Cholesky factors of the kernel on the inducing points, so that the weights are
independent under the prior.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ase_decaf.model.heads.head import Head
from ase_decaf.model.inference.evidence import Sums
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Property
from ase_decaf.support.progress import Progress, silent
from ase_decaf.support.threads import in_threads

_BATCH = 1500  # Rows in one product: enough for its full speed.
_IN_FLIGHT = 3e8  # Bytes of rows that the threads may hold together.

Rows = dict[Property, tuple[np.ndarray, np.ndarray]]
"""Rows (n, n_columns) and their targets (n,), by property."""


def label_rows(head: Head, label: Label) -> Rows:
    """A label's rows before whitening, each times the root of its weight. Those of weight 0 are left out."""
    surroundings, found = Surroundings(head.descriptor, label.atoms, baseline=label.baseline), {}
    for name, rows in head.rows(
        surroundings, [name for name in head.properties if name in label.values]
    ).items():
        targets = head.targets(surroundings, name, label.values[name])
        if name in label.weights:
            roots = np.sqrt(label.row_weights(name))
            rows, targets = (rows * roots[:, None])[roots > 0], (targets * roots)[roots > 0]
        found[name] = rows, targets
    return found


class Design:
    """The whitened design rows of a head."""

    def __init__(self, head: Head) -> None:
        self.head = head
        points = {block.inducing for block in head.blocks if block.inducing}
        self._factors = {inducing: cholesky(inducing.gram(), lower=True) for inducing in points}

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Overwrite rows (n, n_columns) with their whitened form."""
        return self._solve(rows, "N")

    def raw_weights(self, weights: np.ndarray) -> np.ndarray:
        """Overwrite whitened weights (n, n_columns) with the head's."""
        return self._solve(weights, "T")

    def batches(self, labels: Sequence[Label], progress: Progress = silent) -> Iterator[Rows]:
        """Rows and targets by property, a few labels at a time."""
        pending: list[Rows] = []
        size = 0
        table = 24 * max(len(label.atoms) for label in labels) * self.head.n_columns  # bytes
        for done, rows in enumerate(
            in_threads(partial(label_rows, self.head), list(labels), 1 + int(_IN_FLIGHT / table)), 1
        ):
            pending.append(rows)
            size += sum(len(targets) for _, targets in rows.values())
            if size >= _BATCH or done == len(labels):
                yield {
                    name: (self.whiten(rows), targets) for name, (rows, targets) in _joined(pending).items()
                }
                pending, size = [], 0
            progress(self.head.name, done / len(labels))

    def sums(self, labels: Sequence[Label], progress: Progress = silent) -> dict[Property, Sums]:
        """The sufficient statistics of the labels."""
        sums, n = {}, self.head.n_columns
        for batch in self.batches(labels, progress):
            for name, part in batch.items():
                if name not in sums:
                    sums[name] = Sums(np.zeros((n, n)), np.zeros(n))
                sums[name].add(*part)
        for total in sums.values():
            total.complete()
        return sums

    def scaled(self, labels: Sequence[Label], noises: dict[Property, float]) -> tuple[np.ndarray, np.ndarray]:
        """All rows and targets, in units of the noise. Forces come first."""
        joined = _joined(list(self.batches(labels)))
        names = in_order(joined)
        rows, targets = ([joined[name][part] / np.sqrt(noises[name]) for name in names] for part in (0, 1))
        return np.vstack(rows), np.concatenate(targets)

    def _solve(self, rows: np.ndarray, transposed: str) -> np.ndarray:
        first = 0
        for block in self.head.blocks:
            own, first = rows[:, first : first + block.size], first + block.size
            if block.inducing:
                factor = self._factors[block.inducing]
                own[:] = solve_triangular(factor, own.T, transposed, lower=True, check_finite=False).T
        return rows


def in_order(names: Iterable[Property]) -> list[Property]:
    """As ``Design.scaled`` stacks them."""
    return sorted(names, key=lambda name: (name != "forces", name))


def rows_of(label: Label, labels: Sequence[Label], names: Iterable[Property]) -> np.ndarray:
    """Where ``Design.scaled`` puts one label's rows."""
    parts = [(x is label, x.count(name)) for name in in_order(names) for x in labels]
    return np.flatnonzero(np.repeat([mine for mine, _ in parts], [size for _, size in parts]))


def _joined(parts: list[Rows]) -> Rows:
    names = dict.fromkeys(name for part in parts for name in part)
    found = {name: [part[name] for part in parts if name in part] for name in names}
    return {
        name: (np.vstack([p[0] for p in ps]), np.concatenate([p[1] for p in ps]))
        for name, ps in found.items()
    }
