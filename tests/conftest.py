"""Small labelled sets and the models fitted to them, shared by the tests of the model and the calculator."""

from contextlib import contextmanager
from functools import cache
from pathlib import Path
from random import Random
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf import Model, tuning
from ase_decaf.references.running import run_reference
from ase_decaf.workflows import make_reference
from ase_decaf.workflows.dynamics import run as dynamics_run

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
MAKERS = {"default": Model, "direct": lambda: Model(forces="direct"), "paper": Model.paper}


def pytest_runtest_setup():
    """``md`` draws a seed if it is given none. In a test those draws are the same every time."""
    dynamics_run.secrets = SimpleNamespace(randbits=Random(0).getrandbits)


def rattled(atoms, amplitude, seed):
    atoms = atoms.copy()
    atoms.positions += amplitude * np.random.default_rng(seed).standard_normal((len(atoms), 3))
    return atoms


def labelled(atoms, count, spec="xtb", amplitude=0.04, first_seed=0):
    """Rattled copies with the reference's labels."""
    seeds = range(first_seed, first_seed + count)
    return [run_reference(make_reference(spec), rattled(atoms, amplitude, seed)) for seed in seeds]


@cache
def organic_frames():
    names = ["CH4", "C6H6", "CO2", "C2H2", "NH3", "N2", "H2O"]
    frames = [frame for name in names for frame in labelled(molecule(name), 1 if name == "C6H6" else 2)]
    return [*frames, run_reference(make_reference("xtb"), Atoms("O"))]


@cache
def copper_frames():
    frames = []
    for seed in range(5):
        atoms = rattled(bulk("Cu", cubic=True), 0.08, seed)
        atoms.set_cell(atoms.cell @ (np.eye(3) + np.random.default_rng(seed).normal(0, 0.015, (3, 3))), True)
        frames.append(run_reference(EMT(), atoms))
    return frames


@contextmanager
def scaled_down(**more):
    """Sizes at which a few hundred forces choose the terms, as thousands do by default."""
    sizes = {"CHOOSING_FORCES": 500, "DRAFT_COLUMNS": 300, "USUAL_POINTS": 128, "FEWEST_POINTS": 32}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (sizes | more).items():
            patch.setattr(tuning, name, value)
        yield


def charged_cluster(seed):
    """A rod of salt, labelled with point charges and a short repulsion."""
    atoms = rattled(bulk("NaCl", "rocksalt", a=5.5, cubic=True) * (3, 1, 1), 0.15, seed)
    atoms.pbc, charges = False, np.where(atoms.numbers == 11, 1.0, -1.0)
    vectors = atoms.positions[:, None] - atoms.positions
    r = np.linalg.norm(vectors, axis=2) + 1e9 * np.eye(len(atoms))
    coulomb, repulsion = 14.4 * np.outer(charges, charges) / r, 1100 * np.exp(-r / 0.32)
    forces = np.einsum("ij,ija->ia", (coulomb / r + repulsion / 0.32) / r, vectors)
    atoms.calc = SinglePointCalculator(atoms, energy=(coulomb + repulsion).sum() / 2, forces=forces)
    return atoms


@cache
def with_far_charges():
    """A shared model with the Coulomb term, and with the multipole term whatever that gains."""
    with scaled_down(PRICES=tuning.PRICES | {"multipoles": -np.inf}):
        return Model().fit([charged_cluster(seed) for seed in range(16)])


@cache
def fitted(kind, system):
    """A shared model: do not teach it more."""
    frames = {
        "organic": organic_frames,
        "copper": copper_frames,
        "water": lambda: labelled(molecule("H2O"), 12),
    }
    return MAKERS[kind]().fit(frames[system]())


def methane():
    corners = 0.63 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    return Atoms("CH4", [[0, 0, 0], *corners])


def benzene():
    ring = np.array([[np.cos(k * np.pi / 3), np.sin(k * np.pi / 3), 0] for k in range(6)])
    return Atoms("C6H6", np.vstack([1.39 * ring, 2.48 * ring]))


def sheared_copper():
    atoms = rattled(bulk("Cu") * (2, 1, 2), 0.07, 7)
    atoms.set_cell(atoms.cell @ np.array([[1.02, 0.06, -0.03], [0, 0.99, 0.05], [0.02, 0, 1.01]]), True)
    return atoms


STRUCTURES = {
    "methane": methane,
    "benzene": benzene,
    "linear CO2": lambda: molecule("CO2"),
    "rattled ammonia": lambda: rattled(molecule("NH3"), 0.05, 50),
    "N2": lambda: molecule("N2"),
    "fcc copper": lambda: bulk("Cu", cubic=True),
    "sheared copper": sheared_copper,
    "copper slab": lambda: rattled(fcc111("Cu", (1, 2, 3), vacuum=4.0), 0.05, 3),
}


def model_for(kind, atoms):
    return fitted(kind, "copper" if "Cu" in atoms.symbols else "organic")


@pytest.fixture(params=list(MAKERS))
def kind(request):
    return request.param


@pytest.fixture(params=["default", "direct"])
def smooth_kind(request):
    return request.param
