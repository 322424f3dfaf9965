"""The options of a fingerprint, its density, and the comparisons built on it."""

import json
import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule

from ase_decaf import Fingerprint
from ase_decaf.fingerprint.fingerprint import density_of, from_options, to_options

BOTH = pytest.mark.parametrize("frames", ["minisum", "smooth"])


def ethanol():
    atoms = molecule("CH3CH2OH")
    atoms.rattle(0.05, seed=0)
    return atoms


def dimer(r):
    return Atoms("N2", [(0, 0, 0), (0, 0, r)])


@pytest.mark.parametrize(
    ("scaling", "value"), [("tent", 0.125), (("tent", 4), 0.0625), ("bell", 0.15625), ("constant", 1.0)]
)
def test_one_neighbour_gives_the_published_gaussian(scaling, value):
    fp = Fingerprint.paper(scaling=scaling)
    rows = fp.compute(Atoms("OH", [(0, 0, 0), (0, 3, 0)]))
    sigma = 0.9 + 0.15 * 3
    density = value * 0.75 / sigma * np.exp(-0.5 * ((fp.grid.nodes - (3, 0, 0)) ** 2).sum(axis=1) / sigma**2)
    np.testing.assert_allclose(rows.values[0], density * np.sqrt(fp.grid.weights), atol=1e-14)


def test_widths_are_the_papers_and_tell_all_elements_apart():
    paper = density_of(Fingerprint.paper())
    np.testing.assert_allclose(paper.gaussians(np.array([1, 6, 8]), 2.0)[1], [1.2, 1.6, 2.0])
    assert (np.diff(paper.gaussians(np.arange(1, 119), 2.0)[1]) > 0).all()
    amended = Fingerprint.paper(width={"C": (0.4, 0.1), 8: 0.7}, amplitude={"O": 2})
    heights, widths = density_of(amended).gaussians(np.array([1, 6, 8]), 2.0)
    np.testing.assert_allclose(widths, [1.2, 0.6, 0.7])
    np.testing.assert_allclose(heights * widths / (1 - 2 / 6) ** 3, [0.75, 1, 2])


@BOTH
def test_densities_by_element_add_up_to_the_shared_one(frames):
    shared = Fingerprint.paper(frames=frames).compute(ethanol()).values
    split = Fingerprint.paper(frames=frames, shared=False, elements=["O", "N", "C", "H"]).compute(ethanol())
    by_element = split.values.reshape(len(shared), 4, -1)
    np.testing.assert_allclose(by_element.sum(axis=1), shared, atol=1e-12)
    assert not by_element[:, 2].any()


@BOTH
def test_a_point_turns_with_the_molecule_and_may_lie_on_an_atom(frames):
    fp = Fingerprint.paper(frames=frames)
    for atoms in (ethanol(), molecule("CO2"), molecule("CH4"), molecule("H")):
        before = fp.compute(atoms, atoms.get_center_of_mass())
        atoms.rotate(40, (1, 2, 3))
        atoms.translate((1, 2, 3))
        after = fp.compute(atoms, [atoms.get_center_of_mass(), (50, 0, 0)])
        near = after.centers == 0
        assert before.values.any() and not after.values[~near].any()
        np.testing.assert_allclose(
            after.weights[near] @ after.values[near], before.weights @ before.values, atol=1e-8
        )


def test_a_cell_has_the_fingerprints_of_its_supercell():
    fp, cell = Fingerprint.paper(), bulk("NaCl", "rocksalt", a=5.6)
    distances = fp.compute(cell).distance(fp.compute(cell * (2, 1, 1)))
    assert distances[[0, 1, 0, 1], range(4)].max() < 1e-9 and distances[0, 1] > 1e-3


@BOTH
def test_distance_and_similarity_follow_a_stretch(frames):
    fp = Fingerprint.paper(frames=frames)
    start, *others = (fp.compute(dimer(r)) for r in (1.0, 1.0, 1.2, 1.6, 2.5))
    distances = [start.distance(other)[0, 0] for other in others]
    similarities = [start.similarity(other)[0, 0] for other in others]
    assert distances[0] == 0 and (np.diff(distances) > 0).all()
    assert similarities[0] == pytest.approx(1) and (np.diff(similarities) < 0).all()
    empty = fp.compute(dimer(7))
    assert empty.similarity()[0, 1] == 1 and empty.similarity(start)[0, 0] == 0
    assert fp.compute(dimer(5.999)).distance(empty).max() < 1e-10


def test_the_incidence_matrix_splits_the_density_by_neighbour():
    fp, atoms = Fingerprint.paper(), ethanol()
    rows = fp.compute(atoms)
    atoms.positions = atoms.positions @ rows.frames[0]
    incidence = fp.incidence(atoms, 0)
    assert incidence.shape == (8, 78) and fp.incidence(atoms, (0.1, 0, 0)).shape == (9, 78)
    np.testing.assert_allclose(incidence.sum(axis=0) * np.sqrt(fp.grid.weights), rows.values[0], atol=1e-13)


def test_the_spectrum_is_the_laplacians_and_nearly_invariant():
    fp, atoms = Fingerprint.paper(), ethanol()
    adjacency = fp.incidence(atoms, 0).T @ fp.incidence(atoms, 0)
    root = np.sqrt(adjacency.sum(axis=1))
    spectrum = fp.spectrum(atoms, 0)
    np.testing.assert_allclose(
        spectrum, np.linalg.eigvalsh(np.eye(78) - adjacency / np.outer(root, root))[:8], atol=1e-12
    )
    atoms.rotate(50, (1, 2, 3))
    turned, other_atom = (np.abs(fp.spectrum(atoms, i) - spectrum).max() for i in (0, 1))
    assert turned < 0.1 * other_atom


@pytest.mark.parametrize(
    "fp",
    [
        Fingerprint(outer_radius=3),
        Fingerprint.paper(outer_radius=4, width={"H": 1, "O": (1, 0.1)}, elements=[8, 1]),
    ],
)
def test_options_survive_json_and_pickle(fp):
    for copy in (
        from_options(json.loads(json.dumps(to_options(fp)))),
        pickle.loads(pickle.dumps(fp)),
    ):
        assert copy == fp and hash(copy) == hash(fp)


def test_an_own_kernel_cannot_be_saved():
    with pytest.raises(ValueError, match="cannot be saved"):
        to_options(Fingerprint.paper(kernel=lambda c: -c))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cutoff": 0}, "cutoff"),
        ({"cutoff": float("nan")}, "cutoff"),
        ({"frames": "pca"}, "frames"),
        ({"kernel": "cosine"}, "kernel"),
        ({"kernel": "exp-cosine", "frames": "smooth"}, "minisum"),
        ({"kernel": lambda c: 1.0}, "not constant"),
        ({"kernel": lambda w, e: w @ e}, "each cosine"),
        ({"shells": [14, 74]}, "positive weights"),
        ({"shells": 3}, "shells"),
        ({"outer_radius": 6}, "inside the cutoff"),
        ({"scaling": ("tent", 2)}, "t > 2"),
        ({"scaling": "laplacian"}, "scaling"),
        ({"weight": ("bell", 4, 6)}, "a > b"),
        ({"width": (0.5, -1)}, "slope"),
        ({"width": ()}, "width"),
        ({"width": {"Qq": 1}}, "not a chemical element"),
        ({"amplitude": "large"}, "amplitude"),
        ({"shared": "no"}, "shared"),
        ({"elements": "HO"}, "elements"),
    ],
)
def test_bad_options_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        Fingerprint.paper(**options)


def test_bad_arguments_name_the_cause():
    fp = Fingerprint.paper(shared=False)
    with pytest.raises(TypeError, match="cutof"):
        Fingerprint.paper(cutof=5)
    with pytest.raises(ValueError, match="C is not among"):
        Fingerprint.paper(elements=["H", "O"]).compute(ethanol())
    with pytest.raises(ValueError, match="shape"):
        fp.compute(ethanol(), [1, 2])
    with pytest.raises(ValueError, match="NaN"):
        fp.compute(ethanol(), [1, 2, np.nan])
    with pytest.raises(ValueError, match="no atom 9"):
        fp.incidence(ethanol(), 9)
    with pytest.raises(ValueError, match="lists its elements"):
        fp.compute(ethanol()).distance(fp.compute(dimer(1)))
