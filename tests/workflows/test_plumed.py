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


REMEMBERING = [
    "METAD ARG=d SIGMA=10 ADAPTIVE=DIFF HEIGHT=3 PACE=4",
    "x: EXTENDED_LAGRANGIAN ARG=d KAPPA=50000 TAU=0.5 TEMP=300 FRICTION=10",
    "ABMD ARG=d TO=0.3 KAPPA=5000000",
    "e: ENERGY\nABMD ARG=e TO=500 KAPPA=0.0001",
    "METAD ARG=d SIGMA=0.01 HEIGHT=3 PACE=4 RESTART=NO",
    "m: MOVINGRESTRAINT ARG=d STEP0=0 AT0=0.23 KAPPA0=50000 STEP1=50 AT1=0.3\nPRINT ARG=m.work FILE=WORK",
]


@pytest.mark.parametrize("interval", [1, 4])
@pytest.mark.parametrize("line", REMEMBERING)
def test_a_bias_that_plumed_cannot_restart_is_resumed_whole(tmp_path, line, interval):
    text = f"d: DISTANCE ATOMS=1,2\n{line}\nPRINT ARG=d FILE=COLVAR\n"
    whole = run(tmp_path, text, 60, name="whole", interval=interval)
    for steps in 0, 27, 44, 60:
        resumed = run(tmp_path, text, steps, interval=interval)
    assert whole.log["bias_eV"].max() > 1e-4
    assert resumed.log["bias_eV"] == pytest.approx(whole.log["bias_eV"], abs=1e-9)
    written = [
        {x.name: x.read_text() for x in (tmp_path / name).glob("*[A-Z]*")} for name in ("run", "whole")
    ]
    assert written[0] == written[1] and "COLVAR" in written[0]


@pytest.mark.parametrize("line", ["RESTRAINT ARG=r AT=0 KAPPA=50000", "ABMD ARG=r TO=0 KAPPA=5e7"])
def test_a_bias_that_has_changed_is_refused_and_its_outputs_are_kept(tmp_path, line):
    def reference(length):
        rows = [(0, 0), (length, 0), (1.1, 2.0)]
        atom = "ATOM  {:5d}  CU  CU      1    {:8.3f}{:8.3f}   0.000  1.00  1.00\n"
        for folder in tmp_path, tmp_path / "run":
            folder.mkdir(exist_ok=True)
            (folder / "ref.pdb").write_text(
                "".join(atom.format(n, *x) for n, x in enumerate(rows, 1)) + "END\n"
            )

    text = f"r: RMSD REFERENCE=ref.pdb TYPE=OPTIMAL\n{line}\nPRINT ARG=r FILE=COLVAR\n"
    reference(2.6)
    run(tmp_path, text, 10)
    before = (tmp_path / "run" / "COLVAR").read_text()
    reference(3.6)
    with pytest.raises(ValueError, match="cannot be resumed: its bias was"):
        run(tmp_path, text, 20)
    assert (tmp_path / "run" / "COLVAR").read_text() == before
    reference(2.6)
    assert run(tmp_path, text, 20).steps == 20


def walk(folder, walker, shared, steps, more="", **options):
    text = f"d: DISTANCE ATOMS=1,2\nMETAD ARG=d SIGMA=0.01 HEIGHT=1 PACE=4 {more} WALKERS_N=2 "
    text += f"WALKERS_ID={walker} WALKERS_DIR=../{shared} WALKERS_RSTRIDE=2\n"
    (folder / shared).mkdir(exist_ok=True)
    return run(folder, text, steps, name=f"walker{walker}", seed=walker, **options)


@pytest.mark.parametrize("shared", ["hills", "walker0"])
@pytest.mark.parametrize("name", ["HILLS", "gaussians"])
def test_a_walker_neither_doubles_its_hills_nor_cuts_anothers(tmp_path, shared, name):
    more = f"FILE={name}" * (name != "HILLS")
    for walker, steps in (0, 10), (1, 8), (0, 29), (1, 40):
        walk(tmp_path, walker, shared, steps, more, interval=10)
    (tmp_path / "walker0" / "md.restart").unlink()  # as after a kill
    read_so_far = (tmp_path / shared / f"{name}.0").stat().st_size
    walk(tmp_path, 0, shared, 40, more, interval=10)
    assert [len(np.loadtxt(tmp_path / shared / f"{name}.{n}")) for n in (0, 1)] == [10, 10]
    assert (tmp_path / shared / f"{name}.0").read_bytes()[read_so_far - 1 :].startswith(b"\n")
    assert walk(tmp_path, 1, shared, 44, more, interval=10).steps == 44


def test_walkers_with_a_state_that_cannot_be_restored_are_not_resumed(tmp_path):
    walk(tmp_path, 0, "hills", 6, "ADAPTIVE=GEOM")
    with pytest.raises(ValueError, match="cannot be resumed.*other walkers"):
        walk(tmp_path, 0, "hills", 12, "ADAPTIVE=GEOM")


def test_only_the_action_endplumed_ends_the_input(tmp_path):
    text = "# ENDPLUMED\n" + SPRING.replace("COLVAR", "ENDPLUMED.out") + "  ENDPLUMED\nNo action.\n"
    assert run(tmp_path, text, 1).log["bias_eV"][0] == pytest.approx(25000 * KJ * 0.07**2)


def test_a_grid_of_energies_need_not_hold_zero(tmp_path):
    text = "e: ENERGY\nMETAD ARG=e SIGMA=5 HEIGHT=1 PACE=5 GRID_MIN=200 GRID_MAX=900\n"
    run(tmp_path, text, 7)
    assert run(tmp_path, text, 12).log["bias_eV"].max() > 0.005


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


def test_scouts_feel_the_bias_and_leave_no_hill_in_the_run(tmp_path):
    with DECAF(reference=EMT(), store=tmp_path / "run") as calc:
        result = run(tmp_path, HILLS + "RESTRAINT ARG=d AT=0.3 KAPPA=50000\n", 400, calc)
    scouted = read_labels(tmp_path / "run")[4 : 1 + result.scouting_calls]
    assert max(atoms.get_distance(0, 1) for atoms in scouted) > 2.7
    hills, values = (np.loadtxt(tmp_path / "run" / name) for name in ("HILLS", "COLVAR"))
    lengths = np.array([snapshot.get_distance(0, 1) for snapshot in read(result.trajectory, ":")])
    assert hills[:, 1] == pytest.approx(lengths[4::4] / 10, abs=1e-6)
    assert values[:, 1] == pytest.approx(lengths[::2] / 10, abs=1e-6)


def test_a_bias_that_writes_outside_the_folder_is_not_scouted(tmp_path):
    with DECAF(reference=EMT(), store=tmp_path / "run") as calc:
        result = run(tmp_path, HILLS.replace("PACE=4", f"PACE=4 FILE={tmp_path}/HILLS"), 400, calc)
    assert result.scouting_calls == 0 and len(np.loadtxt(tmp_path / "HILLS")) == 100
