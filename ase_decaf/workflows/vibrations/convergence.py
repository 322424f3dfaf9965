"""Which displacement the reference takes next, and when the model may take the rest."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ase_decaf import tuning
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.vibrations.hessian import Differences


class _Excess(NamedTuple):
    """The largest ratio of an error bar to what is allowed."""

    unmeasured: float
    one_sided: float
    both: float


def learn(differences: Differences, tolerance: float, report: Progress) -> None:
    """Label displacements until the frequencies are known to ``tolerance`` cm⁻¹, or none is left."""
    count, tested, sides = differences.count, set[int](), [1, 1, -1]
    while differences.paired < count:
        spare = -len(sides) % differences.job.room()  # Idle workers take what is most likely to come next.
        for side in differences.order(sides + sides[:1] * spare):
            if differences.measure(side):
                tested.add(side)
            done = differences.measured + differences.paired
            report(f"displacement {done} of at most {2 * count}", differences.measured / count)
        if sides := [side for side in (1, -1) if side not in tested and differences.next_end(side)][:1]:
            continue  # The model is believed only once this job has tested it.
        excess = _Excess(*differences.job.decide("excess", lambda: _excess(differences, tolerance)))
        if excess.both <= 1:
            return
        # A verdict takes two predictions for each mode, so it is put off while it is sure to be the same.
        batch = max(1, count // tuning.MODES_FOR_A_VERDICT, int(done * min(np.log2(excess.both), 3) / 10))
        sides = [1 if excess.unmeasured >= excess.one_sided else -1] * batch


def take_up_verdict(differences: Differences, earlier: dict[str, Any]) -> bool:
    """Whether an earlier release found these labels enough. The job then gets back what its tests found."""
    with suppress(ValueError, LookupError, TypeError):
        if earlier["pairs"] <= differences.paired and earlier.get("motions", 0) <= differences.measured:
            differences.distrust = {1: float(earlier["distrust"]), -1: float(earlier.get("of_curvature", 1))}
            differences.dipole_miss = float(earlier.get("dipole_miss", np.nan))
            return True
    return False


def _excess(differences: Differences, tolerance: float) -> _Excess:
    estimate = differences.estimate()
    if estimate is None or estimate.unmeasured is None or estimate.one_sided is None:
        return _Excess(np.inf, np.inf, np.inf)
    low = differences.analysis.frequencies(estimate.constants) < tuning.LOW_MODE
    limits = tolerance * np.where(low, tuning.LOW_MODE_SLACK, 1.0)
    unmeasured, one_sided = (
        np.sqrt(np.mean(differences.spread(estimate.constants, errors) ** 2, axis=0)) / limits
        for errors in (estimate.unmeasured, estimate.one_sided)
    )
    left = 1 - differences.measured / differences.count
    allowed = tuning.DIPOLE_MISS * max(tolerance, 1) ** 2
    dipole = np.sqrt(left) * differences.dipole_miss / allowed if left else 0.0
    return _Excess(
        max(unmeasured.max(), dipole), one_sided.max(), max(np.hypot(unmeasured, one_sided).max(), dipole)
    )
