"""Whatever LAMMPS is asked to do gets the model's true energy and forces, or is refused by name.

Each test runs on one rank under pytest. As a program, this file runs them all on the ranks that it is given.
"""

import os
import re
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from conftest import rattled
from test_lammps import launch, run_command

from ase_decaf import Model
from ase_decaf.lammps import attach, library
from ase_decaf.lammps.session import run_script
from ase_decaf.references.running import run_reference

pytestmark = pytest.mark.usefixtures("in_a_folder")

CRYSTAL = """
units metal
atom_modify map yes
lattice fcc 3.7
region box block 0 2 0 2 0 1
create_box 2 box
create_atoms 1 box
mass * 63.546
"""
ALLOY = CRYSTAL + "set region box type/ratio 2 0.25 1\ndisplace_atoms all random 0.1 0.1 0.1 1 units box\n"
MOVING = "velocity all create 600 1 loop geom\nfix move all nve\n"


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    frames = []
    for seed in range(6):
        atoms = rattled(bulk("Cu", a=3.6 + 0.05 * seed, cubic=True) * (2, 1, 1), 0.08, seed)
        atoms.symbols[: seed % 4] = "Ag"
        frames.append(run_reference(EMT(), atoms[: 8 - seed % 2]))
    path = tmp_path_factory.mktemp("model") / "alloy.decaf"
    Model().fit(frames).save(path)
    return path


@pytest.fixture
def in_a_folder(model_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("alloy.decaf").symlink_to(model_file)


@cache
def model():
    return Model.load("alloy.decaf")


@contextmanager
def session(start=ALLOY, attached=True, **checks):
    with library.new_session(["-log", "none", "-screen", "none"]) as lmp:
        lmp.commands_string(start)
        if attached:
            lmp.found = attach(lmp, model(), "Cu,Ag", **{"check_every": 0, "doubtful": None} | checks)
        yield lmp


def gathered(lmp, name):
    return np.array(lmp.gather_atoms_concat(name, *((1, 3) if name in "xf" else (0, 1))))


def structure(lmp):
    """In the order of the IDs."""
    low, high, *_ = lmp.extract_box()
    numbers, positions = np.array([0, 29, 47])[gathered(lmp, "type")], gathered(lmp, "x").reshape(-1, 3)
    return Atoms(numbers, positions, cell=np.subtract(high, low), pbc=True)[np.argsort(gathered(lmp, "id"))]


def energy(atoms):
    return model().predict(atoms)["energy"]


def assert_true_values(lmp):
    right = model().predict(structure(lmp))
    forces = gathered(lmp, "f").reshape(-1, 3)[np.argsort(gathered(lmp, "id"))]
    assert lmp.get_thermo("pe") == pytest.approx(right["energy"], abs=1e-8)
    np.testing.assert_allclose(forces, right["forces"], atol=1e-8)


def write(lmp, name, text):
    """Only the first rank reads a script."""
    if lmp.extract_setting("world_rank") == 0:
        Path(name).write_text(text)


def table(lmp, name):
    gathered(lmp, "id")  # The other ranks wait here until the first has written it.
    return np.loadtxt(name)


def test_gcmc_deletes_an_atom_at_the_true_cost_of_a_vacancy():
    with session(CRYSTAL) as lmp:
        whole = structure(lmp)
    cost = energy(whole[1:]) - energy(whole)
    for keyword in "full_energy", "":
        for excess, deletes in (0.08, False), (-0.08, True):
            with session(CRYSTAL) as lmp:
                lmp.command(f"fix mc all gcmc 1 6 0 1 5 50 {excess - cost} 0.1 overlap_cutoff 2.3 {keyword}")
                lmp.command("run 1")
                assert lmp.extract_fix("mc", 0, 1, 4) > 0 and (lmp.get_natoms() < 16) == deletes
                assert_true_values(lmp)


def test_widom_finds_the_true_cost_of_an_insertion():
    with session(CRYSTAL + "region spot sphere 0.5 0.5 0.5 1e-7") as lmp:
        lmp.commands_string("fix mc all widom 1 2 1 5 3000 region spot\nrun 1")
        whole = structure(lmp)
        cost = energy(whole + Atoms("Cu", [[1.85] * 3])) - energy(whole)
        assert abs(cost) > 0.1 and lmp.extract_fix("mc", 0, 1, 0) == pytest.approx(cost, abs=1e-4)


def test_an_atom_is_swapped_at_its_true_cost():
    for excess, swaps in (-0.005, False), (0.005, True):
        with session(CRYSTAL) as lmp:
            pure, doped = structure(lmp), structure(lmp)
            doped.symbols[0] = "Ag"
            potential = energy(doped) - energy(pure) + excess
            lmp.command(f"fix mc all atom/swap 1 1 7 1 semi-grand yes types 1 2 mu 0 {potential} ke no")
            lmp.command("run 6")
            assert (lmp.extract_fix("mc", 0, 1, 1) > 0) == swaps
            assert_true_values(lmp)


def test_a_minimization_has_the_atoms_energies_and_relaxes_the_box():
    for before in "", "run 2":
        with session() as lmp:
            lmp.commands_string(f"""
                {before}
                compute each all pe/atom
                compute sum all reduce sum c_each
                thermo_style custom step pe c_sum press
                fix cell all box/relax iso 0 vmax 0.01
            """)
            for iterations in 3, 12:
                lmp.command(f"minimize 0 0 {iterations} 100")
                row = lmp.last_thermo()
                assert row["c_sum"] == pytest.approx(energy(structure(lmp)), abs=1e-8)
            pressure = -model().predict(structure(lmp))["stress"][:3].mean() / units.bar
            assert row["Press"] == pytest.approx(pressure, abs=0.1) and abs(pressure) < 1000


def test_the_dynamical_matrix_is_the_models():
    with session() as lmp:
        lmp.commands_string("group one id 1\ndynamical_matrix one regular 1e-4 file matrix")
        pushed, pulled = structure(lmp), structure(lmp)
        pushed.positions[0, 0] += 1e-4
        pulled.positions[0, 0] -= 1e-4
        row = (model().predict(pulled)["forces"][0] - model().predict(pushed)["forces"][0]) / 2e-4
        np.testing.assert_allclose(table(lmp, "matrix")[0], row / 63.546, atol=1e-6)


def test_rerun_has_the_energies_of_the_run():
    record = 'fix out all print 2 "$(pe:%.12g)" screen no file'
    with session() as lmp:
        lmp.commands_string(f"""
            {MOVING}
            dump all all custom 2 frames id x y z
            dump_modify all format float %.14g
            {record} first
            run 4
            undump all
            unfix out
            rerun frames first 2 last 2 dump x y z
        """)
        assert lmp.get_thermo("pe") == pytest.approx(table(lmp, "first")[1], abs=1e-8)
        assert_true_values(lmp)


def test_pre_no_never_starts_from_forces_of_another_structure():
    def moved(option):
        with session(ALLOY + "run 0", attached=False) as lmp:
            attach(lmp, model(), "Cu,Ag", check_every=0)
            lmp.commands_string(f"{MOVING}run 2 pre {option}")
            lmp.commands_string(f"displace_atoms all random 0.1 0.1 0.1 2 units box\nrun 0 pre {option}")
            assert_true_values(lmp)
            lmp.command(f'run 4 pre {option} every 2 "displace_atoms all random 0.1 0.1 0.1 3 units box"')
            return structure(lmp).positions

    np.testing.assert_allclose(moved("no"), moved("yes"), atol=1e-9)


def test_a_run_that_goes_on_costs_one_call_a_step():
    with session() as lmp:
        lmp.commands_string(f"{MOVING}run 1")
        for _ in range(3):
            lmp.commands_string("print $(pe)\nrun 1 pre no post no")
        lmp.command('run 4 pre no every 2 "print $(elapsed)"')
        assert lmp.found.calls == 2 + 3 + 5


@pytest.mark.filterwarnings("ignore:at step")
def test_each_structure_of_a_loop_is_checked_once():
    loop = (
        "variable i loop 3\nlabel top\nchange_box all x scale 0.97 remap\nrun 0\nrun 0\nnext i\njump SELF top"
    )
    with session(check_every=100, threshold=0) as lmp:
        lmp.commands_string(loop)
        lmp.commands_string(f"{MOVING}run 3\n{loop}\nrun 2\nreset_timestep 0\nrun 0")
        assert lmp.found.doubtful_steps == [0, 0, 0, 3, 3, 3, 0]


def test_a_stop_ends_the_loop_before_it_reports_an_old_energy():
    with session(check_every=1, threshold=100, stop_above=1e-9) as lmp:
        with pytest.warns(UserWarning):
            lmp.commands_string("run 0\nvariable first string 1\nrun 0\nvariable second string 1")
        assert lmp.found.stopped and lmp.available_ids("variable") == ["first"]
        attach(lmp, model(), "Cu,Ag", check_every=0)
        lmp.command("run 2")
        assert lmp.extract_global("ntimestep") == 2


REFUSED = {
    "run_style respa 2 2": "run_style respa",
    "fix a all sgcmc 1 0.1 300 0.0": "fix sgcmc",
    "fix a all hmc 2 1 300": "fix hmc",
    "fix a all numdiff 1 1e-4": "fix numdiff",
    "fix a all numdiff/virial 1 1e-4": "fix numdiff/virial",
    "compute p all pressure NULL virial\ncompute a all born/matrix numdiff 1e-4 p": "compute born/matrix",
    "compute a all centroid/stress/atom NULL virial": "compute centroid/stress/atom",
    "compute k all ke/atom\ncompute p all pe/atom\ncompute s all stress/atom NULL virial\n"
    "compute a all heat/flux k p s": "compute heat/flux",
    "compute a all group/group all": "compute group/group",
    "compute a all pe/tally all": "compute pe/tally",
    "compute a all stress/mop x center conf": "compute stress/mop",
    "compute a all pair/local dist eng": "pair/local dist eng",
    "compute a all pe/atom pair": "add the keyword `fix`",
    "compute a all stress/atom NULL ke pair": "add the keyword `fix`",
    "neigh_modify every 1 exclude type 1 2": "exclude type 1 2",
    "fix_modify decaf virial no": "fix_modify decaf",
    "pair_style zero 2.0": "pair_style zero 2.0",
    "unfix decaf": "unfix decaf",
    f"clear\n{ALLOY}": "`clear`",
}


def test_what_would_miss_the_model_is_refused_before_it_runs():
    for commands, name in REFUSED.items():
        with session() as lmp:
            with pytest.raises(RuntimeError, match=re.escape(name)):
                lmp.commands_string(f"{MOVING}{commands}\nrun 2")
            assert lmp.extract_global("ntimestep") == 0 == lmp.found.calls


def test_a_refusal_is_found_however_the_command_is_reached():
    for route in (
        "include outer",
        "jump inner",
        'if "1 > 2" then "print no" elif "2 > 1" "print yes" "include inner" else "print no"',
        "variable style string respa\nrun_style ${style} 2 2\nrun 1",
        'run 4 every 2 "run_style respa 2 2"',
        "partition yes 1 include inner",
    ):
        with session() as lmp:
            write(lmp, "outer", "variable name string inner\ninclude ${name}  # nested")
            write(lmp, "inner", "run_style &\n  respa 2 2\nrun 1")
            with pytest.raises(RuntimeError, match="respa"):
                lmp.commands_list(route.split("\n"))


def test_a_run_that_has_not_called_the_model_is_an_error():
    for command in "run 2", "minimize 0 0 2 2":
        with session() as lmp:
            lmp.set_fix_external_callback("decaf", lambda *arguments: arguments[-1].fill(0))
            with pytest.raises(RuntimeError, match=f"did not call the model at every step of `{command}`"):
                lmp.command(command)


def test_what_is_harmless_is_not_refused():
    with session(ALLOY + MOVING) as lmp:
        lmp.commands_string("""
            compute a all pair/local dist
            compute b all pe/atom pair fix
            neigh_modify exclude none
            fix hold all setforce NULL NULL NULL
            run_style respa 2 2
            minimize 0 0 1 5
            run_style verlet
        """)
        attach(lmp, model(), "Cu,Ag", check_every=0)
        lmp.command("run 1")
        assert_true_values(lmp)
        lmp.commands_string(f"clear\n{ALLOY}")
        attach(lmp, model(), "Cu,Ag", check_every=0)
        lmp.command("run 1")
        assert_true_values(lmp)
        lmp.commands_string(
            "unfix decaf\npair_style lj/cut 4\npair_coeff * * 1 2\nneigh_modify exclude type 1 2"
        )
        lmp.command("run 1")
        assert lmp.extract_global("ntimestep") == 2


SCRIPT = '''
variable trail string 0
variable a loop 2
label outer
  variable b index x "y # z"
  label inner
    if "$a == 2" then "variable trail string '${trail} two'" "jump SELF out" "variable trail string lost" &
    elif $(v_a+1)==2 'variable trail string "${trail} $b"' else "variable trail string lost"
    next b
  jump SELF inner
  label out
  include part
next a
jump SELF outer
variable trail string """${trail} 'the' # end"""
run 5 upto start 0 stop 9 every 2 "variable trail string '${trail} $(step)'" &
  "if '$(step) > 3' then 'jump SELF end'"
variable trail string lost
label end
'''


def test_a_script_is_followed_as_lammps_itself_follows_it():
    trails = []
    for attached in False, True:
        with session(attached=attached) as lmp:
            write(lmp, "script", SCRIPT)
            write(lmp, "part", "jump SELF on\nquit 1\nlabel on\nvariable trail string '${trail} part'")
            lmp.file("script")
            lmp.commands_string("quit\nvariable trail string lost")
            trails.append(lmp.extract_variable("trail"))
    assert trails[0] == trails[1] and "x y # z part two part" in trails[0]


@pytest.mark.filterwarnings("ignore:at step")
def test_a_plain_script_gets_the_model_again_after_clear():
    script = f"""
        variable a index 3.5 3.7 3.2
        label top
        clear
        {CRYSTAL.replace("3.7", "$a")}
        if "$a > 0" then "replicate 1 1 2" "run 0"
        print "$a $(pe:%.12g)" append curve
        next a
        jump SELF top
    """
    with session("", attached=False) as lmp:
        write(lmp, "in", script)
        found = run_script(lmp, Path("in"), lambda: attach(lmp, model(), "Cu,Ag", threshold=0, doubtful=None))
        assert found.doubtful_steps == [0, 0, 0]
        for a, value in table(lmp, "curve"):
            assert value == pytest.approx(energy(bulk("Cu", a=a, cubic=True) * 2), abs=1e-8)


ON_ANY_RANKS = [test for name, test in globals().items() if name.startswith("test_")]


@pytest.mark.slow
def test_all_that_on_two_ranks(tmp_path):
    done = launch(2, tmp_path, "-m", "mpi4py", __file__)
    assert done.returncode == 0 and done.stdout.count("passed") == 2 * len(ON_ANY_RANKS), done.stderr


@pytest.mark.parametrize(
    ("before", "after", "name"),
    [
        ("neigh_modify exclude type 1 2", "", "neigh_modify exclude"),
        ("", "pair_style none", "pair_style none"),
        ("", "pair_style zero 9\npair_coeff * * 0.1", "leave the pair style"),
    ],
)
def test_missing_pairs_are_found_in_the_first_step(before, after, name):
    with session(ALLOY + before) as lmp:
        with pytest.raises(RuntimeError, match=name):
            lmp.commands_string(f"{after}\nrun 2\nvariable later string 1")
        assert lmp.extract_global("ntimestep") == 0 and not lmp.has_id("variable", "later")
        lmp.command("neigh_modify exclude none")
        attach(lmp, model(), "Cu,Ag", check_every=0)
        lmp.command("run 2")
        assert lmp.extract_global("ntimestep") == 2


def test_what_shows_only_a_part_of_the_energy_is_warned_of():
    with session() as lmp, pytest.warns(UserWarning, match="`epair` is zero"):
        lmp.command("thermo_style custom step epair")
    with session(ALLOY + "fix mean all ave/time 1 1 1 c_thermo_pe", attached=False) as lmp:
        with pytest.warns(UserWarning, match="fix ave/time comes before"):
            attach(lmp, model(), "Cu,Ag")
        assert lmp.has_id("fix", "decaf")


def test_each_image_of_a_band_has_its_true_energy(tmp_path):
    Path("final").write_text("1\n1 0.5 0.3 0.0\n")
    script = f"""
        {CRYSTAL}
        variable image world 0 1
        fix band all neb 1.0
        min_style quickmin
        neb 0 0 2 0 1 final final
        print "$(pe:%.12g)" file energy${{image}}
        write_dump all custom atoms${{image}} id x y z modify sort id format float %.14g
    """
    words = "--", "-partition", "2x1", "-in", "none"
    done = run_command(2, tmp_path, script, "alloy.decaf", *words, elements="Cu,Ag")
    assert done.returncode == 0, done.stderr
    found = [float(np.loadtxt(f"energy{image}")) for image in (0, 1)]
    for image in 0, 1:
        positions = np.loadtxt(f"atoms{image}", skiprows=9)[:, 1:]
        atoms = Atoms("Cu16", positions, cell=[7.4, 7.4, 3.7], pbc=True)
        assert found[image] == pytest.approx(energy(atoms), abs=1e-8)
    assert found[1] - found[0] > 0.1


if __name__ == "__main__":
    for test in ON_ANY_RANKS:
        test()
        os.write(sys.stdout.fileno(), b"passed\n")
