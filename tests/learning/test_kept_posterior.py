"""A store keeps the posterior so that learning resumes at once, and never depends on it."""

import logging
import shutil

import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from conftest import rattled

from ase_decaf import DECAF, tuning
from ase_decaf.model.formats import archive
from ase_decaf.workflows import make_reference

CACHE = "posterior.cache"
COPPER, WATER = bulk("Cu", cubic=True), molecule("H2O")


@pytest.fixture(autouse=True)
def small_stores_keep_it(monkeypatch):
    monkeypatch.setattr(tuning, "FEWEST_TO_KEEP", 4)
    monkeypatch.setattr(tuning, "LEAST_REBUILD_GROWTH", tuning.REBUILD_GROWTH)  # Rebuilds at 8, 12 and 18.


def teach(calc, seeds, atoms=COPPER):
    for seed in seeds:
        calc.ask(rattled(atoms, 0.05, seed))
    return calc.model.predict(rattled(atoms, 0.05, 99))


def job(store, seeds, atoms=COPPER):
    with DECAF(reference=EMT() if atoms is COPPER else make_reference("xtb"), store=store) as calc:
        return teach(calc, seeds, atoms)


def resumed(store, caplog, atoms=COPPER):
    """The predictions after two more labels, and whether the posterior had to be made again."""
    with caplog.at_level(logging.INFO, "ase_decaf"):
        caplog.clear()
        return job(store, range(14, 16), atoms), "Making the posterior again" in caplog.text


def assert_same(results, expected):
    assert results.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_array_equal(results[name], value)


@pytest.mark.parametrize("atoms", [COPPER, WATER], ids=["a crystal", "a molecule with dipoles"])
def test_it_gives_to_the_last_bit_what_the_labels_give(atoms, tmp_path, caplog):
    job(tmp_path / "with", range(14), atoms)
    shutil.copytree(tmp_path / "with", tmp_path / "without", ignore=shutil.ignore_patterns(CACHE))
    (kept, remade), (expected, had_to) = (resumed(tmp_path / x, caplog, atoms) for x in ("with", "without"))
    assert (remade, had_to) == (False, True)
    assert_same(kept, expected)


def test_a_killed_job_leaves_one_that_lags_and_still_serves(tmp_path, caplog):
    with DECAF(reference=EMT(), store=tmp_path / "run") as calc:
        teach(calc, range(14))
        shutil.copytree(tmp_path / "run", tmp_path / "killed", ignore=shutil.ignore_patterns("lock*"))
        expected = teach(calc, range(14, 16))
    assert archive.read(tmp_path / "killed" / CACHE)[0]["count"] == 12
    results, remade = resumed(tmp_path / "killed", caplog)
    assert not remade
    assert_same(results, expected)


@pytest.mark.parametrize("fault", ["cut short", "a flipped bit", "of other labels", "of an earlier fit"])
def test_one_that_is_not_the_models_is_passed_over(fault, tmp_path, caplog):
    store, expected = tmp_path / "run", job(None, range(16))
    job(store, range(14))
    data = bytearray((store / CACHE).read_bytes())
    if fault.startswith("of"):
        job(tmp_path / "other", [*range(13), 50] if fault == "of other labels" else range(10))
        data = (tmp_path / "other" / CACHE).read_bytes()
    elif fault == "cut short":
        del data[len(data) // 2 :]
    else:
        data[len(data) // 2] ^= 1
    (store / CACHE).write_bytes(data)
    results, remade = resumed(store, caplog)
    assert remade
    assert_same(results, expected)


def test_a_job_goes_on_if_it_cannot_be_written(tmp_path):
    (tmp_path / CACHE).mkdir()
    assert_same(job(tmp_path, range(6)), job(None, range(6)))


def test_a_small_store_has_none(tmp_path):
    job(tmp_path, range(3))
    assert not (tmp_path / CACHE).exists()
