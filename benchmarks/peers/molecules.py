"""Sets of further molecules, from GFN2-xTB dynamics at 500 K.

Training and test snapshots come from separate runs, 60 fs apart within each. Hydrogen is made heavy to
allow 2 fs steps, which leaves the distribution of positions as it is.
"""

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from ase.md.langevin import Langevin
from ase.optimize import BFGS
from filelock import FileLock

MOLECULES = ("malonaldehyde", "uracil", "toluene", "naphthalene")
STEPS_BETWEEN, STEPS_BEFORE = 30, 200


def ring(radius, corners):
    return [(radius * np.cos(k * np.pi / 3), radius * np.sin(k * np.pi / 3), 0) for k in corners]


def sketch(name):
    """Rough coordinates in Å, to be relaxed."""
    if name == "toluene":
        methyl = [(3.3, 0, 1.0), (3.3, 0.88, -0.5), (3.3, -0.88, -0.5)]
        return Atoms("C7H8", ring(1.4, range(6)) + ring(2.9, [0]) + ring(2.48, range(1, 6)) + methyl)
    if name == "naphthalene":
        half = np.add(ring(1.4, [0, 1, 2, 3, 4]) + ring(2.48, [0, 1, 2, 3]), (0, 1.212, 0))
        return Atoms("C5H4" * 2, np.concatenate([half, -half]))
    if name == "uracil":
        return Atoms("NCNCCCO2H4", ring(1.39, range(6)) + ring(2.61, [1, 3]) + ring(2.43, [0, 2, 4, 5]))
    heavy = [(-1.27, 0, 0), (0, 0.8, 0), (1.27, 0, 0), (-2.3, 0.4, 0.45), (2.3, 0.4, -0.45)]
    return Atoms("C3O2H4", heavy + [(-1.2, -1, -0.45), (1.2, -1, 0.45), (0, 1.45, 0.88), (0, 1.45, -0.88)])


def sample(name, seed, count):
    from tblite.ase import TBLite

    atoms = sketch(name)
    atoms.calc = TBLite(method="GFN2-xTB", accuracy=0.1, verbosity=0)
    BFGS(atoms, logfile=None).run(fmax=0.05)
    atoms.set_masses(np.maximum(atoms.get_masses(), 4.0))
    rng = np.random.default_rng(seed)
    hot = 2 * 500 * units.kB  # half of it goes into potential energy
    atoms.set_momenta(rng.normal(size=(len(atoms), 3)) * np.sqrt(hot * atoms.get_masses())[:, None])
    dynamics = Langevin(
        atoms, 2 * units.fs, temperature_K=500, friction=0.01 / units.fs, fixcm=False, rng=rng
    )
    dynamics.run(STEPS_BEFORE)
    snapshots = []
    for _ in range(count):
        dynamics.run(STEPS_BETWEEN)
        snapshot = Atoms(atoms.numbers, atoms.positions - atoms.positions.mean(axis=0))
        snapshot.calc = SinglePointCalculator(
            snapshot, energy=atoms.get_potential_energy(), forces=atoms.get_forces()
        )
        snapshots.append(snapshot)
    return snapshots


def make_set(name, folder, count):
    """Write FOLDER/NAME_train.xyz and FOLDER/NAME_test.xyz, unless they are there."""
    folder.mkdir(parents=True, exist_ok=True)
    for seed, part in enumerate(("train", "test")):
        path = folder / f"{name}_{part}.xyz"
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                write(path, sample(name, seed, count))
