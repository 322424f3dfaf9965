"""Labels that count more or less than others in a fit."""

import copy

import numpy as np
import pytest
from ase.calculators.emt import EMT
from conftest import copper_frames

from ase_decaf import DECAF, Model
from ase_decaf.learning.store import read_labels


@pytest.fixture
def labels():
    return copy.deepcopy(copper_frames()[:4])


def test_a_value_of_weight_zero_is_as_good_as_absent(labels):
    without = copy.deepcopy(labels)
    del without[0].calc.results["forces"]
    labels[0].calc.results["forces"] = np.full((4, 3), np.nan)
    labels[0].info["config_forces_weight"] = 0
    found, expected = (Model().fit(x).predict(copper_frames()[4])["forces"] for x in (labels, without))
    np.testing.assert_array_equal(found, expected)


def test_an_atom_of_weight_zero_teaches_nothing(labels):
    labels[0].arrays["forces_weight"] = np.array([0.0, 1, 1, 1])
    expected = Model().fit(labels).predict(copper_frames()[4])["forces"]
    labels[0].calc.results["forces"][0] = 50.0
    np.testing.assert_array_equal(Model().fit(labels).predict(copper_frames()[4])["forces"], expected)


def test_of_two_values_for_one_structure_the_fit_takes_the_weighted_mean(labels):
    other = copy.deepcopy(labels[0])
    other.calc.results["energy"] += 0.01
    other.info["config_energy_weight"] = 3.0
    energy = Model().fit([labels[0], other]).predict(other)["energy"]
    assert energy - labels[0].get_potential_energy() == pytest.approx(0.0075, abs=1e-4)


def test_weights_are_saved_and_come_back_with_the_labels(labels, tmp_path):
    labels[1].info |= {"config_weight": 2.0, "config_stress_weight": 0.25}
    Model().fit(labels).save(tmp_path / "model")
    plain, weighted = Model.load(tmp_path / "model").frames[:2]
    assert plain.info == {"charge": 0}
    assert weighted.info == {"charge": 0, "config_energy_weight": 2.0, "config_stress_weight": 0.5}
    np.testing.assert_array_equal(weighted.arrays["forces_weight"], 2.0)


def test_a_new_label_does_not_inherit_the_weights_of_an_old_one(labels, tmp_path):
    labels[0].info["config_forces_weight"] = 0.0
    with DECAF(reference=EMT(), store=tmp_path) as calc:
        np.testing.assert_allclose(calc.ask(labels[0])["forces"], copper_frames()[0].get_forces(), atol=1e-12)
    path = tmp_path / "labels.extxyz"
    path.write_text(path.read_text().replace("pbc=", "config_weight=0.0 pbc="))  # as format 1 could keep it
    assert "config_weight" not in read_labels(tmp_path)[0].info


@pytest.mark.parametrize("weight", [-1, np.nan, "heavy", [1, 2]])
def test_a_bad_weight_is_named(labels, weight):
    labels[2].info["config_energy_weight"] = weight
    with pytest.raises(ValueError, match="frame 2: config_energy_weight must be a number"):
        Model().fit(labels)


def test_the_papers_model_says_that_it_cannot_weigh(labels):
    labels[0].info["config_weight"] = 5.0
    with pytest.warns(UserWarning, match="same weight"):
        Model.paper().fit(labels[:1])
