"""The loop over a run's steps, and the ways in which it can end early."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext

from ase import Atoms

from ase_decaf.learning.calls import Stopped
from ase_decaf.learning.schedule import BudgetSpent
from ase_decaf.model.lost import ModelLost
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.dynamics.ahead.stages import Ahead
from ase_decaf.workflows.dynamics.journal import Journal
from ase_decaf.workflows.dynamics.ledger_file import LedgerFile
from ase_decaf.workflows.dynamics.starting import put_at
from ase_decaf.workflows.dynamics.step import decaf_in


def advance(
    atoms: Atoms,
    move: Callable[[int, Atoms | None], tuple[Atoms, dict[str, float]]],
    journal: Journal,
    ledger_file: LedgerFile,
    ahead: Ahead | None,
    steps: int,
    interval: int,
    check_every: int,
    report: Progress,
    stop: Callable[[], bool],
) -> bool:
    """Make the steps that are left. Returns whether the calls ran out first."""
    decaf = decaf_in(atoms.calc)
    ledger = ledger_file.ledger
    for step in range(journal.last.info["step"] + 1 if journal.last else 0, steps + 1):
        if journal.last and stop():
            break
        ledger.step = step
        check = check_every > 0 and step % check_every == 0
        try:
            if ahead:
                ahead.before(step)
            with decaf.monitor.watching(check) if decaf else nullcontext():
                snapshot, row = move(step, journal.last)
        except BudgetSpent as why:
            if journal.last is None:
                raise ValueError("the first step alone needs more reference calls: raise max_calls") from None
            put_at(atoms, journal.last)
            warnings.warn(
                f"the run has stopped after step {step - 1}: its {ledger.spent} reference calls are spent, "
                f"and at the next step {why}. Raise max_calls (--max-calls) to go on",
                stacklevel=3,
            )
            return True
        except Stopped:
            break
        except ModelLost as lost:
            if journal.last is not None:
                put_at(atoms, journal.last)
            raise ModelLost(f"MD step {step}: {lost}", lost.path) from None
        except (ReferenceFailed, ValueError) as error:
            if journal.last and stop():  # The signal has ended the reference's process too.
                break
            kind = ReferenceFailed if isinstance(error, ReferenceFailed) else ValueError
            raise kind(f"MD step {step}: {error}") from error
        if ahead:
            ahead.after(step, row)
        ledger_file.note(snapshot, row)
        journal.add(snapshot, row, keep=step % interval == 0)
        report(f"step {step}, {ledger.spent} reference calls", step / max(steps, 1))
    return False
