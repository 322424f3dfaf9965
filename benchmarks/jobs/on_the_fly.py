"""Learning on the fly with references so cheap that a thousand of the model's steps can be checked."""

import numpy as np
from ase import units
from ase.build import bulk, molecule
from ase.data import covalent_radii
from ase.md import VelocityVerlet

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference
from jobs.learning_run import check, langevin, learn

MOLECULES = {
    "H2O": "Water",
    "CO2": "Carbon dioxide",
    "CH3OH": "Methanol",
    "HCOOH": "Formic acid",
    "C6H6": "Benzene",
    "NH3": "Ammonia",
    "C2H2": "Acetylene",
    "H2CO": "Formaldehyde",
    "CH3CN": "Acetonitrile",
    "CH3Cl": "Chloromethane",
}
EXTRAS = list(MOLECULES)[5:]
CASES = {  # title, temperature in K, timestep in fs, steps
    "ethanol": ("Ethanol", 300, 0.5, 20_000),
    "copper": ("Copper, 32 atoms", 600, 2.0, 5_000),
    **{name: (title, 500, 0.5, 4_000) for name, title in MOLECULES.items()},
}


def bonds(atoms):
    radii = covalent_radii[atoms.numbers]
    return atoms.get_all_distances() < 1.45 * (radii[:, None] + radii)


def watch_bonds(dynamics):
    """A list that gains, every 20 steps, whether the bonds of the start are all still there."""
    first, intact = bonds(dynamics.atoms), []
    dynamics.attach(lambda: intact.append(bonds(dynamics.atoms)[first].all()), 20)
    return intact


def conservation(atoms, steps, timestep):
    """The drift of the total energy, in meV/atom/ps, in NVE dynamics on the model alone."""
    atoms.calc = DECAF(atoms.calc.model, uncertainty=False)
    dynamics, energies = VelocityVerlet(atoms, timestep * units.fs), []
    dynamics.attach(lambda: energies.append(1e3 * atoms.get_total_energy() / len(atoms)), 20)
    intact = watch_bonds(dynamics)
    dynamics.run(steps)
    times = np.arange(len(energies)) * 20 * timestep / 1000
    return {"ps": times[-1], "drift": np.polyfit(times, energies, 1)[0], "intact": all(intact)}


def measure(case, options):
    title, temperature, timestep, steps = CASES[case]
    steps = 40 if options.quick else steps
    if case == "copper":
        atoms, spec = bulk("Cu", cubic=True) * 2, "emt"
    else:
        atoms, spec = molecule("CH3CH2OH" if case == "ethanol" else case), "xtb"
    atoms.calc = DECAF(reference=make_reference(spec))
    dynamics = langevin(atoms, temperature, timestep, seed=0)
    intact = [] if atoms.pbc.any() else watch_bonds(dynamics)
    values, predictions = learn(dynamics, steps)
    values |= check(atoms, make_reference(spec), predictions, 1000, doubtful=100)
    values |= {"title": title, "temperature": temperature, "intact": all(intact) if intact else None}
    if case == "ethanol":
        values["nve"] = conservation(atoms, 2 * steps, timestep)
    return values
