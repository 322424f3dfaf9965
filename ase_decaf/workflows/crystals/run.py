"""Phonons with error bars: relax, learn in a supercell, and hand the force constants to phonopy."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from importlib.util import find_spec
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import find_mic

from ase_decaf.calculator import DECAF
from ase_decaf.structures.checks import check_structure
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.state import total_charge
from ase_decaf.support.progress import Progress, silent, stage
from ase_decaf.workflows.crystals import output as files
from ase_decaf.workflows.crystals.result import PhononResult
from ase_decaf.workflows.jobs import Job, as_job, decaf_of, require_positive
from ase_decaf.workflows.relaxation.run import relax_or_raise

_PATH_POINTS = 150
_SKEWED = 1e-3  # A strain that is more than a relaxation leaves by chance.
_UNSTABLE = 0.1  # THz. A smaller imaginary frequency beside Γ comes from the supercell's size.


@as_job
def phonons(
    atoms: Atoms,
    *,
    supercell: Sequence[int] | int | None = None,
    relax: bool = True,
    cell: bool = True,
    fmax: float = 0.002,
    steps: int = 100,
    tolerance: float = 0.06,
    delta: float = 0.02,
    born: str | os.PathLike[str] | None = None,
    dielectric: Any = None,
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> PhononResult:
    """The phonons of the crystal ``atoms``, whose calculator is a ``DECAF``.

    The reference only ever sees the ``supercell``, which by default repeats the cell until it is 10 Å long.
    That is first relaxed to ``fmax`` (eV/Å) in at most ``steps`` steps, with its ``cell``, unless ``relax``
    is false. ``atoms`` follow it. Structures in which every atom is moved by ``delta`` Å are then labelled,
    until the error bars are within ``tolerance`` THz. With no reference, the model is used as it is.

    The LO–TO splitting needs Born charges and the electrons' ``dielectric`` tensor. ``born`` is a file with
    both: phonopy's BORN, or an output of VASP or ph.x. Without one, the reference or the model is asked.

    ``output``, by default the calculator's store, gets tables, plots and phonopy's own file.
    ``progress(status, fraction)`` follows the work.
    The workers of any ``executor``, which is as for ``label``, make the calls.
    """
    calc = decaf_of(atoms)
    require_positive(fmax=fmax, tolerance=tolerance, delta=delta)
    _check(atoms, calc)
    from ase_decaf.workflows.crystals import bands, convergence, lattice, polar
    from ase_decaf.workflows.crystals.force_constants import ForceConstants

    repeats = lattice.repeats_for(atoms, supercell)
    unit = lattice.refined(atoms)
    if total_charge(atoms) and repeats.max() > 1:
        raise ValueError("a charged cell cannot be repeated: give the whole supercell, with supercell=1")
    job = Job(calc, output)
    report = progress or silent
    phonon = lattice.make_phonopy(unit, repeats)
    centre = lattice.supercell_of(phonon, unit)
    given = polar.given_response(phonon, born, dielectric)
    if relax:
        moved = centre.copy()
        relax_or_raise(job, moved, fmax, steps, stage(report, 0.0, 0.3), cell)
        unit = lattice.symmetrised(unit, moved, repeats, centre)
        phonon = lattice.make_phonopy(unit, repeats)
        centre = lattice.supercell_of(phonon, unit)
        strain = np.abs(np.linalg.solve(centre.cell.array, moved.cell.array) - np.eye(3)).max()
        if (lost := find_mic(centre.positions - moved.positions, centre.cell)[1].max()) < 0.02 * delta:
            centre = moved.copy()  # That is labelled already.
        elif lost > 0.05 or strain > _SKEWED:
            warnings.warn(
                "the relaxation left the crystal's symmetry, which has been put back. Either the crystal is "
                "unstable, or the reference lacks that symmetry, as it does with a shifted grid of k-points "
                "in an fcc or hexagonal cell",
                stacklevel=2,
            )
        atoms.cell, atoms.positions = unit.cell.array, unit.positions

    constants = ForceConstants(job, phonon, centre, float(delta))
    converged = False
    distrust = 1.0
    task = [structure_key(centre).hex(), float(delta), tolerance]
    with job.checkpointed(files.RESTART, task, centre) as earlier:
        if job.can_ask:
            converged, distrust = convergence.learn(constants, tolerance, earlier, stage(report, 0.3, 1.0))
        job.vouch(centre)
        response = polar.completed(given, job, phonon, centre)
    estimate = constants.estimate()
    path = lattice.band_path(phonon, _PATH_POINTS)
    response.give_to(phonon)
    points = lattice.beside_gamma(path) if response.splits else path.kpts
    frequencies, errors = bands.bands(phonon, estimate, points)
    errors *= distrust
    # phonopy's data set holds the last draw of an error. Dropping it drops the force constants too.
    best = phonon.force_constants
    phonon.dataset = None
    phonon.force_constants = best
    sums = bands.sums(phonon)
    infrared = None if response.charges is None else polar.infrared(phonon, response.charges)
    result = PhononResult(
        converged, path.kpts, frequencies, errors, *sums, phonon, job.calls, response.splits, infrared
    )
    if job.folder:
        files.write(job.folder, unit, path, result)
    if (frequencies + 2 * result.errors).min() < -_UNSTABLE:
        warnings.warn(
            f"there are imaginary frequencies, up to {-frequencies.min():.2f}i THz, which the thermal "
            "properties leave out: the crystal is unstable, or the supercell is too small",
            stacklevel=2,
        )
    report(f"{job.calls} reference calls", 1.0)
    return result


def _check(atoms: Atoms, calc: DECAF) -> None:
    if find_spec("phonopy") is None:
        raise ImportError('phonons need phonopy: `pip install phonopy`, or `pip install ".[phonons]"`')
    check_structure(atoms)
    if not atoms.pbc.all():
        raise ValueError(
            "phonons need a structure that is periodic in all three directions: use vib for others"
        )
    if atoms.constraints:
        raise ValueError("every atom takes part in a phonon, so the structure may have no constraints")
    if calc.model.forces != "conservative":
        raise ValueError("phonons need a model with conservative forces")
