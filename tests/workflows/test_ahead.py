"""``md`` learns ahead: it scouts, labels in batches on any workers, and checks a fair sample of its steps."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.cluster import Icosahedron
from ase.constraints import FixAtoms
from ase.io import read
from click.testing import CliRunner
from references_for_workers import Moody

from ase_decaf import DECAF, tuning
from ase_decaf.cli import main
from ase_decaf.learning.store import read_labels, set_aside_in
from ase_decaf.structures.labels import structure_key
from ase_decaf.workflows import ReferenceFailed, md
from ase_decaf.workflows.dynamics.starting import is_thermal
from ase_decaf.workflows.scouting import walkers

pytestmark = pytest.mark.slow

STEPS = 300


class Killed(BaseException):
    pass


class Slow(EMT):
    """Its calls end in another order than they began. All its copies note them in one place."""

    asked = []
    busy = []
    most_busy = 0

    def calculate(self, atoms=None, properties=("energy",), system_changes=()):
        Slow.busy.append(None)
        Slow.most_busy = max(Slow.most_busy, len(Slow.busy))
        if threading.current_thread() is not threading.main_thread():
            time.sleep(0.05 + 0.1 * np.random.default_rng().random())
        super().calculate(atoms, properties, system_changes)
        Slow.asked.append(structure_key(atoms))
        Slow.busy.pop()


@pytest.fixture(autouse=True)
def fresh_and_with_no_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)
    Slow.asked.clear()
    Slow.most_busy = 0


def copper():
    return bulk("Cu", cubic=True) * (2, 1, 1)


def run(store, reference=None, atoms=None, calculator=None, **options):
    atoms = atoms or copper()
    with DECAF(reference=reference or Slow(), store=store, **calculator or {}) as atoms.calc:
        return md(atoms, **{"steps": STEPS, "temperature": 700, "timestep": 4, "seed": 1} | options)


def positions(result):
    return np.array([snapshot.positions for snapshot in read(result.trajectory, ":")])


def true_error(result):
    answered = [x for x in read(result.trajectory, "::3") if not x.info["from_reference"]]
    forces = [x.get_forces(apply_constraint=False) - EMT().get_forces(x.copy()) for x in answered]
    return np.abs(forces).mean()


@pytest.fixture(scope="module")
def in_turn(tmp_path_factory):
    statuses = []
    result = run(tmp_path_factory.mktemp("run"), batch=4, progress=lambda status, _: statuses.append(status))
    return result, statuses


def test_it_scouts_first_and_counts_every_call_once(in_turn):
    result, statuses = in_turn
    calls = result.log["reference_calls"]
    assert result.reference_calls == calls.sum() == len(read_labels(result.plot.parent))
    assert calls[1] >= result.scouting_calls >= 8 and calls[-1] >= 4 and calls[2:-1].sum() <= 3
    assert [x.info["step"] for x in read(result.trajectory, ":")] == list(range(STEPS + 1))
    assert np.isfinite(result.log["uncertainty_eV_A"][1:]).all()
    stages = [status.split()[0] for status in statuses]
    assert sorted(set(stages), key=stages.index) == ["step", "scouting:", "checking:"]


def test_its_checks_are_evenly_spaced_steps_and_tell_the_error(in_turn):
    result, _ = in_turn
    steps = {structure_key(x): x.info["step"] for x in read(result.trajectory, ":")}
    checked = [steps[structure_key(x)] for x in read_labels(result.plot.parent)[-4:]]
    assert checked == pytest.approx(STEPS * (np.arange(4) + 0.5) / 4, abs=3)
    assert result.errors.checks == 4 and 0.5 < result.errors.force / true_error(result) < 2


def test_workers_are_filled_keep_their_calculators_and_change_no_result(in_turn, tmp_path):
    reference = Slow()
    with ThreadPoolExecutor(4) as pool, pytest.MonkeyPatch.context() as patch:
        made = []
        patch.setattr(Slow, "__setstate__", lambda self, x: made.append(vars(self).update(x)), raising=False)
        result = run(tmp_path, reference, executor=pool)
    assert Slow.most_busy == len(made) == 4 and reference.atoms is None
    assert np.array_equal(positions(result), positions(in_turn[0]))
    assert (result.reference_calls, result.errors) == (in_turn[0].reference_calls, in_turn[0].errors)


def test_kills_within_batches_repeat_no_label_and_change_no_step(in_turn, tmp_path, monkeypatch):
    """It dies at every 23rd write that reaches the disk, be it a label, the model or the plan."""
    writes, kills, result = count(1), 0, None

    def fsync(descriptor):
        if next(writes) % 23 == 0:
            raise Killed

    monkeypatch.setattr(os, "fsync", fsync)
    while result is None:
        with ThreadPoolExecutor(4) as pool:
            try:
                result = run(tmp_path, executor=pool)
            except Killed:
                kills += 1
                assert kills < 60
    keys = list(map(structure_key, read_labels(tmp_path)))
    assert kills >= 4 and sorted(keys) == sorted(map(structure_key, read_labels(in_turn[0].plot.parent)))
    assert np.array_equal(positions(result), positions(in_turn[0]))
    assert result.errors.force == pytest.approx(in_turn[0].errors.force, rel=0.05)


def test_a_stop_within_a_batch_begins_no_more_calls_and_loses_none(in_turn, tmp_path):
    stopped = run(tmp_path, batch=4, stop=lambda: len(Slow.asked) >= 7)
    assert (stopped.steps, stopped.reference_calls, len(read_labels(tmp_path))) == (0, 7, 7)
    result = run(tmp_path, batch=4)
    assert len(set(Slow.asked)) == len(Slow.asked) == result.reference_calls == in_turn[0].reference_calls
    assert np.array_equal(positions(result), positions(in_turn[0]))


def test_another_job_learns_the_labels_of_a_batch_that_was_left(tmp_path):
    run(tmp_path, batch=4, stop=lambda: len(Slow.asked) >= 7)
    assert len(DECAF(store=tmp_path).model.frames) == 7
    with DECAF(reference=Slow(), store=tmp_path) as calc:
        calc.get_forces(copper())
        assert len(calc.model.frames) == 7 and not (tmp_path / "batch").exists()


def test_energy_is_conserved_between_calls(tmp_path):
    log = run(tmp_path, ensemble="nve", timestep=1).log
    quiet = np.split(
        (log["potential_eV"] + log["kinetic_eV"])[1:], np.flatnonzero(log["reference_calls"][2:-1]) + 1
    )
    longest = max(quiet, key=len)[1:]
    assert len(longest) > STEPS / 3 and np.ptp(longest) < 1e-3


@pytest.mark.parametrize("calls", [15, 24])
def test_a_budget_is_used_and_never_passed(tmp_path, calls):
    result = run(tmp_path, max_calls=calls, batch=8)
    assert calls - 2 <= result.reference_calls == len(Slow.asked) <= calls and result.steps == STEPS


def test_an_accuracy_is_reached_before_the_run_begins(in_turn, tmp_path):
    accuracy = 0.6 * true_error(in_turn[0])
    result = run(tmp_path, steps=1000, calculator={"accuracy": accuracy})
    assert true_error(result) < 1.2 * accuracy and result.scouting_calls > in_turn[0].scouting_calls


def test_scouts_follow_the_ramp_and_the_barostat(tmp_path):
    result = run(tmp_path, ensemble="npt", temperature=100, final_temperature=1500, steps=600)
    scouted = read_labels(tmp_path)[4 : 1 + result.scouting_calls]
    heat = [(x.get_potential_energy() - EMT().get_potential_energy(copper())) / len(x) for x in scouted]
    assert max(heat) > 1.5 * units.kB * 600 and len({x.get_volume() for x in scouted}) == len(scouted)


def test_scouts_keep_the_constraints_and_run_on_the_baseline(tmp_path):
    atoms = copper()
    atoms.set_constraint(FixAtoms([0, 1]))
    result = run(tmp_path, atoms=atoms, calculator={"baseline": EMT(asap_cutoff=True)})
    assert result.scouting_calls >= 7 and true_error(result) < 0.005
    assert all(np.array_equal(x.positions[:2], copper().positions[:2]) for x in read_labels(tmp_path))


def test_a_run_that_cannot_be_foreseen_is_scouted_a_leg_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(walkers, "lost_above", lambda *_: 0.0)
    monkeypatch.setattr(tuning, "SCOUTING_PATIENCE", 6)
    result = run(tmp_path, max_calls=30)
    calls = result.log["reference_calls"]
    assert result.reference_calls <= 30 and np.count_nonzero(calls[2:-1] >= 3) >= 2
    snapshots = positions(result)
    for label in read_labels(tmp_path)[int(calls[:2].sum()) :]:  # They lie on the run's own path.
        assert np.abs(snapshots - label.positions).max(axis=(1, 2)).min() < 0.05


def test_failures_and_mistakes_in_a_batch_cost_only_themselves(tmp_path):
    reference = Moody({3: "fail", 10: "fail", 12: "state"})
    with pytest.warns(UserWarning) as caught:
        result = run(tmp_path, reference, steps=1500)
    assert result.steps == 1500 and result.failed_calls == 2 and len(set_aside_in(tmp_path)) == 1
    assert result.reference_calls == len(reference.asked) and true_error(result) < 0.005
    assert any("set aside" in str(each.message) for each in caught)


def test_a_reference_that_goes_on_failing_ends_the_batch(tmp_path):
    reference = Moody(dict.fromkeys(range(2, 99), "raise"))
    with pytest.raises(ReferenceFailed, match="6 structures in a row"):
        run(tmp_path, reference, batch=16)
    assert len(reference.asked) == 7


def test_a_longer_run_scouts_again_only_if_it_needs_more(in_turn, tmp_path):
    first = run(tmp_path)
    longer = run(tmp_path, steps=2 * STEPS)
    assert 1 <= longer.reference_calls - first.reference_calls <= 6
    assert run(tmp_path, steps=20 * STEPS, interval=1).scouting_calls > longer.scouting_calls


def knocked():
    atoms = with_velocities(bulk("Cu", cubic=True) * 2)
    atoms.arrays["momenta"][0] = np.sqrt(2 * atoms.get_masses()[0] * 2.0), 3.0, 0
    return atoms


def with_velocities(atoms, seed=0):
    widths = np.sqrt(atoms.get_masses() * units.kB * 300)[:, None]
    atoms.set_momenta(widths * np.random.default_rng(seed).standard_normal((len(atoms), 3)))
    return atoms


@pytest.mark.parametrize("case", ["few steps", "event", "wrapper"])
def test_what_scouts_cannot_serve_costs_the_calls_of_the_calculator_alone(tmp_path, case):
    atoms = knocked() if case == "event" else copper()
    options = {"event": {"ensemble": "nve"}, "wrapper": {"temperature": 300}}.get(case, {"steps": 50})
    with DECAF(reference=EMT(), store=tmp_path) as calc:
        atoms.calc = SumCalculator([calc]) if case == "wrapper" else calc
        result = md(atoms, **{"steps": STEPS, "timestep": 1} | options)
    steps = set(map(structure_key, read(result.trajectory, ":")))
    labels = [x for x in read_labels(tmp_path) if x.info.get("decaf_standing") != "repeat"]
    assert result.scouting_calls == 0 and steps.issuperset(map(structure_key, labels))


def test_thermal_velocities_are_told_from_those_of_an_event():
    for atoms in bulk("Cu", cubic=True) * 2, molecule("C60"):
        assert sum(is_thermal(with_velocities(atoms, seed)) for seed in range(200)) >= 198
    cluster = with_velocities(Icosahedron("Cu", 2))
    cluster.set_momenta(cluster.get_momenta() + [np.sqrt(2 * 63.5 * 0.1), 0, 0])
    assert not any(map(is_thermal, [knocked(), cluster, with_velocities(molecule("H2O"))]))


def test_the_command_runs_on_worker_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(scratch := tmp_path / "scratch"))
    scratch.mkdir()
    words = ["md", "H2O", "--steps", "300", "--store", str(tmp_path / "run"), "--workers", "2"]
    assert "none is given" in CliRunner().invoke(main, words).output
    done = CliRunner().invoke(main, [*words, "--reference", "xtb"])
    assert done.exit_code == 0 and "Scouting  " in done.output and "mean force error" in done.output, (
        done.output
    )
    assert not list(scratch.iterdir())


def test_workers_that_would_run_another_theory_are_refused(tmp_path):
    class Local(Slow):  # It cannot be pickled, and its class alone makes another theory.
        def __init__(self, **_):
            super().__init__()

    reference = Local()
    reference.parameters["grid"] = "fine"
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="cannot run on the workers"):
        run(tmp_path, reference, executor=pool)
    assert not Slow.asked
