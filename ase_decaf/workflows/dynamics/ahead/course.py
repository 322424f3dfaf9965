"""What scouting and the checks have in common: the run, its plan, and the teaching of a batch."""

from collections.abc import Callable

from ase import Atoms

from ase_decaf.calculator import DECAF
from ase_decaf.learning.schedule import laxity
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.dynamics.ahead.plan import Plan
from ase_decaf.workflows.dynamics.ledger_file import LedgerFile
from ase_decaf.workflows.scouting.batches import Batch


class Course:
    """A run of ``atoms``, on a ``DECAF``, to the step ``steps``."""

    def __init__(
        self, atoms: Atoms, steps: int, ledger_file: LedgerFile, report: Progress, stop: Callable[[], bool]
    ) -> None:
        self.atoms = atoms
        self.steps = steps
        self.ledger_file = ledger_file
        self.stop = stop
        self._report = report
        self.calc: DECAF = atoms.calc
        self.learner = self.calc.learner
        self.filled = self.learner.labeller.filled
        self.ledger = ledger_file.ledger
        self.budget = ledger_file.budget
        self.plan = Plan.read(ledger_file.folder)
        self.calc.monitor.expect_crowd(self.learner.crowd(atoms))  # A resumed run may scout before any step.

    @property
    def n_labels(self) -> int:
        """The model's."""
        return self.learner.trainer.scope.count

    @property
    def error(self) -> float:
        """The model's mean force error, in eV/Å."""
        return self.plan.error or self.learner.potential.calibration.usual_error

    @property
    def laxity(self) -> float:
        """How many times fewer calls its threshold asks for than the usual one."""
        return laxity(self.calc.monitor.threshold.least)

    @property
    def accuracy(self) -> float | None:
        """The one that is asked for, unless it has been given up."""
        accuracy = self.calc.accuracy
        return accuracy if accuracy is not None and accuracy >= self.ledger.floor else None

    def teach(self, batch: Batch, stage: str) -> None:
        """Label and learn it."""
        batch.teach(self.learner, lambda status, _: self.tell(f"{stage}: {status}"), self.stop)
        self.ledger.retract(self.learner.retracted)
        self.calc.policy.tell_of_failure()

    def tell(self, status: str) -> None:
        """Report progress."""
        self._report(f"{status}, {self.ledger.spent} reference calls", (self.ledger.step - 1) / self.steps)

    def save(self) -> None:
        """The ledger first, since the plan no longer has what that has measured."""
        self.ledger_file.write()
        self.plan.write(self.ledger_file.folder)
