"""``md`` under a bias, with the real PLUMED: ``make test-codes``."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import read
from conftest import ROOT

from ase_decaf import DECAF
from ase_decaf.learning.store import read_labels
from ase_decaf.workflows import md, read_labelled

pytestmark = pytest.mark.codes

KJ = units.kJ / units.mol
SPRING = "d: DISTANCE ATOMS=1,2\nr: RESTRAINT ARG=d AT=0.3 KAPPA=50000\nPRINT ARG=d,r.bias FILE=COLVAR\n"
HILLS = """# A comment, and an action over several lines.
d: DISTANCE ATOMS=1,2
METAD ...
  ARG=d SIGMA=0.01 HEIGHT=3 PACE=4 BIASFACTOR=10
... METAD
PRINT ARG=d STRIDE=2 FILE=COLVAR
"""


def run(folder, text, steps, calc=None, atoms=None, name="run", **options):
    (folder / "plumed.dat").write_text(text)
    atoms = atoms or Atoms("Cu3", [(0, 0, 0), (2.3, 0, 0), (1.1, 2.0, 0)])
    atoms.calc = calc or EMT()
    settings = {"timestep": 2, "temperature": 300, "seed": 1} | options
    return md(atoms, steps=steps, plumed=folder / "plumed.dat", output=folder / name, **settings)


def test_the_bias_is_in_plumeds_units_and_in_no_label(tmp_path):
    with DECAF(reference=EMT(), store=tmp_path / "run") as calc:
        result = run(tmp_path, SPRING, 30, calc)
    snapshots = read(result.trajectory, ":")
    lengths = np.array([snapshot.get_distance(0, 1) for snapshot in snapshots])
    assert lengths.max() > 2.7  # It has pulled.
    assert result.log["bias_eV"] == pytest.approx(25000 * KJ * (lengths / 10 - 0.3) ** 2, abs=1e-9)
    assert np.loadtxt(tmp_path / "run" / "COLVAR")[:, :2] == pytest.approx(
        np.column_stack([0.002 * np.arange(31), lengths / 10]), abs=1e-6
    )
    assert result.reference_calls == calc.reference_calls > 1 and result.errors is not None
    assert result.log["potential_eV"][0] == pytest.approx(EMT().get_potential_energy(snapshots[0].copy()))
    with pytest.warns(UserWarning, match="predictions"):
        from_trajectory = read_labelled(result.trajectory)
    for label in [*read_labels(tmp_path / "run"), *from_trajectory]:
        assert label.get_forces() == pytest.approx(EMT().get_forces(label.copy()), abs=1e-7)


@pytest.mark.parametrize("text", [SPRING, "e: ENERGY\nRESTRAINT ARG=e AT=0 SLOPE=0.5\n"])
def test_energy_and_bias_are_conserved_together(tmp_path, text):
    log = run(tmp_path, text, 300, ensemble="nve", timestep=0.5).log
    assert np.ptp(log["potential_eV"] + log["kinetic_eV"] + log["bias_eV"]) < 1e-3
    assert np.ptp(log["bias_eV"]) > 0.02


def test_a_bias_on_the_volume_is_a_pressure(tmp_path):
    text = f"v: VOLUME\nRESTRAINT ARG=v AT=0 SLOPE={units.GPa * 1e3 / KJ:.12f}\n"
    options = {"ensemble": "npt", "timestep": 4}
    biased = run(tmp_path, text, 40, atoms=bulk("Cu", cubic=True), **options)
    atoms = bulk("Cu", cubic=True)
    atoms.calc = EMT()
    plain = md(
        atoms, steps=40, temperature=300, seed=1, pressure=10_001, output=tmp_path / "plain", **options
    )
    assert biased.log["volume_A3"] == pytest.approx(plain.log["volume_A3"], abs=1e-6)


@pytest.mark.parametrize("stops", [[7], [8], [0, 11, 12]])
def test_a_resumed_run_has_the_hills_of_an_unbroken_one(tmp_path, stops):
    whole = run(tmp_path, HILLS, 30, name="whole")
    for steps in [*stops, 30]:
        resumed = run(tmp_path, HILLS, steps)
    for name in "HILLS", "COLVAR":
        assert np.loadtxt(tmp_path / "run" / name) == pytest.approx(np.loadtxt(tmp_path / "whole" / name))
    assert len(np.loadtxt(tmp_path / "run" / "HILLS")) == 7
    assert resumed.log["bias_eV"] == pytest.approx(whole.log["bias_eV"], abs=1e-9)


def test_hills_after_the_last_snapshot_of_a_killed_run_are_not_doubled(tmp_path):
    run(tmp_path, HILLS, 40, name="whole", interval=10)
    script = (
        "import os, sys, pathlib\nsys.path.append('..')\nimport test_plumed\n"
        "def kill(status, fraction):\n"
        "    if status.startswith('step 29'): os.kill(os.getpid(), 9)\n"
        "test_plumed.run(pathlib.Path(sys.argv[1]), test_plumed.HILLS, 40, interval=10, progress=kill)"
    )
    assert (
        subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parent).returncode == -9
    )
    assert len(np.loadtxt(tmp_path / "run" / "HILLS")) == 7  # Two of them are later than step 20.
    run(tmp_path, HILLS, 40, interval=10)
    assert np.loadtxt(tmp_path / "run" / "HILLS") == pytest.approx(np.loadtxt(tmp_path / "whole" / "HILLS"))


def test_a_run_is_not_resumed_with_another_bias_or_without_its_hills(tmp_path):
    run(tmp_path, HILLS, 10)
    with pytest.raises(ValueError, match="another PLUMED input"):
        run(tmp_path, HILLS.replace("PACE=4", "PACE=5"), 20)
    atoms = read(tmp_path / "run" / "md.traj", 0)
    atoms.calc = EMT()
    with pytest.raises(ValueError, match="holds a run with a PLUMED input"):
        md(atoms, steps=20, timestep=2, output=tmp_path / "run")
    assert run(tmp_path, HILLS + "# Only a remark.\n", 12).steps == 12
    (tmp_path / "run" / "HILLS").unlink()
    with pytest.raises(ValueError, match="HILLS is missing"):
        run(tmp_path, HILLS, 20)


def test_windows_share_a_store_and_find_the_files_that_they_include(tmp_path):
    (tmp_path / "shared.dat").write_text("d: DISTANCE ATOMS=1,2\n")
    calls = []
    for name, at in ("first", 0.25), ("second", 0.24):
        text = f"INCLUDE FILE=shared.dat\nRESTRAINT ARG=d AT={at} KAPPA=50000\nPRINT ARG=d FILE=COLVAR\n"
        with DECAF(reference=EMT(), store=tmp_path / "store") as calc:
            calls.append(run(tmp_path, text, 60, calc, name=name).reference_calls)
        assert len(np.loadtxt(tmp_path / name / "COLVAR")) == 61
    assert calls[1] < calls[0] and len(read_labels(tmp_path / "store")) == sum(calls)


def test_an_input_can_end_the_run(tmp_path):
    result = run(tmp_path, SPRING + "COMMITTOR ARG=d STRIDE=1 BASIN_LL1=0.26 BASIN_UL1=1\n", 100)
    lengths = [snapshot.get_distance(0, 1) for snapshot in read(result.trajectory, "-2:")]
    assert lengths[0] < 2.6 < lengths[1]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("d: DISTANZE ATOMS=1,2\n", "DISTANZE"),
        ("d: DISTANCE ATOMS=1,7\n", "out of range"),
        ("RESTRAINT ARG=nothing AT=1 KAPPA=1\n", "nothing"),
        ("d: DIPOLE GROUP=1,2\nPRINT ARG=d FILE=COLVAR\n", "(?i)charges"),
        ("INCLUDE FILE=gone.dat\n", "gone.dat"),
        ("# nothing\n", "empty"),
    ],
)
def test_a_bad_input_is_named_before_any_call(tmp_path, text, named):
    calc = DECAF(reference=EMT())
    with pytest.raises(ValueError, match=named):
        run(tmp_path, text, 5, calc)
    assert calc.reference_calls == 0
    assert run(tmp_path, SPRING, 2).steps == 2  # The folder is not spoilt.


@pytest.mark.parametrize("content", [None, "not a library"])
def test_a_missing_or_broken_kernel_is_named_before_any_call(tmp_path, monkeypatch, content):
    if content:
        (tmp_path / "kernel.so").write_text(content)
    monkeypatch.setenv("PLUMED_KERNEL", str(tmp_path / "kernel.so"))
    calc = DECAF(reference=EMT())
    with pytest.raises((ImportError, ValueError), match="(?i)kernel"):
        run(tmp_path, SPRING, 5, calc)
    assert calc.reference_calls == 0


def test_the_tutorial_runs(tmp_path):
    script = ROOT / "examples" / "plumed" / "free_energy.py"
    done = subprocess.run(
        [sys.executable, script, "--quick", "--output", tmp_path], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    barrier = re.search(r"Umbrella windows: (\d+) ±", done.stdout)
    assert barrier and 80 < int(barrier[1]) < 280 and (tmp_path / "free_energy.png").exists()
