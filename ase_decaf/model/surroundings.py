"""One structure made ready for the kernels: neighbours and moments, in runs of atoms that threads share."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from ase import Atoms

from ase_decaf.compiled.caching import inner
from ase_decaf.fingerprint.density import Density
from ase_decaf.fingerprint.legs import Legs, fill_legs
from ase_decaf.fingerprint.smooth.features import Views, lay_out, view
from ase_decaf.fingerprint.smooth.frames import Scores
from ase_decaf.fingerprint.smooth.harmonics import wigner
from ase_decaf.fingerprint.smooth.moments import expand, fill_moments, frames_of
from ase_decaf.structures.neighbours import Graph, find_neighbours, neighbours_in_batches
from ase_decaf.structures.results import Values
from ase_decaf.support.threads import share_out

# Atoms in a run, whose frames stay in the cache. Many atoms get longer ones, and so need less of Python.
_RUN, _LONG_RUN, _MANY_ATOMS = 32, 64, 1024


class Descriptor:
    """A fingerprint fixed for a list of elements."""

    def __init__(self, density: Density, elements: Iterable[int], scores: Scores) -> None:
        self.density, self.elements = density, tuple(int(number) for number in elements)
        self.expansion = expand(density, self.elements, scores)
        self.layout = lay_out(self.expansion)
        self.species_of = np.full(max(self.elements) + 1, -1)
        self.species_of[list(self.elements)] = np.arange(len(self.elements))

    def knows(self, atoms: Atoms) -> bool:
        """Whether the structure has only these elements."""
        return set(self.elements).issuperset(atoms.numbers.tolist())

    def composition(self, atoms: Atoms) -> np.ndarray:
        """Atoms of each element, (n_elements,)."""
        return np.bincount(self.species_of[atoms.numbers], minlength=len(self.elements))

    def graph(self, atoms: Atoms, cutoff: float | None = None) -> Graph:
        """The neighbours of every atom, by default within the fingerprint's cutoff."""
        return Graph(*find_neighbours(atoms, cutoff or self.expansion.cutoff), self.species_of[atoms.numbers])

    def shortest_distances(self, structures: Iterable[Atoms]) -> np.ndarray:
        """(n_elements, n_elements) Å. It is the cutoff for two elements that never come closer."""
        shortest = np.full((len(self.elements),) * 2, self.expansion.cutoff)
        for atoms in structures:
            _lower_to_distances(self.graph(atoms), shortest)
        return shortest


class Surroundings:
    """The neighbour graph of a structure and the moments of every atom's density.

    The energy is that of the first ``n_own`` atoms, which are here all. In one process of several, the others
    are *ghosts*: they have no neighbours of their own, and ``share`` and ``collect`` reach their owners.
    """

    def __init__(
        self, descriptor: Descriptor, atoms: Atoms, n_own: int | None = None, baseline: Values | None = None
    ) -> None:
        self.baseline = baseline or {}  # what a baseline gave for the structure
        self.atoms, self.expansion, self.layout = atoms, descriptor.expansion, descriptor.layout
        self.descriptor, self.n_own = descriptor, len(atoms) if n_own is None else n_own
        size = _RUN if self.n_own < _MANY_ATOMS else _LONG_RUN
        self.runs = [(first, min(first + size, self.n_own)) for first in range(0, self.n_own, size)]
        self._graphs: dict[float, Graph] = {}
        self._legs: dict[float, Legs] = {}
        self.graph = self.graph_within(self.expansion.cutoff)

    def graph_within(self, cutoff: float) -> Graph:
        """For a term that has a cutoff of its own."""
        if cutoff not in self._graphs:
            self._graphs[cutoff] = self.find_graph(cutoff)
        return self._graphs[cutoff]

    def legs_within(self, cutoff: float) -> Legs:
        """The same as legs. Ask for them before any thread does."""
        if cutoff not in self._legs:
            graph = self.graph_within(cutoff)
            legs = self._legs[cutoff] = Legs.blank(graph, len(self.descriptor.elements))
            self.for_runs(lambda run: fill_legs(graph, *run, legs))
        return self._legs[cutoff]

    @property
    def legs(self) -> Legs:
        """Those of ``graph``."""
        return self.legs_within(self.expansion.cutoff)

    def batches_within(self, cutoff: float) -> Iterable[Graph]:
        """``graph_within`` for one batch of centres after another, where the whole would fill the memory."""
        return (Graph(*x, self.graph.species) for x in neighbours_in_batches(self.atoms, self.n_own, cutoff))

    def find_graph(self, cutoff: float) -> Graph:
        """Search for the neighbours."""
        return self.descriptor.graph(self.atoms, cutoff)

    def share(self, array: np.ndarray) -> None:
        """Fill the ghosts' entries of an array, (n_atoms, ...), with their owners'."""

    def collect(self, array: np.ndarray) -> None:
        """Add the ghosts' entries of an array, (n_sets, n_atoms, ...), to their owners'."""

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over all processes."""
        return values

    @cached_property
    def moments(self) -> np.ndarray:
        """Of every atom's density, (n_atoms, n_channels, n_harmonics). Read it before any thread does."""
        moments = np.zeros((len(self.atoms), self.expansion.n_channels, len(self.layout.orders)))
        legs = self.legs
        self.for_runs(lambda run: fill_moments(self.expansion, legs, *run, moments))
        self.share(moments)
        return moments

    def views(self, run: tuple[int, int], wanted: np.ndarray | None = None) -> Views:
        """Frames and features of a run of atoms, or of those whose element is ``wanted``."""
        wanted = np.ones(len(self.expansion.radii), bool) if wanted is None else wanted
        expansion, l_max = self.expansion, len(self.expansion.norms) - 1
        frames = frames_of(expansion, self.graph, *run, wanted)
        rotations = wigner(frames.axes, l_max, expansion.recursion)
        found = view(
            self.layout, self.graph, self.moments, run[0], frames, rotations, expansion.cutoff, l_max
        )
        return Views(frames, rotations, *found)

    def for_runs(self, work: Callable[[tuple[int, int]], object]) -> None:
        """Call ``work`` on every run."""
        share_out(work, self.runs)

    @property
    def volume(self) -> float:
        """In Å³, or 0 for a structure that has no stress."""
        return abs(np.linalg.det(self.atoms.cell.array)) if self.atoms.pbc.any() else 0.0


@inner
def _lower_to_distances(graph: Graph, shortest: np.ndarray) -> None:
    """Lower ``shortest``, (n_elements, n_elements) Å, to the distances in this structure."""
    for i in range(len(graph.species)):
        for p in range(graph.start[i], graph.start[i + 1]):
            a, b = graph.species[i], graph.species[graph.index[p]]
            r = np.sqrt(graph.vectors[p, 0] ** 2 + graph.vectors[p, 1] ** 2 + graph.vectors[p, 2] ** 2)
            shortest[a, b] = min(shortest[a, b], r)
