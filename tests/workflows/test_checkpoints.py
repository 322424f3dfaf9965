"""The jobs that choose their own labels go on after a kill with the very calls of an unbroken run."""

import json
import os
import shutil
from functools import cache
from itertools import cycle

import ase.io
import pytest
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from conftest import FIXTURES
from small_jobs import JOBS

from ase_decaf import DECAF
from ase_decaf.learning.store import read_labels
from ase_decaf.references.identity import identify
from ase_decaf.structures.labels import structure_key

pytestmark = pytest.mark.slow

RELEASED = FIXTURES / "jobs-format-2"
each_job = pytest.mark.parametrize("name", JOBS)


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)


def run(name, store, reference=None, **options):
    with DECAF(reference=reference or EMT(), store=store) as calc:
        return JOBS[name](calc, **options), calc.reference_calls


def keys(store):
    return [structure_key(atoms) for atoms in read_labels(store)]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    @cache
    def finished(name):
        store = tmp_path_factory.mktemp(name)
        return store, run(name, store)[0]

    return finished


@each_job
def test_a_kill_after_every_label_repeats_no_call(name, unbroken, tmp_path, monkeypatch):
    """It dies as the label reaches the disk, or at one of the next writes: the model's or a decision's."""
    store, expected = unbroken(name)
    labels, delays, kills = tmp_path / "labels.extxyz", cycle([0, 4, 3, 1]), 0

    def size():
        return labels.stat().st_size if labels.exists() else 0

    def fsync(descriptor):
        nonlocal delay
        delay -= size() > before
        if delay < 0:
            raise Killed

    monkeypatch.setattr(os, "fsync", fsync)
    while True:
        before, delay = size(), next(delays)
        try:
            found = run(name, tmp_path)[0]
            break
        except Killed:
            kills += 1
    assert keys(tmp_path) == keys(store) and kills >= 0.75 * len(keys(store))
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_an_interrupt_while_a_label_is_learned_costs_no_second_call(monkeypatch):
    def learn(label):
        raise KeyboardInterrupt

    atoms, calc = read_labels(RELEASED / "relax")[0], DECAF(reference=EMT())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(calc.model.trainer, "learn", learn)
        calc.ask(atoms)
    assert calc.ask(atoms)["energy"] == pytest.approx(atoms.get_potential_energy())
    assert calc.reference_calls == 1


@pytest.mark.parametrize("name, tight", [("relax", 1e-4), ("neb", 0.001)])
def test_fmax_and_steps_may_change_on_resuming(name, tight, unbroken, tmp_path):
    first = unbroken(name)[0]
    store = shutil.copytree(first, tmp_path / "run")
    found, calls = run(name, store, fmax=tight)
    assert calls > 0 and keys(store)[:-calls] == keys(first)
    assert run(name, store, fmax=0.5, steps=0) == (found, 0)


@pytest.mark.parametrize("damage", [lambda x: x[:-25], lambda x: x + b"\n[1]", lambda x: x + b"\0\0"])
def test_a_torn_checkpoint_holds_up_to_the_tear(damage, unbroken, tmp_path):
    store = shutil.copytree(unbroken("relax")[0], tmp_path / "run")
    whole = (store / "relax.restart").read_bytes()
    (store / "relax.restart").write_bytes(damage(whole))
    assert run("relax", store) == (unbroken("relax")[1], 0)
    assert (store / "relax.restart").read_bytes().startswith(whole)


def test_the_decisions_made_with_another_reference_are_not_followed(unbroken, tmp_path):
    output = shutil.copytree(unbroken("relax")[0], tmp_path / "output")
    for store, options in ("alone", {}), ("beside", {"output": output}):
        run("relax", tmp_path / store, LennardJones(sigma=2.4, epsilon=0.3), steps=1, **options)
    assert keys(tmp_path / "beside") == keys(tmp_path / "alone")


@pytest.mark.parametrize(("release", "steps"), [(2, 1), (3, 2)])
def test_a_relaxation_of_an_earlier_release_goes_on(release, steps, unbroken, tmp_path):
    store = shutil.copytree(FIXTURES / f"jobs-format-{release}" / "relax", tmp_path / "run")
    assert run("relax", store, steps=steps)[1] == 0
    found, calls = run("relax", store)
    assert [structure_key(x) for x in ase.io.read(store / "relax.traj", ":")] == keys(store)
    assert len(keys(store)) == steps + 1 + calls and found == pytest.approx(unbroken("relax")[1], abs=1e-3)


def test_a_search_of_an_earlier_release_goes_on(unbroken, tmp_path):
    store = shutil.copytree(RELEASED / "neb", tmp_path / "run")
    assert run("neb", store, steps=2)[1] == 0
    found = run("neb", store)[0]
    assert max(found[:4]) == pytest.approx(max(unbroken("neb")[1][:4]), abs=0.005)
    assert run("neb", store) == (found, 0)


@pytest.mark.parametrize(
    "name, verdict",
    [("vib", {"motions": 1, "pairs": 0, "distrust": 2.0}), ("phonons", {"labels": 1, "distrust": 2.0})],
)
def test_the_verdict_of_an_earlier_release_stands(name, verdict, unbroken, tmp_path):
    store = shutil.copytree(unbroken(name)[0], tmp_path / "run")
    path = store / f"{name}.restart"
    task = json.loads(json.loads(path.read_text().splitlines()[0])["job"])
    path.write_text(json.dumps({"job": json.dumps([*task, identify(EMT())])} | verdict))
    assert run(name, store)[1] == 0
    path.unlink()
    assert run(name, store)[1] > 0
