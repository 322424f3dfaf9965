"""Runs of ``md`` that ask for an accuracy, or keep to a budget of calls."""

import tempfile
import warnings

import numpy as np
from ase.io import read

from ase_decaf import DECAF
from ase_decaf.workflows import md
from jobs import field
from jobs.learning_run import evenly

CASES = {  # job, steps, accuracy in eV/Å, most calls
    "particle-loose": ("particle", 3_000, 0.04, None),
    "particle-tight": ("particle", 3_000, 0.01, None),
    "particle-beyond": ("particle", 3_000, 0.003, None),
    "paracetamol-loose": ("paracetamol", 4_000, 0.04, None),
    "paracetamol-tight": ("paracetamol", 4_000, 0.012, None),
    "particle-budget": ("particle", 3_000, None, 30),
    "paracetamol-budget": ("paracetamol", 4_000, None, 45),
}
CHECKED_STEPS = 100
BUDGET_SEEDS = 3  # One run differs from the next by as much as a budget does from the blind schedule.


def measure(case, options):
    """The means over the seeds, and the steps of the shortest run."""
    job, steps, accuracy, max_calls = CASES[case]
    seeds = range(1, 1 + (BUDGET_SEEDS if max_calls and not options.quick else 1))
    runs = [trial(job, 30 if options.quick else steps, accuracy, max_calls, seed, options) for seed in seeds]
    means = {
        key: np.mean([run[key] for run in runs])
        for key in ("forces", "second_half", "stated", "blind")
        if all(run.get(key) for run in runs)
    }
    calls = round(np.mean([run["calls"] for run in runs]))
    return runs[0] | means | {"calls": calls, "steps": min(run["steps"] for run in runs)}


def trial(job, steps, accuracy, max_calls, seed, options):
    atoms, name, temperature, timestep = field.start_of(job, options)
    start, reference = atoms.copy(), field.reference_named(name)
    atoms.calc = DECAF(reference=reference, accuracy=accuracy)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        settings = {"temperature": temperature, "timestep": timestep, "seed": seed, "spectrum": False}
        result = md(atoms, steps=steps, max_calls=max_calls, output=folder, **settings)
        answered = [x for x in read(result.trajectory, ":") if not x.info["from_reference"]]
    sample = evenly(answered, CHECKED_STEPS)
    errors = [1e3 * np.abs(x.get_forces() - reference.get_forces(x.copy())).mean() for x in sample]
    values = {
        "title": field.JOBS[job][0],
        "temperature": temperature,
        "accuracy": accuracy and 1e3 * accuracy,
        "max_calls": max_calls,
        "steps": result.steps,
        "planned": steps,
        "calls": result.reference_calls,
        "forces": np.mean(errors),
        "second_half": np.mean(errors[len(errors) // 2 :]),
        "stated": result.errors and 1e3 * result.errors.force,
        "gave_up": any("out of reach" in str(each.message) for each in said),
    }
    if max_calls:
        blind = field.blind_run(start, reference, temperature, timestep, steps, max_calls, seed=seed)
        values["blind"] = blind["forces"]
    return values
