"""Langevin dynamics that learns from no data, and a check of its forces by the reference afterwards."""

import time
from typing import NamedTuple

import numpy as np
from ase import units
from ase.md import Langevin

from ase_decaf import DECAF


class Prediction(NamedTuple):
    positions: np.ndarray
    forces: np.ndarray
    forces_std: np.ndarray
    energy: float
    energy_std: float


def learner(reference, options):
    """The default calculator. At toy size its threshold is so high that it answers within a few steps."""
    return DECAF(reference=reference, threshold=100.0 if options.quick else "auto")


def langevin(atoms, temperature, timestep, seed):
    """ASE's dynamics, from velocities drawn at the temperature (K). The timestep is in fs."""
    rng = np.random.default_rng(seed)
    widths = np.sqrt(units.kB * temperature * atoms.get_masses())
    atoms.set_momenta(rng.standard_normal((len(atoms), 3)) * widths[:, None])
    return Langevin(
        atoms, timestep * units.fs, temperature_K=temperature, friction=0.01 / units.fs, fixcm=False, rng=rng
    )


def learn(dynamics, steps):
    """Run the dynamics. Returns what it cost, and the model's answers."""
    import gpytorch  # noqa: F401  The first label would import it, and that is no part of a label's cost.

    atoms = dynamics.atoms
    calc = atoms.calc
    predictions = []
    predicting = labelling = 0.0
    began = time.perf_counter()
    for _ in dynamics.irun(steps):
        seconds = time.perf_counter() - began
        if calc.results["from_reference"]:
            labelling += seconds
        else:
            predicting += seconds
            answers = [calc.results[name] for name in Prediction._fields[1:]]
            predictions.append(Prediction(atoms.get_positions(), *answers))
        began = time.perf_counter()
    costs = {
        "atoms": len(atoms),
        "steps": dynamics.nsteps,
        "calls": calc.reference_calls,
        "threshold": calc.threshold,
        "stated": calc.errors and [1e3 * calc.errors.force, 1e3 * calc.errors.force_uncertainty],
        "seconds": labelling + predicting,
        "call_s": calc.reference_seconds / calc.reference_calls,
        "label_s": (labelling - calc.reference_seconds) / calc.reference_calls,
        "step_ms": 1e3 * predicting / len(predictions),
    }
    return costs, predictions


def evenly(items, count):
    """The middle one of each of so many equal parts."""
    return [items[part[len(part) // 2]] for part in np.array_split(range(len(items)), count) if len(part)]


def check(atoms, reference, predictions, count):
    """The errors of ``count`` evenly spaced predictions."""
    probe = atoms.copy()
    probe.calc = reference

    def error(prediction):
        probe.positions = prediction.positions
        forces = prediction.forces - probe.get_forces(apply_constraint=False)
        return forces, prediction.energy - probe.get_potential_energy()

    sample = evenly(predictions, count)
    forces, energies = map(np.array, zip(*map(error, sample), strict=True))
    lengths = np.linalg.norm(forces, axis=2)
    return {
        "checked": len(sample),
        "forces": 1e3 * np.abs(forces).mean(),
        "energy": 1e3 * np.abs(energies).mean() / len(atoms),
        "energies_covered": (np.abs(energies) < [2 * one.energy_std for one in sample]).mean(),
        "covered": (lengths < [2 * one.forces_std for one in sample]).mean(),
        "largest": lengths.max(),
    }
