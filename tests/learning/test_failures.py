"""A call that fails or hangs is an event, and not the end of a job."""

import re
import time

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from click.testing import CliRunner
from conftest import rattled
from references_for_workers import Moody

from ase_decaf import DECAF, tuning
from ase_decaf.cli import main
from ase_decaf.learning.store import Store, read_labels
from ase_decaf.references.clock import Clock
from ase_decaf.references.pyscf_molecule import PySCFMolecule
from ase_decaf.workflows import ReferenceFailed, label, md, relax, relax_many, vib
from ase_decaf.workflows.dynamics import plots
from ase_decaf.workflows.dynamics.journal import Journal
from ase_decaf.workflows.parallel.executors import LocalProcesses

pytestmark = pytest.mark.filterwarnings("ignore:.*The job goes on")


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(plots, "draw_run", lambda *_: None)


def copper(seed=0):
    return rattled(bulk("Cu", cubic=True), 0.03, seed)


def run(store, reference, steps, threshold="auto", call_timeout=None, **options):
    atoms = copper()
    with DECAF(
        reference=reference, threshold=threshold, store=store, call_timeout=call_timeout
    ) as atoms.calc:
        return md(atoms, steps=steps, temperature=300, timestep=4, seed=1, **options)


@pytest.mark.parametrize(("habit", "calls"), [("raise", 2), ("nan", 2), ("fail", 3)])
def test_a_failed_alarm_is_tried_afresh_and_then_nearby(habit, calls, tmp_path, no_pictures):
    code = Moody({6: habit})
    with pytest.warns(UserWarning, match=r"failed/structure-\d.xyz.*goes on"):
        result = run(tmp_path, code, 7, threshold=0)
    assert result.log["reference_calls"].tolist() == [1] * 5 + [calls, 1, 1]
    assert (result.reference_calls, result.failed_calls) == (len(code.asked), calls - 1)
    assert code.asked[5] == code.asked[6] != code.asked[7]
    step = ase.io.read(result.trajectory, 5)
    assert step.info["from_reference"] == (calls == 2)
    assert step.get_forces() == pytest.approx(EMT().get_forces(step), abs=0.02)
    kept = ase.io.read(tmp_path / "failed" / "structure-1.xyz")
    assert kept.positions == pytest.approx(step.positions, abs=1e-7)
    assert re.search("did not converge|NaN", kept.info["failure"])
    assert len(read_labels(tmp_path)) == 8 and len(list((tmp_path / "failed").iterdir())) == calls - 1


def test_a_failed_call_is_counted_and_not_repeated_after_a_kill(tmp_path, no_pictures):
    code = Moody({3: "fail"})
    whole = run(tmp_path / "whole", code, 60, threshold=0.1)
    steps = np.flatnonzero(whole.log["reference_calls"])
    assert whole.failed_calls in (1, 2) and whole.reference_calls == len(code.asked)

    def dying(self, snapshot, row, keep):
        if row["step"] == steps[2]:
            raise KeyboardInterrupt
        return add(self, snapshot, row, keep)

    add = Journal.add
    first, second = Moody({3: "fail"}), Moody()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "add", dying)
        run(tmp_path / "broken", first, 60, threshold=0.1)
    resumed = run(tmp_path / "broken", second, 60, threshold=0.1)
    assert first.asked + second.asked == code.asked
    np.testing.assert_array_equal(resumed.log["reference_calls"], whole.log["reference_calls"])
    assert (resumed.reference_calls, resumed.failed_calls) == (whole.reference_calls, whole.failed_calls)


def test_under_ases_own_dynamics_the_model_answers_a_failed_check_and_checks_again_later():
    code = Moody()
    calc = DECAF(reference=code, threshold=0.1)
    for seed in range(6):
        calc.ask(copper(seed))
    code.habits = {len(code.asked) + 1: "fail"}
    called = []
    with pytest.warns(UserWarning, match="did not converge.*goes on"):
        for step in range(70):
            before = calc.reference_calls
            atoms = rattled(copper(0), 1e-3, step)
            assert calc.get_forces(atoms) == pytest.approx(EMT().get_forces(atoms), abs=0.01)
            called += [(step, calc.results["from_reference"])] * (calc.reference_calls - before)
    (failed, answered), (again, answered_again) = called[:2]
    assert (answered, answered_again, again - failed) == (False, True, tuning.SHORTEST_GAP)


def test_the_first_call_ends_the_job_and_is_tried_again_once_the_input_is_mended(tmp_path, no_pictures):
    code = Moody({1: "fail"})
    with pytest.raises(ReferenceFailed, match="MD step 0: .*did not converge"):
        run(tmp_path, code, 3)
    mended = Moody()
    result = run(tmp_path, mended, 3)
    assert code.asked == mended.asked[:1] and result.reference_calls == 1 + len(mended.asked)


def test_several_failures_in_a_row_end_the_job_and_a_resumed_one_goes_on(tmp_path, no_pictures):
    code = Moody(dict.fromkeys(range(5, 100), "raise"))
    with pytest.raises(ReferenceFailed, match="6 structures in a row"):
        run(tmp_path, code, 300, threshold=0.01)
    assert len(set(code.asked[4:])) == 6
    mended = Moody()
    steps = len(ase.io.read(tmp_path / "md.traj", ":")) + 3
    result = run(tmp_path, mended, steps, threshold=0.01)
    assert (result.steps, result.failed_calls) == (steps, len(code.asked) - 4)
    assert result.reference_calls == len(code.asked + mended.asked)


def test_a_lost_model_does_not_answer_for_a_failed_alarm():
    code = Moody({4: "fail", 6: "fail"})
    calc = DECAF(reference=code)
    for seed in range(3):
        calc.ask(copper(seed))
    crushed = copper()
    crushed.positions[0] += [0.9, 0.9, 0.0]
    true = EMT().get_forces(crushed)
    assert calc.get_forces(crushed) == pytest.approx(true, abs=1e-3) and np.abs(true).max() > 10
    assert calc.get_potential_energy(crushed) == pytest.approx(EMT().get_potential_energy(crushed), abs=1e-7)


def test_ask_still_raises_and_tries_each_time():
    code = Moody({2: "raise"})
    calc = DECAF(reference=code)
    calc.ask(copper(0))
    with pytest.raises(ReferenceFailed, match="did not converge"):
        calc.ask(copper(1))
    assert calc.ask(copper(1))["forces"] == pytest.approx(EMT().get_forces(copper(1)))
    assert calc.reference_calls == len(code.asked) == 3


def test_failed_calls_count_toward_max_calls(tmp_path, no_pictures):
    code = Moody({3: "fail", 6: "raise"})
    with pytest.warns(UserWarning, match="calls are spent"):
        result = run(tmp_path, code, 30, threshold=0, max_calls=9)
    assert result.out_of_calls and result.reference_calls == len(code.asked) == 9


def test_a_call_whose_label_finds_no_room_on_the_disk_is_counted(tmp_path, no_pictures):
    def full(self, record):
        raise OSError(28, "No space left on device")

    code = Moody()
    run(tmp_path, code, 2, threshold=0)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError):
        patch.setattr(Store, "_write", full)
        run(tmp_path, code, 4, threshold=0)
    result = run(tmp_path, code, 4, threshold=0)
    assert result.reference_calls == result.log["reference_calls"].sum() == len(code.asked) == 6


def test_jobs_go_round_a_structure_on_which_the_reference_always_fails(tmp_path):
    found = []
    for name, habits in ("clean", {}), ("failing", {2: "fail", 7: "fail", 12: "raise"}):
        atoms = molecule("N2")
        code = Moody(habits)
        with DECAF(reference=code, store=tmp_path / name) as atoms.calc:
            found.append(vib(atoms))
            assert found[-1].reference_calls == len(code.asked)
            assert relax(atoms, fmax=0.002).reference_calls == 0
    assert found[1].frequencies == pytest.approx(found[0].frequencies, abs=0.5)
    assert found[1].reference_calls > found[0].reference_calls


@pytest.mark.parametrize("habit", ["sleep", "launch"])
def test_a_call_that_hangs_is_ended_and_counts_as_a_failure(habit, tmp_path, monkeypatch, no_pictures):
    monkeypatch.setattr(tuning, "LEAST_HUNG", 1.0)
    code = Moody({4: habit})
    result = run(tmp_path, code, 5, threshold=0)
    assert (result.steps, result.reference_calls, result.failed_calls) == (5, 7, 1)
    assert "was ended after" in ase.io.read(tmp_path / "failed" / "structure-1.xyz").info["failure"]
    assert habit == "sleep" or code.program.poll() is not None


def test_the_usual_limit_leaves_room_for_a_call_that_is_merely_slow():
    clock, crystal = Clock(), bulk("Cu", cubic=True)
    assert clock.limit_for(crystal) == np.inf
    clock.note(crystal, 0.01)
    assert clock.limit_for(crystal) == tuning.LEAST_HUNG
    clock.note(crystal, 100.0, 10.0)
    assert clock.limit_for(crystal) == 3000
    assert clock.limit_for(copper()) == pytest.approx(48 * 3000)
    assert clock.limit_for(crystal * 2) >= 8**3 * 3000
    assert Clock(5).limit_for(crystal) == 5
    with pytest.raises(ValueError, match="call_timeout must be a positive"):
        DECAF(reference=EMT(), call_timeout=0)


@pytest.mark.slow
def test_a_worker_that_hangs_is_ended_and_the_batch_goes_on(tmp_path):
    structures = [copper(seed) for seed in range(4)]
    structures[1].info["habit"], structures[2].info["habit"] = "sleep", "launch"
    with LocalProcesses(2) as pool:
        result = label(structures, Moody, tmp_path, executor=pool, call_timeout=2)
    assert len(result.frames) == 2 and result.failed.keys() == {1, 2}
    assert all("was ended after 2 s" in why for why in result.failed.values())


def test_many_relaxations_go_round_a_failure(tmp_path):
    class Once(EMT):
        calls = []

        def calculate(self, *given):
            self.calls.append(None)
            if len(self.calls) == 3:
                raise RuntimeError("a node went down")
            super().calculate(*given)

    outcomes = relax_many([copper(0), copper(1)], Once, tmp_path)
    assert all(x.result.converged for x in outcomes) and len(list((tmp_path / "failed").iterdir())) == 1


class Impatient(PySCFMolecule):
    """Its third and fourth SCF get one cycle, and so really do not converge."""

    calls = 0

    def calculate(self, *given):
        self.calls += 1
        self.parameters["max_cycle"] = 1 if self.calls in (3, 4) else 100
        try:
            super().calculate(*given)
        finally:
            self.parameters["max_cycle"] = 100


def test_an_scf_that_really_fails_ends_nothing(tmp_path, no_pictures):
    atoms = molecule("H2O")
    with DECAF(reference=Impatient(xc="hf", basis="sto-3g"), threshold=0.01, store=tmp_path) as atoms.calc:
        result = md(atoms, steps=5, seed=0)
    assert (result.steps, result.failed_calls) == (5, 2)
    assert "in 1 cycles" in ase.io.read(tmp_path / "failed" / "structure-2.xyz").info["failure"]


class Slow(Moody):
    def __init__(self):
        super().__init__({2: "raise", 5: "sleep"})


@pytest.mark.slow
def test_the_command_tells_of_a_long_call_and_of_the_failures(tmp_path, monkeypatch):
    monkeypatch.setattr("ase_decaf.cli.progress._LOG_EVERY", 0.5)
    monkeypatch.chdir(tmp_path)
    copper().write("start.xyz")
    began = time.monotonic()
    words = "md start.xyz --reference test_failures:Slow --threshold 0 --steps 5 --call-timeout 5 --store run"
    done = CliRunner().invoke(main, words.split())
    assert done.exit_code == 0 and time.monotonic() - began < 300, done.output
    assert re.search(r"waiting for the reference for \d s, where \S+ s is usual", done.stderr)
    assert re.search(r"Reference calls  8 \(.*2 failed\)", done.stdout)
    assert "Failed calls     2 in this store, kept in run/failed" in done.stdout
