"""The compiled code and the fast solvers, held equal to the model that ``to_gpytorch`` returns."""

import copy
import doctest

import gpytorch
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from conftest import MAKERS, STRUCTURES, copper_frames, fitted, labelled, model_for, rattled
from scipy.optimize import approx_fprime

from ase_decaf import Fingerprint, Model, tuning
from ase_decaf.model.inference.evidence import balance
from ase_decaf.model.inference.posterior import Posterior
from ase_decaf.model.kernel import mirrored
from ase_decaf.model.surroundings import Surroundings
from ase_decaf.references.running import run_reference
from ase_decaf.structures.results import PROPERTIES

PROBE = rattled(molecule("H2O"), 0.03, 99)
AWKWARD = {
    "lone atom": lambda: Atoms("O"),
    "atom at the cutoff of a dimer": lambda: Atoms("N2O", [[0, 0, 0], [1.1, 0, 0], [0.55, 4.9, 0]]),
    "atom beyond the cutoff": lambda: Atoms("N2O", [[0, 0, 0], [1.1, 0, 0], [0.55, 9, 0]]),
    "nearly linear": lambda: rattled(molecule("C2H2"), 0.08, 1),
    "inside the wall": lambda: Atoms("N2", [[0, 0, 0], [0, 0, 0.8]]),
}


@pytest.fixture(scope="module")
def processes():
    made = {}
    return lambda model: made.get(id(model)) or made.setdefault(id(model), model.to_gpytorch())


def noisy(structures):
    """Noise keeps GPyTorch's plain Cholesky factorisation well conditioned."""
    rng, structures = np.random.default_rng(0), copy.deepcopy(structures)
    for atoms in structures:
        for name, value in atoms.calc.results.items():
            size = 0.0005 if name == "stress" else 0.005
            atoms.calc.results[name] = value + size * rng.standard_normal(np.shape(value))
    return structures


def noisy_water(count):
    return noisy(labelled(molecule("H2O"), count))


def small_basis(monkeypatch, n_points=32):
    monkeypatch.setattr("ase_decaf.model.inference.surveying.n_points", lambda *args: n_points)


def assert_compiled_equals_plain(model, gp, atoms):
    results = model.predict(atoms)
    assert {"energy", "forces"} < results.keys()
    for name in results.keys() & PROPERTIES:
        plain = gp.inputs(atoms, name) @ gp.weights
        np.testing.assert_allclose(plain, np.ravel(results[name]), rtol=0, atol=1e-8, err_msg=name)


def assert_same_posterior_mean(model, atoms):
    gp, results = model.to_gpytorch(), model.predict(atoms)
    for name in results.keys() & PROPERTIES:
        mean = gp(gp.inputs(atoms, name)).mean.detach()
        np.testing.assert_allclose(mean, np.ravel(results[name]), rtol=0, atol=2e-6, err_msg=name)


def log_likelihood(gp):
    gp.train()
    with gpytorch.settings.fast_computations(False, False, False):
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)
        return len(gp.train_targets) * likelihood(gp(*gp.train_inputs), gp.train_targets, *gp.train_inputs)


@pytest.mark.parametrize("name", STRUCTURES | AWKWARD)
def test_compiled_predictions_equal_the_plain_ones(smooth_kind, name, processes):
    atoms = (STRUCTURES | AWKWARD)[name]()
    model = model_for(smooth_kind, atoms)
    assert_compiled_equals_plain(model, processes(model), atoms)


def test_the_same_for_an_alloy_an_ion_and_another_fingerprint():
    alloy = bulk("Cu", cubic=True)
    alloy.symbols[:2] = "Ag"
    model = Model().fit([run_reference(EMT(), rattled(alloy, 0.08, seed)) for seed in range(3)])
    assert_compiled_equals_plain(model, model.to_gpytorch(), rattled(alloy, 0.08, 9))
    ions = noisy_water(4)
    for atoms in ions:
        atoms.info["charge"] = 2
    model = Model(fingerprint=Fingerprint(cutoff=4.0, shared=True, width="paper", shells=(6, 50))).fit(ions)
    far = PROBE.copy()
    far.translate([3, -2, 5])
    assert_compiled_equals_plain(model, model.to_gpytorch(), far)


def test_the_training_rows_are_the_plain_ones():
    atoms = copper_frames()[0]
    gp = Model().fit([atoms]).to_gpytorch()
    root, scaled = np.sqrt(len(atoms)), []
    for name, factor in ("energy", 1 / root), ("forces", 1.0), ("stress", atoms.get_volume() / root):
        x = gp.inputs(atoms, name).numpy()
        targets = np.ravel(atoms.calc.results[name]) - x[:, -2]
        scaled.append(np.column_stack([factor * x[:, :-2], 0 * targets, x[:, -1], factor * targets]))
    trained = np.column_stack([gp.train_inputs[0], gp.train_targets])
    np.testing.assert_allclose(trained, np.vstack(scaled), rtol=0, atol=1e-10)


def test_the_fast_posterior_mean_is_gpytorchs(smooth_kind):
    assert_same_posterior_mean(MAKERS[smooth_kind]().fit(noisy_water(8)), PROBE)


def test_the_same_after_a_low_rank_update_and_a_reload(tmp_path):
    model = Model().fit(copper_frames()[:4])
    model.learn(copper_frames()[4])
    assert model.trainer.solver.n_built == 4
    model.save(tmp_path / "model")
    assert_same_posterior_mean(Model.load(tmp_path / "model"), rattled(copper_frames()[0], 0.03, 5))


def test_the_same_with_more_rows_than_columns_and_with_weights(monkeypatch):
    small_basis(monkeypatch)
    labels = noisy_water(20)
    labels[0].info["config_weight"] = 7.0
    labels[1].arrays["forces_weight"] = np.array([0.0, 0.5, 3.0])
    model = Model().fit(labels)
    assert model.trainer.potential.surface.n_columns < 170
    assert_same_posterior_mean(model, PROBE)


@pytest.mark.parametrize(("n_labels", "n_points"), [(6, 128), (20, 32)])
def test_the_fast_posterior_covariance_is_gpytorchs(n_labels, n_points, monkeypatch):
    """With one draw along each axis of the posterior, the sum over the draws is the covariance exactly."""
    small_basis(monkeypatch, n_points)
    monkeypatch.setattr("ase_decaf.model.terms.term.DRAWS_PRECISION", np.float64)
    labels = noisy_water(n_labels)
    model = Model().fit(labels[:-1])
    model.learn(labels[-1])
    gp, posterior = model.to_gpytorch(), model.trainer.solver.posteriors["surface"]
    covariance = gp(gp.inputs(PROBE, "forces")).covariance_matrix.detach().numpy()
    head = posterior.weighted(posterior.design.head)
    surroundings = Surroundings(head.descriptor, PROBE)
    assert (
        0.3
        < (head.predict(surroundings, True)["deviations"] ** 2).mean(axis=0).sum() / covariance.trace()
        < 3
    )
    posterior._draws = np.eye(head.n_columns)
    head.set_weights(posterior.weights())
    draws = head.predict(surroundings, True)["deviations"].reshape(head.n_columns, -1)
    np.testing.assert_allclose(draws.T @ draws, covariance, rtol=0, atol=1e-5 * covariance.max())


@pytest.mark.parametrize(("n_labels", "n_points"), [(6, 128), (20, 32)])
def test_the_fast_marginal_likelihood_is_gpytorchs(n_labels, n_points, monkeypatch):
    small_basis(monkeypatch, n_points)
    model = Model().fit(noisy_water(n_labels))
    fast = 0.0
    for posterior in model.trainer.solver.posteriors.values():
        design, variances = posterior.design, posterior.variances
        sums = design.sums(model.trainer.labels.distinct)
        fast += balance(sums, design.head.groups, variances.scales, variances, 1)[1]
        fast -= 0.5 * np.log(2 * np.pi) * sum(part.count for part in sums.values())
    assert log_likelihood(model.to_gpytorch()).item() == pytest.approx(fast, abs=1e-4)


@pytest.mark.parametrize(("n_labels", "n_points"), [(6, 128), (20, 32)])
def test_the_last_rescaling_maximises_gpytorchs_marginal_likelihood(n_labels, n_points, monkeypatch):
    small_basis(monkeypatch, n_points)
    labels = noisy_water(n_labels)
    for atoms in labels:
        del atoms.calc.results["dipole"]
    model = Model().fit(labels)
    gp, solver = model.to_gpytorch(), model.trainer.solver
    start, end = solver.starts["surface"], solver.posteriors["surface"].variances
    logs = np.log([end.scales[0] / start.scales[0], end.noises["forces"] / start.noises["forces"]])
    log_likelihood(gp).backward()
    by_scale = sum(term.raw_outputscale.grad.item() for term in gp.covar_module.terms.values())
    slopes = np.array([by_scale, gp.likelihood.raw_noise.grad.sum().item()])
    assert np.abs(slopes).max() > 0.1
    np.testing.assert_allclose(slopes, 1 + logs / tuning.RESCALING_WIDTH**2, atol=0.02)  # the priors' pull


@pytest.mark.parametrize("n_points", [32, 128])
def test_checks_equal_leaving_the_label_out(n_points, monkeypatch):
    small_basis(monkeypatch, n_points)
    labels = noisy_water(18)
    labels[-1].info["config_forces_weight"] = 4.0
    trainer = Model().fit(labels).trainer
    full, labels = trainer.solver.posteriors["surface"], trainer.labels.distinct
    monkeypatch.setattr("ase_decaf.model.inference.posterior.rescale", lambda squares, targets: (1.0, 1.0))
    head = full.design.head
    head.set_weights(Posterior(full.design, labels[:-1], full.variances).weights())
    found = head.predict(Surroundings(head.descriptor, labels[-1].atoms), False)
    errors = np.linalg.norm(found["forces"] - labels[-1].values["forces"], axis=1)
    np.testing.assert_allclose(full.checks[-1].atoms[1], errors, rtol=1e-3)
    error = abs(found["energy"] - labels[-1].values["energy"]) / np.sqrt(3)
    assert full.checks[-1].totals[0, 1] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("name", ["linear CO2", "a label"])
def test_the_autograd_hessian_is_the_slope_of_the_compiled_forces(name, processes):
    """The frames are singular in a linear molecule, and at a label they lie on inducing points."""
    model = fitted("default", "organic")
    atoms, gp = model.frames[-2] if name == "a label" else STRUCTURES[name](), processes(model)
    hessian = torch.autograd.functional.hessian(
        lambda positions: (gp.inputs(atoms, "energy", positions) @ gp.weights).sum(),
        torch.tensor(atoms.positions),
    ).reshape(9, 9)

    def gradient(positions):
        return -model.predict(Atoms(atoms.numbers, positions.reshape(3, 3)))["forces"].ravel()

    central = sum(approx_fprime(atoms.positions.ravel(), gradient, step) for step in (1e-4, -1e-4)) / 2
    np.testing.assert_allclose(hessian, central, rtol=0, atol=2e-3)


def test_each_term_has_a_scale_and_each_property_a_noise(processes):
    gp = processes(fitted("direct", "water"))
    described = gp.describe()
    assert isinstance(gp, gpytorch.models.GP)
    assert described["noises"].keys() == {"energy", "forces", "direct_forces", "dipole"}
    assert described["scales"].keys() > {"many_body_H", "pair", "three_body", "constants", "charges_O"}
    basis = fitted("direct", "water").trainer.potential.surface.parts[0].basis
    assert described["lengthscales"]["many_body_O"] == pytest.approx(basis.lengths[1])


def test_it_is_a_copy_that_leaves_the_model_alone():
    labels = noisy_water(6)
    model, twin = Model().fit(labels[:5]), Model().fit(labels[:5])
    gp = model.to_gpytorch()
    before = gp.inputs(PROBE, "forces") @ gp.weights
    for each in model, twin:
        each.learn(labels[5])
    np.testing.assert_array_equal(model.predict(PROBE)["forces"], twin.predict(PROBE)["forces"])
    np.testing.assert_array_equal(gp.inputs(PROBE, "forces") @ gp.weights, before)


def test_bad_requests_are_named(processes):
    water, copper = (processes(fitted("default", system)) for system in ("water", "copper"))
    cases = {
        "one of energy, forces": lambda: water.inputs(PROBE, "force"),
        "stress needs a periodic": lambda: water.inputs(PROBE, "stress"),
        "with the element N": lambda: water.inputs(molecule("NH3"), "energy"),
        "not learned the dipole": lambda: copper.inputs(bulk("Cu"), "dipole"),
        r"shape \(3, 3\)": lambda: water.inputs(PROBE, "energy", torch.zeros(9)),
        "no labels yet": lambda: Model().to_gpytorch(),
    }
    for message, request in cases.items():
        with pytest.raises(ValueError, match=message):
            request()


def test_the_papers_model_is_a_list_of_exact_processes():
    model = Model.paper().fit(noisy_water(8))
    gp, rows = model.to_gpytorch(), model.fingerprint.compute(PROBE)
    assert isinstance(gp, gpytorch.models.GP)
    processes, mine = dict(zip(gp.names, gp.models, strict=True)), rows.centers == 0
    local = np.array(
        [processes[f"forces_O_{c}"](torch.tensor(rows.values[mine])).mean.detach() for c in range(3)]
    )
    force = np.einsum("n,nij,jn->i", rows.weights[mine], rows.frames[mine], local)
    np.testing.assert_allclose(force, model.predict(PROBE)["forces"][0], atol=1e-6)


def test_the_example_beside_the_kernel():
    assert tuple(doctest.testmod(mirrored)) == (0, 1)
