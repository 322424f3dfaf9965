"""The weight that the labels give a baseline, and a saved model as a baseline or a reference."""

import pickle
import shutil

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import LinearCombinationCalculator
from click.testing import CliRunner
from conftest import MAKERS, labelled, rattled

from ase_decaf import DECAF, Model
from ase_decaf.cli import main
from ase_decaf.learning.model import fit_difference, settled_baseline
from ase_decaf.references.baseline import Baseline
from ase_decaf.support.progress import silent
from ase_decaf.workflows import evaluate, explore, make_reference

COPPER, WATER = bulk("Cu", cubic=True) * (2, 1, 1), molecule("H2O")


@pytest.fixture(scope="module")
def copper():
    return labelled(COPPER, 12, "emt", amplitude=0.1)


def rough():
    """It has nothing to do with copper, and a kink at its cutoff."""
    return LennardJones(sigma=2.4, epsilon=0.4, rc=2.7)


class Shifted(EMT):
    """Twice EMT, with an energy of its own for each atom."""

    def calculate(self, atoms=None, *arguments):
        super().calculate(atoms, *arguments)
        self.results = {name: 2 * value for name, value in self.results.items()}
        for name in "energy", "free_energy":
            self.results[name] += self.parameters.get("shift", 0.0) * len(atoms)


def fitted_on(baseline, frames):
    model = Model()
    fit_difference(model, frames, settled_baseline(model, Baseline(baseline)), silent)
    return model


def error_of(model, frames, baseline=None):
    return evaluate(model, frames, baseline=baseline).errors()["forces"]["mae"]


def test_a_useless_baseline_gets_no_weight_and_does_no_harm(copper):
    model = fitted_on(rough(), copper[:6])
    assert abs(model.describe()["baseline_weight"]) < 0.01
    assert error_of(model, copper[6:], rough()) < 1.1 * error_of(Model().fit(copper[:6]), copper[6:])


def test_a_baseline_that_is_twice_too_strong_gets_half_whatever_its_energy_for_an_atom(copper):
    found = []
    for shift in 0.0, -4000.0:
        model = fitted_on(Shifted(shift=shift), copper[:4])
        assert model.describe()["baseline_weight"] == pytest.approx(0.5, abs=0.01)
        found.append(DECAF(model, baseline=Shifted(shift=shift)).get_potential_energy(copper[-1] * (1, 2, 1)))
    assert found[0] == pytest.approx(found[1], abs=1e-5)
    assert found[0] == pytest.approx(2 * copper[-1].get_potential_energy(), abs=2e-3)


def test_forces_and_stress_are_the_derivatives_of_the_weighted_energy(copper):
    from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress

    mixed = LinearCombinationCalculator([EMT(), LennardJones(sigma=2.3, epsilon=0.01, smooth=True)], [2, 1])
    atoms = copper[-1].copy()
    atoms.calc = DECAF(fitted_on(mixed, copper[:3]), baseline=mixed, threshold=9)
    assert atoms.calc.model.describe()["baseline_weight"] < 0.7
    np.testing.assert_allclose(
        atoms.get_forces()[:1], calculate_numerical_forces(atoms, 1e-4, [0]), atol=1e-5
    )
    np.testing.assert_allclose(atoms.get_stress(), calculate_numerical_stress(atoms, 1e-5), atol=1e-6)


def test_the_weight_is_learned_label_by_label_and_survives_a_restart(copper, tmp_path):
    answers = []
    for folder, parts in ("whole", [copper[:6]]), ("broken", [copper[:5], copper[5:6]]):
        for part in parts:
            with DECAF(reference=EMT(), baseline=Shifted(), store=tmp_path / folder) as calc:
                for atoms in part:
                    calc.ask(atoms)
        assert calc.model.describe()["baseline_weight"] == pytest.approx(0.5, abs=0.01)
        answers.append(DECAF(tmp_path / folder, baseline=Shifted()).get_forces(copper[-1]))
    np.testing.assert_allclose(*answers, atol=1e-9)


@pytest.mark.slow
def test_without_its_calculator_a_model_still_gives_and_takes_the_difference_from_all_of_it(copper, tmp_path):
    fitted_on(Shifted(), copper[:8]).save(tmp_path / "model")
    model, true = Model.load(tmp_path / "model"), copper[-1].get_forces()
    difference = model.trainer.potential.predict(copper[-1], False, False)["forces"]
    assert np.abs(difference + true).mean() < 0.1 * np.abs(true).mean()
    np.testing.assert_allclose(model.frames[0].get_forces(), -copper[0].get_forces(), atol=1e-9)

    gp = model.to_gpytorch()
    forces = gp(gp.inputs(copper[-1], "forces")).mean.detach().numpy().reshape(-1, 3)
    np.testing.assert_allclose(forces, difference, atol=1e-4)

    model.learn(fitted_on(Shifted(), copper[8:9]).frames[0])
    assert error_of(model, copper[9:], Shifted()) < 0.1 * np.abs(true).mean()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["default", "paper"])
def test_the_dipole_of_an_ion_counts_its_charge_once(kind):
    ion, model = molecule("OH"), MAKERS[kind]()
    ion.set_initial_magnetic_moments(None)
    calc = DECAF(model, reference=make_reference("xtb", -1), baseline="gfn1")
    for seed in range(3):
        label = calc.ask(atoms := rattled(ion, 0.02, seed))
    atoms.positions += (3.0, 0, 0)
    np.testing.assert_allclose(model.predict(atoms)["dipole"], label["dipole"] - (3.0, 0, 0), atol=0.02)


def test_a_baseline_with_no_dipole_leaves_the_whole_dipole_to_the_model():
    frames = labelled(WATER, 7)
    found = Model(baseline="emt").fit(frames[:6]).predict(frames[6])["dipole"]
    np.testing.assert_allclose(found, frames[6].get_dipole_moment(), atol=0.01)


def decaf(line, status=0):
    done = CliRunner().invoke(main, line.split())
    assert done.exit_code == status, done.output
    return " ".join(done.output.split())


@pytest.mark.slow
def test_the_summary_tells_the_gain_and_when_there_is_none(copper, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("copper.xyz", copper[:8])
    (tmp_path / "rough.py").write_text(
        "from ase.calculators.lj import LennardJones\ndef make(): return LennardJones(sigma=2.4, rc=2.7)"
    )
    useless = decaf("fit copper.xyz --holdout 0 --baseline rough:make")
    assert "has weight 0.00" in useless and "not worth its cost" in useless
    useful = decaf("md H2O --reference xtb --baseline gfn1 --steps 60 --seed 0 --store run")
    assert "meV/Å with it" in useful and "not worth" not in useful
    assert "baseline weight" in decaf("info run")


@pytest.fixture
def cheap(tmp_path):
    """The store of a cheaper level of theory."""
    with DECAF(reference=make_reference("gfn1"), store=tmp_path / "cheap") as calc:
        for seed in range(10):
            calc.ask(rattled(WATER, 0.06, seed))
    return tmp_path / "cheap"


@pytest.mark.slow
def test_a_store_gives_a_warm_start_and_the_result_is_distilled_into_a_plain_model(cheap, tmp_path):
    frames = labelled(WATER, 9, first_seed=50)
    warm = Model(baseline=cheap).fit(frames[:2])
    assert error_of(warm, frames[2:]) < 0.5 * error_of(Model().fit(frames[:2]), frames[2:])
    for frame in frames[2:6]:
        warm.learn(frame)
    warm.save(tmp_path / "warm.decaf")
    for again in Model.load(tmp_path / "warm.decaf"), pickle.loads(pickle.dumps(warm)):
        np.testing.assert_array_equal(again.predict(WATER)["forces"], warm.predict(WATER)["forces"])

    plain = explore(WATER, tmp_path / "warm.decaf", tmp_path / "plain", walkers=1, steps=60).model
    assert plain.baseline is None and "dipole" in plain.properties
    assert error_of(plain, frames[6:]) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:forces_std is")
def test_a_model_needs_the_very_weights_that_it_learned_on(cheap, tmp_path):
    Model(baseline=cheap).fit(labelled(WATER, 2)).save(tmp_path / "warm.decaf")
    forces = DECAF(tmp_path / "warm.decaf").get_forces(WATER)
    Model.load(cheap / "model.decaf").save(tmp_path / "copy.decaf")
    with DECAF(reference=make_reference("gfn1"), store=cheap) as calc:
        calc.ask(WATER)
    for given in None, cheap:
        with pytest.raises(ValueError, match="needs baseline=.* with the weights"):
            DECAF(tmp_path / "warm.decaf", baseline=given)
    shutil.rmtree(cheap)
    with pytest.raises(ValueError, match="that file is not there"):
        Model.load(tmp_path / "warm.decaf").predict(WATER)
    moved = DECAF(tmp_path / "warm.decaf", baseline=tmp_path / "copy.decaf")
    np.testing.assert_array_equal(moved.get_forces(WATER), forces)


@pytest.mark.slow
def test_a_store_is_not_its_own_baseline(cheap):
    before = (cheap / "model.decaf").read_bytes()
    with pytest.raises(ValueError, match="cannot be its own baseline"):
        DECAF(reference=make_reference("gfn1"), baseline=cheap, store=cheap)
    with pytest.raises(ValueError, match="cannot be its own baseline"):
        explore(WATER, "gfn1", cheap, baseline=cheap)
    assert (cheap / "model.decaf").read_bytes() == before


@pytest.mark.slow
def test_a_model_as_the_reference_gives_no_label_where_it_is_lost(cheap):
    torn = WATER.copy()
    torn.positions[1] *= 1.8
    with pytest.raises(RuntimeError, match="itself lost"):
        DECAF(reference=make_reference(str(cheap))).ask(torn)
