"""``vib``, ``neb``, ``phonons`` and ``elastic`` with their calls on workers."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ase.calculators.emt import EMT
from click.testing import CliRunner
from small_jobs import JOBS

from ase_decaf import DECAF
from ase_decaf.cli import main
from ase_decaf.learning.store import Store, read_labels
from ase_decaf.structures.labels import structure_key

pytestmark = pytest.mark.slow

each_job = pytest.mark.parametrize("name", ["vib", "neb", "phonons", "elastic"])
RESULTS = {"vib": (6, 3.0), "neb": (4, 0.02), "phonons": (3, 0.1), "elastic": (6, 0.03)}  # count, tolerance


class Killed(BaseException):
    pass


class Slow(EMT):
    """Its calls end in a random order."""

    spans = []

    def calculate(self, *arguments, **options):
        began = time.monotonic()
        time.sleep(0.03 + 0.05 * np.random.default_rng().random())
        super().calculate(*arguments, **options)
        self.spans.append((began, time.monotonic()))


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)


def run(name, store, workers=3):
    with DECAF(reference=Slow(), store=store) as calc, ThreadPoolExecutor(workers) as pool:
        return JOBS[name](calc, executor=pool)


@each_job
def test_calls_overlap_and_the_result_does_not_depend_on_their_order(name, tmp_path):
    Slow.spans.clear()
    found = run(name, tmp_path / "first")
    begins, ends = np.transpose(sorted(Slow.spans))
    assert (begins[1:] < ends[:-1]).sum() >= 2 and len(begins) == len(read_labels(tmp_path / "first"))
    assert run(name, tmp_path / "second") == found
    count, tolerance = RESULTS[name]
    assert found[:count] == pytest.approx(JOBS[name](DECAF(reference=EMT()))[:count], abs=tolerance)


@each_job
def test_a_kill_after_every_other_label_repeats_none(name, tmp_path, monkeypatch):
    append = Store.append

    def append_and_die(store, labelled):
        append(store, labelled)
        if len(store.labels()) % 2:
            raise Killed

    monkeypatch.setattr(Store, "append", append_and_die)
    for _ in range(40):
        try:
            found = run(name, tmp_path / "killed")
            break
        except Killed:
            pass
    monkeypatch.setattr(Store, "append", append)
    count, tolerance = RESULTS[name]
    assert found[:count] == pytest.approx(run(name, tmp_path / "unbroken")[:count], abs=tolerance)
    keys = list(map(structure_key, read_labels(tmp_path / "killed")))
    assert len(set(keys)) == len(keys) <= len(read_labels(tmp_path / "unbroken")) + 2


def test_the_command_takes_workers(tmp_path):
    words = ["vib", "H2O", "--reference", "xtb", "--store", str(tmp_path), "--workers", "2"]
    done = CliRunner().invoke(main, words)
    assert done.exit_code == 0, done.output
    assert float(done.stdout.splitlines()[1].split()[1]) == pytest.approx(1539, abs=3)
