"""Learning on top of a built-in baseline, in the calculator, the model and the commands."""

import json
import zipfile
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from click.testing import CliRunner
from conftest import labelled, rattled
from tblite.ase import TBLite

from ase_decaf import DECAF, Model
from ase_decaf.cli import main
from ase_decaf.learning.store import read_labels
from ase_decaf.references.running import run_reference
from ase_decaf.workflows import evaluate, explore, make_reference, md, relax, select, vib

WATER = molecule("H2O")
PROBE = rattled(WATER, 0.03, 99)


def truth(atoms, charge=0, spin=0):
    return run_reference(make_reference("xtb", charge, spin), atoms).calc.results


def decaf(line, status=0):
    done = CliRunner().invoke(main, line.split())
    assert done.exit_code == status, done.output
    return done


@pytest.fixture(scope="module")
def water():
    return Model(baseline="GFN1").fit(labelled(WATER, 4))


def test_a_model_takes_the_baseline_off_and_puts_it_back(water, tmp_path):
    water.save(tmp_path / "model")
    loaded, true = Model.load(tmp_path / "model"), truth(PROBE)
    assert loaded.baseline == "gfn1" and "energies" not in loaded.predict(PROBE)
    for found in loaded.predict(PROBE), Model().fit(loaded.frames).predict(PROBE):
        assert found["energy"] == pytest.approx(true["energy"], abs=0.02)
    for given in None, "gfn1", TBLite(method="GFN1-xTB", verbosity=0):
        forces = DECAF(tmp_path / "model", baseline=given, threshold=9).get_forces(PROBE)
        np.testing.assert_array_equal(forces, water.predict(PROBE)["forces"])
        np.testing.assert_allclose(forces, true["forces"], atol=0.02)
    with pytest.raises(ValueError, match="needs baseline=gfn1, not xtb"):
        DECAF(loaded, baseline="xtb")


@pytest.mark.slow
def test_it_needs_fewer_labels():
    frames = labelled(molecule("CH3OH"), 8, amplitude=0.05)
    errors = [
        evaluate(Model(baseline=x).fit(frames[:3]), frames[3:]).errors()["forces"]["mae"]
        for x in (None, "gfn1")
    ]
    assert errors[1] < 0.5 * errors[0]


@pytest.mark.slow
def test_learning_and_selecting_take_the_references_own_values(water):
    model = Model(baseline="gfn1").fit(water.frames[:2])
    model.learn(water.frames[2])
    assert select(model, labelled(WATER, 2, first_seed=20), 1)
    np.testing.assert_allclose(model.predict(PROBE)["forces"], truth(PROBE)["forces"], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "charge", "spin"), [("OH", -1, 0), ("CH2_s3B1d", 0, 2), ("H2O", 1, 1)])
def test_a_saved_model_gives_its_baseline_the_charge_and_spin_of_the_reference(name, charge, spin, tmp_path):
    bare = molecule(name)
    bare.set_initial_magnetic_moments(None)
    with DECAF(reference=make_reference("xtb", charge, spin), baseline="xtb", store=tmp_path) as calc:
        calc.ask(bare)
    far = rattled(bare, 0.15, 1)  # The difference is nothing everywhere, if the two have one state.
    found = Model.load(tmp_path / "model.decaf").predict(far)
    assert found["energy"] == pytest.approx(truth(far, charge, spin)["energy"], abs=1e-5)


def test_a_bare_difference_is_refused_and_a_file_names_no_module(water, tmp_path, monkeypatch):
    calc = DECAF(reference=make_reference("xtb"), baseline=TBLite(method="GFN1-xTB", verbosity=0))
    label = calc.ask(WATER)
    with pytest.raises(ValueError, match="only the difference"):
        calc.model.predict(WATER)
    with calc.frozen():
        assert calc.get_potential_energy(WATER) == pytest.approx(label["energy"], abs=1e-3)

    monkeypatch.chdir(tmp_path)
    Path("trap.py").write_text("open('imported', 'w').close()\ndef make(): pass\n")
    for name in "trap:make", "pyscf:a/b.toml":
        water.save("model")
        with zipfile.ZipFile("model") as old, zipfile.ZipFile("edited", "w") as new:
            for member in old.namelist():
                new.writestr(
                    member, old.read(member).replace(b'"baseline": "gfn1"', f'"baseline": "{name}"'.encode())
                )
        with pytest.raises(ValueError, match="needs baseline="):
            DECAF("edited")
    with pytest.raises(ValueError, match="baseline must be xtb"):
        DECAF(reference=make_reference("xtb"), baseline="trap:make")
    assert not Path("imported").exists()


@pytest.fixture
def gfn1_fails(monkeypatch):
    """Call it with a test of a structure. The SCF of GFN1-xTB then fails wherever that is true."""
    calculate = TBLite.calculate

    def set_test(fails):
        def fickle(self, atoms, *arguments):
            if self.parameters["method"] == "GFN1-xTB" and fails(atoms):
                raise RuntimeError("SCF not converged")
            calculate(self, atoms, *arguments)

        monkeypatch.setattr(TBLite, "calculate", fickle)

    return set_test


def stretched(atoms):
    return atoms.get_distance(0, 1) > 0.965


@pytest.mark.slow
def test_where_the_baseline_fails_the_reference_answers_and_the_run_goes_on(gfn1_fails, tmp_path):
    gfn1_fails(stretched)  # That includes the very first step.
    for steps in 20, 40:
        atoms = WATER.copy()
        with (
            pytest.warns(UserWarning, match="SCF not converged"),
            DECAF(reference=make_reference("xtb"), baseline="gfn1", store=tmp_path) as atoms.calc,
        ):
            result = md(atoms, steps=steps, seed=0)
    snapshots = ase.io.read(result.trajectory, ":")
    failed = [x for x in snapshots if stretched(x)]
    assert 3 < len(failed) < 35 and all(x.info["from_reference"] for x in failed)
    assert not all(x.info["from_reference"] for x in snapshots)
    assert len(read_labels(tmp_path)) == len(atoms.calc.model.frames) + len(failed)
    with pytest.warns(UserWarning, match=f"{len(failed)} label"):
        Model(baseline="gfn1").fit(read_labels(tmp_path))


@pytest.mark.filterwarnings("ignore:.*SCF not converged")
def test_relax_and_vib_end_even_if_the_baseline_never_answers(gfn1_fails):
    gfn1_fails(lambda atoms: True)
    found = []
    for baseline in "gfn1", None:
        atoms = molecule("H2")
        atoms.calc = DECAF(reference=make_reference("xtb"), baseline=baseline)
        assert relax(atoms).converged
        found.append(vib(atoms).frequencies)
    assert found[0] == pytest.approx(found[1], abs=3)


@pytest.mark.slow
def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ase.io.write("train.xyz", labelled(WATER, 5))
    assert "on top of the baseline gfn1" in decaf("fit train.xyz --baseline gfn1").output
    ase.io.write("near.xyz", [labelled(x, 1, amplitude=1e-4)[0] for x in ase.io.read("train.xyz", ":")])
    assert json.loads(decaf("test model.decaf near.xyz --json").stdout)["forces"]["mae"] < 0.005
    assert "Free energy" in decaf("vib H2O --model model.decaf --output vib").output

    Path("mine.py").write_text("from ase.calculators.lj import LennardJones as make")
    decaf("fit train.xyz --baseline mine:make --holdout 0 -o own.decaf")
    assert "needs baseline=LennardJones" in decaf("test own.decaf train.xyz", status=1).output
    assert (
        json.loads(decaf("test own.decaf near.xyz --baseline mine:make --json").stdout)["forces"]["mae"] < 0.2
    )


def test_explore_learns_the_difference_and_a_later_job_keeps_to_it(tmp_path):
    result = explore(WATER, "xtb", tmp_path, baseline="gfn1", walkers=1, steps=60, temperature=600)
    assert result.converged and result.model.baseline == "gfn1"
    with DECAF(reference=make_reference("xtb"), store=tmp_path) as calc:
        np.testing.assert_allclose(calc.get_forces(PROBE), truth(PROBE)["forces"], atol=0.02)
        assert calc.model.baseline == "gfn1" and not calc.results["from_reference"]


@pytest.mark.slow
def test_dft_on_a_molecule_ends_with_a_hint_unless_it_had_a_baseline(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for store, words, hints in (
        ("a", "pyscf:hf/sto-3g", 1),
        ("b", "pyscf:hf/sto-3g --baseline xtb", 0),
        ("c", "xtb", 0),
    ):
        assert (
            decaf(f"md H2 --steps 1 --store {store} --reference {words}").stderr.count("--baseline xtb")
            == hints
        )


def test_dispersion_and_density_fitting():
    pair = molecule("H2") + molecule("H2")
    pair.positions[2:] += (3.0, 0, 0.2)
    specs = "pyscf:b3lyp/3-21g", "pyscf:b3lyp-d3bj/3-21g", "pyscf:b3lyp/3-21g/df"
    plain, corrected, fitted = (run_reference(make_reference(spec), pair) for spec in specs)
    assert -0.05 < corrected.get_potential_energy() - plain.get_potential_energy() < -0.002
    assert 1e-4 < (corrected.get_forces() - plain.get_forces())[:2, 0].sum() < 0.01
    assert 1e-7 < abs(fitted.get_potential_energy() - plain.get_potential_energy()) < 0.01
    with pytest.raises(ValueError, match="no dispersion correction"):
        make_reference("pyscf:lda-d3bj/3-21g")
