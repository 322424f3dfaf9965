"""One structure made ready for the kernels: neighbours and moments, in runs of atoms that threads share."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

import numpy as np
from ase import Atoms

from ase_decaf.fingerprint import Fingerprint
from ase_decaf.fingerprint.moments import Graph, add_moments, expand
from ase_decaf.fingerprint.neighbours import find_neighbours
from ase_decaf.fingerprint.smooth import Scores
from ase_decaf.model.features import Views, lay_out, view

_RUN = 32  # Atoms in a run: its frames stay in the cache.

Task = TypeVar("Task")
Result = TypeVar("Result")


class Descriptor:
    """A fingerprint fixed for a list of elements."""

    def __init__(self, fingerprint: Fingerprint, elements: Iterable[int], scores: Scores) -> None:
        self.elements = tuple(int(number) for number in elements)
        self.density = expand(fingerprint, self.elements, scores)
        self.layout = lay_out(self.density)
        self.species_of = np.full(max(self.elements) + 1, -1)
        self.species_of[list(self.elements)] = np.arange(len(self.elements))


class Scene:
    """The neighbour graph of a structure and the moments of every atom's density."""

    def __init__(self, descriptor: Descriptor, atoms: Atoms) -> None:
        self.atoms, self.density, self.layout = atoms, descriptor.density, descriptor.layout
        density, n = self.density, len(atoms)
        self.graph = Graph(*find_neighbours(atoms, density.cutoff), descriptor.species_of[atoms.numbers])
        self.runs = [(first, min(first + _RUN, n)) for first in range(0, n, _RUN)]
        self.moments = np.zeros((n, density.n_channels, len(self.layout.orders)))
        self.for_runs(lambda run: add_moments(density, self.graph, *run, self.moments))

    def views(self, run: tuple[int, int]) -> Views:
        """Frames and features of a run of atoms."""
        return view(self.density, self.layout, self.graph, self.moments, *run)

    def for_runs(self, work: Callable[[tuple[int, int]], object]) -> None:
        """Call ``work`` on every run."""
        for _ in in_threads(work, self.runs):
            pass

    @property
    def volume(self) -> float:
        """In Å³, or 0 for a structure that has no stress."""
        return abs(np.linalg.det(self.atoms.cell.array)) if self.atoms.pbc.any() else 0.0


def in_threads(work: Callable[[Task], Result], tasks: list[Task], most: int = 64) -> Iterator[Result]:
    """Results in the order of the tasks, so that sums do not depend on the number of threads."""
    n_threads = min(len(tasks) // 2, _thread_count(), most) if len(tasks) > 3 else 1
    if n_threads == 1:
        yield from map(work, tasks)
        return
    waiting = iter(tasks)
    with ThreadPoolExecutor(n_threads) as pool:
        running = [pool.submit(work, task) for task in islice(waiting, 2 * n_threads)]
        while running:
            result = running.pop(0).result()
            running += [pool.submit(work, task) for task in islice(waiting, 1)]
            yield result


def _thread_count() -> int:
    """``OMP_NUM_THREADS`` if that is set, and otherwise the cores that this process may use."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    return min(16, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
