"""A potential is a fixed surface that can be sent anywhere, and a model can be shared as just that."""

import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from conftest import FIXTURES, MAKERS, copper_frames, fitted, labelled, rattled

from ase_decaf import DECAF, Model, tuning
from ase_decaf.references.running import run_reference
from ase_decaf.structures.labels import Label
from ase_decaf.workflows import evaluate, make_reference

WATER = rattled(molecule("H2O"), 0.03, 90)
COPPER = rattled(bulk("Cu", cubic=True), 0.05, 90)


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_array_equal(found[name], value)


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def test_a_potential_stays_as_it_is_while_its_trainer_learns(kind):
    """The last label is squeezed inside the wall, which an update then moves."""
    frames = labelled(molecule("H2O"), 22)
    squeezed = molecule("H2O")
    squeezed.positions *= 0.75
    model = MAKERS[kind]().fit(frames[:21])
    potential = model.trainer.potential
    before = [potential.predict(atoms, True, True) for atoms in (WATER, squeezed)]
    for frame in frames[21], run_reference(make_reference("xtb"), squeezed):
        model.learn(frame)
    for atoms, expected in zip((WATER, squeezed), before, strict=True):
        assert_same(potential.predict(atoms, True, True), expected)
        assert model.predict(atoms)["energy"] != expected["energy"]
    assert (potential.scope.count, model.trainer.potential.scope.count) == (21, 23)


@pytest.mark.parametrize(("system", "atoms"), [("water", WATER), ("copper", COPPER)])
def test_a_pickled_potential_predicts_the_same_bits(kind, system, atoms):
    potential = fitted(kind, system).trainer.potential
    sent = pickle.loads(pickle.dumps(potential))
    assert_same(sent.predict(atoms, True, True), potential.predict(atoms, True, True))
    assert sent.scope.state() == potential.scope.state()


def test_a_few_labels_are_tested_and_learned_in_turn_and_many_are_fitted(monkeypatch):
    monkeypatch.setattr(tuning, "LEARN_ONE_BY_ONE", 2)
    labels = [Label.from_atoms(frame) for frame in copper_frames()]
    few, many = (Model().fit(copper_frames()[:count]) for count in (3, 2))
    assert len(few.trainer.teach(labels[3:]).misses) == 2
    assert not many.trainer.teach(labels[2:]).misses
    assert_same(many.predict(COPPER), fitted("default", "copper").predict(COPPER))


@pytest.mark.parametrize(("system", "atoms"), [("water", WATER), ("copper", COPPER)])
def test_a_model_without_its_labels_predicts_the_same_and_holds_none(smooth_kind, system, atoms, tmp_path):
    model = fitted(smooth_kind, system)
    model.save(tmp_path / "whole")
    model.save(tmp_path / "bare", labels=False)
    positions = model.frames[0].positions.tobytes()
    assert positions in contents(tmp_path / "whole") and positions not in contents(tmp_path / "bare")
    Model.load(tmp_path / "bare").save(tmp_path / "again")
    for shared in Model.load(tmp_path / "again"), pickle.loads(pickle.dumps(Model.load(tmp_path / "bare"))):
        assert_same(shared.predict(atoms), model.predict(atoms))
        assert shared.frames == [] and shared.describe() == model.describe() | {"labels_kept": False}
    np.testing.assert_array_equal(DECAF(tmp_path / "bare").get_forces(atoms), model.predict(atoms)["forces"])


def test_it_still_refuses_another_state_and_a_stress_that_it_does_not_know(tmp_path):
    fitted("default", "water").save(tmp_path / "water", labels=False)
    cation = WATER.copy()
    cation.info["charge"] = 1
    with pytest.raises(ValueError, match="learned with charge 0, not 1"):
        Model.load(tmp_path / "water").predict(cation)
    frames = labelled(bulk("Cu", cubic=True), 1, "emt", amplitude=0.001)
    del frames[0].calc.results["stress"]
    model = Model().fit(frames)
    model.save(tmp_path / "copper", labels=False)
    assert "stress" not in model.predict(COPPER) and "stress" not in Model.load(tmp_path / "copper").predict(
        COPPER
    )


def test_it_cannot_learn_but_can_be_a_baseline_or_a_reference(tmp_path):
    path = tmp_path / "bare.decaf"
    fitted("default", "copper").save(path, labels=False)
    shared = Model.load(path)
    for attempt in lambda: shared.learn(copper_frames()[0]), shared.to_gpytorch, lambda: DECAF(shared, EMT()):
        with pytest.raises(ValueError, match="saved without its labels"):
            attempt()
    np.testing.assert_array_equal(make_reference(path).get_forces(COPPER), shared.predict(COPPER)["forces"])
    on_top = Model(baseline=path).fit(copper_frames())
    assert evaluate(on_top, labelled(COPPER, 2, "emt")).errors()["forces"]["mae"] < 0.02
    with pytest.raises(ValueError, match="made of its labels"):
        fitted("paper", "water").save(path, labels=False)


class Tabulated(LennardJones):
    default_parameters = LennardJones.default_parameters | {"table": None}


@pytest.mark.parametrize("given", ["a model", "a calculator"])
def test_no_path_is_shared_and_the_baseline_is_known_again(given, tmp_path):
    secret = tmp_path / "secret"
    secret.mkdir()
    fitted("default", "copper").save(secret / "under.decaf")

    def pair(sigma=2.3):
        return Tabulated(sigma=sigma, epsilon=0.1, table=str(secret / "pairs"))

    baseline = secret / "under.decaf" if given == "a model" else pair(2.2)
    calc = DECAF(reference=pair(), baseline=baseline)
    for frame in copper_frames()[:2]:
        calc.ask(frame)
    calc.model.save(tmp_path / "whole")
    calc.model.save(tmp_path / "bare", labels=False)
    assert b"secret" in contents(tmp_path / "whole") and b"secret" not in contents(tmp_path / "bare")
    assert "sigma=2.3" in Model.load(tmp_path / "bare").describe()["reference"]
    for other in None, pair(2.1):
        with pytest.raises(ValueError, match="needs baseline=(under.decaf|Tabulated)"):
            DECAF(tmp_path / "bare", baseline=other)
    with calc.frozen(), DECAF(tmp_path / "bare", baseline=baseline).frozen() as shared:
        np.testing.assert_array_equal(shared.get_forces(COPPER), calc.get_forces(COPPER))


def test_format_4_opens_without_its_labels():
    """The model of format 3 for N₂, saved again with labels=False."""
    model = Model.load(FIXTURES / "model-format-4-shared.decaf")
    expected = json.loads((FIXTURES / "model-format-3.json").read_text())
    found = model.predict(Atoms("N2", expected.pop("positions")))
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-5, atol=1e-6)
    assert model.describe()["labels"] == 4 and not model.frames


def test_a_pickle_of_an_earlier_release_finds_its_class():
    code = "import pickle; print(pickle.loads(b'case_decaf.model.model\\nModel\\n.')().forces)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "conservative\n"
