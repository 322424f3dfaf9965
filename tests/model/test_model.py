"""Fitting: any mix of labels, awkward data, and bad input."""

import subprocess
import sys
import time

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from conftest import MAKERS, copper_frames, fitted, labelled, rattled

from ase_decaf import DECAF, Fingerprint, Model
from ase_decaf.references.running import run_reference


@pytest.fixture(scope="module")
def water():
    return labelled(molecule("H2O"), 12)


@pytest.fixture(scope="module")
def unseen():
    return labelled(molecule("H2O"), 6, amplitude=0.03, first_seed=100)


def relabelled(frame, **results):
    atoms = frame.copy()
    atoms.calc = SinglePointCalculator(atoms, **results)
    return atoms


def error(model, frames, name):
    return np.mean([np.abs(model.predict(frame)[name] - frame.calc.results[name]).mean() for frame in frames])


def test_water_is_learned_from_twelve_labels(smooth_kind, unseen):
    model = fitted(smooth_kind, "water")
    assert error(model, unseen, "forces") < (0.002 if smooth_kind == "default" else 0.01)
    assert error(model, unseen, "energy") < 5e-4
    assert error(model, unseen, "dipole") < 1e-3


@pytest.mark.parametrize("rattle", [0.05, 0.3])
def test_a_fit_of_cold_or_very_hot_copper_is_good_to_three_per_cent(rattle):
    cell = bulk("Cu", cubic=True) * (2, 1, 1)
    test, *frames = (run_reference(EMT(), rattled(cell, rattle, seed)) for seed in range(45))
    assert error(Model().fit(frames), [test], "forces") < 0.03 * test.get_forces().std()


def test_the_uncertainty_is_calibrated_and_grows_outside_the_data():
    frames = labelled(molecule("CH3OH"), 24, amplitude=0.03)
    model = Model().fit(frames[:12])
    results = [model.predict(frame) for frame in frames[12:]]
    std = np.concatenate([r["forces_std"] for r in results])
    true = np.linalg.norm(
        np.vstack([r["forces"] - f.get_forces() for r, f in zip(results, frames[12:], strict=True)]), axis=1
    )
    assert np.mean(true < 2 * std) > 0.9
    assert 0.6 < np.sqrt(np.mean(std**2) / np.mean(true**2)) < 2
    for distance in (2.2, 3.5):
        broken = molecule("CH3OH")
        broken.set_distance(0, 1, distance, fix=0)
        assert model.predict(broken)["forces_std"].max() > 10 * np.median(std)


@pytest.mark.parametrize("name", ["energy", "forces", "dipole"])
def test_one_property_is_enough(name, unseen):
    frames = [
        relabelled(frame, **{name: frame.calc.results[name]}) for frame in labelled(molecule("H2O"), 25)
    ]
    model = Model().fit(frames)
    assert model.properties == (name,)
    assert error(model, unseen, name) < 0.005


def test_frames_may_carry_different_properties(water, unseen):
    names = [("energy", "dipole"), ("forces",), ("energy", "forces", "dipole")]
    model = Model().fit(
        [relabelled(f, **{k: f.calc.results[k] for k in names[i % 3]}) for i, f in enumerate(water)]
    )
    assert error(model, unseen, "forces") < 0.02
    assert error(model, unseen, "energy") < 0.005


def test_stress_alone_teaches_the_bulk_modulus():
    frames = [run_reference(EMT(), bulk("Cu", a=a)) for a in np.linspace(3.5, 3.7, 6)]
    model = Model().fit([relabelled(frame, stress=frame.get_stress()) for frame in frames[::-1]])
    assert error(model, [run_reference(EMT(), bulk("Cu", a=3.52))], "stress") < 1e-4


def test_the_same_frame_a_thousand_times(kind, water):
    model = MAKERS[kind]().fit([water[0]] * 1000)
    once = MAKERS[kind]().fit(water[:1]).predict(water[1])
    np.testing.assert_array_equal(model.predict(water[1])["forces"], once["forces"])
    assert error(model, water[:1], "forces") < 0.01
    assert once["forces_std"].max() > 0.1


def test_a_perfect_crystal_as_the_only_label_leaves_the_model_unsure(kind):
    crystal = run_reference(EMT(), bulk("Cu", cubic=True))
    model = MAKERS[kind]().fit([crystal])
    assert model.predict(crystal)["energy"] == pytest.approx(crystal.get_potential_energy(), abs=1e-3)
    assert model.predict(rattled(crystal, 0.05, 0))["forces_std"].max() > 0.1


def test_large_energies_keep_their_millielectronvolts(water, unseen):
    def shifted(frames):
        return [relabelled(f, energy=f.get_potential_energy() - 1e5, forces=f.get_forces()) for f in frames]

    assert error(Model().fit(shifted(water)), shifted(unseen), "energy") < 5e-4


def test_noise_is_measured_and_averaged_out(unseen):
    rng = np.random.default_rng(0)
    frames = [
        relabelled(f, forces=f.get_forces() + rng.normal(0, 0.05, (3, 3)))
        for f in labelled(molecule("H2O"), 30)
    ]
    model = Model().fit(frames)
    assert np.sqrt(model.to_gpytorch().describe()["noises"]["forces"]) == pytest.approx(0.05, rel=0.25)
    assert error(model, unseen, "forces") < 0.02


def test_constraints_do_not_touch_the_labels():
    frame = copper_frames()[0]
    held = frame.copy()
    held.calc, held.constraints = EMT(), [FixAtoms([0, 1])]
    assert not held.get_forces()[0].any()
    np.testing.assert_allclose(Model().fit([held]).predict(frame)["forces"], frame.get_forces(), atol=0.01)


@pytest.mark.parametrize(
    "options", [{"cutoff": 3.2, "shared": True, "width": "paper"}, {"cutoff": 6.0, "shells": (6, 50)}]
)
def test_other_fingerprints_keep_exact_forces(options, water, unseen):
    model, atoms = Model(fingerprint=Fingerprint(**options)).fit(water), unseen[0].copy()
    assert error(model, unseen, "forces") < 0.01
    step, energies = 1e-4 * np.random.default_rng(0).standard_normal((3, 3)), []
    for sign in (1, -1):
        atoms.positions = unseen[0].positions + sign * step
        energies.append(model.predict(atoms)["energy"])
    assert (energies[1] - energies[0]) / 2 == pytest.approx(
        (model.predict(unseen[0])["forces"] * step).sum(), abs=1e-8
    )


def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    atoms, found = rattled(bulk("Cu", cubic=True) * (3, 3, 4), 0.05, 0), []
    for threads in ("1", "2"):
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(fitted("default", "copper").predict(atoms))
    for name in ("energy", "forces", "stress", "forces_std"):
        np.testing.assert_array_equal(found[0][name], found[1][name])


def test_bad_frames_are_named_and_leave_the_model_as_it_was(water):
    model = Model().fit(water[:2])
    before = model.predict(water[5])["forces"]
    ion, moved = relabelled(water[3], energy=1.0), relabelled(water[3], energy=1.0)
    ion.info["charge"] = 1
    moved.rattle(0.1)
    cases = {
        "no frames": [],
        "frame 1: .*no label": [water[0], molecule("H2O")],
        "frame 0: .*NaN": [relabelled(water[0], energy=np.nan)],
        "frame 0: .*shape": [relabelled(water[0], forces=np.zeros((2, 3)))],
        "frame 1: .*charge 0, not 1": [water[0], ion],
        "frame 0: .*another geometry": [moved],
        "frame 0: expected labelled Atoms": ["water.xyz"],
        "frame 1: .*coincident": [water[0], relabelled(Atoms("H2"), energy=0.0)],
    }
    for message, frames in cases.items():
        with pytest.raises(ValueError, match=message):
            model.fit(frames)
    np.testing.assert_array_equal(model.predict(water[5])["forces"], before)


def test_a_close_contact_moves_the_wall_of_a_young_basis(tmp_path):
    def dimer(distance):
        return run_reference(EMT(), Atoms("Cu2", [[0, 0, 0], [0, 0, distance]]))

    model, close = Model().fit([dimer(x) for x in np.linspace(2.1, 2.8, 25)]), dimer(1.85)
    assert model.predict(dimer(1.7))["forces"].max() > 1.2 * dimer(1.7).get_forces().max()
    DECAF(model, reference=EMT()).ask(close.copy())
    assert model.trainer.solver.n_built == 25
    model.save(tmp_path / "model")
    for each in model, Model.load(tmp_path / "model"):
        np.testing.assert_allclose(each.predict(close)["forces"], close.get_forces(), atol=0.01)
        np.testing.assert_allclose(each.predict(dimer(1.7))["forces"], dimer(1.7).get_forces(), rtol=0.1)


def test_bad_options():
    with pytest.raises(ValueError, match="conservative' or 'direct"):
        Model(forces="exact")
    with pytest.raises(ValueError, match="need smooth frames"):
        Model(fingerprint=Fingerprint.paper())
    with pytest.raises(TypeError, match="cutof"):
        Model(cutof=3)
    with pytest.raises(ValueError, match="no labels yet"):
        Model().predict(molecule("H2O"))


def test_a_fit_too_large_for_memory_is_refused_at_once():
    huge = bulk("Cu", cubic=True) * 30
    huge = relabelled(huge, forces=np.zeros((len(huge), 3)))
    began = time.process_time()
    with pytest.raises(ValueError, match="limit of 8 GB"):
        Model().fit([huge])
    assert time.process_time() - began < 1


@pytest.mark.slow
def test_fitting_is_silent_and_changes_no_global_state():
    script = """
import random, warnings
import numpy as np, torch
from ase.build import molecule
from ase.calculators.emt import EMT
from ase_decaf import Model

def state():
    seeds = np.random.get_state()[1].tolist(), torch.get_rng_state().tolist(), random.getstate()
    return seeds, torch.get_default_dtype(), torch.get_num_threads(), list(warnings.filters), np.geterr()

atoms = molecule("N2")
atoms.calc = EMT()
atoms.get_forces()
before = state()
with torch.no_grad():
    Model().fit([atoms]).predict(atoms)
assert state() == before
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
