"""The doubt that dynamics must be allowed, if its labels are to lie well apart.

A model can follow labels that are nearly alike, so it sees no noise in them. But they teach it little, and
a large system then crawls on with a call at every other step. That shows in the labels themselves. The
allowance rises with each one that is much like the last, and falls when a label finds the model far surer.
"""

from collections.abc import Sequence

import numpy as np

from ase_decaf import tuning
from ase_decaf.structures.labels import Label

_WRAPPED = 2.0  # Å. An atom that has moved further may only have been put back in the cell.


def next_allowance(allowance: float, labels: Sequence[Label], expected: float) -> float:
    """In eV/Å, after ``labels[-1]``, on whose worst atom the model ``expected`` so much error."""
    if expected > tuning.THRESHOLD and _is_crawling(labels):
        return min(tuning.RISE * max(allowance, tuning.THRESHOLD), tuning.THRESHOLD_CAP)
    return min(allowance, float(np.sqrt(allowance * tuning.ABOVE_USUAL * expected)))


def _is_crawling(labels: Sequence[Label]) -> bool:
    """Whether the last label is a small step of dynamics from the one before, although labels are many."""
    now, before = labels[-1], labels[-2]
    enough = max(tuning.CHECKS_FOR_A_FLOOR, tuning.ATOMS_FOR_A_CRAWL / len(now.atoms))
    if len(labels) < enough or "forces" not in before.values:
        return False
    a, b = now.values["forces"], before.values["forces"]
    relaxing = np.median(np.linalg.norm(a, axis=1)) < tuning.STILL
    if relaxing or not np.array_equal(now.atoms.numbers, before.atoms.numbers):
        return False
    moves = np.linalg.norm(now.atoms.positions - before.atoms.positions, axis=1)
    moves = moves[(moves > 0) & (moves < _WRAPPED)]
    near = len(moves) and np.sqrt(np.mean(moves**2)) < tuning.ALIKE_DISTANCE
    return bool(near or 2 * np.vdot(a, b) > tuning.ALIKE_FORCES * (np.vdot(a, a) + np.vdot(b, b)))
