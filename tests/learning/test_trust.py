"""A run that can be trusted: every step checked, its error stated, and an accuracy or a budget on request."""

import json
import shutil
import warnings

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.md import Langevin, VelocityVerlet
from click.testing import CliRunner
from conftest import FIXTURES, copper_frames, fitted, rattled
from test_threshold import Noisy

from ase_decaf import DECAF, Model, tuning
from ase_decaf.cli import main
from ase_decaf.learning.ledger import Ledger
from ase_decaf.learning.monitor import Monitor
from ase_decaf.learning.schedule import out_of_reach
from ase_decaf.learning.store import read_labels
from ase_decaf.model.calibration import Calibration, Check, Miss
from ase_decaf.workflows import explore, make_reference, md
from ase_decaf.workflows.dynamics import ledger_file, plots
from ase_decaf.workflows.dynamics.journal import Journal

HOT = {"temperature": 1200, "timestep": 5, "seed": 0}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(plots, "draw_run", lambda *_: None)


def alloy():
    atoms = bulk("Cu", cubic=True)
    atoms.symbols[0] = "Au"
    return atoms


def run(store, steps, accuracy=None, threshold="auto", cells=1, **options):
    atoms = alloy() * (cells, cells, 1)
    with DECAF(reference=EMT(), store=store, accuracy=accuracy, threshold=threshold) as atoms.calc:
        return md(atoms, steps=steps, **HOT | options), atoms


def true_errors(result):
    answered = [x for x in ase.io.read(result.trajectory, ":") if not x.info["from_reference"]]
    return [np.abs(x.get_forces() - EMT().get_forces(x.copy())).mean() for x in answered[::3]]


def worst_in_thresholds(atoms, timestep, steps, spec):
    dynamics, reference, worst = VelocityVerlet(atoms, timestep * units.fs), make_reference(spec), []
    for _ in range(steps):
        dynamics.step()
        error = np.linalg.norm(atoms.get_forces() - reference.get_forces(atoms.copy()), axis=1).max()
        worst.append(error / atoms.calc.threshold)
    return max(worst)


def test_every_step_has_its_own_uncertainty_and_a_knock_is_noticed():
    atoms = bulk("Cu", cubic=True) * (2, 2, 1)
    atoms.calc = calc = DECAF(reference=EMT())
    rng = np.random.default_rng(0)
    dynamics = Langevin(atoms, 3 * units.fs, temperature_K=300, friction=0.1, fixcm=False, rng=rng)
    for _ in dynamics.irun(100):
        if not calc.results["from_reference"]:
            np.testing.assert_array_equal(calc.results["forces_std"], calc.model.predict(atoms)["forces_std"])
    velocities = atoms.get_velocities()
    velocities[0] = np.array([1, 1, 0.15]) * np.sqrt(30 / atoms.get_masses()[0])
    atoms.set_velocities(velocities)
    assert worst_in_thresholds(atoms, 1.0, 10, "emt") < 5


@pytest.mark.slow
def test_colliding_molecules_get_no_confident_wrong_answer():
    other = molecule("N2")
    other.rotate(70, "x")
    other.translate((8, 0.3, 0))
    atoms = rattled(molecule("N2") + other, 0.02, 0)
    atoms.calc = DECAF(reference=make_reference("xtb"))
    VelocityVerlet(atoms, 0.5 * units.fs).run(60)
    atoms.set_velocities(atoms.get_velocities() + np.outer([1, 1, -1, -1], [np.sqrt(6 / 28), 0, 0]))
    assert worst_in_thresholds(atoms, 0.5, 170, "xtb") < 5


def test_a_lone_atom_above_a_surface_is_doubted_until_one_is_labelled(tmp_path):
    """It has no bonds, so the posterior is sure of a force that is 1 eV/Å wrong."""

    def above(height):
        atoms = fcc111("Cu", (2, 2, 3), vacuum=9.0)
        add_adsorbate(atoms, "Cu", height, "fcc")
        return atoms

    calc = DECAF(reference=EMT())
    for seed in range(6):
        calc.ask(rattled(above(2.0)[:-1], 0.08, seed))
    for height in 4.5, 3.5, 2.8:
        found = calc.model.predict(above(height))
        error = np.linalg.norm(found["forces"] - EMT().get_forces(above(height)), axis=1)
        assert 0.1 < error[-1] < 2 * found["forces_std"][-1]
    calc.ask(above(4.5))
    calc.model.save(tmp_path / "model.decaf")
    loaded = Model.load(tmp_path / "model.decaf")
    near, far = (loaded.predict(above(height))["forces_std"] for height in (4.5, 2.8))
    np.testing.assert_array_equal(far, calc.model.predict(above(2.8))["forces_std"])
    assert near[-1] < 0.1 < 0.5 < far[-1]


def test_checks_come_soon_after_a_burst_of_calls_and_then_thin_out_again():
    atoms = alloy()
    atoms.calc = calc = DECAF(reference=EMT())
    for seed in range(30):
        calc.ask(rattled(atoms, 0.08, seed))
    atoms.rattle(0.02, seed=0)
    asked = [calc.results["from_reference"] for _ in VelocityVerlet(atoms, 2 * units.fs).irun(160)]
    assert np.flatnonzero(asked).tolist() == [10, 31, 72, 153]


def test_an_error_worth_an_alarm_becomes_the_expected_one():
    deviation, numbers = np.full(200, 0.01), np.full(200, 29)
    calibration = Calibration([Check.of_forces(deviation, deviation, numbers)] * 20)
    for error, expected in (0.09, 0.045), (0.11, 0.11):
        raised = calibration.extended(Check.of_forces(deviation, np.r_[error, deviation[1:]], numbers))
        assert raised(deviation, numbers).max() == pytest.approx(expected, rel=0.02)


def test_doubt_that_the_label_ends_does_not_excuse_its_error():
    deviation, numbers = np.full(200, 0.01), np.full(200, 29)
    calibration = Calibration([Check.of_forces(deviation, deviation, numbers)] * 20)
    unfamiliar = np.r_[1.0, np.zeros(199)]
    check = Check.of_forces(np.hypot(deviation, unfamiliar), np.r_[0.11, deviation[1:]], numbers)
    assert calibration.extended(check).surprise == 1
    assert calibration.extended(check, unfamiliar)(deviation, numbers).max() == pytest.approx(0.11, rel=0.02)


def test_a_surprise_raises_the_doubt_at_once_and_wears_off():
    deviation, numbers = np.full(200, 0.01), np.full(200, 29)
    ordinary = Check.of_forces(deviation, deviation, numbers)
    calibration = Calibration([ordinary] * 20)
    before = calibration(deviation, numbers).max()
    calibration = calibration.extended(Check.of_forces(deviation, np.r_[0.1, deviation[1:]], numbers))
    assert calibration(deviation, numbers).max() > 0.049 > 4 * before
    assert Calibration.restore(calibration.state()).surprise == calibration.surprise
    assert calibration.extended(ordinary)(deviation, numbers).max() > 3.5 * before
    for _ in range(10):
        calibration = calibration.extended(ordinary)
    assert calibration(deviation, numbers).max() < 1.1 * before


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return run(tmp_path_factory.mktemp("finished"), 600)


@pytest.fixture(scope="module")
def larger(tmp_path_factory):
    """Sixteen atoms. A dozen checks of four atoms are too few to measure an error by."""
    return run(tmp_path_factory.mktemp("larger"), 600, cells=2)


@pytest.mark.slow
def test_the_stated_error_is_near_the_true_one_and_most_calls_come_early(larger, tmp_path):
    """One run's is a tenth off by chance, so three are pooled."""
    result, atoms = larger
    assert result.errors == atoms.calc.errors and 4 <= result.errors.checks <= 8
    runs = [result, *(run(tmp_path / str(seed), 600, cells=2, seed=seed)[0] for seed in (1, 2))]
    stated, spread = np.mean([(x.errors.force, x.errors.force_uncertainty) for x in runs], axis=0)
    truth = np.mean([np.mean(true_errors(x)) for x in runs])
    assert stated == pytest.approx(truth, rel=0.2)
    assert abs(stated - truth) < 2 * spread < stated < result.errors.worst
    assert 0 < result.errors.energy < 0.01
    calls = result.log["reference_calls"]
    assert calls[:300].sum() > 2 * calls[300:].sum() > 0
    assert DECAF(reference=EMT()).errors is None


@pytest.mark.slow
def test_the_summary_and_info_state_it(finished):
    result, store = finished[0], str(finished[0].trajectory.parent)
    assert str(result.errors) in CliRunner().invoke(main, ["info", store]).output
    facts = json.loads(CliRunner().invoke(main, ["info", store, "--json"]).stdout)
    assert facts["md"]["errors"]["force"] == result.errors.force


def test_calls_that_are_early_or_alarming_do_not_bias_the_error():
    """Ten short, bad stretches are followed by two long, good ones. The last ends in a violent alarm."""
    ledger = Ledger()
    for steps, doubt, at_call in [(5, 0.1, 0.1)] * 10 + [(975, 0.01, 0.01), (975, 0.01, 50.0)]:
        for _ in range(steps):
            ledger.add_step(np.full(2, doubt))
        ledger.add_call(0, False, Miss(np.full(2, at_call), np.full((2, 3), at_call / 2), 0.0, np.zeros(6)))
    assert ledger.errors.force == pytest.approx((50 * 0.05 + 1950 * 0.005) / 2000)
    assert ledger.errors.worst == pytest.approx(0.05 * np.sqrt(3))


@pytest.mark.slow
def test_a_resumed_run_states_what_an_unbroken_one_does(finished, tmp_path):
    statuses = [""]
    stopping = {"progress": lambda x, _: statuses.append(x), "stop": lambda: "step 333," in statuses[-1]}
    assert run(tmp_path, 600, **stopping)[0].steps == 333
    assert run(tmp_path, 600)[0].errors == finished[0].errors


@pytest.mark.slow
@pytest.mark.parametrize(("owner", "name"), [(Model, "save"), (Journal, "add")])
def test_a_kill_during_a_call_changes_neither_the_run_nor_its_count(owner, name, tmp_path):
    """The first is struck before the ledger has the call, and the second after. Nothing is scouted."""
    original, whole = getattr(owner, name), run(tmp_path / "whole", 199)[0]
    labels = int(whole.log["reference_calls"][:100].sum())

    def dying(*arguments, **options):
        if len(read_labels(tmp_path)) == labels:
            raise KeyboardInterrupt
        return original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(owner, name, dying)
        run(tmp_path, 199)
    result = run(tmp_path, 199)[0]
    np.testing.assert_array_equal(result.log["potential_eV"], whole.log["potential_eV"])
    calls = [np.hstack(call._replace(routine=False)) for call in ledger_file.read_ledger(tmp_path).calls]
    expected = [
        np.hstack(x._replace(routine=False)) for x in ledger_file.read_ledger(whole.plot.parent).calls
    ]
    np.testing.assert_array_equal(calls, expected)


def test_a_run_of_the_second_release_resumes_and_its_calls_count(tmp_path):
    """It made 40 steps and 7 calls, and kept no ledger."""
    store = shutil.copytree(FIXTURES / "md-format-2", tmp_path / "run")
    result = run(store, 200, interval=10, max_calls=14)[0]
    assert result.steps == 200 and 7 < result.reference_calls == len(read_labels(store)) <= 14
    assert result.errors.checks == result.reference_calls - 7


def test_a_run_of_the_third_release_resumes_with_its_checks(tmp_path):
    """It made 40 steps and 7 calls, of which 6 were checks."""
    store = shutil.copytree(FIXTURES / "md-format-3", tmp_path / "run")
    result = run(store, 200, interval=10)[0]
    assert result.steps == 200 and 7 < result.reference_calls == len(read_labels(store))
    assert result.errors.checks == result.reference_calls - 1


def test_info_that_no_trajectory_can_hold_stops_nothing(tmp_path):
    atoms = alloy()
    atoms.info, atoms.calc = {(1, 2): "pair", "name": "AuCu3"}, EMT()
    assert ase.io.read(md(atoms, steps=1, output=tmp_path).trajectory).info["name"] == "AuCu3"


@pytest.mark.slow
def test_a_tight_accuracy_is_met_and_a_loose_one_saves_calls(larger, tmp_path):
    usual = larger[0]
    target = 0.6 * np.mean(true_errors(usual))
    tight, loose = (run(tmp_path / str(goal), 600, goal, cells=2)[0] for goal in (target, 0.1))
    errors = true_errors(tight)
    assert np.mean(errors[len(errors) // 2 :]) < 1.2 * target
    assert loose.reference_calls < usual.reference_calls < tight.reference_calls


@pytest.mark.slow
def test_an_accuracy_below_the_noise_is_given_up_with_one_warning(tmp_path):
    atoms = molecule("N2")
    atoms.calc = DECAF(reference=Noisy(), accuracy=0.005)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calls = md(atoms, steps=1500, seed=0, output=tmp_path).log["reference_calls"]
    (said,) = (str(each.message) for each in caught if "accuracy" in str(each.message))
    assert float(said.split("at about ")[1].split(". ")[0]) == pytest.approx(0.8 * Noisy.noise, rel=0.4)
    assert calls[-300:].sum() < 15


def test_only_errors_that_fall_too_slowly_are_out_of_reach():
    labels, scatter = np.arange(1, 100), np.exp(np.random.default_rng(0).normal(0, 0.1, 99))
    assert out_of_reach(0.01, list(zip(labels, 0.2 * scatter / np.sqrt(labels), strict=True))) is None
    assert out_of_reach(0.01, list(zip(labels, 0.02 * scatter, strict=True))) == pytest.approx(0.02, rel=0.1)


def test_checks_of_pure_noise_foresee_that_noise():
    """Each is the mean of six components, as in N₂, so the trend of thirty is mostly chance."""
    for errors in np.abs(np.random.default_rng(0).normal(0, 0.08, (300, 30, 6))).mean(axis=2):
        floor = out_of_reach(0.005, list(enumerate(errors, 1)))
        assert floor is None or floor == pytest.approx(0.064, rel=0.45)


def test_what_can_be_reached_counts_on_the_labels_to_come():
    """This error is 0.02 by the last check, and 0.0112 with ten times the labels."""
    labels, scatter = np.arange(1, 101), np.exp(np.random.default_rng(0).normal(0, 0.05, 100))
    checks = list(zip(labels, 0.02 * scatter * (labels / 100) ** -0.25, strict=True))
    reachable = out_of_reach(0.003, checks)
    assert reachable == pytest.approx(0.0112, rel=0.1)
    assert out_of_reach(reachable, checks) is None


@pytest.mark.slow
def test_a_budget_is_spread_over_the_run(tmp_path):
    result = run(tmp_path, 600, max_calls=30)[0]
    calls = result.log["reference_calls"]
    assert (result.steps, result.out_of_calls) == (600, False)
    assert 25 <= calls.sum() <= 30 and calls[300:].sum() >= 3


def test_a_spent_budget_stops_the_run_at_an_alarm_and_more_resumes_it(tmp_path):
    with pytest.warns(UserWarning, match="3 reference calls are spent.*forces_std is"):
        result, atoms = run(tmp_path, 40, threshold=0.01, max_calls=3)
    assert result.out_of_calls and result.reference_calls == 3 and result.steps < 40
    np.testing.assert_array_equal(atoms.positions, ase.io.read(result.trajectory).positions)
    assert atoms.calc.monitor.schedule.budget is None
    assert run(tmp_path, 8, threshold=0.01, max_calls=9)[0].steps == 8


def test_the_command_takes_both_and_fails_when_the_calls_run_out(tmp_path):
    words = f"md N2 --reference emt --seed 0 --steps 60 --store {tmp_path}".split()
    stopped = CliRunner().invoke(main, [*words, "--max-calls", "2"])
    assert stopped.exit_code == 1 and "raise --max-calls" in stopped.output
    resumed = CliRunner().invoke(main, [*words, "--max-calls", "40", "--accuracy", "0.05"])
    assert resumed.exit_code == 0 and "the mean force error was" in resumed.output


@pytest.mark.parametrize("value", [0, -1, np.nan])
def test_bad_requests_are_refused_by_name(value, tmp_path):
    with pytest.raises(ValueError, match="accuracy must be"):
        DECAF(reference=EMT(), accuracy=value)
    with pytest.raises(ValueError, match="accuracy must be"):
        explore(alloy(), "emt", tmp_path, accuracy=value)
    with pytest.raises(ValueError, match="max_calls must be"):
        run(tmp_path, 1, max_calls=value)


def test_requests_need_a_reference(tmp_path):
    with pytest.raises(ValueError, match="accuracy needs a reference"):
        DECAF(fitted("default", "copper"), accuracy=0.01)
    atoms = copper_frames()[0].copy()
    atoms.calc = DECAF(fitted("default", "copper"))
    with pytest.raises(ValueError, match="max_calls needs"):
        md(atoms, steps=1, max_calls=5, output=tmp_path)


def test_short_jobs_get_their_share_of_checks():
    monitor, potential = Monitor(), fitted("default", "water").trainer.potential
    monitor.ledger.stretch = monitor.ledger.stretch._replace(steps=tuning.SHORTEST_GAP)
    structures = [Atoms("H", [[0, 0, z]]) for z in range(10_000)]
    due = [
        monitor.schedule.is_due(potential, 12, monitor.ledger, threshold, atoms)
        for threshold in (0.1, np.inf)
        for atoms in structures
    ]
    assert 2 <= sum(due[:10_000]) < 1000 and not any(due[10_000:])


def test_a_job_that_always_shows_the_same_structure_gets_its_share_and_never_waits_too_long():
    """LAMMPS does so, since it gathers its atoms only for a call."""
    monitor, potential = Monitor(), fitted("default", "water").trainer.potential

    def wait(atoms):
        for steps in range(tuning.LONGEST_GAP + 1):
            monitor.ledger.stretch = monitor.ledger.stretch._replace(steps=steps)
            if monitor.schedule.is_due(potential, 10**6, monitor.ledger, 0.1, atoms):
                return steps
        return np.inf

    waits = np.array([wait(Atoms("H", [[0, 0, z]])) for z in range(40)])
    assert waits.max() == tuning.LONGEST_GAP and 8 <= (waits < tuning.LONGEST_GAP / 2).sum() <= 30


@pytest.mark.slow
def test_explore_goes_on_until_ordinary_steps_are_accurate(tmp_path):
    settings = {"walkers": 1, "steps": 100, "temperature": 1200, "timestep": 5, "batch": 6, "threshold": 0.3}
    plain = explore(alloy(), "emt", tmp_path, **settings)
    exact = explore(alloy(), "emt", tmp_path, accuracy=0.006, **settings)
    assert plain.force_error is None and exact.converged and exact.reference_calls >= 6
    assert exact.force_error <= 0.006


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.0, 0.5])
def test_a_log_that_was_cut_short_is_noticed(share, finished, tmp_path):
    store = shutil.copytree(finished[0].trajectory.parent, tmp_path / "store")
    log = store / "md.csv"
    log.write_bytes(log.read_bytes()[: int(share * log.stat().st_size)])
    with pytest.warns(UserWarning, match="md.csv has been cut short"):
        result = run(store, 602)[0]
    np.testing.assert_array_equal(result.log["step"], np.arange(603))
    assert result.errors.checks >= finished[0].errors.checks
