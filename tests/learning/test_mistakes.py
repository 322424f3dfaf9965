"""A wrong label is found and set aside, and a true one is not."""

import logging
import shutil

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from click.testing import CliRunner
from conftest import FIXTURES, labelled, rattled, scaled_down
from references_for_workers import Moody

from ase_decaf import DECAF, Model
from ase_decaf.cli import main
from ase_decaf.learning.store import read_labels, set_aside_in
from ase_decaf.model.inference.design import Design
from ase_decaf.references.running import run_reference
from ase_decaf.structures.labels import Label
from ase_decaf.workflows import (
    ReferenceFailed,
    explore,
    label,
    make_reference,
    md,
    overrule,
    read_labelled,
    vib,
)
from ase_decaf.workflows.dynamics import plots

pytestmark = pytest.mark.filterwarnings("ignore:.*set aside")


def copper(seed):
    return rattled(bulk("Cu", cubic=True), 0.05, seed)


def standings(store):
    return [atoms.info.get("decaf_standing") for atoms in read_labels(store)]


def error(model):
    probes = [copper(seed) for seed in range(90, 95)]
    return np.mean([np.abs(model.predict(x)["forces"] - EMT().get_forces(x)).mean() for x in probes])


def taught(store, habits, count):
    """A calculator that has been asked about so many structures, and its reference."""
    code = Moody(habits)
    with DECAF(reference=code, store=store) as calc:
        for seed in range(count):
            calc.ask(copper(seed))
    return calc, code


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    store = tmp_path_factory.mktemp("clean")
    return store, taught(store, {}, 8)[0]


@pytest.fixture
def store(clean, tmp_path):
    return shutil.copytree(clean[0], tmp_path / "store")


def test_true_labels_cost_no_second_calculation(clean):
    assert clean[1].reference_calls == 8 and standings(clean[0]) == [None] * 8


@pytest.mark.parametrize("habit", ["state", "energy", "forces", "stress"])
def test_a_mistake_drives_no_step_and_leaves_no_trace_in_the_model(habit, store, clean):
    atoms = copper(8)
    with DECAF(reference=Moody({1: habit}), threshold=0, store=store) as calc:
        with pytest.warns(UserWarning, match="label 8 of .*labels.extxyz is set aside"):
            forces = calc.get_forces(atoms)
        assert forces == pytest.approx(EMT().get_forces(atoms), abs=0.005) and calc.reference_calls == 2
        assert calc.get_potential_energy(atoms) == pytest.approx(EMT().get_potential_energy(atoms), abs=0.005)
        assert calc.last_check[1].max() < 0.03 and len(calc.model.frames) == 9
        assert error(calc.model) < 1.5 * error(clean[1].model)
        assert calc.model.trainer.potential.calibration.usual_error < 0.01
    assert standings(store)[8:] == ["wrong", "confirmed"] and set_aside_in(store) == [8]


def test_stale_results_are_a_mistake_and_ask_gives_the_true_ones(store):
    with DECAF(reference=Moody({2: "stale"}), store=store) as calc:
        calc.ask(copper(8))
        results = calc.ask(copper(9))
    assert results["forces"] == pytest.approx(EMT().get_forces(copper(9)), abs=1e-4)
    assert results["energy"] == pytest.approx(EMT().get_potential_energy(copper(9)), abs=1e-8)
    assert standings(store)[9:] == ["wrong", "confirmed", "repeat", "mean"]


def test_the_same_wrong_state_twice_running_is_still_found(store):
    with DECAF(reference=Moody({1: "state", 2: "state"}), threshold=0, store=store) as calc:
        calc.get_forces(copper(8))
    assert standings(store)[8:] == ["wrong", "wrong", "confirmed"]


class Sticky(Moody):
    """It stays in the wrong state until it is reset, as a code does that starts from its last density."""

    def reset(self):
        super().reset()
        self.habits = {}


def test_the_second_calculation_starts_afresh(store):
    code = Sticky(dict.fromkeys(range(1, 9), "state"))
    with DECAF(reference=code, threshold=0, store=store, same_reference=True) as calc:
        calc.get_forces(copper(8))
    assert standings(store)[8:] == ["wrong", "confirmed"]


class Stiffer(EMT):
    """Far from the sites of its first structure, it has a smooth term that no label there has shown."""

    def calculate(self, atoms, *given):
        super().calculate(atoms, *given)
        beyond = max(atoms.positions[0, 0] - 0.13, 0.0)
        self.results["energy"] = self.results["free_energy"] = self.results["energy"] + 100 * beyond**2
        self.results["forces"][0, 0] -= 200 * beyond


def test_news_is_confirmed_and_learned_once(store):
    atoms = copper(8)
    atoms.positions[0, 0] = 0.14
    with DECAF(reference=Stiffer(), store=store, same_reference=True) as calc:
        assert calc.ask(atoms)["forces"] == pytest.approx(Stiffer().get_forces(atoms))
    assert standings(store)[8:10] == ["confirmed", "repeat"] and not set_aside_in(store)
    model = Model.load(store / "model.decaf")
    assert len(model.frames) == len(read_labels(store)) and len(model.trainer.labels.distinct) == 9


class Pinned(EMT):
    """Springs hold the atoms to their sites, which no perfect crystal shows. A squeezed one has news."""

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        scaled = 2 * atoms.get_scaled_positions()
        off, news = (scaled - scaled.round()) @ atoms.cell / 2, 30.0 * (atoms.get_volume() < 42)
        self.results["forces"] = self.results["forces"] - 40 * off
        for name in "energy", "free_energy":
            self.results[name] += 20 * (off**2).sum() + news


def test_news_in_a_perfect_crystal_is_confirmed_although_the_model_has_the_stiffness_wrong(tmp_path):
    with DECAF(reference=Pinned(), store=tmp_path) as calc:
        for a in 3.6, 3.58, 3.45:
            calc.ask(bulk("Cu", a=a, cubic=True))
    assert standings(tmp_path) == [None, None, "confirmed", "repeat", "repeat", "repeat"]


@pytest.mark.parametrize(("call", "habit"), [(1, "state"), (2, "energy"), (2, "forces")])
def test_a_mistake_that_a_young_model_learned_is_found_later(call, habit, tmp_path, clean):
    calc, _ = taught(tmp_path, {call: habit}, 12)
    assert set_aside_in(tmp_path) == [call - 1]
    assert error(calc.model) < 1.5 * error(clean[1].model)
    assert error(Model.load(tmp_path / "model.decaf")) == error(calc.model)
    assert not any(x.is_of(read_labels(tmp_path)[call - 1]) for x in calc.model.trainer.labels.all)


def test_a_job_killed_while_a_label_is_in_doubt_does_not_learn_it_and_repeats_no_call(store):
    class Killed(Moody):
        def calculate(self, *given):
            if self.asked:
                raise KeyboardInterrupt
            super().calculate(*given)

    with DECAF(reference=Killed({1: "state"}), store=store, same_reference=True) as calc:
        pytest.raises(KeyboardInterrupt, calc.ask, copper(8))
    with DECAF(reference=Moody(), threshold=0, store=store, same_reference=True) as calc:
        assert len(calc.model.frames) == 8 and standings(store)[8:] == ["doubted"]
        calc.get_forces(copper(8))
        assert calc.reference_calls == 1 and standings(store)[8:] == ["wrong", "confirmed"]


@pytest.mark.parametrize(
    "calls", [range(1, 200, 2), range(2, 200, 3), range(1, 200)], ids=["odd", "every third", "for good"]
)
def test_a_reference_that_keeps_switching_stops_the_job(calls, store, clean):
    with DECAF(reference=Moody(dict.fromkeys(calls, "state")), threshold=0, store=store) as calc:
        with pytest.raises(ReferenceFailed, match="keeps switching between states"):
            for seed in range(8, 40):
                calc.get_forces(copper(seed))
        assert error(calc.model) < 1.5 * error(clean[1].model)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_it_does_so_too_if_half_of_all_calls_are_wrong_from_the_start(seed, tmp_path):
    calls = np.flatnonzero(np.random.default_rng(seed).random(400) < 0.5).tolist()
    with pytest.raises(ReferenceFailed, match="keeps switching"):
        taught(tmp_path, dict.fromkeys(calls, "state"), 40)


class Flipping(Calculator):
    """GFN2-xTB, which lands in the triplet at its ninth call."""

    implemented_properties = ["energy", "forces"]
    calls = 0

    def calculate(self, atoms, *given):
        super().calculate(atoms, *given)
        self.calls += 1
        self.results = run_reference(make_reference("xtb", spin=2 * (self.calls == 9)), atoms).calc.results


@pytest.mark.slow
def test_a_triplet_is_set_aside_and_left_out_of_the_stated_error(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "draw_run", lambda *_: None)
    atoms = molecule("H2CO")
    with DECAF(reference=Flipping(method="xtb"), store=tmp_path) as atoms.calc:
        result = md(atoms, steps=250, temperature=500, seed=0)
    assert set_aside_in(tmp_path) == [8] and result.errors.worst < 0.5
    assert np.ptp(result.log["potential_eV"]) < 1.0


@pytest.mark.slow
@pytest.mark.parametrize("call", [1, 4, 9])
def test_a_job_that_has_built_on_a_mistake_begins_again(call, tmp_path):
    found = []
    for habits in {}, {call: "state"}:
        atoms = molecule("H2O")
        code = Moody(habits)
        with DECAF(reference=code, store=tmp_path / str(len(habits))) as atoms.calc:
            found.append(vib(atoms))
    assert set_aside_in(tmp_path / "1") == [call - 1] and found[1].reference_calls == len(code.asked)
    assert found[1].frequencies == pytest.approx(found[0].frequencies, abs=5)


@pytest.mark.slow
def test_explore_finds_a_mistake_in_its_batch(tmp_path):
    code = Moody({3: "state"})
    result = explore(copper(0), lambda: code, tmp_path, walkers=1, steps=30, timestep=4, batch=4)
    assert set_aside_in(tmp_path) == [2] and result.reference_calls == len(code.asked)
    assert result.converged and error(result.model) < 0.01


def test_the_user_has_the_last_word(store):
    with DECAF(reference=Moody({1: "state"}), store=store) as calc:
        calc.ask(copper(8))
    untouched = (store / "labels.extxyz").read_bytes()
    wrong = read_labels(store)[8].get_potential_energy()
    assert (
        "Set aside        labels 3, 11 of"
        in CliRunner().invoke(main, ["overrule", str(store), "--keep", "8", "--set-aside", "3"]).stdout
    )
    energies = [x.get_potential_energy() for x in Model.load(store / "model.decaf").frames]
    assert wrong in energies and read_labels(store)[3].get_potential_energy() not in energies
    with DECAF(reference=Moody(), store=store) as calc:
        assert calc.ask(copper(8))["energy"] == wrong and calc.reference_calls == 0
    with pytest.warns(UserWarning, match="left out 2 of 12 frames.*set aside"):
        assert len(read_labelled(store)) == 10
    assert len((store / "labels.extxyz").read_bytes().split(b"\n")) == len(untouched.split(b"\n"))
    for keep, cause in ([12], "no label 12"), ([-1], "whole number"):
        with pytest.raises(ValueError, match=cause):
            overrule(store, keep=keep)


def spoiled_frames():
    frames = labelled(bulk("Cu", cubic=True), 16, "emt", amplitude=0.05)
    frames[3] = run_reference(Moody({1: "forces"}), frames[3])
    frames[11] = run_reference(Moody({1: "energy"}), frames[11])
    return frames


def test_a_fit_names_mistakes_and_leaves_them_out(clean):
    with pytest.warns(UserWarning, match="left out 2 of 16 labels.*: 3, 11. "):
        model = Model().fit(spoiled_frames())
    assert len(model.frames) == 14 and error(model) < error(clean[1].model)
    assert len(Model().fit(spoiled_frames(), keep_all=True).frames) == 16


def test_a_slight_mistake_among_many_labels_is_taken_out_without_a_second_fit(caplog, tmp_path):
    rng, frames = np.random.default_rng(0), [copper(seed) for seed in range(400)]
    for place, atoms in enumerate(frames):
        noise = rng.normal(0, 0.09 if place == 7 else 0.01, (4, 3))
        atoms.calc = SinglePointCalculator(atoms, forces=EMT().get_forces(atoms) + noise)
    with scaled_down(), caplog.at_level(logging.INFO, "ase_decaf"):
        with pytest.warns(UserWarning, match="left out 1 of 400 labels.*: 7. "):
            model = Model().fit(frames)
        assert caplog.text.count("Fitted") == 1
        spoiled = Model().fit(frames, keep_all=True)
    solver = model.trainer.solver
    design = Design(solver.potential.surface)
    variances = spoiled.trainer.solver.posteriors["surface"].variances
    rows, targets = design.scaled(model.trainer.labels.distinct, variances.noises)
    mean = np.linalg.solve(rows.T @ rows + np.diag(1 / variances.scales[design.head.groups]), targets @ rows)
    expected = design.scaled([Label.from_atoms(frames[7])], {"forces": 1.0})[0] @ mean
    found, before = (each.predict(frames[7])["forces"].ravel() for each in (model, spoiled))
    assert np.abs(found - expected).max() < 1e-3 * np.abs(before - expected).max()

    model.save(tmp_path / "model.decaf")
    loaded = Model.load(tmp_path / "model.decaf")
    for each in model, loaded:
        each.learn(frames[7])
    np.testing.assert_array_equal(model.predict(copper(501))["forces"], loaded.predict(copper(501))["forces"])


def test_the_command_names_them_by_file_and_measures_its_errors_without_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", spoiled_frames())
    done = CliRunner().invoke(main, ["fit", "train.xyz@1:", "--holdout", "0.25"])
    assert "Left out as mistakes: train.xyz@3, train.xyz@11" in done.stdout, done.output
    assert "of a fit to the other 10" in done.stdout


def test_a_mistake_from_label_is_left_out_or_looked_into(tmp_path):
    structures = [copper(seed) for seed in range(12)]
    structures[5].info["habit"] = "state"
    label(structures, Moody, tmp_path)
    with pytest.warns(UserWarning, match="left out 1 of 12 labels.*: 5. "):
        assert len(DECAF(tmp_path).model.frames) == 11


def test_store_format_3_opens_whole(tmp_path):
    """Copper from EMT: eight ordinary labels, a wrong one with the three that replace it, and a failure."""
    store = shutil.copytree(FIXTURES / "store-format-3", tmp_path / "store")
    assert standings(store) == [None] * 8 + ["wrong", "confirmed", "repeat", "mean"]
    with DECAF(reference=Moody(), store=store) as calc:
        atoms = read_labels(store)[8].copy()
        assert calc.get_forces(atoms) == pytest.approx(EMT().get_forces(atoms), abs=1e-4)
        assert (calc.reference_calls, len(calc.model.frames), calc.learner.labeller.failures.total()) == (
            0,
            11,
            1,
        )
