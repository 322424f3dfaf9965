"""Harmonic frequencies with error bars, and infrared intensities."""

import os
import warnings
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from ase import Atoms, units

from ase_decaf import tuning
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.extent import is_molecule, unboxed
from ase_decaf.structures.labels import structure_key
from ase_decaf.support.progress import Progress, silent, stage
from ase_decaf.workflows.jobs import Job, as_job, decaf_of, require_positive
from ase_decaf.workflows.relaxation.run import relax_or_raise
from ase_decaf.workflows.vibrations import output as files
from ase_decaf.workflows.vibrations.convergence import learn, take_up_verdict
from ase_decaf.workflows.vibrations.hessian import Differences, HessianEstimate
from ase_decaf.workflows.vibrations.modes import Motions, broadened, zero_point_energy
from ase_decaf.workflows.vibrations.result import VibResult
from ase_decaf.workflows.vibrations.thermochemistry import ideal_gas


@as_job
def vib(
    atoms: Atoms,
    *,
    relax: bool = True,
    fmax: float = 0.002,
    steps: int = 100,
    tolerance: float = 1.0,
    delta: float = 0.005,
    width: float = 15.0,
    temperature: float = 298.15,
    pressure: float = 1.0,
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> VibResult:
    """The normal modes of ``atoms``, whose calculator is a ``DECAF``.

    The atoms are first relaxed to ``fmax`` (eV/Å) in at most ``steps`` steps, unless ``relax`` is false, as
    for a transition state. Structures with atoms moved by up to ``delta`` Å are then labelled
    until the model knows every frequency to ``tolerance`` cm⁻¹, or three times that below 500 cm⁻¹. That
    never takes more than two calls for each mode. With no reference, the model is used as it is.

    Atoms and coordinates held by ``FixAtoms`` or ``FixCartesian`` do not vibrate. ``width`` is the full width
    of the spectrum's lines in cm⁻¹. A free molecule gets its ideal-gas thermochemistry at ``temperature`` (K)
    and ``pressure`` (bar). ``output``, by default the calculator's store, gets tables, a plot and a
    trajectory of each mode. ``progress(status, fraction)`` follows the work.
    The workers of any ``executor``, which is as for ``label``, make the calls.
    """
    calc = decaf_of(atoms)
    require_positive(fmax=fmax, tolerance=tolerance, delta=delta, width=width)
    require_positive(temperature=temperature, pressure=pressure)
    Motions.of(atoms)  # Refuse a structure with no modes before it costs a calculation.
    job = Job(calc, output)
    report = progress or silent

    if relax:
        relax_or_raise(job, atoms, fmax, steps, stage(report, 0.0, 0.3), cell=False)
    differences = Differences(job, atoms, float(delta))
    if job.can_ask:
        _learn(job, differences, float(tolerance), stage(report, 0.3, 1.0))
    calc.get_forces(atoms)  # It is a label by now, or else this stops if the model is lost here.
    result = _analyse(differences, float(width), job.calls)
    if _is_free_molecule(atoms, differences.motions) and "energy" in calc.results:
        energy = job.energy_of(calc.results)
        spin = job.spin_of(atoms)
        gas = ideal_gas(unboxed(atoms), result.frequencies, energy, spin, float(temperature), float(pressure))
        result = replace(result, thermochemistry=gas)
    if job.folder:
        files.write(job.folder, atoms, result)
    if result.intensities is None and (why := job.dipole_problem(atoms)):
        warnings.warn(f"there are no infrared intensities, because {why}", stacklevel=2)
    if relax and (imaginary := result.frequencies[result.frequencies < 0]).size:
        warnings.warn(
            f"{imaginary.size} imaginary mode(s), up to {-imaginary[0]:.0f}i cm⁻¹: this is not a minimum. "
            "Move the atoms a little along the first mode, and run again",
            stacklevel=2,
        )
    report(f"{result.reference_calls} reference calls", 1.0)
    return result


def _learn(job: Job, differences: Differences, tolerance: float, report: Progress) -> None:
    """Label until the model may take over. What an earlier job has labelled costs no call."""
    task = [structure_key(differences.centre).hex(), differences.count, differences.delta, tolerance]
    with job.checkpointed(files.RESTART, task, differences.centre) as earlier:
        differences.take_up_labels()
        if not take_up_verdict(differences, earlier):
            learn(differences, tolerance, report)


def _is_free_molecule(atoms: Atoms, motions: Motions) -> bool:
    return is_molecule(atoms) and len(motions.internal) + len(motions.rigid) == 3 * len(atoms)


def _analyse(differences: Differences, width: float, calls: int) -> VibResult:
    estimate = differences.estimate()
    internal = differences.motions.internal
    if estimate is None:
        raise BaselineFailed("the baseline fails next to this structure, and there is no reference to ask")
    frequencies = differences.analysis.frequencies(estimate.constants)
    modes = differences.analysis.modes(estimate.constants)
    spread = differences.spread(estimate.constants, estimate.errors)
    dipoles = estimate.dipoles
    if dipoles is None and (charges := differences.job.born_charges(differences.centre)) is not None:
        dipoles = charges.swapaxes(1, 2).reshape(-1, 3)
    intensities = None if dipoles is None else _intensities(modes, dipoles)
    zero_point = float(zero_point_energy(frequencies))
    return VibResult(
        frequencies=frequencies,
        errors=np.sqrt(np.mean(spread**2, axis=0)),
        intensities=intensities,
        intensity_errors=_intensity_errors(differences, estimate, modes),
        modes=modes.reshape(len(modes), -1, 3),
        hessian=internal.T @ estimate.constants @ internal,
        zero_point_energy=zero_point,
        zero_point_error=float(np.sqrt(np.mean((zero_point_energy(frequencies + spread) - zero_point) ** 2))),
        spectrum=broadened(frequencies, np.ones(len(modes)) if intensities is None else intensities, width),
        reference_calls=calls,
    )


def _intensities(modes: np.ndarray, dipoles: np.ndarray) -> np.ndarray:
    return np.square(modes @ dipoles / units.Debye).sum(axis=1)


def _intensity_errors(
    differences: Differences, estimate: HessianEstimate, modes: np.ndarray
) -> np.ndarray | None:
    """From the mixing of the modes, and from the dipoles along the motions that the model supplied."""
    dipoles, errors = estimate.dipoles, estimate.errors
    internal = differences.motions.internal
    if dipoles is None or errors is None or np.isnan(differences.dipole_miss):
        return None
    found = _intensities(modes, dipoles)
    mixed = [
        _intensities(differences.analysis.modes(estimate.constants + x), dipoles) - found for x in errors
    ]
    # Along each such motion, the model is taken to miss as much as it did in its last tests.
    miss = differences.dipole_miss**2 * _intensities(internal, dipoles).mean()
    missed = miss * np.square(modes @ internal[differences.measured :].T).sum(axis=1)
    variances = np.mean(np.square(mixed), axis=0) + 4 / 3 * found * missed + missed**2
    return np.hypot(np.sqrt(variances), tuning.DIPOLE_MISS / 2 * found)
