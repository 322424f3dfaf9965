"""The labeller: it runs the reference, and keeps every answer and failure, in the store if there is one."""

import logging
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning.calls import InTurn, Order, Stopped, Workers
from ase_decaf.learning.failures import keep_failure, read_failures
from ase_decaf.learning.records import reference_results
from ase_decaf.learning.schedule import BudgetSpent
from ase_decaf.learning.store import LABELS, Store
from ase_decaf.references.calling import offers
from ase_decaf.references.clock import Clock
from ase_decaf.references.dipoles import why_no_dipole
from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.references.verdicts import missing_flag
from ase_decaf.structures.extent import Extent
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.results import BORN, DIELECTRIC, Results
from ase_decaf.structures.standing import STANDING, Standing, is_set_aside
from ase_decaf.structures.state import total_charge

_log = logging.getLogger(__name__)


class CallFailed(ReferenceFailed):
    """One structure has no label. The reference has worked before, so a job may go on."""


class Labeller:
    """It knows no model. With no ``reference`` it only recalls."""

    def __init__(self, reference: Any, call_timeout: float | None = None) -> None:
        self.reference = reference
        self.identity = None if reference is None else identify(reference)
        self.stress_advice = missing_flag(reference, "stress")  # what its input lacks to give a stress
        self.clock = Clock(call_timeout)
        self.workers: Workers = InTurn(reference, self.clock)
        self.before_call: Callable[[], object] = bool  # These two let a run count the calls.
        self.after_failure: Callable[[], object] = bool
        self.store: Store | None = None
        self.labels: dict[bytes, Atoms] = {}  # the latest of each structure, by ``structure_key``
        self.arrived: dict[bytes, Atoms] = {}  # those of a batch that are stored, and yet to be asked for
        self.failures: Counter[bytes] = Counter()
        self.last_failure: str | None = None  # if the job could go on after it
        self.reasons: list[str] = []  # for each of this job's failures
        self.calls = 0
        self.seconds = 0.0
        self._in_a_row: set[bytes] = set()  # the structures that have failed since the last label
        self._scratch: Path | None = None

    def open(self, store: Store) -> None:
        """Keep to this store from now on."""
        self.store = store
        self.failures = read_failures(store.path)

    def label(
        self, atoms: Atoms, born: bool = False, tries: int = 1, standing: Standing | None = None
    ) -> Atoms:
        """The structure's label, even one that is set aside. If it has none, it is calculated and kept.

        A structure that has had its ``tries``, in this job or an earlier one, is not tried again. One that
        is to have a ``standing`` starts from a fresh SCF, as does any call after a failure.
        """
        if (known := self.labels.get(structure_key(atoms))) is not None:
            return known
        return self.keep(self.calculate(Order(atoms, born, fresh=bool(standing)), tries), standing)

    def calculate(self, order: Order, tries: int) -> Atoms:
        """The labelled structure, which is yet to be kept."""
        if (key := structure_key(order.atoms)) in self.arrived:
            return self.arrived[key]
        failure: Exception = CallFailed("the reference has failed on this structure before")
        while self.failures[key] < tries or not self.labels:  # With no label, the input may have been mended.
            [(_, result)] = self._results([order])
            if isinstance(result, Atoms):
                return result
            self.after_failure()
            if not isinstance(failure := self.note_failure(order.atoms, result), CallFailed):
                break
        raise failure

    def fetch(self, orders: list[Order], stop: Callable[[], bool], on_arrival: Callable[[], None]) -> None:
        """Make the calls of a batch. Each label is stored as it comes, and then waits in ``arrived``.

        So the order in which they are learned is the caller's, however they come. No further call begins
        after ``stop()``, or once the budget is spent or the input seems to be at fault.
        """
        fatal: ReferenceFailed | None = None

        def left() -> Iterator[Order]:
            for order in orders:
                if fatal or stop():
                    return
                yield order

        if self.store is not None:
            self.store.open_batch()
        with closing(self._results(left(), within_budget=True)) as results:
            for order, result in results:
                if isinstance(result, Atoms):
                    self.arrived[structure_key(result)] = self._stored(result)
                    fatal = None
                else:
                    with suppress(Stopped):
                        self.after_failure()
                        failure = self.note_failure(order.atoms, result, in_batch=True)
                        fatal = fatal if isinstance(failure, CallFailed) else failure
                on_arrival()
        if self.reasons and not (self.labels or self.arrived):
            raise ReferenceFailed(f"all the calculations of a batch failed, as here: {self.reasons[-1]}")
        if fatal:
            raise fatal

    def filled(self, count: int) -> int:
        """Rounded up to a batch that leaves no worker idle."""
        return count + -count % self.workers.size

    def is_new(self, atoms: Atoms) -> bool:
        """Whether no call has been made for this structure. With no label, a failure does not count."""
        key = structure_key(atoms)
        has_failed = self.failures[key] and (self.labels or self.arrived)
        return not (key in self.labels or key in self.arrived or has_failed)

    def note_failure(self, atoms: Atoms, error: BaseException, in_batch: bool = False) -> ReferenceFailed:
        """Keep the structure. Returns what to raise: a ``CallFailed``, unless the input must be at fault."""
        self.failures[key := structure_key(atoms)] += 1
        self._in_a_row.add(key)
        folder = self.store.path if self.store else self._scratch or Path(mkdtemp(prefix="ase-decaf-"))
        self._scratch = folder
        may_go_on = bool(self.labels or self.arrived) or in_batch
        cause = str(error)
        if len(self._in_a_row) >= tuning.FAILURES_IN_A_ROW:
            cause += (
                f". That makes {len(self._in_a_row)} structures in a row, so look at the reference's input"
            )
            may_go_on = False
            self._in_a_row.clear()  # Of several relaxations, only this one ends.
        message = (
            f"{cause}. Nothing was learned from reference call {self.calls}; "
            f"its structure is in {keep_failure(folder, atoms, str(error))}"
        )
        _log.info(message)
        self.reasons.append(message)
        self.last_failure = message if may_go_on else None
        failure = (CallFailed if may_go_on else ReferenceFailed)(message)
        failure.__cause__ = error.__cause__
        return failure

    def keep(self, labelled: Atoms, standing: Standing | None = None) -> Atoms:
        """Put a new label on the disk. Returns it as the store gives it back."""
        if self.arrived.pop(key := structure_key(labelled), None) is not labelled:
            if standing:
                labelled.info[STANDING] = standing
            labelled = self._stored(labelled)
        self.labels[key] = labelled
        return labelled

    def mark(self, standings: list[tuple[Atoms, Standing]]) -> None:
        """Give some of the ``labels`` new standings, all at once."""
        if self.store is not None and standings:
            self.store.mark({self.store.place_of(atoms): standing for atoms, standing in standings})
        for atoms, standing in standings:
            atoms.info[STANDING] = standing

    def describe(self, labels: list[Atoms]) -> str:
        """Such as "label 7 of run/labels.extxyz is", for a message."""
        keys = list(self.labels)
        places = [self.store.place_of(x) if self.store else keys.index(structure_key(x)) for x in labels]
        where = f" of {self.store.path / LABELS}" if self.store else ""
        many = len(places) > 1
        return f"label{'s' * many} {', '.join(map(str, places))}{where} {'are' if many else 'is'}"

    def knows(self, key: bytes) -> bool:
        """Whether the structure with this ``structure_key`` has a label that is believed."""
        return key in self.labels and not is_set_aside(self.labels[key])

    def recall(self, key: bytes) -> Results | None:
        """The values of that label."""
        return reference_results(self.labels[key]) if self.knows(key) else None

    def are_labels(self, forces: list[np.ndarray]) -> bool:
        """Whether each of these arrays is the reference's answer for some structure, to the last bit."""
        known = {x.calc.results["forces"].tobytes() for x in self.labels.values() if not is_set_aside(x)}
        return all(array.tobytes() in known for array in forces)

    def response(self, atoms: Atoms) -> dict[str, np.ndarray]:
        """Born charges and a dielectric tensor, from one more call, if the reference lists both."""
        if not all(offers(self.reference, name) for name in (BORN, DIELECTRIC)):
            return {}
        results = self.calculate(
            Order(atoms, born=True), self.failures[structure_key(atoms)] + 2
        ).calc.results
        return {name: np.asarray(results[name]) for name in (BORN, DIELECTRIC) if name in results}

    def dipole_problem(self, atoms: Atoms) -> str | None:
        """Why the dipole that the reference lists is not valid for a structure with vacuum in its cell."""
        if self.reference is None or not offers(self.reference, "dipole") or Extent.of(atoms).is_bulk:
            return None
        return why_no_dipole(self.reference, atoms)

    def charged(self, atoms: Atoms) -> Atoms:
        """The structure with the reference's charge, if only the reference states one."""
        if self.identity and self.identity.get("charge") and not total_charge(atoms):
            atoms = atoms.copy()
            atoms.info["charge"] = self.identity["charge"]
        return atoms

    def _stored(self, labelled: Atoms) -> Atoms:
        self._in_a_row.clear()
        if self.store is None:
            return labelled
        self.store.append(labelled)
        return self.store.with_origin(labelled)

    def _results(
        self, orders: Iterable[Order], within_budget: bool = False
    ) -> Generator[tuple[Order, Atoms | ReferenceFailed], None, None]:
        """``within_budget``, the calls just end when that is spent. Otherwise that raises ``BudgetSpent``."""

        def counted() -> Iterator[Order]:
            with suppress(*[BudgetSpent] * within_budget):
                for order in orders:
                    self.before_call()
                    self.calls += 1
                    yield order

        with closing(self.workers.outcomes(counted())) as outcomes:
            for order, (result, seconds) in outcomes:
                self.seconds += seconds
                yield order, result


def by_structure(labels: Iterable[Atoms]) -> dict[bytes, Atoms]:
    """A store's labels by ``structure_key``. Of two for one structure, one that is set aside gives way."""
    found: dict[bytes, Atoms] = {}
    for atoms in labels:
        key = structure_key(atoms)
        if key not in found or is_set_aside(found[key]) or not is_set_aside(atoms):
            found[key] = atoms
    return found
