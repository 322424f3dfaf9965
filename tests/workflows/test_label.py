"""``label``, in this process, on local processes and on a real Dask cluster."""

import multiprocessing
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
import references_for_workers
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms
from ase.io import write
from click.testing import CliRunner
from loopback import dask_on_loopback, wait_for
from references_for_workers import Scripted
from tblite.ase import TBLite

from ase_decaf.cli import main
from ase_decaf.learning.store import read_labels
from ase_decaf.workflows import label
from ase_decaf.workflows.parallel import executors
from ase_decaf.workflows.parallel.executors import LocalProcesses

pytestmark = pytest.mark.slow

SCRIPTED = "references_for_workers:Scripted"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The tasks' folders go here, from this process and from those that it starts."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def copper(count, trace=None):
    frames = [bulk("Cu", cubic=True) for _ in range(count)]
    for index, atoms in enumerate(frames):
        atoms.rattle(0.05, seed=index)
        atoms.info["name"] = f"s{index}"
        if trace:
            trace.mkdir(exist_ok=True)
            atoms.info["trace"] = str(trace)
    return frames


def assert_labelled_once(store, frames):
    labels = sorted(read_labels(store), key=lambda atoms: atoms.info["name"])
    assert [atoms.info["name"] for atoms in labels] == [atoms.info["name"] for atoms in frames]
    for found, atoms in zip(labels, frames, strict=True):
        np.testing.assert_allclose(found.positions, atoms.positions, atol=1e-8)
        np.testing.assert_allclose(found.get_forces(), EMT().get_forces(found.copy()), atol=1e-12)


def stored(store):
    return len(read_labels(store)) if (store / "labels.extxyz").exists() else 0


def start_command(folder, frames, *more, name="label", reference=SCRIPTED):
    write(folder / "frames.xyz", frames)
    shutil.copy(references_for_workers.__file__, folder)
    words = [name, "frames.xyz", "--reference", reference, "--store", "store", *more]
    command = [sys.executable, "-P", "-m", "ase_decaf", *words]
    # A test run in the background inherits an ignored SIGINT. A child of a process that handles it does not.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(
            command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    "reference", ["emt", EMT, EMT(), lambda: EMT()], ids=["spec", "class", "object", "function"]
)
def test_every_form_of_reference_gives_raw_labels_in_order(tmp_path, reference):
    frames = copper(3)
    frames[0].set_constraint(FixAtoms([0, 1]))
    result = label(frames, reference, tmp_path / "store")
    assert [atoms.info["name"] for atoms in result.frames] == ["s0", "s1", "s2"]
    assert (result.reference_calls, result.failed) == (3, {})
    assert_labelled_once(tmp_path / "store", frames)
    assert np.abs(result.frames[0].get_forces()[0]).max() > 0.01
    assert all(atoms.calc is None for atoms in frames)


def test_a_rerun_and_a_duplicate_cost_nothing(tmp_path):
    frames = copper(5)
    assert label(frames[:3] + frames[:1], "emt", tmp_path).reference_calls == 3
    assert label(frames, "emt", tmp_path).reference_calls == 2
    again = label(frames, "emt", tmp_path)
    assert (again.reference_calls, len(again.frames)) == (0, 5)
    assert_labelled_once(tmp_path, frames)


def test_a_failure_ends_nothing_keeps_its_files_and_is_tried_again(tmp_path, scratch):
    frames, store = copper(4), tmp_path / "store"
    frames[1].info["habit"] = "raise"
    result = label(frames, Scripted, store)
    [kept] = scratch.iterdir()
    assert list(result.failed) == [1] and "SCF diverged" in result.failed[1] and str(kept) in result.failed[1]
    assert len(list((store / "failed").iterdir())) == 1
    assert_labelled_once(store, [frames[0], *frames[2:]])
    del frames[1].info["habit"]
    assert label(frames, Scripted, store).reference_calls == 1


def test_threads_get_their_own_folders_and_leave_the_current_one_alone(tmp_path, scratch):
    frames = copper(6, tmp_path / "trace")
    with ThreadPoolExecutor(3) as executor:
        label(frames, Scripted(), tmp_path / "store", executor=executor)
    own, current = zip(
        *(file.read_text().split("\n") for file in (tmp_path / "trace").iterdir()), strict=True
    )
    assert len(set(own)) == 6 and set(current) == {os.getcwd()}
    assert not list(scratch.iterdir())
    assert_labelled_once(tmp_path / "store", frames)


def test_charge_reaches_the_reference_and_cannot_be_mixed(tmp_path):
    ion = molecule("OH")
    ion.info["charge"] = -1
    ion.set_initial_magnetic_moments(None)
    [found] = label([ion], "xtb", tmp_path / "ion").frames
    assert found.get_potential_energy() == pytest.approx(
        TBLite(charge=-1, verbosity=0).get_potential_energy(ion)
    )
    with pytest.raises(ValueError, match="differ in .charge, spin"):
        label([ion, molecule("H2O")], "xtb", tmp_path / "mixed")
    with pytest.raises(ValueError, match="charge"):
        label([molecule("H2O")], "xtb", tmp_path / "ion")


def test_mixed_charges_are_refused_before_any_calculation(tmp_path):
    frames = copper(2)
    frames[1].info["charge"] = 1
    with pytest.raises(ValueError, match="differ in .charge, spin"):
        label(frames, EMT, tmp_path)
    assert stored(tmp_path) == 0


def test_another_reference_is_refused_even_with_nothing_left_to_do(tmp_path):
    label(copper(1), "emt", tmp_path)
    with pytest.raises(ValueError, match="made with the reference EMT"):
        label(copper(1), EMT(asap_cutoff=True), tmp_path)


def test_bad_input_is_named(tmp_path):
    locked = EMT()
    locked.lock = threading.Lock()
    for structures, reference, message in [
        ([], "emt", "no structures"),
        ("frames.xyz", "emt", "ase.io.read"),
        ([*copper(1), Atoms("Cu", [[np.nan, 0, 0]])], "emt", "structure 1"),
        (copper(1), "dft", "unknown reference"),
        (copper(1), 3, "a reference is"),
        (copper(1), lambda: None, "not an ASE calculator"),
        (copper(1), locked, "give a function"),
    ]:
        with pytest.raises(ValueError, match=message):
            label(structures, reference, tmp_path / "store")
    assert stored(tmp_path / "store") == 0


def test_local_processes_outlive_a_crashing_code(tmp_path):
    frames = copper(5, tmp_path / "trace")
    frames[1].info["habit"], frames[4].info["habit"] = "crash_once", "crash"
    with LocalProcesses(2) as executor:
        result = label(frames, Scripted, tmp_path / "store", executor=executor)
    assert list(result.failed) == [4] and "died twice" in result.failed[4]
    assert_labelled_once(tmp_path / "store", frames[:4])
    assert all(len(set(file.read_text().split("\n"))) == 1 for file in (tmp_path / "trace").iterdir())


def test_a_broken_pool_keeps_what_it_finished(tmp_path):
    frames = copper(4)
    frames[2].info["habit"] = "crash"
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor,
        pytest.raises(RuntimeError, match="run again to resume"),
    ):
        label(frames, Scripted, tmp_path / "store", executor=executor)
    assert_labelled_once(tmp_path / "store", frames[:2])
    assert not (tmp_path / "store" / "failed").exists()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["interrupt", "kill"])
def test_a_stopped_command_leaves_no_worker_and_resumes(tmp_path, ending):
    frames, store = copper(4, tmp_path / "trace"), tmp_path / "store"
    frames[2].info["gate"] = str(tmp_path / "gate")
    process = start_command(tmp_path, frames, "--workers", "1")
    [waiting] = wait_for(lambda: stored(store) == 2 and list((tmp_path / "trace").glob("s2-*")))
    worker = psutil.Process(int(waiting.name.split("-")[1]))
    process.send_signal(ending)
    _, errors = process.communicate(timeout=60)
    assert "Traceback" not in errors
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE, 30)
    (tmp_path / "gate").touch()
    output, errors = start_command(tmp_path, frames, "--workers", "1").communicate(timeout=120)
    assert "Reference calls  2" in output, errors
    assert_labelled_once(store, frames)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("where", ["worker", "dask", "md"])
def test_a_stopped_job_ends_its_codes_and_no_others(tmp_path, where):
    """The code runs under a shell, and takes no notice of SIGTERM."""
    [atoms], note = copper(1), tmp_path / "pid"
    atoms.info["note"] = str(note)
    with ExitStack() as stack:
        other = stack.enter_context(subprocess.Popen(["sleep", "100"]))
        stack.callback(other.kill)
        more = ["--workers", "1"] if where == "worker" else []
        if where == "dask":
            more = ["--scheduler", stack.enter_context(dask_on_loopback(tmp_path / "cluster", 1)).address]
        name = "md" if where == "md" else "label"
        job = start_command(tmp_path, [atoms], *more, name=name, reference="references_for_workers:Launching")
        code = psutil.Process(int(wait_for(lambda: note.exists() and note.read_text().strip())))
        job.terminate()
        if where == "md":  # The first signal lets it finish its step.
            wait_for(lambda: "Stopping" in job.stderr.readline())
            job.terminate()
        wait_for(lambda: has_ended(code), 30)
        job.communicate(timeout=60)
        assert job.returncode == 143 and other.poll() is None


def test_each_calculator_is_closed_after_its_task_even_inside_a_sum(tmp_path):
    events = []

    class Holding(Scripted):
        def __init__(self):
            super().__init__()
            events.append("made")

        def close(self):
            events.append("closed")

    frames = copper(2)
    frames[0].info["habit"] = "raise"
    assert list(label(frames, lambda: SumCalculator([Holding()]), tmp_path / "store").failed) == [0]
    assert events == ["made", "closed"] * 3  # The first is only asked what it is.


def test_dask_loses_no_label_when_a_worker_is_killed(tmp_path):
    """Through the command, whose reference is a file that only its own folder has."""
    trace, store = tmp_path / "trace", tmp_path / "store"
    frames = copper(9, trace)
    frames[3].info["gate"] = str(tmp_path / "gate")
    frames[8].info["habit"] = "raise"
    with dask_on_loopback(tmp_path / "cluster") as cluster:
        process = start_command(tmp_path, frames, "--scheduler", cluster.address)
        [waiting] = wait_for(lambda: stored(store) >= 2 and list(trace.glob("s3-*")))
        [victim] = [worker for worker in cluster.workers if waiting.name == f"s3-{worker.pid}"]
        victim.kill()
        victim.wait()
        (tmp_path / "gate").touch()
        output, errors = process.communicate(timeout=120)
    assert process.returncode == 1 and "8 of 9" in output, errors
    assert "structure 8: the reference Scripted failed: SCF diverged" in errors
    assert len(list(trace.glob("s3-*"))) == 2
    assert_labelled_once(store, frames[:8])
    folders = [set(file.read_text().split("\n")) for file in trace.iterdir()]
    assert all(len(pair) == 1 for pair in folders) and len(set.union(*folders)) == len(folders)


def test_a_lost_scheduler_ends_the_command_with_its_labels_safe(tmp_path):
    frames, store = copper(3), tmp_path / "store"
    frames[2].info["gate"] = str(tmp_path / "gate")
    with dask_on_loopback(tmp_path / "cluster", workers=1) as cluster:
        assert (
            label(frames[:2], "emt", tmp_path / "python", executor=cluster.client.get_executor()).failed == {}
        )
        cluster.client.close()
        process = start_command(tmp_path, frames, "--scheduler", cluster.address)
        wait_for(lambda: stored(store) == 2)
        cluster.scheduler.kill()
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 1 and "run again to resume" in errors
    assert_labelled_once(store, frames[:2])
    assert_labelled_once(tmp_path / "python", frames[:2])
    assert not (store / "failed").exists()


def test_the_command_explains_a_missing_scheduler_or_dask(tmp_path, monkeypatch):
    write(tmp_path / "frames.xyz", copper(1))
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        words = [
            "label",
            str(tmp_path / "frames.xyz"),
            "--reference",
            "emt",
            "--store",
            str(tmp_path / "store"),
        ]
        words += ["--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}"]
        assert "no Dask scheduler answers" in CliRunner().invoke(main, words).output
        assert "brings its own" in CliRunner().invoke(main, [*words, "--workers", "2"]).output
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "pip install dask distributed" in CliRunner().invoke(main, words).output
    assert not Path(tmp_path / "store").exists()
