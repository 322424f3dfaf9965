"""Smooth frames, and the density sampled in them."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from conftest import rattled
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from ase_decaf import Fingerprint
from ase_decaf.compiled.functions import exp, log
from ase_decaf.compiled.products import multiply


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 9), pbc=st.tuples(*[st.booleans()] * 3))
def test_any_structure_has_invariant_rows_with_unit_weight(seed, n, pbc):
    rng = np.random.default_rng(seed)
    cell = 4 * np.eye(3) + rng.uniform(-1, 1, (3, 3))
    atoms = Atoms(rng.choice([1, 8, 26, 92], n), rng.uniform(-6, 6, (n, 3)), cell=cell, pbc=pbc)
    turn, moved = -Rotation.random(rng=rng).as_matrix(), atoms.copy()
    moved.positions, moved.cell = atoms.positions @ turn.T + 2.5, cell @ turn.T
    a, b = Fingerprint().compute(atoms), Fingerprint().compute(moved)
    np.testing.assert_allclose(np.bincount(a.centers, a.weights), np.ones(n), atol=1e-10)
    np.testing.assert_allclose(
        a.frames.transpose(0, 2, 1) @ a.frames, np.tile(np.eye(3), (len(a.frames), 1, 1)), atol=1e-10
    )
    assert (
        cdist(np.c_[a.values, a.weights, a.centers], np.c_[b.values, b.weights, b.centers]).min(axis=1).max()
        < 1e-7
    )


def test_values_are_the_gaussian_density_on_the_nodes():
    """On a fine grid the band limit drops nothing, and the rows are the paper's √w ρ in each frame."""
    fingerprint = Fingerprint(shells=(110, 302, 350), width=(0.9, 0.2))
    atoms = rattled(molecule("NH3"), 0.05, 1)
    rows, grid = fingerprint.compute(atoms), fingerprint.grid
    for row in np.flatnonzero(rows.centers == 0):
        local = (atoms.positions[1:] - atoms.positions[0]) @ rows.frames[row]
        r = np.linalg.norm(local, axis=1)
        sigma = 0.9 + 0.2 * r
        density = np.exp(-0.5 * cdist(grid.nodes, local) ** 2 / sigma**2) @ ((1 - r / 5) ** 3 / sigma)
        np.testing.assert_allclose(
            rows.values[row, : len(density)], np.sqrt(grid.weights) * density, atol=1e-7
        )


def test_the_window_narrows_in_close_packing():
    warm = Fingerprint().compute(rattled(bulk("Cu", cubic=True) * 2, 0.1, 0))
    assert 2 * 32 < len(warm.weights) < 60 * 32


@pytest.mark.parametrize(("dtype", "roundoff"), [(np.float64, 1e-14), (np.float32, 1e-6)])
def test_the_product_matches_numpy(dtype, roundoff):
    rng = np.random.default_rng(0)
    for n in range(1, 14):
        a, b, c = rng.random((7, n), dtype).T, rng.random((7, 64), dtype), np.ones((n, 70), dtype)
        multiply(a, b, c[:, 3:67], n % 2 == 0)
        expected = np.pad(a @ b + (n % 2 == 0), ((0, 0), (3, 3)), constant_values=1)
        np.testing.assert_allclose(c, expected, rtol=roundoff)


def test_the_exponential_and_the_logarithm_match_numpy():
    x = np.linspace(-199, 30, 500)
    np.testing.assert_allclose([exp(value) for value in x], np.exp(x), rtol=1e-15)
    x = np.r_[np.exp(x), np.linspace(0.5, 2.5, 500)]
    np.testing.assert_allclose([log(value) for value in x], np.log(x), rtol=1e-15)
