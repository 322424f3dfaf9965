"""The physics of each term of the energy, alone. A term is tested here as soon as it is enlisted."""

import re
from functools import cache

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.neighborlist import neighbor_list
from conftest import ROOT, copper_frames, rattled
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from ase_decaf import Fingerprint, Model, tuning
from ase_decaf.fingerprint.fingerprint import density_of
from ase_decaf.fingerprint.smooth.differentiable import Geometry
from ase_decaf.fingerprint.smooth.frames import Scores
from ase_decaf.model import terms
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.packing import Packing, roomy_cutoff
from ase_decaf.model.part import Survey
from ase_decaf.model.plan import Plan
from ase_decaf.model.surroundings import Descriptor, Surroundings
from ase_decaf.model.terms.bond import Bond
from ase_decaf.model.terms.coulomb import SMEARING, Coulomb
from ase_decaf.model.terms.many_body import ManyBody
from ase_decaf.model.terms.three_body import ThreeBody


def term_of_the_manual():
    """The example of docs/architecture.md, exactly as it stands there."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    names = {}
    exec(
        next(code for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "(Term)" in code), names
    )
    return names["Embedding"]


def crystal(seed):
    atoms = rattled(bulk("SiC", "zincblende", a=4.4) * (2, 1, 1), 0.1, seed)
    atoms.set_cell(atoms.cell @ (np.eye(3) + np.random.default_rng(seed).normal(0, 0.02, (3, 3))), True)
    return atoms


SHAPES = {"crystal": crystal, "molecule": lambda seed: rattled(molecule("CH3SiH3"), 0.05, seed)}


@pytest.fixture(autouse=True)
def draws_in_double_precision(monkeypatch):
    """The loops are the same in both precisions, and can then be held to roundoff."""
    monkeypatch.setattr("ase_decaf.model.terms.term.DRAWS_PRECISION", np.float64)


def survey_of(descriptor, structures, packing):
    shortest = descriptor.shortest_distances(structures)
    return Survey(descriptor, structures, shortest, packing, Plan.of(structures, packing), 32)


@cache
def small_survey():
    descriptor = Descriptor(density_of(Fingerprint()), [1, 6, 14], Scores())
    structures = [make(seed) for make in SHAPES.values() for seed in range(3)]
    packing = Packing(np.array([1.0, 4.0, 8.0]), crowded=np.array([False, False, True]))
    return survey_of(descriptor, structures, packing)


@cache
def alone(kind):
    """A surface of this one term, with two sets of random weights."""
    descriptor = small_survey().descriptor
    surface = Surface(descriptor, [kind(descriptor, kind.choose(small_survey()))])
    surface.set_weights(np.random.default_rng(0).standard_normal((2, surface.n_columns)))
    return surface


@pytest.fixture(params=[*terms.ENERGY_TERMS, term_of_the_manual()], ids=lambda kind: kind.name)
def surface(request):
    return alone(request.param)


@pytest.fixture(params=SHAPES)
def atoms(request):
    return SHAPES[request.param](0)


def predict(surface, atoms, uncertainty=False):
    return surface.predict(Surroundings(surface.descriptor, atoms), uncertainty)


def properties(atoms):
    return ["energy", "forces", "stress"][: 3 if atoms.pbc.any() else 2]


@pytest.mark.parametrize("handedness", [1, -1])
def test_rotation_reflection_translation_and_permutation(surface, atoms, handedness):
    rng = np.random.default_rng(1)
    turn, order = handedness * Rotation.random(rng=rng).as_matrix(), rng.permutation(len(atoms))
    moved = atoms[order]
    moved.cell, moved.positions = atoms.cell @ turn.T, moved.positions @ turn.T + [3.1, -17.0, 0.4]
    before, after = predict(surface, atoms), predict(surface, moved)
    assert abs(before["energy"]) > 1e-3
    np.testing.assert_allclose(after["energies"], before["energies"][order], rtol=0, atol=1e-9)
    np.testing.assert_allclose(after["forces"], before["forces"][order] @ turn.T, rtol=0, atol=1e-9)


def test_a_supercell_has_the_energy_of_its_cells(surface):
    one, many = predict(surface, crystal(0)), predict(surface, crystal(0) * (3, 3, 4))
    np.testing.assert_allclose(many["energies"], np.tile(one["energies"], 36), rtol=0, atol=1e-9)
    np.testing.assert_allclose(many["stress"], one["stress"], rtol=0, atol=1e-9)


def test_the_step_gives_the_plain_energy_and_its_autograd_derivatives(surface, atoms):
    descriptor, results = surface.descriptor, predict(surface, atoms)
    geometry = Geometry(descriptor.expansion, descriptor.layout, atoms, descriptor.graph(atoms))
    for name in properties(atoms):
        plain = surface.plain_rows(geometry, name).numpy() @ np.r_[surface.weights[0], 1.0]
        np.testing.assert_allclose(np.ravel(results[name]), plain, rtol=0, atol=1e-9, err_msg=name)


def test_the_design_rows_give_what_the_step_gives(surface, atoms):
    surroundings, results = Surroundings(surface.descriptor, atoms), predict(surface, atoms, True)
    rows = surface.rows(surroundings, properties(atoms))
    for name in rows:
        expected = surface.targets(surroundings, name, np.array(results[name]))
        np.testing.assert_allclose(rows[name] @ surface.weights[0], expected, rtol=0, atol=1e-9, err_msg=name)
    np.testing.assert_allclose(rows["forces"] @ surface.weights[1], results["deviations"].ravel(), atol=1e-9)
    np.testing.assert_allclose(surface.rows(surroundings, ["energy"])["energy"], rows["energy"], atol=1e-12)


@pytest.mark.parametrize("n_sets", [7, 11], ids=["as in a model", "more than the lanes hold"])
def test_each_draw_gives_what_it_gives_as_the_mean(surface, n_sets):
    """On more atoms than one run holds, and with one that has no neighbour."""
    atoms = crystal(0) * (1, 3, 3) + rattled(molecule("CH3SiH3"), 0.05, 0)
    atoms.positions[-8:] += 20
    atoms += Atoms("C", [[-20, 0, 0]])
    atoms.pbc = False
    surface = Surface(surface.descriptor, [part.resized(1.0, 32) for part in surface.parts])
    weights, singly = np.random.default_rng(1).standard_normal((n_sets, surface.n_columns)), []
    for own in weights:
        surface.set_weights(own[None])
        singly.append(predict(surface, atoms))
    surface.set_weights(weights)
    together, energies = predict(surface, atoms, True), np.array([each["energy"] for each in singly])
    for name in "energies", "forces":
        np.testing.assert_array_equal(together[name], predict(surface, atoms)[name])
        np.testing.assert_allclose(together[name], singly[0][name], rtol=0, atol=1e-9)
    np.testing.assert_allclose(together["deviations"], [x["forces"] for x in singly[1:]], rtol=0, atol=1e-9)
    assert together["energy_std"] == pytest.approx(np.sqrt(np.mean(energies[1:] ** 2)), rel=1e-9)


def test_draws_in_single_precision_leave_the_mean_alone_and_keep_five_digits(surface, monkeypatch):
    atoms, weights = crystal(0) * (1, 3, 3), np.random.default_rng(1).standard_normal((7, surface.n_columns))
    double = predict(surface.with_weights(weights), atoms, True)
    monkeypatch.undo()
    single = predict(surface.with_weights(weights), atoms, True)
    for name in "energies", "forces", "stress", "novelty":
        np.testing.assert_array_equal(single[name], double[name])
    for name in "deviations", "energy_std", "stress_std":
        np.testing.assert_allclose(single[name], double[name], rtol=0, atol=1e-5 * np.abs(double[name]).max())


def test_an_atom_leaves_the_cutoff_smoothly(surface):
    cutoff = surface.descriptor.expansion.cutoff
    inside, outside = (
        predict(surface, Atoms("CHSi", [[0, 0, 0], [-1.1, 0, 0], [cutoff + shift, 0, 0]]))
        for shift in (-1e-6, 1e-6)
    )
    for name in "energy", "forces":
        np.testing.assert_allclose(inside[name], outside[name], rtol=0, atol=1e-6)


def test_it_is_made_again_from_its_saved_arrays(surface, atoms, monkeypatch):
    monkeypatch.setattr(terms, "ENERGY_TERMS", [type(surface.parts[0])])
    arrays = {key: np.array(value) for key, value in surface.state().items()}
    restored = Surface.restore(surface.descriptor, [surface.parts[0].name], arrays)
    np.testing.assert_array_equal(predict(restored, atoms)["energies"], predict(surface, atoms)["energies"])


def test_an_enlisted_term_is_fitted_and_saved_and_older_models_keep_their_terms(monkeypatch, tmp_path):
    labels, probe = copper_frames()[:3], copper_frames()[4]
    old = Model().fit(labels)
    old.save(tmp_path / "old")
    monkeypatch.setattr(terms, "ENERGY_TERMS", [*terms.ENERGY_TERMS, term_of_the_manual()])
    new = Model().fit(labels)
    new.save(tmp_path / "new")
    assert "embedding" in Model.load(tmp_path / "new").to_gpytorch().describe()["scales"]
    for model, name in (old, "old"), (new, "new"):
        forces = Model.load(tmp_path / name).predict(probe)["forces"]
        np.testing.assert_array_equal(forces, model.predict(probe)["forces"])
        np.testing.assert_allclose(model.predict(labels[0])["forces"], labels[0].get_forces(), atol=0.01)
    assert not np.array_equal(old.predict(probe)["forces"], new.predict(probe)["forces"])


def alloy_of(symbols, seed):
    atoms = rattled(bulk("Cu", a=3.9, cubic=True) * (2, 1, 1), 0.08, seed)
    atoms.symbols = np.random.default_rng(seed).permutation(np.resize(symbols, len(atoms)))
    return atoms


def test_many_elements_share_three_body_functions_by_size():
    symbols = ["Ni", "Cu", "Pd", "Ag", "Pt", "Au", "O"]
    structures = [alloy_of(symbols, seed) for seed in range(3)]
    descriptor = Descriptor(density_of(Fingerprint()), np.unique(structures[0].numbers), Scores())
    survey = survey_of(descriptor, structures, Packing.of(descriptor, structures))
    term = ThreeBody(descriptor, ThreeBody.choose(survey))
    oxygen, nickel, _, palladium, silver, platinum, gold = groups = term.arrays["groups"]
    assert len(set(groups)) == 4 and platinum == gold == palladium and len({oxygen, nickel, silver}) == 3
    surface = Surface(descriptor, [term])
    surface.set_weights(np.random.default_rng(0).standard_normal((2, surface.n_columns)))
    test_the_step_gives_the_plain_energy_and_its_autograd_derivatives(surface, alloy_of(symbols, 9))
    test_the_design_rows_give_what_the_step_gives(surface, alloy_of(symbols, 9))


@pytest.mark.parametrize(
    ("atoms", "crowded"),
    [
        (bulk("Cu"), [True]),
        (bulk("W"), [True]),
        (bulk("NaCl", "rocksalt", a=5.6), [True, True]),
        (bulk("Si"), [False]),
        (molecule("CH3OH"), [False] * 3),
    ],
    ids=["fcc", "bcc", "salt", "diamond", "molecule"],
)
def test_metals_and_salts_are_crowded_and_covalent_atoms_are_not(atoms, crowded):
    descriptor = Descriptor(density_of(Fingerprint()), np.unique(atoms.numbers), Scores())
    assert Packing.of(descriptor, [rattled(atoms, 0.02, 0)]).crowded.tolist() == crowded


def test_the_cutoff_grows_only_for_loose_packing():
    """The 49th neighbour in the salt is at 6.26 Å, and the cutoff moves in steps of 0.5 Å."""
    cells = bulk("Cu"), bulk("NaCl", "rocksalt", a=5.6), bulk("Cs")
    assert [roomy_cutoff([atoms], 5.0, tuning.NEIGHBOURS) for atoms in cells] == [5.0, 6.0, 8.0]


@pytest.mark.parametrize(
    ("kind", "a", "madelung"),
    [("rocksalt", 5.6, 1.747565), ("cesiumchloride", 3.4, 1.762675), ("zincblende", 5.4, 1.638055)],
)
def test_the_coulomb_term_gives_madelungs_constants(kind, a, madelung):
    """With the two shares that it leaves to other terms: the close contacts, and each charge's own energy."""
    atoms, descriptor = bulk("NaCl", kind, a=a), Descriptor(density_of(Fingerprint()), [11, 17], Scores())
    i, j, r = neighbor_list("ijd", atoms, SMEARING)
    close = np.where(i == j, 0.5, -0.5) @ (
        1 / r - (15 - 10 * (r / SMEARING) ** 2 + 3 * (r / SMEARING) ** 4) / (8 * SMEARING)
    )
    for cutoff, within in (tuning.COULOMB_CUTOFF, 0.01), (40.0, 2e-4):
        surface = Surface(descriptor, [Coulomb(descriptor, {"cutoff": np.array(cutoff)})])
        surface.set_weights(np.array([[1.0, -1.0, 1.0]]))
        energy = predict(surface, atoms)["energy"] / (units.Hartree * units.Bohr) + close - 15 / (8 * cutoff)
        assert -energy * r.min() == pytest.approx(madelung, rel=within)


def test_the_coulomb_term_is_the_same_in_batches(monkeypatch):
    whole = predict(alone(Coulomb), crystal(0) * (1, 2, 2), True)
    monkeypatch.setattr("ase_decaf.structures.neighbours._BATCH", 5)
    for name, value in predict(alone(Coulomb), crystal(0) * (1, 2, 2), True).items():
        np.testing.assert_array_equal(value, whole[name])


@pytest.mark.parametrize("kind", [ManyBody, Bond])
def test_a_term_that_a_draft_has_turned_keeps_to_its_definition(kind, atoms):
    draft = alone(kind).parts[0]
    surface = Surface(draft.descriptor, [kind(draft.descriptor, draft.redrawn(small_survey()))])
    assert not np.allclose(surface.parts[0].arrays["even"], draft.arrays["even"])
    surface.set_weights(np.random.default_rng(0).standard_normal((2, surface.n_columns)))
    test_rotation_reflection_translation_and_permutation(surface, atoms, -1)
    test_the_step_gives_the_plain_energy_and_its_autograd_derivatives(surface, atoms)
    test_the_design_rows_give_what_the_step_gives(surface, atoms)
    assert predict(surface, atoms, True)["novelty"].min() > -1e-9


def test_a_drafts_slopes_are_those_of_its_polynomial():
    term = alone(Bond).parts[0]
    features = np.random.default_rng(0).normal(size=(5, len(term.arrays["means"])))
    step = 1e-6 * np.random.default_rng(1).normal(size=features.shape)

    def values(at):
        u = (at - term.arrays["means"]) @ block_diag(term.arrays["even"], term.arrays["odd"])
        v = np.c_[np.ones(len(u)), u / np.sqrt(1 + u**2)]
        return term.weights @ v[:, term.arrays["products"]].prod(axis=2).T

    change = (values(features + step) - values(features - step)) / 2
    np.testing.assert_allclose((term._slopes(features) * step).sum(axis=2), change, rtol=1e-5)


def test_a_smaller_copy_has_some_of_the_columns(surface):
    term, surroundings = surface.parts[0], Surroundings(surface.descriptor, crystal(0))
    smaller = Surface(surface.descriptor, [term.resized(1.0, 16)])
    whole, some = (each.rows(surroundings, ["forces"])["forces"] for each in (surface, smaller))
    np.testing.assert_allclose(whole[:, term.columns_of(smaller.parts[0])], some, rtol=0, atol=1e-9)


def test_the_wall_outgrows_the_bond_term_as_two_atoms_meet():
    model, atoms = Model().fit(copper_frames()), copper_frames()[0].copy()
    energies = []
    for distance in 1.2, 0.8, 0.5, 0.3:
        atoms.positions[1] = atoms.positions[0] + (distance, 0, 0)
        energies.append(model.predict(atoms)["energy"])
    assert energies[0] > 20 and (np.diff(energies) > 0).all()


def test_a_product_with_a_factor_that_does_not_exist_is_refused():
    term = alone(Bond).parts[0]
    with pytest.raises(ValueError, match="does not exist"):
        Bond(term.descriptor, term.arrays | {"products": term.arrays["products"] + 64})
