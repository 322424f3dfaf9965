"""Elastic constants with error bars: relax, strain, and let the reference confirm the stresses."""

import os
from concurrent.futures import Executor

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.structures.checks import check_structure
from ase_decaf.structures.extent import Extent
from ase_decaf.structures.labels import structure_key
from ase_decaf.support.progress import Progress, silent, stage
from ase_decaf.workflows.elasticity import output as files
from ase_decaf.workflows.elasticity.measuring import Measurement
from ase_decaf.workflows.elasticity.result import ElasticResult
from ase_decaf.workflows.elasticity.strains import Strains
from ase_decaf.workflows.elasticity.tensor import Symmetry, in_voigt, moduli
from ase_decaf.workflows.elasticity.volumes import equation_of_state, hydrostatic
from ase_decaf.workflows.jobs import Job, as_job, decaf_of, require_positive
from ase_decaf.workflows.relaxation.run import relax_or_raise


@as_job
def elastic(
    atoms: Atoms,
    *,
    fmax: float = 0.002,
    steps: int = 100,
    tolerance: float = 0.01,
    delta: float = 0.01,
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> ElasticResult:
    """The elastic constants and the equation of state of the crystal ``atoms``, on a ``DECAF``.

    The atoms and their cell are first relaxed to ``fmax`` (eV/Å) in at most ``steps`` steps, and stay so.
    Cells with strains of the size ``delta`` are then labelled, with their ions relaxed, until the error of
    each constant is within the share ``tolerance``. With no reference the model is used as it is, and the
    errors are NaN.

    ``output``, by default the calculator's store, gets tables and a plot. ``progress(status, fraction)``
    follows the work.
    The workers of any ``executor``, which is as for ``label``, make the calls.
    """
    calc = decaf_of(atoms)
    require_positive(fmax=fmax, tolerance=tolerance, delta=delta)
    _check(atoms, delta)
    job = Job(calc, output)
    report = progress or silent
    job.require_stress("elastic")
    relax_or_raise(job, atoms, fmax, steps, stage(report, 0.0, 0.4), cell=True)

    symmetry = Symmetry.of(atoms)
    with job.checkpointed(files.RESTART, [structure_key(atoms).hex(), float(delta), tolerance], atoms):
        strains = Strains(job, atoms)
        measurement = Measurement(job, strains, symmetry, float(delta))
        if job.can_ask:
            measurement.label_forwards(stage(report, 0.4, 0.7))
        squeeze = job.decide("squeeze", lambda: hydrostatic(measurement.tensor().best))
        if job.can_ask:
            strains.label([-squeeze, squeeze])  # These come first, because they teach the anharmonicity.
            measurement.confirm(float(tolerance), stage(report, 0.7, 1.0))

    for strain in [] if job.can_ask else [-squeeze, squeeze]:
        job.vouch(strains.settled(strain).atoms)
    tensor = measurement.tensor()
    bulk, shear, softest = found = moduli(tensor.best)
    errors = np.full(3, np.nan)
    if job.can_ask:
        errors = np.sqrt(np.mean((moduli(tensor.best + tensor.draws) - found) ** 2, axis=0))
    result = ElasticResult(
        converged=tensor.doubt <= tolerance,
        constants=in_voigt(tensor.best),
        errors=in_voigt(tensor.errors),
        bulk_modulus=float(bulk),
        bulk_modulus_error=float(errors[0]),
        shear_modulus=float(shear),
        shear_modulus_error=float(errors[1]),
        stable=None if abs(softest) < 2 * errors[2] else bool(softest > 0),
        space_group=symmetry.space_group,
        equation_of_state=equation_of_state(strains, squeeze),
        reference_calls=job.calls,
    )
    if job.folder:
        files.write(job.folder, result)
    report(f"{job.calls} reference calls", 1.0)
    return result


def _check(atoms: Atoms, delta: float) -> None:
    check_structure(atoms)
    if not Extent.of(atoms).is_bulk:
        raise ValueError(
            "elastic constants need a crystal that is periodic in all three directions, with no vacuum"
        )
    if atoms.constraints:
        raise ValueError("every ion relaxes under a strain, so the structure may have no constraints")
    if atoms.calc.model.forces != "conservative":
        raise ValueError("elastic constants need a model with conservative forces")
    if delta > tuning.VOLUME_RANGE:
        raise ValueError(
            f"delta is a strain, such as 0.01 for 1 %, and at most {tuning.VOLUME_RANGE}: got {delta:g}"
        )
