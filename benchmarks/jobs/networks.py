"""SevenNet-0 as the baseline: in fits to public DFT sets, and on the fly under Quantum ESPRESSO."""

import tempfile

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.calculators.espresso import Espresso, EspressoProfile
from peers.sets import SETS

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference
from jobs.curves import fitted
from jobs.learning_run import check, langevin, learn

FITS = {"water-1": ("water", 1), "water-8": ("water", 8), "silicon": ("silicon", 20), "copper": ("copper", 6)}
CASES = [*FITS, "on-the-fly"]
STEPS, CHECKED_STEPS = 2000, 10


def fit(case, options):
    name, count = FITS[case]
    (_, alone), (model, on_top) = (fitted(name, count, baseline, options) for baseline in (None, "sevennet"))
    return {
        "title": SETS[name].title,
        "structures": alone["structures"],
        "alone": alone["forces"],
        "with": on_top["forces"],
        "weight": model.describe()["baseline_weight"],
    }


def liquid(steps):
    """Eight molecules at 1 g/cm³, brought to 330 K by the network."""
    side, rng, atoms = 6.21, np.random.default_rng(0), Atoms(pbc=True)
    for corner in np.ndindex(2, 2, 2):
        one = molecule("H2O")
        one.euler_rotate(*rng.uniform(0, 360, 3))
        one.positions += np.array(corner) * side / 2
        atoms += one
    atoms.cell, atoms.calc = [side] * 3, make_reference("sevennet")
    dynamics = langevin(atoms, 330, 0.5, seed=0)
    dynamics.set_friction(10 * dynamics.fr)
    dynamics.run(steps)
    return atoms


def espresso(folder):
    return Espresso(
        profile=EspressoProfile("pw.x", "/usr/share/espresso/pseudo"),
        directory=folder,
        pseudopotentials={"H": "H.pbe-kjpaw.UPF", "O": "O.pbe-kjpaw.UPF"},
        input_data={"ecutwfc": 30, "ecutrho": 180, "conv_thr": 1e-7, "tprnfor": True},
    )


def on_the_fly(options):
    """A run with no baseline, and then one with it that asks for the error which the first has stated."""
    steps, checked = (4, 1) if options.quick else (STEPS, CHECKED_STEPS)
    start, found, accuracy = liquid(steps // 8), {}, None
    for key, baseline in ("alone", None), ("with", "sevennet"):
        with tempfile.TemporaryDirectory() as folder:
            atoms = start.copy()
            atoms.calc = DECAF(reference=espresso(folder), baseline=baseline, accuracy=accuracy)
            costs, predictions = learn(langevin(atoms, 330, 0.5, seed=1), steps)
            found[key] = costs | check(atoms, espresso(folder), predictions, checked)
        accuracy = atoms.calc.errors and atoms.calc.errors.force
    return found


def measure(case, options):
    return fit(case, options) if case in FITS else on_the_fly(options)
