"""What the labels choose: the terms, the features, the size and the restraint. All sizes are scaled down."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.cluster import Icosahedron
from conftest import charged_cluster, rattled, scaled_down, with_far_charges

from ase_decaf import DECAF, Fingerprint, Model, tuning
from ase_decaf.fingerprint.fingerprint import density_of
from ase_decaf.fingerprint.smooth.frames import Scores
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.inference.choices import LeftOut
from ase_decaf.model.inference.design import Design
from ase_decaf.model.inference.evidence import Variances
from ase_decaf.model.inference.sizes import columns_for_a_point, n_points
from ase_decaf.model.packing import Packing
from ase_decaf.model.part import Survey
from ase_decaf.model.plan import Plan
from ase_decaf.model.surroundings import Descriptor
from ase_decaf.references.running import run_reference


def error(model, frames):
    return np.mean([np.abs(model.predict(x)["forces"] - x.get_forces()).mean() for x in frames])


def terms_of(model):
    return {part.name for part in model.trainer.potential.surface.parts}


def particles(seeds):
    atoms = Icosahedron("Ag", 2)
    atoms.symbols[::2] = "Au"
    return [run_reference(EMT(), rattled(atoms, 0.12, seed)) for seed in seeds]


def with_noise(frames, size):
    rng = np.random.default_rng(0)
    for atoms in frames:
        atoms.calc = SinglePointCalculator(atoms, forces=atoms.get_forces() + rng.normal(0, size, (13, 3)))
    return frames


def test_far_charges_keep_the_coulomb_term_and_gain_by_it():
    model, probes = with_far_charges(), [charged_cluster(seed) for seed in (20, 21)]
    assert "coulomb" in terms_of(model)
    with scaled_down(PRICES=tuning.PRICES | {"coulomb": np.inf}):
        without = Model().fit(model.frames)
    assert "coulomb" not in terms_of(without)
    assert error(model, probes) < 0.9 * error(without, probes)


def test_a_drafted_model_that_was_saved_learns_on_as_it_would_have(tmp_path):
    with scaled_down():
        model = Model().fit(particles(range(16)))
        model.save(tmp_path / "model")
        both = model, Model.load(tmp_path / "model")
        for each in both:
            DECAF(each, reference=EMT()).ask(particles([30])[0])
    first, second = (each.predict(particles([31])[0]) for each in both)
    for name in "forces", "forces_std":
        np.testing.assert_array_equal(first[name], second[name])


def test_a_draft_turns_the_bonds_to_what_the_energy_depends_on():
    """EMT depends on no angle."""
    labels, probes = particles(range(30)), particles(range(40, 46))
    with scaled_down():
        turned = Model().fit(labels)
    with scaled_down(EMPHASIS={"bond": 0.0}):
        plain = Model().fit(labels)
    assert error(turned, probes) < 0.85 * error(plain, probes)
    crowded = probes[0].copy()
    crowded.positions *= 0.8
    assert turned.predict(crowded)["forces_std"].max() > 10 * turned.predict(probes[0])["forces_std"].max()


def test_frames_that_do_not_pay_give_way_to_bonds_that_see_further():
    atoms = bulk("Al", "diamond", a=5.43, cubic=True)
    labels = [run_reference(EMT(), rattled(atoms, 0.1, seed)) for seed in range(22)]
    for price, kept, cutoff in (0.0, True, 5.0), (1.0, False, 6.0):
        with scaled_down(PRICES=tuning.PRICES | {"frame": price}):
            model = Model().fit(labels)
        assert ("many_body" in terms_of(model), model.describe()["cutoff"]) == (kept, cutoff)


def test_noise_is_not_worth_a_large_model():
    labels, noisy = particles(range(40)), with_noise(particles(range(40)), 0.5)
    with scaled_down(USUAL_POINTS=256):
        sizes = [Model().fit(frames).trainer.potential.surface.n_points for frames in (labels, noisy)]
    assert sizes[0] == 128 and sizes[1] <= 64


def test_labels_that_a_draft_fits_easily_never_pay_for_the_whole_basis(monkeypatch):
    sizes, sums = [], Design.sums
    monkeypatch.setattr(Design, "sums", lambda *call: sizes.append(call[0].head.n_points) or sums(*call))
    with scaled_down(ROWS_FOR_MORE_POINTS=500, SEARCH_COLUMNS={"fit": 300}):
        Model().fit(particles(range(60)))
        whole, sizes[:] = max(sizes), []
        Model().fit(with_noise(particles(range(60)), 0.5))
    assert whole >= 192 and max(sizes) <= whole // 2


def test_labels_left_out_restrain_a_wide_prior_and_free_a_narrow_one():
    with scaled_down():
        trainer = Model().fit(with_noise(particles(range(16)), 0.1)).trainer
    design, labels = Design(trainer.potential.surface), trainer.labels.distinct
    found, sums = trainer.solver.starts["surface"], design.sums(labels)
    for factor, restraint in (1e4, tuning.RESTRAINT**3), (1e-4, 1 / tuning.RESTRAINT):
        left_out = LeftOut(design, labels, sums, Variances(factor * found.scales, found.noises))
        left_out.restrain()
        assert left_out.restraint == pytest.approx(restraint)


def size_for(n_rows, numbers=(1, 8), n_atoms=10, before=0):
    descriptor = Descriptor(density_of(Fingerprint()), numbers, Scores())
    structures = [Atoms(np.resize(numbers, n_atoms))]
    packing = Packing.of(descriptor, [])
    survey = Survey(descriptor, structures, np.zeros(0), packing, Plan.of(structures, packing), n_rows=n_rows)
    points = n_points(Surface, survey, before)
    return points, points * columns_for_a_point(Surface, survey)


def test_the_size_follows_from_rows_elements_and_memory():
    assert [size_for(rows)[0] for rows in (10, 500, 5000, 16_000, 10**6)] == [128, 480, 768, 1312, 2048]
    assert size_for(10**6, before=448)[0] == 896
    assert 4500 < size_for(5000, (1, 6, 7, 8, 16))[1] <= tuning.USUAL_COLUMNS
    assert 6 * 8 * size_for(10**6, (1, 6, 7, 8, 16))[1] ** 2 < tuning.MEMORY_LIMIT
    assert size_for(10**6, n_atoms=8000)[0] < size_for(10**6, n_atoms=800)[0]
    with pytest.raises(ValueError, match="limit of 8 GB"):
        size_for(10**6, n_atoms=100_000)


@pytest.mark.parametrize("text", ["64", "64G", " 64 GB", "64gb"])
def test_the_user_may_raise_the_limit_of_memory(text, monkeypatch):
    many = (1, 6, 7, 8, 16)
    usual, small = size_for(10**6, many), size_for(5000)
    monkeypatch.setenv("ASE_DECAF_MEMORY", text)
    assert size_for(10**6, many)[0] > 1.5 * usual[0] and size_for(5000) == small
    assert size_for(10**6, n_atoms=30_000)[0] > 0
    with pytest.raises(ValueError, match="limit of 64 GB.*--memory"):
        size_for(10**6, n_atoms=1_000_000)


@pytest.mark.parametrize("text", ["lots", "0", "-4", "inf", "nan", "64000M"])
def test_a_limit_that_is_no_number_of_gigabytes_is_refused(text, monkeypatch):
    monkeypatch.setenv("ASE_DECAF_MEMORY", text)
    with pytest.raises(ValueError, match="ASE_DECAF_MEMORY must be a positive number of GB"):
        size_for(10)
