"""The paper's exact Gaussian processes."""

import json
import time

import gpytorch
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.io import read
from conftest import ROOT
from scipy.spatial.transform import Rotation

from ase_decaf import Fingerprint
from ase_decaf.model.paper.cholesky import ExactPosterior
from ase_decaf.model.paper.search import ScalarProcess, search
from ase_decaf.model.paper.solver import ExactSolver
from ase_decaf.structures.labels import Label

DATA = ROOT / "data"


def emt(atoms, rattle=0.0, seed=0):
    atoms = atoms.copy()
    atoms.rattle(rattle, seed=seed)
    atoms.calc = EMT()
    atoms.get_forces()
    return Label.from_atoms(atoms)


def fitted(labels, **options):
    solver = ExactSolver(Fingerprint.paper(**options))
    solver.fit(labels, lambda stage, fraction: None)
    return solver


def predict(solver, atoms):
    return solver.potential.uncalibrated(atoms, uncertainty=True, dipole=True, baseline={})


@pytest.fixture(scope="module")
def water():
    labels = [Label.from_atoms(atoms) for atoms in read(DATA / "water.xyz", ":")]
    return [labels[i] for i in np.random.default_rng(0).permutation(45)]


@pytest.mark.parametrize("name", ["CH4", "C6H6", "CO2", "HCN", "C2H2", "N2", "H", "H2O", "CH3CH2OH", "Cu"])
def test_predictions_are_invariant(name):
    perfect = bulk("Cu", cubic=True) if name == "Cu" else molecule(name)
    labels = [emt(perfect, 0.04 * (seed > 0), seed) for seed in range(6)]
    for label in labels if name != "Cu" else []:
        label.values["dipole"] = (label.atoms.numbers - label.atoms.numbers.mean()) @ label.atoms.positions
    solver, rng = fitted(labels), np.random.default_rng(0)
    for atoms in (perfect, emt(perfect, 0.04, 99).atoms):
        before = predict(solver, atoms)
        for hand in (1, -1):
            order, turn = rng.permutation(len(atoms)), hand * Rotation.random(random_state=rng).as_matrix()
            moved = atoms[order]
            moved.positions, moved.cell = moved.positions @ turn + 3.3, moved.cell.array @ turn
            after = predict(solver, moved)
            assert after["energy"] == pytest.approx(before["energy"], abs=1e-6)
            np.testing.assert_allclose(after["forces"], before["forces"][order] @ turn, rtol=0, atol=1e-6)
            np.testing.assert_allclose(after["forces_std"], before["forces_std"][order], rtol=0, atol=1e-6)
            if name != "Cu":
                np.testing.assert_allclose(after["dipole"], before["dipole"] @ turn, rtol=0, atol=1e-6)


def test_the_posterior_equals_gpytorchs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 4))
    y = np.sin(x[:, :2]) + 0.01 * rng.normal(size=(50, 2))
    posterior = ExactPosterior(search(x[:40], y[:40], 0.01), x.mean(axis=0), np.zeros(2))
    for part in (slice(0, 30), slice(30, 31), slice(31, 40)):
        posterior.extend(x[part], y[part])
    means, variances = posterior.predict(x[40:], variance=True)
    for c, hyper in enumerate(posterior.hyper):
        process = ScalarProcess(x[:40], y[:40, c], np.log(hyper)).eval()
        with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
            theirs = process.likelihood(process(torch.tensor(x[40:])))
            np.testing.assert_allclose(means[:, c], theirs.mean, rtol=1e-7)
            np.testing.assert_allclose(variances[:, c], theirs.variance, rtol=1e-7)


def test_left_out_rows_have_the_errors_of_a_fit_without_them():
    rng = np.random.default_rng(0)
    x, y, hyper = rng.normal(size=(30, 4)), rng.normal(size=(30, 2)), np.array([[1, 2, 1e-3], [2, 1, 1e-2]])
    whole, rest = (ExactPosterior(hyper, x.mean(axis=0), np.zeros(2)) for _ in range(2))
    whole.extend(x, y)
    rest.extend(x[5:], y[5:])
    means, variances = rest.predict(x[:5], variance=True)
    np.testing.assert_allclose(whole.left_out(x[:5]), (y[:5] - means, variances), rtol=1e-8)


def test_the_search_finds_the_noise():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2))
    _, amplitude, ratio = search(x, np.sin(x[:, :1]) + [0.1, 0.001] * rng.normal(size=(200, 2)), 0.01).T
    np.testing.assert_allclose(amplitude * np.sqrt(ratio), [0.1, 0.001], rtol=0.2)


@pytest.mark.parametrize("shared", [True, False])
def test_water_is_learned_at_energies_near_minus_100000_ev(water, shared):
    shifted = [Label(x.atoms, x.values | {"energy": x.values["energy"] - 98_000}) for x in water]
    solver = fitted(shifted[:40], shared=shared)
    for label in shifted[40:]:
        results = predict(solver, label.atoms)
        for name, tolerance in (("energy", 1e-3), ("forces", 0.02), ("dipole", 1e-3)):
            np.testing.assert_allclose(results[name], label.values[name], rtol=0, atol=tolerance)


def test_the_dipole_of_an_ion_follows_the_origin(water):
    ions = []
    for i, label in enumerate(water[:20]):
        atoms = Atoms(label.atoms.numbers, label.atoms.positions + i, info={"charge": -1})
        ions.append(Label(atoms, {"dipole": np.array([-1.4, 0.2, 0.2]) @ atoms.positions}))
    atoms = Atoms("OH2", water[30].atoms.positions + (5, -7, 2), info={"charge": -1})
    results = predict(fitted(ions), atoms)
    assert set(results) == {"dipole"}
    np.testing.assert_allclose(results["dipole"], np.array([-1.4, 0.2, 0.2]) @ atoms.positions, atol=1e-3)


def test_periodic_energies_are_extensive_and_learned():
    cells = [bulk("Cu", a=a) for a in np.linspace(3.45, 3.75, 7)]
    solver = fitted([emt(cell * (1 + i % 2, 1, 1)) for i, cell in enumerate(cells)])
    cell = bulk("Cu", a=3.52)
    energy = predict(solver, cell)["energy"]
    assert energy == pytest.approx(emt(cell).values["energy"], abs=1e-3)
    assert predict(solver, cell * (2, 1, 3))["energy"] == pytest.approx(6 * energy, abs=1e-6)


def test_frames_may_differ_in_composition_and_labels():
    labels = [emt(molecule(name), 0.02, seed) for name in ("N2", "NH3", "H2O") for seed in range(4)]
    del labels[0].values["forces"], labels[5].values["energy"]
    for label in labels[8:]:
        del label.values["forces"]
    solver = fitted(labels, shared=False)
    for label in labels[:8]:
        results = predict(solver, label.atoms)
        for name, value in label.values.items():
            assert np.abs(results[name] - value).max() < max(
                0.05, 3 * results["forces_std"].max() * (name == "forces")
            )
    assert set(predict(solver, labels[8].atoms)) == {"energy", "energy_std"}  # no force on oxygen is known


def test_one_label_gives_no_certainty_elsewhere():
    crystal = bulk("Cu", cubic=True)
    solver = fitted([emt(crystal)])
    assert predict(solver, crystal)["forces_std"].max() < 0.01
    assert predict(solver, emt(crystal, 0.1).atoms)["forces_std"].min() > 0.1


def test_updates_are_mostly_cheap_and_repeat_exactly_after_a_restore(water):
    labels = [*water[:32], emt(molecule("N2"))]
    solver, searches = fitted(labels[:20]), set()
    for n in range(21, len(labels) + 1):
        header, arrays = solver.header(), solver.potential.arrays()
        twin = ExactSolver(Fingerprint.paper())
        twin.restore(json.loads(json.dumps(header)), arrays, labels[: n - 1])
        solver.update(labels[:n])
        twin.update(labels[:n])
        searches.add(solver.header()["n_searched"])
        for name, value in predict(solver, water[-1].atoms).items():
            np.testing.assert_array_equal(predict(twin, water[-1].atoms)[name], value)
        new = labels[n - 1]
        np.testing.assert_allclose(predict(solver, new.atoms)["forces"], new.values["forces"], atol=0.01)
    assert 2 < len(searches) < 7 and len(labels) in searches


def test_a_fit_too_large_for_memory_is_refused_at_once(water):
    solver, crystal = fitted(water[:3]), bulk("Cu", cubic=True) * 5
    before = predict(solver, water[5].atoms)
    labels = [Label(crystal, {"forces": np.full((500, 3), float(i))}) for i in range(100)]
    start = time.process_time()
    with pytest.raises(ValueError, match="limit of 8 GB"):
        solver.fit(labels, lambda stage, fraction: None)
    assert time.process_time() - start < 1
    assert predict(solver, water[5].atoms)["energy"] == before["energy"]
