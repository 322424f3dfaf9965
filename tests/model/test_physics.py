"""Symmetry, derivatives and continuity, for every kind of model to which they apply."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from conftest import MAKERS, STRUCTURES, fitted, labelled, model_for, rattled
from scipy.spatial.transform import Rotation

from ase_decaf import DECAF
from ase_decaf.references.running import run_reference
from ase_decaf.workflows import make_reference


@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize("name", STRUCTURES)
def test_rotation_reflection_translation_and_permutation(kind, name, handedness):
    atoms, rng = STRUCTURES[name](), np.random.default_rng(1)
    turn, order = handedness * Rotation.random(rng=rng).as_matrix(), rng.permutation(len(atoms))
    moved = atoms[order]
    moved.cell, moved.positions = atoms.cell @ turn.T, moved.positions @ turn.T + [3.1, -17.0, 0.4]
    before, after = (model_for(kind, atoms).predict(x) for x in (atoms, moved))
    assert after["energy"] == pytest.approx(before["energy"], abs=1e-6)
    np.testing.assert_allclose(after["forces"], before["forces"][order] @ turn.T, rtol=0, atol=1e-6)
    np.testing.assert_allclose(after["forces_std"], before["forces_std"][order], rtol=1e-5, atol=1e-6)
    if not atoms.pbc.any():
        np.testing.assert_allclose(after["dipole"], turn @ before["dipole"], rtol=0, atol=1e-6)


def test_one_atom_cell_agrees_with_its_unwrapped_supercell(kind):
    cell = bulk("Cu")
    cell.set_cell(cell.cell @ np.array([[1, 0.03, 0], [0, 1.01, 0.02], [0, 0, 0.98]]))
    many = cell * (3, 4, 3)
    many.positions += np.random.default_rng(0).integers(-9, 9, (len(many), 3)) @ many.cell
    one, all_ = (fitted(kind, "copper").predict(x) for x in (cell, many))
    assert all_["energy"] / len(many) == pytest.approx(one["energy"], abs=1e-7)
    np.testing.assert_allclose(all_["forces"], np.tile(one["forces"], (len(many), 1)), rtol=0, atol=1e-6)
    if kind != "paper":
        np.testing.assert_allclose(all_["stress"], one["stress"], rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", STRUCTURES)
def test_forces_and_stress_are_derivatives_of_the_energy(name):
    atoms = STRUCTURES[name]()
    atoms.calc = DECAF(model_for("default", atoms), uncertainty=False)
    np.testing.assert_allclose(atoms.get_forces(), calculate_numerical_forces(atoms, 1e-4), rtol=0, atol=1e-4)
    assert atoms.get_potential_energies().sum() == pytest.approx(atoms.get_potential_energy(), abs=1e-9)
    if atoms.pbc.any():
        numerical = calculate_numerical_stress(atoms, 1e-5)
        np.testing.assert_allclose(atoms.get_stress(), numerical, rtol=0, atol=1e-4)


def bent_co2(t):
    return Atoms("CO2", [[0, 0, 0], [1.17, 0, 0], [-1.16 * np.cos(t), 1.16 * np.sin(t), 0]])


def bent_acetylene(t):
    return Atoms("C2H2", [[0.6, 0, 0], [-0.6, 0, 0], [1.66, t, 0], [-1.66, 0.3 * t, 0.8 * t]])


def inverting_ammonia(t):
    return Atoms("NH3", [[0, 0, t], [0.99, 0, 0], [-0.5, 0.86, 0], [-0.48, -0.85, 0]])


def swapping_rank(t):
    return Atoms("OH2", [[0, 0, 0], [0.96 + 0.2 * t, 0, 0], [0, 0.96 - 0.2 * t, 0]])


def leaving_a_molecule(t):
    return Atoms("OH2O", [[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0], [0, -5.0 - t, 0]])


def leaving_an_atom(t):
    return Atoms("N2", [[0, 0, 0], [0, 0, 5.0 + t]])


def leaving_a_dimer(t):
    return Atoms("N2O", [[0, 0, 0], [1.1, 0, 0], [0.55, 4.97 + t, 0]])


PATHS = [
    bent_co2,
    bent_acetylene,
    inverting_ammonia,
    swapping_rank,
    leaving_a_molecule,
    leaving_an_atom,
    leaving_a_dimer,
]


@pytest.mark.parametrize("path", PATHS)
def test_energy_and_forces_are_continuous(smooth_kind, path):
    """A jump keeps its size as the step around it is halved again and again; a slope does not."""
    model = fitted(smooth_kind, "organic")

    def values(t):
        results = model.predict(path(t), uncertainty=False)
        return np.r_[results["energy"], results["forces"].ravel(), results["dipole"]]

    grid = np.linspace(-0.7, 0.7, 57)
    scan = np.array([values(t) for t in grid])
    assert np.ptp(scan, axis=0).max() > 1e-7
    roughest = np.abs(np.diff(scan, 2, axis=0)).max(axis=1).argmax()
    for low, high in ((-0.01, 0.013), grid[[roughest, roughest + 2]]):
        for _ in range(22):
            ends = [values(t) for t in (low, (low + high) / 2, high)]
            left, right = np.abs(np.diff(ends, axis=0)).max(axis=1)
            low, high = (low, (low + high) / 2) if left > right else ((low + high) / 2, high)
        assert max(left, right) < 1e-5


@pytest.mark.parametrize("path", PATHS)
def test_forces_follow_the_energy_along_hard_paths(path):
    for t in (-0.5, -0.1, -1e-3, 0.0, 1e-7):
        atoms = path(t)
        atoms.calc = DECAF(fitted("default", "organic"), uncertainty=False)
        np.testing.assert_allclose(
            atoms.get_forces(), calculate_numerical_forces(atoms, 1e-4), rtol=0, atol=1e-4
        )


def test_a_lone_atom_and_a_dimer(kind):
    model = fitted(kind, "organic")
    alone, lone_label = model.predict(Atoms("O")), model.frames[-1]
    assert alone["energy"] == pytest.approx(lone_label.get_potential_energy(), abs=0.3)
    np.testing.assert_allclose(alone["forces"], 0, atol=1e-6)
    *frames, dimer = labelled(molecule("N2"), 9, amplitude=0.02)
    forces = MAKERS[kind]().fit(frames).predict(dimer)["forces"]
    np.testing.assert_allclose(forces, dimer.get_forces(), atol=0.05)
    np.testing.assert_allclose(np.cross(forces, dimer.get_distance(0, 1, vector=True)), 0, atol=1e-6)


@pytest.mark.parametrize(("system", "name"), [("organic", "N2"), ("organic", "CH4"), ("water", "H2O")])
def test_atoms_closer_than_any_label_repel(smooth_kind, system, name):
    model, atoms = fitted(smooth_kind, system), molecule(name)
    same = [frame for frame in model.frames if frame.get_chemical_formula() == atoms.get_chemical_formula()]
    shortest = min(atoms.get_distance(0, 1), *(frame.get_distance(0, 1) for frame in same))
    for fraction in np.linspace(0.95, 0.1, 35):
        atoms.set_distance(0, 1, fraction * shortest, fix=0)
        assert model.predict(atoms)["forces"][1] @ atoms.get_distance(0, 1, vector=True) > 0, fraction


def test_the_dipole_of_an_ion_follows_the_origin(kind):
    ion = Atoms("OH", [[0, 0, 0], [0, 0, 0.97]], info={"charge": -1})
    frames = [run_reference(make_reference("xtb", charge=-1), rattled(ion, 0.02, seed)) for seed in range(6)]
    ion.translate([4.0, -2.0, 7.0])
    true = run_reference(make_reference("xtb", charge=-1), ion).get_dipole_moment()
    np.testing.assert_allclose(MAKERS[kind]().fit(frames).predict(ion)["dipole"], true, atol=5e-3)
