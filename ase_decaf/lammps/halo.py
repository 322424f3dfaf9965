"""The ghosts of one rank: which rank owns each, and the passing of their values to and from the owners.

LAMMPS keeps a *halo* of copies, the ghosts, around a rank's own atoms. Here each atom has one *row* in the
model's arrays, however many periodic copies of it there are. The rank's own atoms come first.
"""

from functools import cached_property
from typing import Any

import numpy as np


class Halo:
    """From the IDs of the rank's ``n_own`` atoms and then of its ghosts. Every rank must make one at once."""

    def __init__(self, comm: Any, ids: np.ndarray, n_own: int) -> None:
        self.comm, self.ids, self.n_own = comm, ids.copy(), n_own
        own, foreign = ids[:n_own], np.setdiff1d(ids[n_own:], ids[:n_own])
        self._mine: dict[int, np.ndarray] = {}  # by rank, the rows of own atoms that it has as ghosts
        self._its: dict[int, slice] = {}  # and the rows of the ghosts that it owns
        if comm is not None:
            owners = _owners(comm, own, foreign)
            order = np.argsort(owners, kind="stable")
            foreign, ends = foreign[order], np.searchsorted(owners[order], np.arange(comm.size + 1))
            self._its = {r: slice(n_own + ends[r], n_own + ends[r + 1]) for r in np.unique(owners).tolist()}
            wanted = comm.alltoall(np.split(foreign, ends[1:-1]))
            self._mine = {rank: _places(own, each) for rank, each in enumerate(wanted) if len(each)}
        self.row_ids = np.concatenate([own, foreign])
        self.rows = _places(self.row_ids, ids)
        """The row of each of LAMMPS's atoms."""

    def share(self, array: np.ndarray) -> None:
        """Fill the ghosts' rows of an array, (n_rows, ...), with their owners'."""
        outgoing = {rank: array[rows] for rank, rows in self._mine.items()}
        self._exchange(outgoing, {rank: array[rows] for rank, rows in self._its.items()})

    def collect(self, array: np.ndarray) -> None:
        """Add the ghosts' rows of an array, (n_sets, n_rows, ...), to their owners'."""
        shapes = {rank: (len(array), len(rows), *array.shape[2:]) for rank, rows in self._mine.items()}
        incoming = {rank: np.empty(shape, array.dtype) for rank, shape in shapes.items()}
        self._exchange({r: np.ascontiguousarray(array[:, rows]) for r, rows in self._its.items()}, incoming)
        for rank, part in incoming.items():
            array[:, self._mine[rank]] += part

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over all ranks, on each."""
        return values if self.comm is None else self.comm.allreduce(values)

    def gathered(self, array: np.ndarray) -> np.ndarray:
        """On the first rank, the rows of all ranks' own atoms, in the order of their IDs. Others get none."""
        return self._on_first(array)[self._by_id]

    @cached_property
    def _by_id(self) -> np.ndarray:
        return self._on_first(self.ids).argsort()

    def _on_first(self, array: np.ndarray) -> np.ndarray:
        parts = [array[: self.n_own]] if self.comm is None else self.comm.gather(array[: self.n_own])
        return np.concatenate(parts or [array[:0]])

    def _exchange(self, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]) -> None:
        requests = [self.comm.Irecv(buffer, source=rank) for rank, buffer in incoming.items()]
        requests += [self.comm.Isend(buffer, dest=rank) for rank, buffer in outgoing.items()]
        if requests:
            type(requests[0]).Waitall(requests)


def _owners(comm: Any, own: np.ndarray, foreign: np.ndarray) -> np.ndarray:
    """The rank of each foreign ID. Each rank registers a share of the IDs, so that none holds them all."""

    def by_keeper(ids: np.ndarray) -> list[np.ndarray]:
        order = np.argsort(ids % comm.size, kind="stable")
        return np.split(order, np.searchsorted(ids[order] % comm.size, np.arange(1, comm.size)))

    asked = by_keeper(foreign)
    received = comm.alltoall([(own[a], foreign[b]) for a, b in zip(by_keeper(own), asked, strict=True)])
    register = np.concatenate([ids for ids, _ in received])
    ranks = np.repeat(np.arange(comm.size), [len(ids) for ids, _ in received])
    answers = comm.alltoall(
        np.split(
            ranks[_places(register, np.concatenate([ids for _, ids in received]))],
            np.cumsum([len(ids) for _, ids in received])[:-1],
        )
    )
    owners = np.empty(len(foreign), int)
    owners[np.concatenate(asked)] = np.concatenate(answers)
    return owners


def _places(within: np.ndarray, ids: np.ndarray) -> np.ndarray:
    order = np.argsort(within)
    return order[np.searchsorted(within, ids, sorter=order)]
