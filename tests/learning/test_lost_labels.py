"""A store notices labels that it has lost, and stays open to all when one cannot be learned."""

import os
import shutil
import warnings

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from conftest import rattled

from ase_decaf import DECAF, Model, tuning
from ase_decaf.learning.store import Store, read_labels
from ase_decaf.references.running import run_reference
from ase_decaf.workflows import explore, label


def copper(seed):
    return rattled(bulk("Cu") * (2, 1, 1), 0.05, seed)


def pairs():
    return LennardJones(sigma=2.3, epsilon=0.3, rc=5.0)


def fill(store, reference=None, structures=None, **options):
    with DECAF(reference=reference or EMT(), store=store, **options) as calc:
        for atoms in structures or map(copper, range(3)):
            calc.ask(atoms)
    return calc.reference_calls


def cut(store, kept, more=0):
    path = store / "labels.extxyz"
    os.truncate(path, sum(map(len, path.read_bytes().splitlines(True)[: 4 * kept])) + more)


def assert_same(found, expected, within=0.0):
    for a, b in zip(found, expected, strict=True):
        assert a == b and a.calc.results.keys() == b.calc.results.keys()
        assert all(np.abs(a.calc.results[name] - x).max() <= within for name, x in b.calc.results.items())


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    fill(folder := tmp_path_factory.mktemp("whole"))
    return folder


@pytest.fixture
def store(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "run")


@pytest.mark.parametrize("indexed", [True, False], ids=["today's", "of an earlier release"])
@pytest.mark.parametrize("kept, more", [(0, 0), (0, 30), (1, 0), (1, 200), (2, 1)])
def test_labels_that_were_cut_off_come_back_to_the_last_bit(store, whole, indexed, kept, more):
    if not indexed:
        (store / "labels.index").unlink()
    cut(store, kept, more)
    told, size = (
        f"lost {3 - kept} label.* {3 - kept} could be restored",
        (store / "labels.extxyz").stat().st_size,
    )
    with pytest.warns(UserWarning, match=told):
        assert_same(read_labels(store), read_labels(whole))
    assert (store / "labels.extxyz").stat().st_size == size
    with pytest.warns(UserWarning, match=told):
        assert fill(store) == 0
    with warnings.catch_warnings(action="error"):
        assert_same(read_labels(store), read_labels(whole))
    with pytest.raises(ValueError, match="EMT"):
        label([copper(0)], pairs, store)


def test_a_loss_is_told_even_with_no_model_and_then_only_once(store):
    (store / "model.decaf").unlink()
    cut(store, 1)
    with pytest.warns(UserWarning, match="lost 2 label.* 0 could be restored"):
        assert label([copper(seed) for seed in range(2)], "emt", store).reference_calls == 1
    with warnings.catch_warnings(action="error"):
        assert len(read_labels(store)) == 2


def test_labels_that_a_model_brought_with_it_are_not_the_stores(whole, tmp_path):
    with warnings.catch_warnings(action="error"):
        DECAF(whole, EMT(), store=tmp_path).close()
        assert read_labels(tmp_path) == []
        fill(tmp_path, structures=[copper(7)])
    (tmp_path / "labels.extxyz").unlink()
    with pytest.warns(UserWarning, match="lost 1 label"), Store(tmp_path) as store:
        assert store.labels() == [copper(7)]


@pytest.mark.parametrize("baseline", [lambda: "emt", EMT, lambda: LennardJones(sigma=2.2)])
def test_restored_labels_are_the_references_and_not_differences(baseline, tmp_path):
    fill(tmp_path, pairs(), baseline=baseline())
    expected = read_labels(tmp_path)
    cut(tmp_path, 1)
    with pytest.warns(UserWarning, match="lost 2 label"):
        Store(tmp_path).close()  # A writer that lacks the baseline leaves them for one that has it.
        assert fill(tmp_path, pairs(), baseline=baseline()) == 0
    assert_same(read_labels(tmp_path), expected, 1e-12)


def test_a_restored_magnet_has_both_its_energies_and_its_state(tmp_path):
    class Smeared(EMT):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results["energy"] += 0.01

    magnets = [copper(0), copper(1)]
    for atoms in magnets:
        atoms.set_initial_magnetic_moments([1, -1])
    fill(tmp_path, Smeared(), magnets)
    expected = read_labels(tmp_path)
    cut(tmp_path, 0)
    with pytest.warns(UserWarning, match="2 could be restored"):
        assert fill(tmp_path, Smeared(), magnets) == 0
    assert_same(read_labels(tmp_path), expected)


def many_elements():
    atoms = rattled(bulk("Cu", cubic=True) * (2, 2, 3), 0.05, 0)
    atoms.numbers = 21 + np.arange(48)
    return atoms


def never(self, *arguments):
    pytest.fail("the reference was called")


@pytest.mark.parametrize("large", [many_elements, lambda: bulk("Cu", cubic=True) * 30])
def test_a_structure_past_the_memory_limit_costs_no_call(large, store, tmp_path, monkeypatch):
    large = large()
    monkeypatch.setattr(EMT, "calculate", never)
    for folder in store, tmp_path / "empty":
        with pytest.raises(ValueError, match="limit of 8 GB"):
            fill(folder, structures=[large])
    for job in label, explore:
        with pytest.raises(ValueError, match="structure 1: .*limit of 8 GB"):
            job([copper(5), large], "emt", store)
    assert fill(store) == 0


@pytest.mark.parametrize("one_by_one", [0, 20])
def test_a_stored_label_that_cannot_be_learned_locks_nobody_out(one_by_one, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "LEARN_ONE_BY_ONE", one_by_one)
    with Store(tmp_path) as store:
        for atoms in copper(0), many_elements(), copper(1):
            store.append(run_reference(pairs(), atoms))
    with pytest.warns(UserWarning, match="1 label.* cannot be learned.*limit of 8 GB"):
        assert len(DECAF(store=tmp_path).model.frames) == 2
        assert fill(tmp_path, pairs()) == 1
    assert label([copper(3)], pairs, tmp_path).reference_calls == 1
    assert (len(read_labels(tmp_path)), len(Model.load(tmp_path / "model.decaf").frames)) == (5, 3)


def test_the_papers_model_is_refused_before_the_call_too(monkeypatch):
    monkeypatch.setattr(EMT, "calculate", never)
    with pytest.raises(ValueError, match="limit of 8 GB"):
        DECAF(Model.paper(), EMT()).ask(bulk("Cu", cubic=True) * 16)


def test_a_large_model_is_written_less_often_and_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "ATOMS_FOR_A_WRITE", 150)
    held, probe = [], copper(20)
    with DECAF(reference=EMT(), store=tmp_path / "run") as calc:
        for seed in range(8):
            calc.ask(copper(seed))
            held.append(Model.load(tmp_path / "run" / "model.decaf").describe()["labels"])
        shutil.copytree(tmp_path / "run", tmp_path / "killed")
    assert held == [1, 2, 2, 4, 4, 4, 7, 7]
    with DECAF(reference=EMT(), store=tmp_path / "killed") as resumed:
        for model in resumed.model, Model.load(tmp_path / "run" / "model.decaf"):
            np.testing.assert_array_equal(model.predict(probe)["forces"], calc.model.predict(probe)["forces"])
