"""How often the error bars of ``md``'s averages hold, in molten aluminium with exact forces."""

import tempfile

import numpy as np
from ase import units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin

from ase_decaf.workflows import md

TEMPERATURE = 1400  # K
TIMESTEP = 5  # fs
SEEDS = 20
LENGTHS = (1000, 2000, 4000, 8000)  # steps
LONG = 200_000  # steps of the run that gives the true values


def melt(seed):
    """It is a tenth too dense. Its forces are from ASAP, whose EMT is eight times as quick as ASE's."""
    import asap3

    atoms = bulk("Al", cubic=True, a=4.25) * 2
    atoms.calc = EMT()
    hot = {"temperature_K": 3 * TEMPERATURE, "rng": np.random.default_rng(seed)}
    Langevin(atoms, TIMESTEP * units.fs, friction=0.05, fixcm=False, **hot).run(300)
    atoms.calc = asap3.EMT()
    return atoms


def printed(atoms, steps, seed, folder, interval=5):
    """Each number that a run of so many steps prints, with its error bar, by name."""
    settings = {"temperature": TEMPERATURE, "timestep": TIMESTEP, "ensemble": "npt", "interval": interval}
    material = md(atoms, steps=steps, seed=seed, output=folder, **settings).material
    found = {
        "density": material.density,
        "enthalpy": material.enthalpy,
        "diffusion": material.diffusion.get("Al"),
    }
    return {name: pair for name, pair in found.items() if pair}


def measure(case, options):
    """Each run is extended from one length to the next."""
    seeds = 1 if options.quick else SEEDS
    lengths = (100, 2000) if options.quick else LENGTHS
    with tempfile.TemporaryDirectory() as folder:
        true = printed(melt(100), 4000 if options.quick else LONG, 100, folder, interval=20)
    holds = {steps: [] for steps in lengths}
    for seed in range(seeds):
        atoms = melt(seed)
        with tempfile.TemporaryDirectory() as folder:
            for steps in lengths:
                found = printed(atoms, steps, seed, folder)
                holds[steps] += [abs(found[x][0] - true[x][0]) < 2 * found[x][1] for x in true if x in found]
    return {
        "truth": true,
        "possible": len(true) * seeds,
        "lengths": [
            {"ps": steps * TIMESTEP / 1000, "printed": len(held), "within": sum(held)}
            for steps, held in holds.items()
        ],
    }
