"""The force error against the number of labels, with and without a baseline."""

import warnings
from dataclasses import replace

import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import read
from measure import errors
from peers.sets import SETS
from results import HERE

from ase_decaf import DECAF, Model
from ase_decaf.workflows import make_reference
from jobs.learning_run import langevin

CURVES = {  # title, baseline, the counts of labels, and the most that the baseline is run on
    "water": ("Liquid water", "sevennet", (1, 3, 10, 40, 160), 10),
    "silicon": ("Silicon", "sevennet", (6, 20, 72, 214), 72),
    "particle": ("An alloy particle", "sevennet", (8, 30, 120), 120),
    "aspirin": ("Aspirin", "xtb", (10, 30, 100), 100),
}
CASES = {
    f"{name}-{count}" + "-baseline" * on_baseline: (name, count, baseline if on_baseline else None)
    for name, (_, baseline, counts, most) in CURVES.items()
    for count in counts
    for on_baseline in (False, True)
    if count <= most or not on_baseline
}
TESTED = {"water": 12}  # The network takes seconds for each.


def particle_run(count, seed):
    """So many structures of one run with EMT, 25 steps apart."""
    atoms, frames = read(HERE / "structures" / "particle.xyz"), []
    job, atoms.info, atoms.calc = atoms.info, {}, make_reference("emt")
    dynamics = langevin(atoms, job["temperature"], job["timestep"], seed=seed)
    for _ in range(count):
        dynamics.run(25)
        frames.append(atoms.copy())
        energy, forces = atoms.get_potential_energy(), atoms.get_forces()
        frames[-1].calc = SinglePointCalculator(frames[-1], energy=energy, forces=forces)
    return frames


def structures(name, options):
    """The structures to choose the labels from, and those to test on."""
    if name != "particle":
        return replace(SETS[name], part=slice(None)).load(options)
    frames = particle_run(8 if options.quick else 160, seed=0)
    return [x for i, x in enumerate(frames) if i % 4 != 2], frames[2::4]


def fitted(name, count, baseline, options):
    """A model of so many evenly spaced structures, and its errors."""
    pool, test = structures(name, options)
    train = [pool[i] for i in np.linspace(0, len(pool) - 1, min(count, len(pool))).round().astype(int)]
    model = Model(baseline=baseline).fit(train)
    warnings.simplefilter("ignore")  # Some test structures exceed the threshold, and there is no reference.
    found = errors(DECAF(model, uncertainty=False), test[: TESTED.get(name)])
    return model, {"structures": len(train)} | found


def measure(case, options):
    return fitted(*CASES[case], options)[1]
