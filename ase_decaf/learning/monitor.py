"""The monitor of one trajectory: it reads each step's uncertainty, and decides to go on, to ask or to stop.

The calculator, ``md``, LAMMPS and the walkers all go by it. It runs nothing itself.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp
from typing import Literal, NamedTuple

from ase import Atoms

from ase_decaf.learning.failures import failed_structure
from ase_decaf.learning.ledger import Ledger
from ase_decaf.learning.schedule import BudgetSpent, Schedule
from ase_decaf.learning.threshold import Alarm, Setting, Threshold
from ase_decaf.model.lost import Doubts, ModelLost, lost_above
from ase_decaf.model.potential import Potential
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.results import Results
from ase_decaf.structures.writing import write_structure

LOST = "lost.xyz"
_ADVICE = (
    "To go on, give the job a reference to learn from (--reference), or set threshold=inf (--threshold inf) "
    "to get an answer however unsure"
)
_CALLER = 7  # How far up the stack a warning finds the code that asked ASE for a property.


class Verdict(NamedTuple):
    """To *ask* is to want a label because of an alarm, and to *check* is to want one as a routine."""

    action: Literal["go on", "check", "ask", "stop"]
    reason: str = ""


class Monitor:
    """``stop_above``, in eV/Å, takes the place of the usual limit at which a model is lost."""

    def __init__(
        self, threshold: Setting = "auto", accuracy: float | None = None, stop_above: float | None = None
    ) -> None:
        self.threshold = Threshold(threshold)
        self.schedule = Schedule(accuracy)
        self.stop_above = stop_above
        self.ledger = Ledger()
        self.doubts = Doubts()
        self.is_watching = True  # whether a model that cannot ask is to work out its uncertainty
        self.folder: Path | None = None  # where the job wants a structure on which the model is lost
        self.tally: Callable[[], object] = bool  # a job's own record of a call
        self._warned: set[str] = set()

    def limit(self, potential: Potential) -> float:
        """The threshold in force, in eV/Å."""
        budget = self.schedule.budget
        return self.threshold.in_force(potential, budget.thrift(self.ledger) if budget else 1.0)

    def judge(
        self,
        potential: Potential,
        labels: LabelSet | None,
        atoms: Atoms,
        results: Results,
        forces_only: bool = False,
    ) -> Verdict:
        """For a step with a reference at hand. The ``labels`` are given if it could become one of them."""
        alarm = self.threshold.alarm(potential, atoms, results, self.limit(potential), labels)
        if alarm and (alarm.about == "forces" or not forces_only):
            return Verdict("ask", alarm.reason)
        count = len(labels.distinct) if labels else potential.scope.count
        if self.schedule.is_due(potential, count, self.ledger, self.threshold.least, atoms):
            return Verdict("check", "a routine check, whatever the model's uncertainty")
        return Verdict("go on")

    def expect_crowd(self, crowd: float) -> None:
        """For a structure of so many pieces. Its alarms are at its worst places, so only checks are fair."""
        self.threshold.crowd = crowd
        self.schedule.is_by_pieces = crowd > 1
        if crowd > 1 and self.ledger.sampled_from is None:
            self.ledger.sampled_from = self.ledger.step

    def add_step(self, potential: Potential, results: Results) -> None:
        """Note such a step, once the model has answered it."""
        self.ledger.add_step(results["forces_std"])
        self.count(potential, results)

    def watch(self, potential: Potential, atoms: Atoms, results: Results) -> Verdict:
        """For a step that the model must answer, which is counted."""
        self.count(potential, results)
        limit = self.limit(potential)
        alarm = self.threshold.alarm(potential, atoms, results, min(limit, self.stop_above or limit))
        if alarm is None:
            return Verdict("go on")
        lost = self.lost(potential, atoms, results)
        return Verdict("stop", lost.size) if lost else Verdict("ask", alarm.reason)

    def count(self, potential: Potential, results: Results) -> None:
        """Add a step that the model has answered to the ``doubts``."""
        if "forces_std" in results:
            self.doubts.add(results["forces_std"].max(), self.limit(potential))

    def lost(self, potential: Potential, atoms: Atoms, results: Results) -> Alarm | None:
        """Why the model is far too unsure to answer this step, if it is."""
        n_atoms = len(results.get("forces_std", ())) / self.threshold.crowd  # The threshold allows for that.
        usual = lost_above(self.limit(potential), potential.calibration, n_atoms)
        return self.threshold.alarm(potential, atoms, results, self.stop_above or usual)

    def stop_if_lost(
        self, potential: Potential, atoms: Atoms, results: Results, advice: str = _ADVICE
    ) -> None:
        """Keep the structure and raise ``ModelLost``, if the model's ``results`` are far too unsure."""
        if (alarm := self.lost(potential, atoms, results)) is None:
            return
        path = (self.folder or Path(mkdtemp(prefix="ase-decaf-"))) / LOST
        path.parent.mkdir(parents=True, exist_ok=True)
        structure = failed_structure(atoms)
        structure.arrays["forces_std"] = results["forces_std"]
        write_structure(path, structure)
        raise ModelLost(f"the model is lost, since {alarm.size}. The structure is in {path}. {advice}", path)

    def begin_call(self) -> None:
        """Before each call of the reference. It raises ``BudgetSpent`` if the run may make no more."""
        if self.schedule.budget and self.ledger.spent >= self.schedule.budget.calls:
            raise BudgetSpent
        self.tally()
        self.ledger.spent += 1

    def lacks_call(self, labels: LabelSet, key: bytes) -> bool:
        """Whether this is the last label, from a run that was killed before its ledger had the call."""
        if self.ledger.calls and self.ledger.calls[-1].step >= self.ledger.step:
            return False
        return bool(labels.distinct) and structure_key(labels.distinct[-1].atoms) == key

    def advise(self, potential: Potential, labels: LabelSet) -> None:
        """Warn if what the labels show calls for a change of the threshold."""
        self.warn("stall", self.threshold.stall(potential, labels, self.ledger))
        self.warn("rise", self.threshold.rise(potential, labels, self.ledger))

    def warn(self, topic: str, message: str | None) -> None:
        """Warn once of each topic."""
        if message and topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=_CALLER)

    @contextmanager
    def watching(self, wanted: bool) -> Iterator[None]:
        """Within it, a model that cannot ask works out its uncertainty only if that is ``wanted``."""
        before = self.is_watching
        self.is_watching = before and wanted
        try:
            yield
        finally:
            self.is_watching = before
