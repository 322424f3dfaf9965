"""A learning run survives whatever stops it: a signal, a kill or a full disk."""

import resource
import runpy
import signal
import subprocess
import sys
import time

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from conftest import ROOT

from ase_decaf import DECAF, Model
from ase_decaf.learning.store import read_labels
from ase_decaf.workflows import md
from ase_decaf.workflows.dynamics import plots
from ase_decaf.workflows.dynamics.log import read_log

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(plots, "draw_run", lambda *_: None)


def run(store, steps, reference=None, threshold=0.005):
    atoms = bulk("Cu").repeat((2, 1, 1))
    with DECAF(reference=reference or EMT(), threshold=threshold, store=store) as calc:
        atoms.calc = calc
        md(atoms, steps=steps, temperature=900, timestep=5, seed=1)
    return calc


def positions(store):
    return np.array([frame.positions for frame in ase.io.read(store / "md.traj", ":")])


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    store = tmp_path_factory.mktemp("unbroken")
    run(store, 20)
    return store


def test_ten_and_ten_steps_equal_twenty_with_a_label_after_the_restart(tmp_path, unbroken):
    last_label = np.flatnonzero(read_log(unbroken)["reference_calls"])[-1]
    first, second = run(tmp_path, min(10, last_label - 1)), run(tmp_path, 20)
    assert second.reference_calls > 0
    assert first.reference_calls + second.reference_calls == len(read_labels(unbroken)) < 21
    assert np.array_equal(positions(tmp_path), positions(unbroken))


def test_damaged_model_is_rebuilt_from_the_labels(tmp_path, unbroken):
    first = run(tmp_path, 10)
    model = tmp_path / "model.decaf"
    model.write_bytes(model.read_bytes()[:500])
    second = run(tmp_path, 20)
    assert len(Model.load(model).frames) == first.reference_calls + second.reference_calls
    assert np.array_equal(positions(tmp_path), positions(unbroken))


def test_label_cut_short_that_no_model_holds_is_the_only_one_computed_again(tmp_path):
    run(tmp_path, 2, threshold=0)
    whole = (tmp_path / "labels.extxyz").read_bytes()
    (tmp_path / "labels.extxyz").write_bytes(whole[:-40])
    for name in "md.traj", "model.decaf":
        (tmp_path / name).unlink()
    with pytest.warns(UserWarning, match="lost 1 label"):
        assert run(tmp_path, 2, threshold=0).reference_calls == 1
    assert (tmp_path / "labels.extxyz").read_bytes() == whole


def test_new_threshold_takes_effect_on_resume(tmp_path):
    assert run(tmp_path, 10, threshold=5).reference_calls < 11
    assert run(tmp_path, 13, threshold=0).reference_calls == 3


def test_run_goes_on_after_a_full_disk(tmp_path, unbroken):
    run(tmp_path, 2)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / "md.traj").stat().st_size + 3000, limits[1]))
    try:
        with pytest.raises(OSError):
            run(tmp_path, 20)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    kept = len(read_labels(tmp_path))
    assert kept + run(tmp_path, 20).reference_calls == len(read_labels(unbroken))
    assert np.array_equal(positions(tmp_path), positions(unbroken))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "Ctrl-C"])
def test_signal_stops_cleanly(tmp_path, number):
    bulk("Cu").repeat((2, 1, 1)).write(tmp_path / "start.traj")
    options = "--reference emt --steps 1000000 --temperature 900 --timestep 5 --seed 1 --threshold 0.005"
    command = [sys.executable, "-m", "ase_decaf", "md", "start.traj", "--store", ".", *options.split()]
    job = subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    try:
        while job.poll() is None and not (tmp_path / "model.decaf").exists():
            time.sleep(0.01)
        with pytest.raises(ValueError, match="another writer"):
            run(tmp_path, 20)
        job.send_signal(number)
        printed = job.communicate(timeout=300)[0]
    finally:
        job.kill()
    assert job.returncode == 128 + number and "Traceback" not in printed
    assert f"Stopped at step {len(positions(tmp_path)) - 1}." in printed
    before = positions(tmp_path)
    run(tmp_path, len(before) + 19)
    assert len(positions(tmp_path)) == len(before) + 20 and np.array_equal(
        positions(tmp_path)[: len(before)], before
    )


def test_sigkill_loses_nothing(tmp_path):
    trial = runpy.run_path(ROOT / "benchmarks" / "jobs" / "kill.py")["trial"]
    faults, done = trial(tmp_path, kills=2, steps=12)
    assert done["kills"] > 0 and done["frames"] == 13
    assert not any(faults.values()), faults
