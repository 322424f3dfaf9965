"""Minisum frames: optimal against a dense search, and invariant with all their ties."""

import runpy

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from conftest import ROOT
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from ase_decaf import Fingerprint
from ase_decaf.fingerprint.minisum.sampling import frame_weight
from ase_decaf.fingerprint.quadrature import lebedev

TABLE = runpy.run_path(str(ROOT / "examples" / "paper_minisum.py"))
CONFIGURATIONS = TABLE["configurations"](np.random.default_rng(1))


def own_kernel(cosine):
    return -np.exp(3 * cosine)


KERNELS = {
    "square-angle": lambda c: 0.5 * np.arccos(np.clip(c, -1, 1)) ** 2,
    "exp-cosine": lambda c: np.exp(-c),
    own_kernel: own_kernel,
}


def cases(name):
    """Structures, each with the atoms to look at."""
    if name in CONFIGURATIONS:
        directions = CONFIGURATIONS[name][0]
        return [(Atoms([7] + [1] * len(directions), [(0, 0, 0), *(1.5 * directions)]), [0])]
    structures = [molecule(name) for _ in range(6)]
    for seed, atoms in enumerate(structures[1:]):
        atoms.rattle(0.06, seed=seed)
    return [(atoms, range(len(atoms))) for atoms in structures]


NAMES = [*CONFIGURATIONS, "C6H6", "CH3CH2OH"]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", NAMES)
def test_frames_are_the_global_optimum_of_a_dense_search(name, kernel):
    fp, kappa = Fingerprint.paper(kernel=kernel), KERNELS[kernel]
    angles = np.linspace(0, 2 * np.pi, 2000)[:, None]
    for atoms, centres in cases(name):
        rows = fp.compute(atoms)
        for i in centres:
            vectors = np.delete(atoms.positions - atoms.positions[i], i, axis=0)
            r = np.linalg.norm(vectors, axis=1)
            e, g = vectors.T / r, frame_weight(r, fp.cutoff)
            lowest = (kappa(lebedev(5810)[0] @ e) @ g).min()
            for frame in rows.frames[rows.centers == i]:
                first, second, third = frame.T
                np.testing.assert_allclose(frame.T @ frame, np.eye(3), atol=1e-12)
                assert kappa(first @ e) @ g <= lowest + 1e-9
                circle = np.cos(angles) * second + np.sin(angles) * third
                assert kappa(second @ e) @ g <= (kappa(circle @ e) @ g).min() + 1e-9
                cost = g * kappa((first + second) @ e / np.sqrt(2))
                assert cost[third @ e > 1e-5].sum() <= cost[third @ e < -1e-5].sum() + 1e-9


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", NAMES)
def test_the_set_of_fingerprints_is_invariant(name, kernel):
    fp, rng = Fingerprint.paper(kernel=kernel), np.random.default_rng(0)
    for atoms, centres in cases(name):
        before = fp.compute(atoms)
        for hand in (1, -1, 1):
            order, turn = rng.permutation(len(atoms)), hand * Rotation.random(random_state=rng).as_matrix()
            after = fp.compute(
                Atoms(atoms.numbers[order], atoms.positions[order] @ turn + rng.normal(size=3))
            )
            for i in centres:
                a, b = before.values[before.centers == i], after.values[order[after.centers] == i]
                assert len(a) == len(b)
                assert max(cdist(a, b).min(axis=0).max(), cdist(a, b).min(axis=1).max()) < 1e-8


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    ("atoms", "group"), [(molecule("CH4"), "T"), (molecule("H2O"), "C2"), (bulk("Cu"), "O")]
)
def test_every_image_of_a_frame_under_the_sites_symmetry_is_a_frame(atoms, group, kernel):
    rows = Fingerprint.paper(kernel=kernel).compute(atoms)
    frames, mirror = (
        rows.frames[rows.centers == 0],
        np.diag([-1, 1, 1]) if group == "C2" else np.eye(3)[[1, 0, 2]],
    )
    for operation in (mirror, *Rotation.create_group(group).as_matrix()):
        assert cdist((operation @ frames).reshape(-1, 9), frames.reshape(-1, 9)).min(axis=1).max() < 1e-7
    np.testing.assert_allclose(np.bincount(rows.centers, rows.weights), 1)


def test_descent_takes_at_most_twice_the_papers_iterations():
    counts = TABLE["convergence"](100, in_plane=True)
    for name, (_, published) in CONFIGURATIONS.items():
        for kernel, theirs in zip(("square-angle", "exp-cosine"), published, strict=True):
            iterations, guesses = counts[name, kernel]
            assert iterations <= 2 * theirs and guesses < 1.2


def test_an_own_kernel_gives_the_frames_of_the_built_in_one():
    atoms = cases("CH3CH2OH")[1][0]
    own, built_in = (
        Fingerprint.paper(kernel=k).compute(atoms) for k in (KERNELS["square-angle"], "square-angle")
    )
    np.testing.assert_allclose(own.frames, built_in.frames, atol=1e-7)
