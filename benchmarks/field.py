"""Systems of the size that people spend DFT time on, learned on the fly from no data.

Where SevenNet-0 (``pip install sevenn``) stands in for DFT, a run is model-labelled. The second line of
each file in structures/ gives the job's reference, its timestep in fs and its temperature in K.
"""

import time

import numpy as np
from ase.io import read
from learning_run import check, langevin, learn
from results import HERE
from sets import data_folder

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference

JOBS = {  # title, steps
    "pt_surface": ("CO, H and O on platinum", 10_000),
    "si_melt": ("molten silicon", 5_000),
    "nacl_melt": ("molten NaCl", 5_000),
    "water": ("liquid water", 10_000),
    "srtio3": ("SrTiO₃", 5_000),
    "alloy": ("an alloy of six metals", 5_000),
    "dipeptide": ("alanine dipeptide", 40_000),
    "penicillin": ("penicillin G", 20_000),
    "water_cluster": ("a cluster of eight waters", 20_000),
}
MOLECULES = list(JOBS)[-3:]
# A job's name, and then another seed for its dynamics, or a rough reference in place of its own.
EXTRAS = ("pt_surface-2", "pt_surface-3", "pt_surface-chgnet", "si_melt-2", "si_melt-3")
CASES = sorted([*JOBS, *EXTRAS], key=lambda case: list(JOBS).index(case.split("-")[0]))
CHECKED_STEPS, ROUGH_STEPS = 30, 2_000
FROZEN_EVERY, FROZEN_STEPS = 200, 5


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


def measure(case, options):
    job, _, variant = case.partition("-")
    (title, steps), seed = JOBS[job], 1
    # The cluster is cut from a public data set, and so is not shipped.
    atoms = read(
        (data_folder(options, "platinum") if job == "water_cluster" else HERE / "structures") / f"{job}.xyz"
    )
    name, temperature, timestep = (atoms.info.pop(key) for key in ("reference", "temperature", "timestep"))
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
    values |= check(atoms, reference, predictions, CHECKED_STEPS)
    values |= {"title": title, "temperature": temperature, "planned": steps}
    return values | {"cpu_limit": options.cpu_limit if options.cpu_limit < float("inf") else None}
