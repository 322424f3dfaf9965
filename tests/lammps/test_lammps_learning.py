"""LAMMPS with a reference: it pauses, learns from pieces, and goes on, on one rank or two."""

import re

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from conftest import ROOT
from references_for_workers import Moody
from test_lammps import ON_RANKS, launch

from ase_decaf import DECAF
from ase_decaf.lammps import attach, library
from ase_decaf.learning.store import read_labels
from ase_decaf.workflows import ReferenceFailed

pytestmark = pytest.mark.slow

MOST = 40
CRYSTAL = """
units metal
atom_modify map yes
lattice fcc 3.6
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 box
mass 1 63.546
timestep 0.005
"""
HEATED = "velocity all create 1200 1 loop geom\nfix move all nve\n"
REFERENCES = """
import os
import ase.io
from ase.parallel import world
from references_for_workers import Moody


class Killing(Moody):
    def calculate(self, atoms=None, *given):
        assert world.size == 1 and not any(name.startswith("PMI") for name in os.environ)
        ase.io.write("input.xyz", atoms)  # On one of several ranks, that would wait for the others.
        if len(self.asked) == 7 and os.path.exists("kill"):
            os.kill(os.getpid(), 9)
        super().calculate(atoms, *given)


def make():
    return Killing({3: "fail"})
"""


@pytest.fixture
def lmp():
    session = library.new_session(["-log", "none", "-screen", "none"])
    session.commands_string(CRYSTAL)
    yield session
    session.close()


def learn(ranks, folder, script, *options):
    words = ["lammps", script, "--store", "run", "--max-atoms", MOST, *options]
    return launch(ranks, folder, "-m", "ase_decaf", *words)


def worst_errors(dump, elements):
    snapshots = ase.io.read(dump, ":", format="lammps-dump-text", specorder=elements)
    return np.array(
        [np.linalg.norm(x.get_forces() - EMT().get_forces(x.copy()), axis=1).max() for x in snapshots]
    )


def now(lmp):
    atoms = ase.Atoms("Cu" * lmp.get_natoms(), np.reshape(lmp.gather_atoms("x", 1, 3), (-1, 3)), pbc=True)
    low, high, *_ = lmp.extract_box()
    atoms.cell, atoms.calc = np.subtract(high, low), EMT()
    return atoms


def test_the_landing_of_the_tutorial_is_followed_at_every_step_on_workers(tmp_path):
    script = (ROOT / "examples" / "lammps" / "in.landing").read_text().replace("custom 50", "custom 1")
    (tmp_path / "in").write_text(script.replace("v_radius + 6", "v_radius + 4"))
    sizes = ["-var", "n", "4", "-var", "layers", "2", "-var", "radius", "4", "-var", "steps", "120"]
    done = learn(2, tmp_path, "in", "--reference", "emt", "--workers", 2, "--", *sizes)
    assert done.returncode == 0 and "Elements by mass     Cu, Au" in done.stdout, done.stderr
    assert done.stderr.count("Step 0 waits for reference call 1\n") == 1
    assert done.stdout.count("mean force error") == 1
    errors = worst_errors(tmp_path / "landing.dump", ["Cu", "Au"])
    threshold = float(re.search(r"the threshold is ([\d.]+)", done.stdout)[1])
    assert len(errors) == 121 and errors.max() < 5 * threshold and np.median(errors) < 0.25
    labels = read_labels(tmp_path / "run")
    assert f"Reference calls      {len(labels)} in 121 steps" in done.stdout and max(map(len, labels)) <= MOST


@ON_RANKS
def test_a_failed_call_is_survived_and_a_killed_job_resumes_from_its_restart_file(ranks, tmp_path):
    (tmp_path / "mine.py").write_text(REFERENCES)
    rest = "dump all all custom 10 dump id type x y z fx fy fz\nrestart 5 saved saved\nrun 150 upto\n"
    (tmp_path / "in").write_text(CRYSTAL + HEATED + rest)
    (tmp_path / "again").write_text("read_restart saved\nfix move all nve\n" + rest)
    (tmp_path / "kill").touch()
    assert learn(ranks, tmp_path, "in", "--reference", "mine:make").returncode != 0
    before = read_labels(tmp_path / "run")
    assert len(before) == 6
    (tmp_path / "kill").unlink()
    done = learn(ranks, tmp_path, "again", "--reference", "mine:make")
    assert done.returncode == 0 and "Failed calls" in done.stdout, done.stderr
    assert read_labels(tmp_path / "run")[:6] == before
    assert worst_errors(tmp_path / "dump", ["Cu"]).max() < 0.25


def test_a_refusal_ends_every_rank_before_any_call(tmp_path):
    (tmp_path / "in").write_text(CRYSTAL + HEATED + "run 10\nprint done file done\n")
    done = learn(2, tmp_path, "in", "--reference", ROOT / "examples" / "references" / "vasp.toml")
    assert done.returncode != 0 and "fixes a grid of k-points" in done.stderr
    assert not (tmp_path / "done").exists() and not (tmp_path / "run" / "failed").exists()


def test_attach_learns_and_frees_its_store_with_the_session(lmp, tmp_path):
    model = attach(lmp, None, ["Cu"], reference=EMT(), store=tmp_path, max_atoms=MOST)
    lmp.commands_string(HEATED + "run 100")
    forces = np.reshape(lmp.gather_atoms("f", 1, 3), (-1, 3))
    assert np.abs(forces - now(lmp).get_forces()).mean() < 0.01 and 0 < model.errors.force < 0.02
    assert model.reference_calls == len(read_labels(tmp_path)) and model.doubtful_steps[0] == 0
    again = attach(lmp, elements="Cu", reference="emt", store=tmp_path, max_atoms=MOST)
    lmp.command("run 0")
    assert again.reference_calls <= 1
    lmp.command("run 50")  # A sure model is checked too, so the job can state its error.
    assert again.errors.checks >= 3 and 0 < again.errors.force < 0.02
    lmp.close()
    DECAF(reference=EMT(), store=tmp_path).close()


@pytest.mark.parametrize("max_atoms", [MOST, None])
def test_a_minimization_ends_at_rest_in_the_reference_s_cell(lmp, max_atoms):
    attach(lmp, reference=EMT(), max_atoms=max_atoms)
    lmp.commands_string("change_box all x scale 1.03 y scale 1.03 z scale 1.03 remap")
    lmp.commands_string("displace_atoms all random 0.02 0.02 0.02 1\nfix cell all box/relax iso 0 vmax 0.003")
    lmp.command("minimize 0 1e-3 300 1000")
    atoms = now(lmp)
    assert atoms.cell[0, 0] / 3 == pytest.approx(3.59, abs=0.005) and np.abs(atoms.get_forces()).max() < 0.01


def test_finite_differences_are_made_on_one_surface(lmp, tmp_path):
    model = attach(lmp, reference=EMT(), max_atoms=MOST)
    lmp.commands_list(["group few id 1:8", "run 0"])
    before = model.reference_calls
    lmp.command(f"dynamical_matrix few regular 0.01 file {tmp_path}/matrix")
    matrix = np.loadtxt(tmp_path / "matrix").reshape(24, 24)
    assert model.reference_calls <= before + 1 and matrix == pytest.approx(matrix.T, abs=1e-4)
    assert np.diag(matrix) * 63.546 == pytest.approx(8.1, rel=0.1)


def test_what_cannot_learn_is_refused(lmp):
    with pytest.raises(ValueError, match="needs a model"):
        attach(lmp)
    attach(lmp, reference=EMT(), max_atoms=3)
    with pytest.raises(ValueError, match="raise max_atoms"):
        lmp.command("run 0")
    attach(lmp, reference=Moody({1: "raise"}), max_atoms=MOST)
    with pytest.raises(ReferenceFailed, match="did not converge"):
        lmp.command("run 0")
    lmp.command("mass 1 1.0")
    with pytest.raises(ValueError, match="mass 1, which is no element's.*--elements"):
        lmp.command("run 0")
    lmp.command("fix insert all widom 1 1 1 1 300")
    with pytest.raises(RuntimeError, match="`fix widom` compares the energies of trials"):
        lmp.command("run 1")


def test_a_run_with_a_new_fix_does_not_start_from_the_old_forces(lmp):
    attach(lmp, reference=EMT(), max_atoms=MOST)
    lmp.commands_list(["run 0", "fix push all addforce 1 0 0", "run 0 pre no"])
    assert np.reshape(lmp.gather_atoms("f", 1, 3), (-1, 3))[:, 0] == pytest.approx(1, abs=0.01)
