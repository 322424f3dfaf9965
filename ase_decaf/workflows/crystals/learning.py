"""Labelling a supercell until its phonons are known, and the results that then follow."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from ase import units

from ase_decaf import tuning
from ase_decaf.references.identity import identify
from ase_decaf.structures.labels import structure_key
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.crystals import lattice
from ase_decaf.workflows.crystals import output as files
from ase_decaf.workflows.crystals.constants import Constants, Estimate

_MESH = 60.0  # Å that the mesh of q-points spans in real space


def learn(
    constants: Constants, tolerance: float, folder: Path | None, report: Progress
) -> tuple[bool, float]:
    """Whether the error bars came within ``tolerance`` THz, and the last test's factor on them."""
    calc, phonon = constants.calc, constants.phonon
    job = json.dumps(
        [structure_key(constants.centre).hex(), constants.delta, tolerance, identify(calc.reference)]
    )
    while constants.is_known() or not constants.count:
        constants.label()
    if folder and (distrust := files.read_verdict(folder, job, constants.count)):
        return True, distrust
    usual = len(phonon.dataset["first_atoms"])
    points, most = lattice.band_path(phonon, tuning.VERDICT_POINTS).kpts, max(usual, tuning.PHONON_LABELS)
    while True:
        estimate = constants.estimate()
        distrust = max(constants.test(estimate), 1.0)
        worst = distrust * np.quantile(bands(phonon, estimate, points)[1], tuning.WITHIN_TOLERANCE)
        report(f"label {constants.count}, error bars up to {worst:.3f} THz", min(tolerance / worst, 1.0))
        if worst <= tolerance and folder:
            files.write_verdict(folder, job, constants.count, distrust)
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
    return found, np.sqrt(np.square(draws - found).mean(axis=0))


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
