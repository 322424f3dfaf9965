"""``md.errors``: the ledger of a run's reference calls, kept from one job to the next.

The file is written at each call. The steps since then are noted in each snapshot, so that the trajectory
stays the run's only checkpoint.
"""

import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np
from ase import Atoms

from ase_decaf.calculator import DECAF
from ase_decaf.learning.calls import Stopped
from ase_decaf.learning.ledger import Ledger, Stretch
from ase_decaf.learning.schedule import Budget
from ase_decaf.support.disk import write_atomically
from ase_decaf.workflows.dynamics.journal import ERRORS, Journal
from ase_decaf.workflows.dynamics.log import Digest
from ase_decaf.workflows.dynamics.tally import Tally

_STRETCH = "decaf_stretch"  # in a snapshot's ``info``


def read_ledger(folder: Path) -> Ledger:
    """As it was last written. It is empty if the run has kept none."""
    try:
        return Ledger.restore(json.loads((folder / ERRORS).read_bytes()))
    except FileNotFoundError:
        return Ledger()
    except (ValueError, TypeError, KeyError):
        warnings.warn(f"{folder / ERRORS} is damaged, so the run's error is measured afresh", stacklevel=2)
        return Ledger()


class LedgerFile:
    """While it is open, a calculator that learns goes by the run's ledger and budget. Others need none."""

    def __init__(
        self, calc: DECAF | None, journal: Journal, budget: Budget | None, stop: Callable[[], bool]
    ) -> None:
        self._calc = calc
        self._journal = journal
        self.budget = budget
        self._stop = stop
        self.folder = journal.folder
        self.is_scouting = False
        self.tally = Tally(journal.folder)
        last = journal.last
        if last is None:
            self.tally.begin_run()
        self.ledger = read_ledger(journal.folder) if last else Ledger()
        logged = last.info["step"] if last else -1
        unlogged = sum(count for step, count in self.tally.calls.items() if step > logged)
        in_all = int(journal.digest().total("reference_calls")) + unlogged
        self.ledger.spent = max(self.ledger.spent, in_all, self.tally.calls.total())
        self._written = len(self.ledger.calls)
        if last is not None and _STRETCH in last.info:
            # Calls that a killed job made after its last snapshot stay, since they have been paid for.
            is_ended = self._written and self.ledger.calls[-1].step > last.info["step"]
            self.ledger.stretch = Stretch() if is_ended else Stretch(*last.info[_STRETCH])

    def note(self, snapshot: Atoms, row: dict[str, float]) -> None:
        """After a step, and before it is written. The row gets any calls that a killed job made there."""
        snapshot.info.pop(_STRETCH, None)
        if self._calc is not None:
            snapshot.info[_STRETCH] = list(self.ledger.stretch)
        row["reference_calls"] = max(row["reference_calls"], self.tally.calls[self.ledger.step])
        if row["reference_calls"] or len(self.ledger.calls) > self._written:
            self.write()

    def seconds_of_calls(self, digest: Digest) -> np.ndarray:
        """Of those that worked. Calls on pieces tell nothing of the whole structure, and are left out."""
        is_cut = self._calc is not None and self._calc.learner.is_too_large(self._journal.last or Atoms())
        return np.zeros(0) if is_cut else digest.seconds_of_calls(self.tally.failed)

    def write(self) -> None:
        """Replace the file."""
        write_atomically(self.folder / ERRORS, json.dumps(self.ledger.state()))
        self._written = len(self.ledger.calls)

    def __enter__(self) -> Self:
        if calc := self._calc:
            calc.monitor.ledger = self.ledger
            calc.monitor.schedule.budget = self.budget
            calc.monitor.tally = lambda: self.tally.add_call(self.ledger.step, self.is_scouting)
            calc.learner.labeller.after_failure = self._add_failure
        return self

    def __exit__(self, *exception: object) -> None:
        if calc := self._calc:
            calc.monitor.schedule.budget = None
            calc.monitor.schedule.is_suspended = False
            calc.monitor.tally = calc.learner.labeller.after_failure = bool
            with suppress(OSError):  # Only ``info`` gains by it.
                self.write()

    def _add_failure(self) -> None:
        if self.ledger.step and self._stop():
            raise Stopped
        self.tally.add_failure(self.ledger.step)
