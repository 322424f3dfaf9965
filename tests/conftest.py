"""Small labelled sets and the models fitted to them, shared by the tests of the model and the calculator."""

from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT

from ase_decaf import Model
from ase_decaf.learning.reference import run_reference
from ase_decaf.workflows import make_reference

MAKERS = {"default": Model, "direct": lambda: Model(forces="direct"), "paper": Model.paper}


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


@cache
def fitted(kind, system):
    """A shared model: do not teach it more."""
    frames = {
        "organic": organic_frames,
        "copper": copper_frames,
        "water": lambda: labelled(molecule("H2O"), 12),
    }
    return MAKERS[kind]().fit(frames[system]())


@pytest.fixture(params=list(MAKERS))
def kind(request):
    return request.param


@pytest.fixture(params=["default", "direct"])
def smooth_kind(request):
    return request.param
