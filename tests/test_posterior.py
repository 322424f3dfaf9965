"""The compiled per-step path against GPyTorch's own kernel and posterior."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from ase.build import molecule
from conftest import MAKERS, copper_frames, fitted, labelled, rattled

from ase_decaf import Model
from ase_decaf.model.kernel import embed, kernel_rows
from ase_decaf.model.posterior import Posterior
from ase_decaf.model.process import MirroredKernel
from ase_decaf.model.scene import Scene


class Plain(gpytorch.models.ExactGP):
    """A linear kernel on the whitened design rows, with none of the package's shortcuts."""

    def __init__(self, rows, targets):
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(len(targets)).double())
        super().__init__(torch.from_numpy(rows), torch.from_numpy(targets), likelihood)
        self.kernel = gpytorch.kernels.LinearKernel().double()
        self.kernel.variance = torch.ones(1).double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[:, 0]), self.kernel(x))


def by_gpytorch(model, name, atoms, properties):
    """The posterior mean and variance of each property's rows."""
    posterior = model._regressor._posteriors[name]
    design, variances = posterior.design, posterior.variances
    spread = np.sqrt(variances.scales[design.groups])
    rows, targets = design.scaled(model._labels.distinct, variances.noises)
    process, scene = Plain(rows * spread, targets).eval(), Scene(design.head.descriptor, atoms)
    found = {}
    for key, part in design.head.rows(scene, properties).items():
        with torch.no_grad(), gpytorch.settings.fast_computations(False, False, False):
            answer = process(torch.from_numpy(design.whiten(part.copy()) * spread))
            found[key] = answer.mean.numpy(), answer.covariance_matrix.diagonal().numpy()
    return found, design.head, scene


def noisy_water(count):
    """Noise keeps GPyTorch's plain Cholesky factorisation well conditioned."""
    frames, rng = labelled(molecule("H2O"), count), np.random.default_rng(0)
    for frame in frames:
        frame.calc.results = {
            k: v + 0.005 * rng.standard_normal(np.shape(v)) for k, v in frame.calc.results.items()
        }
    return frames


def assert_equal_to_gpytorch(model, name, atoms, properties):
    found, head, scene = by_gpytorch(model, name, atoms, properties)
    results = model.predict(atoms)
    for key in properties:
        np.testing.assert_allclose(
            head.targets(scene, key, np.array(results[key])), found[key][0], rtol=0, atol=2e-6
        )
    return found


def test_means_of_every_head(smooth_kind):
    model, atoms = MAKERS[smooth_kind]().fit(noisy_water(8)), rattled(molecule("H2O"), 0.03, 99)
    assert_equal_to_gpytorch(model, "surface", atoms, ["energy"])
    assert_equal_to_gpytorch(model, model._regressor._force_head, atoms, ["forces"])
    assert_equal_to_gpytorch(model, "dipole", atoms, ["dipole"])


def test_periodic_means_after_low_rank_updates():
    model = Model().fit(copper_frames()[:4])
    model.learn(copper_frames()[4])
    assert model._regressor._n_built == 4
    assert_equal_to_gpytorch(
        model, "surface", rattled(copper_frames()[0], 0.03, 5), ["energy", "forces", "stress"]
    )


def test_more_rows_than_columns(monkeypatch):
    monkeypatch.setattr("ase_decaf.model.sparse.n_points", lambda *args: 32)
    model = Model().fit(noisy_water(20))
    assert model._regressor.heads["surface"].n_columns < 200
    assert_equal_to_gpytorch(model, "surface", rattled(molecule("H2O"), 0.03, 99), ["energy", "forces"])


def test_draws_carry_gpytorchs_variance():
    """With one draw along each axis of the posterior, the sum over draws is the variance exactly."""
    frames, atoms = noisy_water(6), rattled(molecule("H2O"), 0.03, 99)
    model = Model().fit(frames[:5])
    model.learn(frames[5])
    found, head, scene = by_gpytorch(model, "surface", atoms, ["forces"])
    posterior = model._regressor._posteriors["surface"]
    variance = found["forces"][1]
    drawn = (head.predict(scene, True)["deviations"] ** 2).mean(axis=0).sum()
    assert 0.3 < drawn / variance.sum() < 3
    posterior._draws = np.eye(head.n_columns)
    head.set_weights(posterior.weights())
    np.testing.assert_allclose(
        (head.predict(scene, True)["deviations"] ** 2).sum(axis=0).ravel(), variance, rtol=1e-3
    )


@pytest.mark.parametrize("parity", [1, -1])
def test_compiled_kernel_is_gpytorchs(parity):
    head = fitted("default", "organic")._regressor.heads["surface"]
    views = Scene(head.descriptor, rattled(molecule("C6H6"), 0.1, 4)).views((0, 6))
    u, halves = embed(head.basis, 1, views.features, np.arange(len(views.atoms)))
    points = head.basis.points[1, : head.basis.sizes[1]]
    expected = MirroredKernel(head.basis.even.shape[2], parity)(u, points)
    assert np.abs(expected).max() > 1e-4
    np.testing.assert_allclose(
        kernel_rows(head.packed, 1, u, halves)[int(parity < 0), :, : len(points)], expected, atol=1e-13
    )


@pytest.mark.parametrize("n_points", [32, 128])
def test_checks_equal_leaving_the_label_out(n_points, monkeypatch):
    monkeypatch.setattr("ase_decaf.model.sparse.n_points", lambda *args: n_points)
    model = Model().fit(noisy_water(18))
    full, labels = model._regressor._posteriors["surface"], model._labels.distinct
    monkeypatch.setattr(
        "ase_decaf.model.posterior.condition", lambda squares, targets: (1.0, 1.0, targets / (1 + squares))
    )
    without, head = Posterior(full.design, labels[:-1], full.variances), copy.copy(full.design.head)
    head.set_weights(without.weights())
    forces = head.predict(Scene(head.descriptor, labels[-1].atoms), False)["forces"]
    np.testing.assert_allclose(
        full.checks[-1][1], np.linalg.norm(forces - labels[-1].values["forces"], axis=1), rtol=1e-3
    )
