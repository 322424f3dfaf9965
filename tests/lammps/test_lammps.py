"""Real LAMMPS on one and two ranks, against the same model in ASE."""

import json
import os
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from conftest import ROOT, copper_frames, fitted, labelled, rattled, sheared_copper, with_far_charges

from ase_decaf import DECAF, Model
from ase_decaf.lammps import attach, library
from ase_decaf.workflows import label

pytestmark = pytest.mark.slow

MPIRUN = Path(sys.executable).with_name("mpirun")
ON_RANKS = pytest.mark.parametrize("ranks", [1, 2])

REPORT = """
compute energy all pe/atom
compute virial all stress/atom NULL virial
compute pressure all pressure NULL virial
thermo_style custom step pe c_pressure[*]
dump all all custom 1 {name}.dump id fx fy fz c_energy c_virial[*]
dump_modify all sort id format float %.14g
run 0
print "$(pe:%.14g) $(c_pressure[1]:%.14g) $(c_pressure[2]:%.14g) $(c_pressure[3]:%.14g) &
$(c_pressure[6]:%.14g) $(c_pressure[5]:%.14g) $(c_pressure[4]:%.14g)" file {name}.totals
"""

# Many cases share one process, since starting it takes longer than they do.
SESSIONS = """
import json, sys
from ase_decaf.lammps import attach
from ase_decaf.structures import neighbours
from lammps import lammps

neighbours._BATCH = 10  # so that the Coulomb term of the salt needs several batches
for start, model, elements, rest in json.loads(sys.argv[1]):
    lmp = lammps(cmdargs=["-log", "none", "-screen", "none"])
    lmp.commands_string(start)
    doubtful = rest.split()[-1] + ".xyz"
    attach(lmp, model, elements, check_every=1, threshold=0, doubtful=doubtful, stop_above=1e9)
    lmp.commands_string(rest)
    lmp.close()
lmp.finalize()
"""


def launch(ranks, folder, *words):
    command = [MPIRUN, "-n", ranks] * (ranks > 1) + [sys.executable, *words]
    env = {key: value for key, value in os.environ.items() if key != "LD_LIBRARY_PATH"}
    env["PYTHONPATH"] = str(ROOT / "tests")  # for a test file that is run as a script
    return subprocess.run(
        list(map(str, command)), cwd=folder, env=env, capture_output=True, text=True, timeout=400
    )


def start_of(atoms, folder, name="start"):
    """The commands that read the structure, and the elements of its types."""
    elements = sorted(set(atoms.symbols))
    ase.io.write(
        folder / f"{name}.data",
        atoms,
        format="lammps-data",
        specorder=elements,
        masses=True,
        force_skew=bool(atoms.cell[1, 0]),
    )
    boundary = " ".join("p" if periodic else "f" for periodic in atoms.pbc)
    return f"units metal\nboundary {boundary}\nread_data {folder / name}.data\n", elements


def upright(atoms):
    """With the cell as LAMMPS has it, so that no vector needs turning."""
    cell, turn = atoms.cell.standard_form()
    atoms.cell, atoms.positions = cell, atoms.positions @ turn.T
    atoms.wrap()
    return atoms


def molecules_in_a_box():
    atoms = rattled(molecule("C6H6"), 0.03, 0) + molecule("H2O")
    atoms.positions[-3:] += (3.5, 1.0, 3.0)
    atoms.cell, atoms.pbc = [14.0, 7.0, 7.5], True
    atoms.center()
    return atoms


def lopsided_slab():
    """On two ranks, one has no atom at all."""
    slab = rattled(fcc111("Cu", (2, 2, 2), vacuum=1.0, orthogonal=True), 0.05, 3)
    slab.cell[2, 2] = 40.0
    return slab


CASES = {
    "large": (lambda: rattled(bulk("Cu", cubic=True) * (5, 3, 3), 0.08, 0), "copper"),
    "triclinic": (lambda: sheared_copper() * (3, 2, 1), "copper"),
    "tiny": (lambda: rattled(bulk("Cu", orthorhombic=True), 0.05, 1), "copper"),
    "slab": (lopsided_slab, "copper"),
    "molecules": (molecules_in_a_box, "organic"),
    "salt": (lambda: rattled(bulk("NaCl", "rocksalt", a=5.6, cubic=True) * (3, 1, 2), 0.1, 0), "salt"),
}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for system in "copper", "organic":
        fitted("default", system).save(folder / system)
    with_far_charges().save(folder / "salt")
    return folder


@ON_RANKS
def test_energy_forces_virials_and_doubt_equal_those_in_ase(ranks, models, tmp_path):
    structures, jobs = {name: upright(make()) for name, (make, _) in CASES.items()}, []
    for name, atoms in structures.items():
        start, elements = start_of(atoms, tmp_path, name)
        jobs.append([start, str(models / CASES[name][1]), elements, REPORT.format(name=name)])
    done = launch(ranks, tmp_path, "-c", SESSIONS, json.dumps(jobs))
    assert done.returncode == 0, done.stderr
    for name, atoms in structures.items():
        calc = atoms.calc = DECAF(models / CASES[name][1], threshold=np.inf)
        totals, rows = (
            np.loadtxt(tmp_path / f"{name}.totals"),
            np.loadtxt(tmp_path / f"{name}.dump", skiprows=9),
        )
        close = {"rtol": 0, "atol": 1e-6, "err_msg": name}
        np.testing.assert_allclose(totals[0], atoms.get_potential_energy(), **close)
        np.testing.assert_allclose(rows[:, 1:4], atoms.get_forces(), **close)
        np.testing.assert_allclose(rows[:, 4], atoms.get_potential_energies(), **close)
        np.testing.assert_allclose(-totals[1:] * units.bar, atoms.get_stress(), **close)
        virials = rows[:, [5, 6, 7, 10, 9, 8]] * units.bar
        np.testing.assert_allclose(virials, atoms.get_stresses() * atoms.get_volume(), **close)
        written = ase.io.read(tmp_path / f"{name}.totals.xyz")
        np.testing.assert_allclose(written.arrays["forces_std"], calc.results["forces_std"], **close)
        np.testing.assert_allclose(written.positions, atoms.positions, **close)


def run_command(ranks, folder, script, model, *options, elements="Cu"):
    (folder / "in").write_text(script)
    words = ["lammps", "in", "--model", model, "--elements", elements, *options]
    return launch(ranks, folder, "-m", "ase_decaf", *words)


CRYSTAL = """
units metal
lattice fcc ${a}   # from the command line
region box block 0 3 0 2 0 2
create_box 1 box
create_atoms 1 box
mass 1 63.546
timestep 0.004
"""


@ON_RANKS
def test_a_script_with_a_loop_conserves_energy_and_finds_the_volume(ranks, models, tmp_path):
    script = (
        CRYSTAL
        + """
velocity all create 500 1 loop geom
neighbor 0.3 bin
fix move all nve
variable round loop 4
label again
run 20
print "$(etotal:%.10g) $(pe:%.10g)" append nve
next round
jump SELF again
unfix move
fix move all npt temp 200 200 0.1 iso 0 0 0.3 drag 1
variable a3 equal vol/12
fix mean all ave/time 1 100 300 v_a3 file npt
run 220
"""
    )
    done = run_command(ranks, tmp_path, script, models / "copper", "--threshold", 5, "--", "-var", "a", 3.55)
    assert done.returncode == 0 and done.stdout.count("Doubtful steps       0") == 1, done.stderr
    total, potential = np.loadtxt(tmp_path / "nve").T
    assert len(total) == 4 and np.ptp(total) < 0.005 < 0.1 < np.ptp(potential)
    assert np.loadtxt(tmp_path / "npt")[1] ** (1 / 3) == pytest.approx(3.60, abs=0.015)


@ON_RANKS
def test_a_doubtful_run_stops_and_leaves_a_piece_that_can_be_labelled(ranks, models, tmp_path):
    script = (
        CRYSTAL
        + """
replicate 2 3 3
create_atoms 1 single 0.5 0.5 0.5
fix move all nve/limit 0.01
run 1000
"""
    )
    done = run_command(ranks, tmp_path, script, models / "copper", "--stop-above", 1, "--", "-var", "a", 3.6)
    assert done.returncode == 1 and "stopped at step 0" in done.stderr and "for 0 steps" in done.stdout
    assert "ase.parallel" not in done.stderr
    piece = ase.io.read(tmp_path / "doubtful.xyz")
    doubts = piece.arrays["forces_std"]
    worst = piece[doubts > doubts.max() - 1e-6]  # The six neighbours of the extra atom are equivalent.
    assert 100 < len(piece) < 200 and len(worst) <= 6
    assert np.isclose(worst.get_scaled_positions(), 0.5).all(axis=1).any()
    assert (piece.get_all_distances(mic=True) + 9 * np.eye(len(piece))).min() > 1.79
    assert len(label([piece], EMT(), tmp_path / "store").frames) == 1


@ON_RANKS
@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("create_atoms 1 single 0 0 0", "are coincident"),
        (
            "velocity all create 9000 1\nneighbor 0 bin\nneigh_modify every 1000 check no",
            "ghost atoms do not",
        ),
    ],
    ids=["one rank's", "halo"],
)
def test_an_error_in_a_step_stops_every_rank(ranks, more, message, models, tmp_path):
    script = f"{CRYSTAL}{more}\nfix move all nve\nrun 200\nprint done file done\n"
    done = run_command(ranks, tmp_path, script, models / "copper", "--", "-var", "a", 3.6)
    assert done.returncode != 0 and message in done.stderr and not (tmp_path / "done").exists()


def test_wrong_units_and_another_potential_stop_two_ranks(models, tmp_path):
    for script, message in (
        (CRYSTAL.replace("metal", "real"), "units metal"),
        (CRYSTAL + "pair_style eam", "take"),
    ):
        done = run_command(2, tmp_path, script + "\nrun 1", models / "copper", "--", "-var", "a", 3.6)
        assert done.returncode != 0 and message in done.stderr and "Traceback" not in done.stderr


def test_refusals_in_a_session(models):
    lmp, copper = library.new_session(["-log", "none", "-screen", "none"]), models / "copper"
    with pytest.raises(ValueError, match="not `units lj`"):
        attach(lmp, copper, ["Cu"])
    lmp.command("units metal")
    with pytest.raises(ValueError, match="no box yet"):
        attach(lmp, copper, ["Cu"])
    lmp.commands_string(CRYSTAL.replace("${a}", "3.6"))
    difference = Model(baseline="gfn1").fit(labelled(molecule("H2"), 2))
    for model, elements, message in [
        (copper, ["Ag"], "does not know the element 'Ag'"),
        (copper, ["Cu", "Cu"], "1 atom type"),
        (fitted("direct", "copper"), ["Cu"], "direct forces"),
        (difference, ["H"], "baseline gfn1"),
    ]:
        with pytest.raises(ValueError, match=message):
            attach(lmp, model, elements)
    lmp.commands_string("fix move all nve\nfix hold all setforce 0 0 0")
    with pytest.raises(ValueError, match="fix setforce would act before"):
        attach(lmp, copper, "Cu")
    lmp.command("unfix hold")
    attach(lmp, copper, "Cu", check_every=0)
    lmp.commands_string("pair_style lj/cut 3\npair_coeff * * 1 2")
    with pytest.raises(RuntimeError, match="pair_style lj/cut"):
        lmp.command("run 5")
    assert lmp.extract_global("ntimestep") == 0
    lmp.close()


def test_the_stresses_of_the_atoms_sum_to_the_stress_at_a_label_too():
    atoms = sheared_copper()
    atoms.calc = DECAF(Model().fit(copper_frames()[:2]), reference=EMT(), threshold=0)
    assert np.allclose(atoms.get_stresses().sum(axis=0), EMT().get_stress(atoms), atol=1e-12)
    assert atoms.calc.reference_calls == 1 and np.ptp(atoms.get_stresses(), axis=0).min() > 1e-5


HOT = """
velocity all create 9000 1
timestep 0.005
fix 1 all {}
run 40
print "finished" file finished
"""


@ON_RANKS
def test_a_lost_model_stops_the_script_even_between_two_checks(ranks, models, tmp_path):
    start, _ = start_of(bulk("Cu", cubic=True) * 2, tmp_path)
    (tmp_path / "in.hot").write_text(start + HOT.format("nvt temp 9000 9000 0.1"))
    words = f"-m ase_decaf lammps in.hot --model {models}/copper --elements Cu --check-every 1000"
    done = launch(ranks, tmp_path, *words.split())
    assert done.returncode == 1 and done.stderr.count("the model is lost") == 1
    assert "Doubtful steps" in done.stdout and not (tmp_path / "finished").exists()
    assert ase.io.read(tmp_path / "doubtful.xyz").info["largest_std"] > 0.5


def test_a_pressure_that_no_label_determined_is_refused_and_not_printed(tmp_path):
    frames = labelled(bulk("Cu", cubic=True), 6, "emt")
    for atoms in frames:
        del atoms.calc.results["stress"]
    Model().fit(frames).save(tmp_path / "model")
    start, _ = start_of(frames[0], tmp_path)
    script = start + 'run 0\nprint "found $(press)"\n' + HOT.format("npt temp 300 300 0.1 iso 1 1 1")
    (tmp_path / "in.npt").write_text(script)
    done = launch(
        1, tmp_path, *["-m", "ase_decaf", "lammps", "in.npt", "--model", "model", "--elements", "Cu"]
    )
    assert done.returncode == 1 and "`fix npt` needs the pressure, but no label has a stress" in done.stderr
    assert "found nan" in done.stdout.replace("-nan", "nan")
