"""Labelling a supercell until its phonons are known, and the results that then follow."""

from contextlib import suppress
from typing import Any

import numpy as np
from ase import units

from ase_decaf import tuning
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.crystals import lattice
from ase_decaf.workflows.crystals.constants import Constants, Estimate

_MESH = 60.0  # Å that the mesh of q-points spans in real space


def learn(
    constants: Constants, tolerance: float, earlier: dict[str, Any], report: Progress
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

    while True:
        forces, allowed, bar = job.decide("expected", expect)
        distrust = max(
            float(np.sqrt(np.square(constants.label() - forces).mean() / max(allowed, 1e-24))), 1.0
        )
        worst = distrust * bar
        report(f"label {constants.count}, error bars up to {worst:.3f} THz", min(tolerance / worst, 1.0))
        if worst <= tolerance or constants.count >= most:
            return bool(worst <= tolerance), distrust
        # A verdict takes as many predictions as the usual method takes calls, so it is put off at first.
        for _ in range(
            min(int(constants.count * min(np.log2(worst / tolerance), 2) / 3), most - constants.count - 1)
        ):
            constants.label()


def bands(phonon: Any, estimate: Estimate, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and their errors at these q-points, in THz. ``phonon`` keeps the best constants."""
    best, *errors = estimate.constants
    draws = np.array([lattice.frequencies(phonon, best + error, points) for error in errors])
    found = lattice.frequencies(phonon, best, points)
    return found, tuning.PHONON_MARGIN * np.sqrt(np.square(draws - found).mean(axis=0))


def sums(phonon: Any) -> tuple[np.ndarray, np.ndarray]:
    """The density of states and the thermal properties, as ``PhononResult`` has them."""
    mesh = np.ceil(_MESH / np.linalg.norm(phonon.primitive.cell, axis=1)).astype(int)
    phonon.run_mesh(mesh, is_gamma_center=True)  # A shifted mesh would break the symmetry of some lattices.
    phonon.run_total_dos()
    phonon.run_thermal_properties(t_min=0, t_max=1000, t_step=10, cutoff_frequency=0.01)
    temperatures, free, entropy, capacity = phonon.thermal_properties.thermal_properties
    per_mole = units.kJ / units.mol
    thermal = np.column_stack(
        [temperatures, free * per_mole, *(x * per_mole / 1000 for x in (entropy, capacity))]
    )
    return np.column_stack([phonon.total_dos.frequency_points, phonon.total_dos.dos]), thermal
