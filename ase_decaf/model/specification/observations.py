"""The labels as the training data of an exact process, in no more rows than the model has columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from ase_decaf.model.heads.head import Head
from ase_decaf.model.inference.design import label_rows
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Property


@dataclass
class Observations:
    """One property's rows, with their targets as one more column.

    Rows that outnumber the columns are rotated into a triangle. All have the same noise, so that changes
    neither posterior nor likelihood. The rows that vanish hold pure noise, and only their number and the sum
    of their squared targets are kept.
    """

    table: np.ndarray
    n_vanished: int = 0
    vanished_squares: float = 0.0

    def add(self, tables: list[np.ndarray]) -> None:
        """Take in more rows."""
        self.table = np.vstack([self.table, *tables])
        n_rows, n_columns = len(self.table), self.table.shape[1] - 1
        if n_rows > n_columns:
            triangle = qr(self.table, mode="r", check_finite=False)[0][: n_columns + 1]
            self.table = triangle[:n_columns].copy()
            self.n_vanished += n_rows - n_columns
            self.vanished_squares += triangle[-1, -1] ** 2


def observe(head: Head, labels: Sequence[Label]) -> dict[Property, Observations]:
    """The rows that the fit saw. They come from the compiled code, which is far quicker than autograd."""
    found: dict[Property, Observations] = {}
    waiting: dict[Property, list[np.ndarray]] = {}
    for done, label in enumerate(labels, 1):
        for name, (rows, targets) in label_rows(head, label).items():
            waiting.setdefault(name, []).append(np.column_stack([rows, targets]))
        for name, tables in waiting.items():
            if done == len(labels) or sum(map(len, tables)) > head.n_columns:
                found.setdefault(name, Observations(np.zeros((0, head.n_columns + 1)))).add(tables)
                tables.clear()
    return found
