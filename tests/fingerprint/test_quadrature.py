"""The quadrature rules against the paper's appendix, and the distance against a brute-force integral."""

from itertools import permutations, product

import numpy as np
import pytest
from ase.build import molecule
from scipy.integrate import quad

from ase_decaf import Fingerprint
from ase_decaf.fingerprint.fingerprint import density_of
from ase_decaf.fingerprint.quadrature import LEBEDEV_DEGREES, laguerre, lebedev

LAGUERRE = [
    ([2.0, 6.0], [1.5, 0.5]),
    ([1.5174, 4.3116, 9.1710], [1.0375, 0.9058, 0.0568]),
    ([1.2268, 3.4125, 6.9027, 12.4580], [0.7255, 1.0634, 0.2067, 0.0044]),
    ([1.0311, 2.8372, 5.6203, 9.6829, 15.8285], [0.5209, 1.0667, 0.3835, 0.0286, 0.0003]),
    ([0.8899, 2.4331, 4.7662, 8.0483, 12.6004, 19.2620], [0.3844, 0.9971, 0.5361, 0.0795, 0.0029, 0.0]),
]
AXIS, EDGE, CORNER = (1, 0, 0), (0.70711, 0.70711, 0), (0.57735,) * 3
LEBEDEV = {
    6: {AXIS: 0.16667},
    14: {AXIS: 0.06667, CORNER: 0.075},
    26: {AXIS: 0.04762, EDGE: 0.0381, CORNER: 0.03214},
    38: {AXIS: 0.00952, CORNER: 0.03214, (0.4597, 0.88807, 0): 0.02857},
    50: {AXIS: 0.0127, EDGE: 0.02257, CORNER: 0.02109, (0.30151, 0.30151, 0.90453): 0.02017},
}


@pytest.mark.parametrize("table", LAGUERRE)
def test_laguerre_rules_match_the_appendix(table):
    np.testing.assert_allclose(laguerre(len(table[0])), table, rtol=0, atol=5.1e-5)


@pytest.mark.parametrize("n", LEBEDEV)
def test_lebedev_rules_match_the_appendix(n):
    expected = {
        (*np.multiply(order, signs), weight)
        for point, weight in LEBEDEV[n].items()
        for order, signs in product(permutations(point), product((1, -1), repeat=3))
    }
    found = np.column_stack(lebedev(n)).round(5)
    np.testing.assert_allclose(sorted(map(tuple, found)), sorted(expected), rtol=0, atol=1e-9)


def test_every_offered_lebedev_rule_has_positive_weights():
    for n in LEBEDEV_DEGREES:
        weights = lebedev(n)[1]
        assert len(weights) == n and weights.min() > 0 and weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "weight", ["tent", "bell", "laplacian", "constant", ("tent", 4.5), ("bell", 4, 3), ("laplacian", 0.4)]
)
def test_integral_weights_are_normalised(weight):
    fp = Fingerprint(weight=weight)
    integral = quad(
        lambda r: 4 * np.pi * r**2 * density_of(fp).weight_at(np.array(r)), 0, 60, points=[fp.cutoff]
    )[0]
    assert integral == pytest.approx(1, abs=1e-9)


def test_the_grid_ends_at_the_outer_radius():
    grid = Fingerprint(shells=[6, 50], outer_radius=2.4).grid
    np.testing.assert_allclose(np.linalg.norm(grid.nodes, axis=1), [0.8] * 6 + [2.4] * 50)


def test_the_distance_converges_to_a_brute_force_integral():
    """The density and the weight are written out here from the paper's equations."""
    axis = np.arange(-6, 6.01, 0.2)
    points = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    s = np.maximum(1 - np.linalg.norm(points, axis=1) / 6, 0)
    weight = 6 * s**4 - 4 * s**6
    structures = [molecule("CH3OH"), molecule("CH3CH2OH")]
    densities = np.zeros((2, len(points)))
    for seed, (atoms, density) in enumerate(zip(structures, densities, strict=True)):
        atoms.rattle(0.05, seed=seed)
        frame = Fingerprint.paper().compute(atoms).frames[0]
        for symbol, x in zip(
            atoms.symbols[1:], (atoms.positions[1:] - atoms.positions[0]) @ frame, strict=True
        ):
            r = np.linalg.norm(x)
            height, sigma = {"H": (0.75, 0.9 + 0.15 * r), "C": (1, 1.2 + 0.2 * r), "O": (1, 1.5 + 0.25 * r)}[
                symbol
            ]
            density += (
                (1 - r / 6) ** 3 * height / sigma * np.exp(-0.5 * ((points - x) ** 2).sum(1) / sigma**2)
            )
    exact = np.sqrt(np.average((densities[0] - densities[1]) ** 2, weights=weight))

    errors = []
    for shells in ([14, 26, 38], [50] * 6, [302] * 20):
        fp = Fingerprint.paper(shells=shells, outer_radius=5.9)
        errors.append(abs(fp.compute(structures[0]).distance(fp.compute(structures[1]))[0, 0] / exact - 1))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-4
