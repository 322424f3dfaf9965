"""The calculator as ASE's own tools meet it."""

import copy
import pickle
import subprocess
import sys

import ase.db
import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.calculator import get_calculator_class
from ase.calculators.emt import EMT
from ase.io import Trajectory, read, write
from ase.md import VelocityVerlet
from tblite.ase import TBLite

from ase_decaf import DECAF, Model
from ase_decaf.workflows import label

pytestmark = pytest.mark.filterwarnings("ignore:.*threshold")


def rattled(kind, seed):
    atoms = bulk("Cu", cubic=True) if kind == "crystal" else molecule("H2O")
    atoms.rattle(0.04, seed=seed)
    return atoms


@pytest.fixture(scope="module", params=["crystal", "molecule"])
def case(request, tmp_path_factory):
    """A structure, a model of its kind, and their reference."""
    reference = EMT if request.param == "crystal" else lambda: TBLite(verbosity=0)
    frames = [rattled(request.param, seed) for seed in range(5)]
    model = Model().fit(label(frames, reference, tmp_path_factory.mktemp("labels")).frames)
    return rattled(request.param, 9), model, reference


@pytest.fixture(params=["predicted", "from the reference"])
def attached(case, request):
    atoms, model, reference = case
    atoms = atoms.copy()
    atoms.calc = DECAF(model) if request.param == "predicted" else DECAF(reference=reference())
    results(atoms)  # ASE writes only what has been asked for.
    return atoms


def results(atoms):
    third = atoms.get_stress() if atoms.pbc.all() else atoms.get_dipole_moment()
    return np.hstack([atoms.get_potential_energy(), atoms.get_forces().ravel(), third])


def assert_same_results(found, atoms, tolerance=0):
    np.testing.assert_allclose(results(found), results(atoms), rtol=0, atol=tolerance)


@pytest.mark.parametrize("first", ["ase_decaf", "ase.calculators.calculator"])
def test_importing_the_package_registers_the_calculator(first):
    code = f"""
import importlib, {first}, ase_decaf
from ase.calculators.calculator import get_calculator_class, names
assert get_calculator_class("decaf") is ase_decaf.DECAF
importlib.reload(ase_decaf)
assert names.count("decaf") == 1
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_registered_class_takes_a_model_file(case, tmp_path):
    atoms, model, _ = case
    model.save(tmp_path / "model.decaf")
    calculator = get_calculator_class("decaf")(model=str(tmp_path / "model.decaf"))
    assert calculator.name == "decaf"
    np.testing.assert_allclose(calculator.get_forces(atoms), model.predict(atoms)["forces"], atol=1e-10)


@pytest.mark.parametrize("name", ["a.traj", "a.extxyz", "a.json", "a.db"])
def test_files_written_with_the_calculator_attached_read_back(attached, name, tmp_path):
    write(tmp_path / name, attached)
    assert_same_results(read(tmp_path / name), attached, 1e-8 if name == "a.extxyz" else 0)


def test_a_database_row_names_the_calculator(attached, tmp_path):
    with ase.db.connect(tmp_path / "a.db") as database:
        database.write(attached, tag="first")
    row = ase.db.connect(tmp_path / "a.db").get(calculator="decaf")
    assert_same_results(row.toatoms(), attached)


def test_a_trajectory_of_dynamics_reads_back(case, tmp_path):
    atoms, model, _ = case
    atoms = atoms.copy()
    atoms.calc = DECAF(model)
    with Trajectory(tmp_path / "md.traj", "w", atoms) as trajectory:
        dynamics = VelocityVerlet(atoms, 0.5 * units.fs)
        dynamics.attach(trajectory.write)
        dynamics.run(3)
    frames = read(tmp_path / "md.traj", ":")
    assert len(frames) == 4 and frames[-1].calc.name == "decaf"
    np.testing.assert_array_equal(frames[-1].get_forces(), atoms.get_forces())


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)
@pytest.mark.parametrize("used", [False, True], ids=["new", "used"])
def test_a_calculator_without_a_reference_can_be_copied(case, clone, used):
    atoms, model, _ = case
    atoms = atoms.copy()
    atoms.calc = DECAF(model, threshold=0.7)
    if used:
        atoms.get_forces()
    twin = clone(atoms)
    for each in (atoms, twin):
        each.rattle(0.01, seed=1)
    assert_same_results(twin, atoms)
    np.testing.assert_array_equal(twin.calc.results["forces_std"], atoms.calc.results["forces_std"])
    assert twin.calc.threshold == 0.7 and twin.calc.model is not model
