"""One call of the reference, and what makes the calls: this process in turn, or workers side by side."""

import time
from collections.abc import Generator, Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol

from ase import Atoms

from ase_decaf.references.calling import forget, offers
from ase_decaf.references.clock import Clock
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.structures.results import BORN


class Stopped(Exception):
    """The job has been told to stop. If that has ended the reference's process too, it is no failure."""


class Order(NamedTuple):
    """A structure to label, perhaps with ``born`` charges, or from a ``fresh`` SCF."""

    atoms: Atoms
    born: bool = False
    fresh: bool = False

    def run(self, reference: Any, clock: Clock, may_exit: bool = False) -> "Outcome":
        """Make the call, within the clock's limit."""
        began = time.perf_counter()
        if self.fresh:
            forget(reference)
        call = partial(run_reference, reference, self.atoms, self.born)
        try:
            result = clock.run(call, reference, self.atoms, self.born and offers(reference, BORN), may_exit)
        except ReferenceFailed as error:
            return Outcome(error, time.perf_counter() - began)
        return Outcome(result, time.perf_counter() - began)


class Outcome(NamedTuple):
    """The labelled structure or the failure, and how long the call took."""

    result: Atoms | ReferenceFailed
    seconds: float = 0.0


class Workers(Protocol):
    """Whatever runs the reference."""

    @property
    def size(self) -> int:
        """A batch keeps them all busy if it is a multiple of this."""

    def outcomes(self, orders: Iterable[Order]) -> Generator[tuple[Order, Outcome], None, None]:
        """As they arrive. An order is drawn only when its call can begin."""


class InTurn(NamedTuple):
    """The reference itself, in this process."""

    reference: Any
    clock: Clock
    size: int = 1

    def outcomes(self, orders: Iterable[Order]) -> Generator[tuple[Order, Outcome], None, None]:
        """One after the other."""
        for order in orders:
            yield order, order.run(self.reference, self.clock)
