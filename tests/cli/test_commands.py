"""``md``, ``fit``, ``test`` and ``info`` as a user types them."""

import json
import os
import subprocess
import sys

import ase.io
import numpy as np
import pytest
import specimens
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from click.testing import CliRunner
from conftest import FIXTURES, labelled

from ase_decaf import Model
from ase_decaf.cli import COMMANDS, main
from ase_decaf.learning.store import read_labels
from ase_decaf.references.running import run_reference
from ase_decaf.workflows import evaluate, make_reference
from ase_decaf.workflows.fitting.evaluation import hold_out


def decaf(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def waters(seeds):
    frames = [molecule("H2O") for _ in seeds]
    for seed, atoms in zip(seeds, frames, strict=True):
        atoms.rattle(0.04, seed=seed)
    return [run_reference(make_reference("xtb"), atoms) for atoms in frames]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    ase.io.write(folder / "train.xyz", waters(range(12)))
    ase.io.write(folder / "test.traj", waters(range(20, 25)))
    printed = decaf(f"fit {folder}/train.xyz -o {folder}/water.decaf --holdout 0.25").output
    return folder, printed


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example(name):
    assert f"  ase-decaf {name} " in decaf(f"{name} --help").output


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "ase_decaf", "--help"], capture_output=True
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.decode().splitlines()}
    assert done.returncode == 0 and "click" in imported
    assert not imported & {
        "torch",
        "numba",
        "matplotlib",
        "ase.io",
        "scipy.linalg",
        "pyscf",
        "tblite",
        "dask",
    }


def test_fit_reports_held_out_errors_and_saves_all_frames(fitted):
    folder, printed = fitted
    assert "3 held-out frames" in printed and "meV/Å" in printed
    assert len(Model.load(folder / "water.decaf").frames) == 12


def test_held_out_frames_never_take_an_element_away():
    frames = [molecule("H2O") for _ in range(6)] + [molecule("HF"), molecule("HCl")]
    kept, held = hold_out(frames, 0.5)
    assert len(kept) == len(held) == 4
    assert {symbol for atoms in kept for symbol in atoms.symbols} == {"H", "O", "F", "Cl"}


def test_json_errors_equal_those_worked_out_by_hand(fitted, tmp_path):
    folder, _ = fitted
    report = json.loads(decaf(f"test {folder}/water.decaf {folder}/test.traj --json").stdout)
    model, frames = Model.load(folder / "water.decaf"), ase.io.read(folder / "test.traj", ":")
    predicted = [model.predict(atoms) for atoms in frames]
    error = {
        name: np.array(
            [p[name] - atoms.calc.results[name] for p, atoms in zip(predicted, frames, strict=True)]
        )
        for name in ("energy", "forces", "dipole")
    }
    for name, values in error.items():
        assert report[name]["mae"] == pytest.approx(np.abs(values).mean())
    assert report["forces"]["by_element"]["H"]["rmse"] == pytest.approx(
        np.sqrt(np.mean(error["forces"][:, 1:] ** 2))
    )
    covered = np.linalg.norm(error["forces"], axis=2) <= 2 * np.array([p["forces_std"] for p in predicted])
    assert report["calibration"]["within_two_std"] == pytest.approx(covered.mean())
    assert (tmp_path / "errors.png").stat().st_size > 10_000


def test_evaluate_takes_frames_with_different_labels(fitted):
    frames = waters([30, 31])
    frames[0].calc = SinglePointCalculator(frames[0], energy=frames[0].get_potential_energy())
    result = evaluate(fitted[0] / "water.decaf", frames)
    assert {name: len(pair[0]) for name, pair in result.pairs.items() if name != "energy_per_atom"} == {
        "energy": 2,
        "forces": 3,
        "dipole": 1,
    }


def test_md_learns_resumes_and_is_described(tmp_path):
    line = "md OH --reference xtb --charge -1 --spin 0 --temperature 300 --store run --seed 1 --steps"
    decaf(f"{line} 50")
    printed = decaf(f"{line} 120").stdout
    labels = read_labels("run")
    assert "Steps            120" in printed and f"Reference calls  {len(labels)} " in printed
    assert "Time saved" in printed and len(labels) < 40
    assert all(
        (tmp_path / "run" / name).exists() for name in ("md.png", "md_spectrum.png", "md_spectrum.csv")
    )
    frames = ase.io.read("run/md.traj", ":")
    true = run_reference(make_reference("xtb", charge=-1), frames[-1])
    assert len(frames) == 121 and frames[-1].get_forces() == pytest.approx(true.get_forces(), abs=0.3)
    assert frames[-1].get_dipole_moment() == pytest.approx(true.get_dipole_moment(), abs=0.02)

    facts = json.loads(decaf("info run --json").stdout)
    assert (facts["labels"], facts["charge"], facts["md"]["steps"]) == (len(labels), -1, 120)
    assert "TBLite(method='GFN2-xTB', charge=-1)" in decaf("info run").stdout
    for change, cause in [
        ("--charge 1", "charge -1, not 1"),
        ("--spin 2", "spin 0, not 2"),
        ("--reference pyscf:hf/sto-3g", "reference TBLite"),
    ]:
        assert cause in decaf(f"{line} 130 {change}", status=1).output


def test_md_on_a_saved_model_with_and_without_a_reference(fitted):
    model = fitted[0] / "water.decaf"
    before = model.read_bytes()
    assert (
        "Reference calls  0 " in decaf(f"md H2O --model {model} --steps 5 --ensemble nve --output nve").stdout
    )
    decaf(f"md H2O --model {model} --reference xtb --steps 1 --threshold 0 --store more")
    assert len(Model.load("more/model.decaf").frames) == 14 and model.read_bytes() == before
    assert "H, O" in decaf(f"info {model}").stdout


def test_baseline_in_md_and_test():
    decaf("md H2 --reference xtb --baseline emt --steps 3 --threshold 0 --store run")
    assert "needs baseline=emt" in decaf("test run run --baseline xtb", status=1).output
    assert "leaves none to test" in decaf("test run run --baseline emt", status=1).output
    ase.io.write("near.xyz", [labelled(x, 1, amplitude=1e-4)[0] for x in ase.io.read("run/md.traj", ":")])
    assert json.loads(decaf("test run near.xyz --baseline emt --json").stdout)["forces"]["mae"] < 0.02


@pytest.mark.slow
def test_npt_on_the_fly_lets_a_squeezed_crystal_expand():
    bulk("Cu", a=3.45).write("cu.xyz")
    decaf("md cu.xyz --reference emt --ensemble npt --timestep 20 --temperature 10 --steps 25 --seed 0")
    last = ase.io.read("decaf-run/md.traj")
    assert last.get_stress() == pytest.approx(EMT().get_stress(last), abs=0.01)
    assert (4 * last.get_volume()) ** (1 / 3) == pytest.approx(3.59, abs=0.03)


def test_info_says_what_is_read_from_a_file(tmp_path):
    good, bad = specimens.alloy(0), specimens.alloy(1)
    steps = specimens.ionic_step(good), specimens.ionic_step(bad, cycles=5, change=0.1)
    (tmp_path / "OUTCAR").write_text(specimens.outcar(good, *steps))
    facts = json.loads(decaf("info OUTCAR --json").stdout)
    assert (facts["frames"], facts["frames_in_file"], facts["elements"]) == (1, 2, ["Au", "Cu"])
    assert facts["properties"] == {"energy": 1, "forces": 1, "stress": 1}
    assert [(each["frames"], "NELM" in each["reason"]) for each in facts["left_out"]] == [([1], True)]
    assert "energy in 1 (from free_energy)" in decaf("info OUTCAR@0").stdout

    (tmp_path / "a.xyz").write_text("1\npbe_energy=-0.5 charge=-1 config_weight=2\nH 0 0 0\n")
    result = decaf("info a.xyz", status=1)
    assert "elements               H" in result.stdout and "--energy-key" in result.stderr
    facts = json.loads(decaf("info a.xyz --energy-key pbe_energy --energy-unit Ha --json").stdout)
    assert (facts["units"]["energy"], facts["charge"]) == (["Hartree"], [-1])
    assert facts["weights"] == {"energy": {"least": 2, "most": 2}}


def test_elements_reach_every_command(tmp_path):
    assert all("--elements" in decaf(f"{name} --help").output for name in set(COMMANDS) - {"overrule"})
    (tmp_path / "a.cfg").write_text(specimens.mtp([specimens.alloy(0)]))
    assert "Au, Cu" in decaf("info a.cfg --elements Au,Cu").stdout
    decaf("md a.cfg --elements Pt,Ni --reference emt --steps 0 --store run")
    assert str(read_labels("run")[0].symbols) == "NiPt"
    assert "--elements" in decaf("fit a.cfg", status=1).output


@pytest.mark.parametrize("option, charge", [("", -1), ("--charge 0", 0)])
def test_charge_in_a_file_reaches_the_reference(tmp_path, option, charge):
    (tmp_path / "oh.gjf").write_text("# hf\n\nOH\n\n-1 1\nO 0 0 0\nH 0.97 0 0\n\n")
    decaf(f"md oh.gjf --reference xtb --steps 0 --store run {option}")
    first = read_labels("run")[0]
    true = run_reference(make_reference("xtb", charge=charge), ase.Atoms("OH", first.positions))
    assert first.get_potential_energy() == pytest.approx(true.get_potential_energy(), abs=1e-3)


@pytest.mark.parametrize(
    "line, cause",
    [
        ("md nothing.xyz --reference emt", "no such file"),
        ("md H2O --reference dft", "unknown reference"),
        ("md H2O --reference emt --threshold -1", "threshold"),
        ("md H2O --reference emt --charge 1", "EMT has no electrons"),
        ("md H2O --reference pyscf:hf/nonsense", "no basis 'nonsense'"),
        ("md HF --reference emt", "MD step 0"),
        ("md H2O --reference emt --store {0}/train.xyz/run", "Not a directory"),
        ("md HF --model {0}/water.decaf", "F"),
        ("fit {0}/train.xyz --energy-key E", "keys seen"),
        ("fit {0}/train.xyz -o {0}/train.xyz", "one of the files to read"),
        ("fit {0}/water.decaf", "water.decaf"),
        ("test {0}/train.xyz {0}/train.xyz", "train.xyz"),
        ("info {0}", "not a store"),
    ],
)
def test_mistake_gets_a_message_and_no_traceback(fitted, line, cause):
    assert cause in decaf(line.format(fitted[0]), status=1).output.partition("Error: ")[2]


def test_the_limit_of_memory_holds_for_one_command(fitted, tmp_path):
    line = f"fit {fitted[0]}/train.xyz -o {tmp_path}/water.decaf --memory"
    assert "above the limit of 0.001 GB" in decaf(f"{line} 0.001", status=1).output
    assert "positive number of GB" in decaf(f"{line} plenty", status=2).output
    assert "ASE_DECAF_MEMORY" not in os.environ


@pytest.mark.slow
def test_a_command_says_once_that_it_is_compiling_and_only_then(tmp_path):
    ase.io.write(tmp_path / "test.xyz", labelled(molecule("N2"), 1, "emt"))
    command = [
        sys.executable,
        "-m",
        "ase_decaf",
        "test",
        FIXTURES / "model-format-4-shared.decaf",
        "test.xyz",
    ]
    options = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    runs = [subprocess.run(command, capture_output=True, text=True, check=True, **options) for _ in range(2)]
    assert [run.stderr.count("Compiling") for run in runs] == [1, 0]
