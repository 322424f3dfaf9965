"""Langevin dynamics that learns from no data, and a check of its forces by the reference afterwards."""

import time
from typing import NamedTuple

import numpy as np
from ase import units
from ase.md import Langevin


class Prediction(NamedTuple):
    positions: np.ndarray
    forces: np.ndarray
    forces_std: np.ndarray
    energy: float
    energy_std: float


def langevin(atoms, temperature, timestep, seed):
    """ASE's dynamics, from velocities drawn at the temperature (K). The timestep is in fs."""
    rng = np.random.default_rng(seed)
    widths = np.sqrt(units.kB * temperature * atoms.get_masses())
    atoms.set_momenta(rng.standard_normal((len(atoms), 3)) * widths[:, None])
    return Langevin(
        atoms, timestep * units.fs, temperature_K=temperature, friction=0.01 / units.fs, fixcm=False, rng=rng
    )


def learn(dynamics, steps, cpu_limit=np.inf, beside=None):
    """Run for ``steps``, or until the CPU seconds are spent. Returns the costs and the model's answers.

    ``beside()`` is called between the steps, and is not timed.
    """
    import gpytorch  # noqa: F401  The first label would import it, and that is no part of a label's cost.

    atoms, calc = dynamics.atoms, dynamics.atoms.calc
    predictions, predicting, labelling = [], [], 0.0
    deadline, began = time.process_time() + cpu_limit, time.perf_counter()
    for _ in dynamics.irun(steps):
        seconds, results = time.perf_counter() - began, calc.results
        if results["from_reference"]:
            labelling += seconds
        else:
            predicting.append(seconds)
            predictions.append(Prediction(atoms.get_positions(), *map(results.get, Prediction._fields[1:])))
        if time.process_time() > deadline:
            break
        if beside:
            beside()
        began = time.perf_counter()
    costs = {
        "atoms": len(atoms),
        "steps": dynamics.nsteps,
        "calls": calc.reference_calls,
        "threshold": calc.threshold,
        "stated": calc.errors and [1e3 * calc.errors.force, 1e3 * calc.errors.force_uncertainty],
        "seconds": labelling + sum(predicting),
        "call_s": calc.reference_seconds / calc.reference_calls,
        "label_s": (labelling - calc.reference_seconds) / calc.reference_calls,
        "step_ms": 1e3 * np.mean(predicting) if predicting else None,
    }
    return costs, predictions


def evenly(items, count):
    """The middle one of each of so many equal parts."""
    return [items[part[len(part) // 2]] for part in np.array_split(range(len(items)), count) if len(part)]


def check(atoms, reference, predictions, count, doubtful=0):
    """Errors on ``count`` evenly spaced predictions. The largest also counts the most ``doubtful`` ones."""
    if not predictions:
        return {"checked": 0}
    probe = atoms.copy()
    probe.calc = reference

    def error(prediction):
        probe.positions = prediction.positions
        forces = prediction.forces - probe.get_forces(apply_constraint=False)
        return forces, prediction.energy - probe.get_potential_energy()

    sample = evenly(predictions, count)
    errors, energies = map(np.array, zip(*map(error, sample), strict=True))
    lengths, expected = np.linalg.norm(errors, axis=2), np.array([one.forces_std for one in sample])
    suspects = sorted(predictions, key=lambda prediction: -prediction.forces_std.max())[:doubtful]
    return {
        "checked": len(sample),
        "forces": 1e3 * np.abs(errors).mean(),
        "energy": 1e3 * np.abs(energies).mean() / len(atoms),
        "energies_covered": (np.abs(energies) < [2 * one.energy_std for one in sample]).mean(),
        "covered": (lengths < 2 * expected).mean(),
        "std_over_error": np.sqrt((expected**2).mean() / (lengths**2).mean()),
        "largest": max([lengths.max(), *(np.linalg.norm(error(one)[0], axis=1).max() for one in suspects)]),
    }
