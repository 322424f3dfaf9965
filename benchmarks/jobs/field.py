"""Systems of the size that people spend DFT time on, learned on the fly from no data.

Where SevenNet-0 (``pip install sevenn``) stands in for DFT, a run is model-labelled. The second line of
each file in structures/ gives the job's reference, its timestep in fs and its temperature in K.
"""

import time

import numpy as np
import results
from ase.io import read
from peers.sets import data_folder

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference
from jobs.learning_run import check, evenly, langevin, learn

JOBS = {  # title, steps
    "pt_surface": ("CO, H and O on platinum", 10_000),
    "si_melt": ("molten silicon", 5_000),
    "nacl_melt": ("molten NaCl", 5_000),
    "water": ("liquid water", 10_000),
    "srtio3": ("SrTiO₃", 5_000),
    "alloy": ("an alloy of six metals", 5_000),
    "particle": ("an alloy particle", 5_000),
    "paracetamol": ("paracetamol", 10_000),
    "dipeptide": ("alanine dipeptide", 40_000),
    "penicillin": ("penicillin G", 20_000),
    "water_cluster": ("a cluster of eight waters", 20_000),
}
MOLECULES = list(JOBS)[-4:]
TUNED = ("pt_surface", "si_melt", "alloy", "particle", "paracetamol", "water_cluster")
"""The jobs on which the constants of the rule were chosen."""
# A job's name, and then another seed for its dynamics, or a rough reference in place of its own.
EXTRAS = ("pt_surface-2", "pt_surface-3", "pt_surface-chgnet", "si_melt-2", "si_melt-3")
CASES = sorted([*JOBS, *EXTRAS], key=lambda case: list(JOBS).index(case.split("-")[0]))
CHECKED_STEPS = {"emt": 200, "xtb": 200, "sevennet": 30, "chgnet": 30}
ROUGH_STEPS = 2_000
FROZEN_EVERY, FROZEN_STEPS = 200, 5
RUNAWAY, BLIND_SEEDS = 100, (1, 2, 3)  # A run has blown up at so many times its temperature.


class BlownUp(Exception):
    """A blind run has no alarm, so its model can lead the atoms anywhere."""


def reference_named(name):
    if name == "sevennet":
        from sevenn.calculator import SevenNetCalculator

        return SevenNetCalculator(model="7net-0", device="cpu")
    if name == "chgnet":
        from chgnet.model.dynamics import CHGNetCalculator

        return CHGNetCalculator(use_device="cpu")
    reference = make_reference(name)
    if name == "xtb":
        reference.set(accuracy=0.1)
    return reference


def frozen_step(atoms, temperature, timestep):
    """The seconds of a step of the same dynamics on the model as it is now, with no uncertainty."""
    copy = atoms.copy()
    copy.calc = DECAF(atoms.calc.model, uncertainty=False)
    dynamics = langevin(copy, temperature, timestep, 0)
    dynamics.run(1)
    began = time.perf_counter()
    dynamics.run(FROZEN_STEPS)
    return (time.perf_counter() - began) / FROZEN_STEPS


def start_of(job, options):
    """The structure, the name of its reference, its temperature and its timestep."""
    # The cluster is cut from a public data set, and so is not shipped.
    folder = data_folder(options, "cluster") if job == "water_cluster" else results.HERE / "structures"
    atoms = read(folder / f"{job}.xyz")
    return atoms, *(atoms.info.pop(key) for key in ("reference", "temperature", "timestep"))


def blind_run(atoms, reference, temperature, timestep, steps, calls, checked=100, seed=1):
    """The yardstick for the rule: so many calls at fixed steps, which go as the cube of their number."""
    teacher = DECAF(reference=reference)
    atoms.calc = DECAF(teacher.model, uncertainty=False)
    due = {round(k + (0.9 * steps - calls) * (k / (calls - 1)) ** 3) for k in range(calls)}
    dynamics, answered = langevin(atoms, temperature, timestep, seed), []
    for step in range(steps):
        if step not in due:
            answered.append((atoms.copy(), atoms.get_forces(apply_constraint=False)))
        else:
            atoms.calc.results["forces"] = teacher.ask(atoms)["forces"]
            atoms.calc.atoms = atoms.copy()
        dynamics.step()
        if atoms.get_temperature() > RUNAWAY * temperature:
            raise BlownUp(f"the blind run with seed {seed} blew up at step {step}")
    errors = np.array([forces - reference.get_forces(x) for x, forces in evenly(answered, checked)])
    return {
        "calls": teacher.reference_calls,
        "forces": 1e3 * np.abs(errors).mean(),
        "largest": np.linalg.norm(errors, axis=2).max(),
    }


def measure_blind(job, options):
    """With as many calls as the job took when it was last measured. One that blows up gets another seed."""
    if not (options.quick or (entry := results.read().get(f"field/{job}"))):
        raise ValueError(f"measure field/{job} first")
    steps, calls = (20, 3) if options.quick else (entry["values"][key] for key in ("steps", "calls"))
    for failures, seed in enumerate(BLIND_SEEDS):
        atoms, name, temperature, timestep = start_of(job, options)
        reference, checked = reference_named(name), CHECKED_STEPS[name]
        try:
            found = blind_run(atoms, reference, temperature, timestep, steps, calls, checked, seed)
        except BlownUp as error:
            print(error, flush=True)
        else:
            return found | {"blown_up": failures}
    raise BlownUp(f"every blind run of {job} blew up")


def measure(case, options):
    job, _, variant = case.partition("-")
    (title, steps), seed = JOBS[job], 1
    atoms, name, temperature, timestep = start_of(job, options)
    if variant == "chgnet":
        name, title, steps = variant, f"{title}, with CHGNet", ROUGH_STEPS
    elif variant:
        seed, title = int(variant), f"{title}, seed {variant}"
    reference = reference_named(name)
    atoms.calc = DECAF(reference=reference)
    dynamics, frozen = langevin(atoms, temperature, timestep, seed), []

    def beside():
        if dynamics.nsteps % FROZEN_EVERY == (0 if options.quick else FROZEN_EVERY // 2):
            frozen.append(frozen_step(atoms, temperature, timestep))

    values, predictions = learn(dynamics, 3 if options.quick else steps, options.cpu_limit, beside)
    values["frozen_ms"] = 1e3 * np.mean(frozen) if frozen else None
    values |= check(atoms, reference, predictions, CHECKED_STEPS[name])
    values |= {"title": title, "temperature": temperature, "planned": steps}
    return values | {"cpu_limit": options.cpu_limit if options.cpu_limit < float("inf") else None}
