"""Labelling a supercell until its phonons are known."""

from contextlib import suppress
from typing import Any

import numpy as np

from ase_decaf import tuning
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.crystals import lattice
from ase_decaf.workflows.crystals.bands import bands
from ase_decaf.workflows.crystals.force_constants import ForceConstants


def learn(
    constants: ForceConstants, tolerance: float, earlier: dict[str, Any], report: Progress
) -> tuple[bool, float]:
    """Whether the error bars came within ``tolerance`` THz, and the last test's factor on them.

    ``earlier`` may say how many labels an earlier release found enough.
    """
    job, phonon = constants.job, constants.phonon
    while not constants.count or job.decide("known", constants.is_known):
        constants.label()
    with suppress(ValueError, LookupError, TypeError):
        if earlier["labels"] <= constants.count:
            return True, float(earlier["distrust"])
    usual = len(phonon.dataset["first_atoms"])
    points, most = lattice.band_path(phonon, tuning.VERDICT_POINTS).kpts, max(usual, tuning.PHONON_LABELS)

    def expect() -> tuple[np.ndarray, float, float]:
        estimate = constants.estimate()
        bar = np.quantile(bands(phonon, estimate, points)[1], tuning.WITHIN_TOLERANCE)
        return *constants.expect(estimate), float(bar)

    untested = 0
    while True:
        # Of each batch, only the last label tests the estimate.
        size = untested + 1
        size = min(size + -size % job.room(), max(most - constants.count, 1))
        constants.order(size)
        for _ in range(size - 1):
            constants.label()
        forces, allowed, bar = job.decide("expected", expect)
        distrust = max(
            float(np.sqrt(np.square(constants.label() - forces).mean() / max(allowed, 1e-24))), 1.0
        )
        worst = distrust * bar
        report(f"label {constants.count}, error bars up to {worst:.3f} THz", min(tolerance / worst, 1.0))
        if worst <= tolerance or constants.count >= most:
            return bool(worst <= tolerance), distrust
        # A verdict takes as many predictions as the usual method takes calls, so it is put off at first.
        untested = int(constants.count * min(np.log2(worst / tolerance), 2) / 3)
