"""Routine checks: the reference calls that are made however sure the model is.

A model that is wrongly sure would otherwise never be corrected. They also buy most of the accuracy, and
measure it. They follow from the model and the ledger alone, so a resumed run makes the same.
"""

from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple
from zlib import crc32

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning.ledger import Ledger
from ase_decaf.model.potential import Potential
from ase_decaf.structures.labels import structure_key


class BudgetSpent(Exception):
    """The reference is needed, and the run may call it no more."""


class Budget(NamedTuple):
    """At most so many ``calls`` in a run of so many ``steps``."""

    calls: int
    steps: int
    scouted: tuple[int, int] | None = None  # the step at which scouting ended, and the calls made by then

    @property
    def for_checks(self) -> int:
        """The count of calls at which routine checks end. The rest are kept for alarms."""
        return int((1 - tuning.RESERVE) * self.calls)

    def planned(self, step: int) -> float:
        """The calls that may have been made by this step."""
        if self.scouted:
            first, spent = self.scouted
            for_alarms = max(self.calls - tuning.CHECKS[0] - spent, 0)
            return spent + 1 + for_alarms * (step - first) / max(self.steps - first, 1)
        return float((self.for_checks + 1) * (step / max(self.steps, 1)) ** tuning.PACE)

    def step_for(self, calls: int) -> float:
        """The step by which so many calls may have been made, in a run that makes them as it goes."""
        return float(self.steps * (calls / (self.for_checks + 1)) ** (1 / tuning.PACE))

    def thrift(self, ledger: Ledger) -> float:
        """How many times more calls should be left by now than are, and at least 1."""
        return max((self.calls - self.planned(ledger.step) + 1) / max(self.calls - ledger.spent, 0.1), 1.0)


class Schedule:
    """By default the checks thin out as labels add up. An ``accuracy`` or a ``budget`` paces them instead."""

    def __init__(self, accuracy: float | None) -> None:
        self.accuracy = checked_accuracy(accuracy)
        self.budget: Budget | None = None
        self.is_suspended = False  # while a run takes its own checks, in batches
        self.is_by_pieces = False  # Then no alarm can stand in for a check, since it is at the worst place.

    def is_due(
        self, potential: Potential, n_labels: int, ledger: Ledger, threshold: float, atoms: Atoms
    ) -> bool:
        """Whether to check this structure. A ``threshold`` above the usual asks for fewer."""
        if self.is_suspended:
            return False
        steps, _, _, failed_at = ledger.stretch
        waited = ledger.since_check if self.is_by_pieces and steps else steps
        budget = self.budget
        if (steps - failed_at if failed_at else waited) < tuning.SHORTEST_GAP:
            return False
        if budget and ledger.spent >= budget.for_checks:
            return False
        aim = tuning.AIM
        longest = _longest_gap_for_pieces(ledger) if self.is_by_pieces else _longest_gap(ledger)
        if self.accuracy is not None and self.accuracy >= ledger.floor:
            if (error := ledger.present_error) > self.accuracy:
                return True
            # Errors grow with the wait, so it is lengthened only as far as the checks have beaten the aim.
            margin = self.accuracy / max(error, tuning.NEGLIGIBLE_ERROR)
            aim = max(self.accuracy, aim)
            longest = min(ledger.usual_wait * margin**tuning.TRUST, longest)
        elif budget:
            return ledger.spent + 1 <= budget.planned(ledger.step)
        gap = min(usual_gap(n_labels, potential.calibration.usual_error, aim), longest) * laxity(threshold)
        if waited >= gap:
            return True
        # Before a job's first call, the wait in earlier jobs is not known. So each step draws lots, and short
        # jobs get their share. The lot depends on the step too, since LAMMPS shows the same atoms each time.
        return not ledger.calls and crc32(structure_key(atoms), steps) < 2**32 / gap

    def review(self, ledger: Ledger) -> str | None:
        """After a call, give up an accuracy that is out of reach. Returns why, if so."""
        if self.accuracy is None or self.accuracy < ledger.floor or len(ledger.calls) < tuning.RECENT:
            return None
        if np.median([call.steps for call in ledger.calls[-tuning.RECENT :]]) > tuning.SHORTEST_GAP:
            return None
        found = [(call.labels, call.force) for call in ledger.calls if call.force > 0]
        if not (floor := out_of_reach(self.accuracy, found)):
            return None
        ledger.floor = floor
        return f"{explain_floor(self.accuracy, floor)}. The calls now thin out as they do by default"


def laxity(threshold: float) -> float:
    """A threshold above the usual asks for so many times fewer checks."""
    return max(threshold / tuning.THRESHOLD, 1.0)


def foreseen_labels(steps: float, error: float) -> int:
    """How many the checks would make in so many steps from no data, at this mean force error in eV/Å."""
    count = 0
    while (steps := steps - usual_gap(count, error)) > 0:
        count += 1
    return count


def usual_gap(n_labels: int, error: float, aim: float = tuning.AIM) -> float:
    """The steps from one check to the next."""
    return tuning.SHORTEST_GAP + (n_labels * aim / max(error, tuning.AIM)) ** 2


def _longest_gap(ledger: Ledger) -> float:
    """No check waits much longer than the recent calls took together.

    A burst of alarms adds many labels, but tests the model only a few steps beyond each.
    """
    if len(ledger.calls) < tuning.RECENT:
        return tuning.LONGEST_GAP
    tested = sum(call.steps for call in ledger.calls[-tuning.RECENT :])
    return min(tuning.SHORTEST_GAP + tested, tuning.LONGEST_GAP)


def _longest_gap_for_pieces(ledger: Ledger) -> float:
    checks = sum(call.routine for call in ledger.calls)
    return min(tuning.SHORTEST_GAP + tuning.PIECE_GAP * checks**2, tuning.LONGEST_GAP)


def out_of_reach(accuracy: float, checks: Sequence[tuple[int, float]]) -> float | None:
    """The error foreseen with many more labels, if it is surely above ``accuracy``.

    A check is a count of labels and an error. A power law is fitted to the checks since the labels were a
    quarter as many, and is given the benefit of two standard errors. The error that is returned counts only
    on as much of a fall as the checks show for sure, since checks of pure noise often seem to fall.
    """
    later = [check for check in checks if 4 * check[0] >= checks[-1][0]]
    if len(later) < tuning.RECENT:
        return None
    labels, errors = np.log(later).T
    (slope, present), covariance = np.polyfit(labels - labels[-1], errors, 1, cov=True)
    ahead = np.array([np.log(tuning.REACH), 1.0])
    foreseen = present + min(slope * ahead[0], 0.0)
    doubt = np.sqrt(ahead @ covariance @ ahead)
    if foreseen - 2 * doubt <= np.log(accuracy):
        return None
    sure_slope = min(slope + 2 * np.sqrt(covariance[0, 0]), 0.0)
    return float(np.exp(errors.mean() + sure_slope * (labels[-1] + ahead[0] - labels.mean())))


def explain_floor(accuracy: float, floor: float) -> str:
    """What can be reached in place of the accuracy, and what would help."""
    return (
        f"an accuracy of {accuracy:g} eV/Å is out of reach: with {tuning.REACH:g} times the labels, the "
        f"error would still be at about {floor:.2g}. A baseline, or a more tightly converged reference, may "
        "lower that"
    )


def checked_accuracy(accuracy: float | None) -> float | None:
    """A target for the mean force error in eV/Å, or ``None``."""
    if accuracy is None:
        return None
    if isinstance(accuracy, bool) or not isinstance(accuracy, Real) or not 0 < float(accuracy) < np.inf:
        raise ValueError(f"accuracy must be a positive number of eV/Å, got {accuracy!r}")
    return float(accuracy)
