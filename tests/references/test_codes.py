"""Quantum ESPRESSO, CP2K, GPAW and NWChem as references, from the shipped files: ``make test-codes``."""

import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc111, molecule
from ase.calculators.cp2k import CP2K
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.calculators.nwchem import NWChem
from ase.calculators.socketio import actualunixsocketname
from conftest import ROOT, rattled
from loopback import wait_for

from ase_decaf import DECAF, Model
from ase_decaf.learning.calls import Order
from ase_decaf.learning.store import read_labels
from ase_decaf.pieces.cutter import Cutter
from ase_decaf.references.clock import Clock
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.references.wrappers import close
from ase_decaf.workflows import label, make_reference, md, read_labelled, relax
from ase_decaf.workflows.parallel.benches import clear_benches
from ase_decaf.workflows.parallel.tasks import Recipe, maker_of

pytestmark = pytest.mark.codes

FILES = ROOT / "examples" / "references"
CODES = ["espresso", "cp2k", "gpaw", "nwchem"]


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path_factory.mktemp("a-scratch-folder-with-a-long-name")))


def symmetric(code):
    return molecule("H2O") if code == "nwchem" else bulk("Si", cubic=code == "espresso")


def start(code, seed=0):
    return rattled(symmetric(code), 0.03, seed)


def command(*words, status=0):
    done = subprocess.run(
        [sys.executable, "-m", "ase_decaf", *map(str, words)], capture_output=True, text=True
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


def plain_ase(code, atoms):
    """The free energy and forces from a new calculator, through ASE alone."""
    atoms = atoms.copy()
    atoms.calc = make_reference(FILES / f"{code}.toml", directory="plain")
    try:
        forces = atoms.get_forces()
        return atoms.get_potential_energy(force_consistent=True), forces
    finally:
        close(atoms.calc)


def assert_true_label(code, labelled):
    energy, forces = plain_ase(code, labelled)
    results = labelled.calc.results
    assert results.get("free_energy", results["energy"]) == pytest.approx(energy, abs=2e-3)
    assert results["forces"] == pytest.approx(forces, abs=0.01)
    assert ("dipole" if code == "nwchem" else "stress") in results


def espresso(pseudopotentials=None, kpts=(2, 2, 2), **keywords):
    return Espresso(
        profile=EspressoProfile("pw.x", "/usr/share/espresso/pseudo"),
        pseudopotentials=pseudopotentials or {"Si": "Si.pz-vbc.UPF"},
        kpts=kpts,
        input_data={"ecutwfc": 12, "tprnfor": True} | keywords,
    )


def cp2k(**options):
    return CP2K(command="cp2k_shell", cutoff=800, basis_set="SZV-MOLOPT-SR-GTH", **options)


def edited(code, old, new):
    text = (FILES / f"{code}.toml").read_text()
    assert old in text
    Path("edited.toml").write_text(text.replace(old, new))
    return "edited.toml"


@pytest.mark.parametrize("code", CODES)
def test_md_resumes_with_true_labels(code):
    start(code).write("start.xyz")
    words = ["md", "start.xyz", "--reference", FILES / f"{code}.toml", "--seed", 1, "--store", "run"]
    command(*words, "--steps", 5)
    before, first = ase.io.read("run/md.traj", ":"), read_labels("run")
    assert "Steps            30" in command(*words, "--steps", 30)
    after, labels = ase.io.read("run/md.traj", ":"), read_labels("run")
    assert len(after) == 31 and after[:6] == before and labels[: len(first)] == first
    assert 1 <= len(labels) < 30
    assert_true_label(code, labels[-1])
    assert after[-1].get_forces() == pytest.approx(plain_ase(code, after[-1])[1], abs=0.3)
    assert {path.name for path in Path().iterdir()} == {"start.xyz", "run", "plain"}


@pytest.mark.parametrize("code", CODES)
def test_relax_ends_where_the_code_finds_no_force(code):
    start(code).write("start.xyz")
    command("relax", "start.xyz", "--reference", FILES / f"{code}.toml", "--fmax", 0.05, "--store", "run")
    relaxed = ase.io.read("run/relaxed.xyz")
    assert np.linalg.norm(plain_ase(code, relaxed)[1], axis=1).max() < 0.06


@pytest.mark.parametrize("code", CODES)
def test_label_in_worker_processes(code):
    ase.io.write("structures.xyz", [start(code, seed) for seed in range(2)])
    words = [
        "label",
        "structures.xyz",
        "--reference",
        FILES / f"{code}.toml",
        "--store",
        "run",
        "--workers",
        1,
    ]
    assert "2 of 2" in command(*words)
    assert "Reference calls  0" in command(*words)
    assert_true_label(code, read_labels("run")[1])


@pytest.mark.parametrize("code", CODES)
def test_a_reused_wavefunction_gives_the_same_label_even_after_a_symmetric_structure(code):
    spec = edited(code, "symmetry =", "# symmetry =") if code == "gpaw" else FILES / f"{code}.toml"
    reference = make_reference(spec, directory="work")
    for atoms in symmetric(code), start(code), start(code, 1):
        labelled = run_reference(reference, atoms)
    close(reference)
    assert_true_label(code, labelled)
    signs = {
        "espresso": ("espresso.pwo", "Starting wfcs from file"),
        "nwchem": ("nwchem.nwo", "Loading old vectors"),
        "cp2k": ("cp2k.out", "Extrapolation method: previous_wf"),
    }
    if code in signs:
        assert signs[code][1] in Path("work", signs[code][0]).read_text()


def test_without_reuse_a_label_does_not_depend_on_the_one_before():
    spec = edited("espresso", "\n\n# These", "\nreuse = false\n# These")
    used, fresh = (make_reference(spec, directory=name) for name in ("used", "fresh"))
    run_reference(used, start("espresso"))
    forces = [run_reference(each, start("espresso", 1)).get_forces() for each in (used, fresh)]
    assert np.array_equal(*forces)


def test_an_scf_that_did_not_converge_is_no_label():
    from gpaw import GPAW, PW

    failing = [
        (espresso(electron_maxstep=2), "Si"),
        (espresso(electron_maxstep=2, scf_must_converge=False), "Si"),
        (GPAW(mode=PW(150), maxiter=2, txt=None), "Si"),
        (NWChem(xc="lda", basis="sto-3g", dft={"maxiter": 2}), "nwchem"),
    ]
    for reference, code in failing:
        with pytest.raises(ReferenceFailed, match="(?i)converge"):
            run_reference(reference, start(code))
    with cp2k(max_scf=3) as reference:
        with pytest.raises(ReferenceFailed, match="did not converge"):
            run_reference(reference, start("cp2k"))
        reference.set(max_scf=100)  # The earlier failure is still in the same output file.
        assert run_reference(reference, start("cp2k")).get_forces().any()


def test_a_stress_that_was_not_computed_is_no_label_and_its_flag_is_named():
    with cp2k(stress_tensor=False) as without:
        for reference, flag in (without, "stress_tensor"), (espresso(), "tstress"):
            atoms = start("Si")
            atoms.calc = DECAF(reference=reference)
            with pytest.raises(ValueError, match=flag):
                relax(atoms, cell=True)
            with pytest.raises(ValueError, match=flag):
                atoms.get_stress()
            assert (atoms.calc.reference_calls, atoms.calc.model.properties) == (1, ("energy", "forces"))


def test_results_for_another_geometry_are_refused():
    with pytest.raises(ReferenceFailed, match="calculation makes Espresso move the atoms"):
        run_reference(espresso(calculation="relax"), start("Si"))
    ion = molecule("NH3")
    ion.positions += 1.0  # NWChem would move it back to the origin, which changes an ion's dipole.
    ion.info |= {"charge": 1, "spin": 1}
    with pytest.raises(ReferenceFailed, match="another geometry"):
        run_reference(NWChem(xc="lda", basis="sto-3g", charge=1, center=True), ion)


@pytest.mark.parametrize("legacy", [False, True])
def test_gpaw_learns_the_free_energy_whose_slope_the_forces_are(legacy):
    from gpaw import GPAW, PW, FermiDirac

    options = {"symmetry": {"point_group": False}, "convergence": {"density": 1e-6}, "legacy_gpaw": legacy}
    reference = GPAW(mode=PW(200), kpts=(1, 2, 2), occupations=FermiDirac(0.2), txt=None, **options)
    with DECAF(reference=reference, store="run") as calc:
        for shift in 0.14, 0.16:
            atoms = bulk("Al").repeat((2, 1, 1))
            atoms.positions[0, 1] += shift
            results = calc.ask(atoms)
            assert all(results[name] == reference.results[name] for name in ("energy", "free_energy"))
    first, second = Model.load("run/model.decaf").frames
    assert second.get_potential_energy() == results["free_energy"] < results["energy"] - 0.01
    slope = (second.get_potential_energy() - first.get_potential_energy()) / 0.02
    assert -slope == pytest.approx((first.get_forces() + second.get_forces())[0, 1] / 2, abs=2e-3)
    with pytest.raises(ValueError, match="ecut.*200.*300"):
        DECAF(
            reference=GPAW(mode=PW(300), kpts=(1, 2, 2), occupations=FermiDirac(0.2), txt=None, **options),
            store="run",
        )


def test_charge_and_spin_reach_nwchem():
    ase.io.write("ethene.xyz", molecule("C2H4"))
    spec = edited("nwchem", "3-21G", "sto-3g")
    for charge, spin in (0, 2), (1, 1):
        store = f"run{charge}"
        command(
            "label", "ethene.xyz", "--reference", spec, "--store", store, "--charge", charge, "--spin", spin
        )
        direct = NWChem(xc="b3lyp", basis="sto-3g", charge=charge, dft={"mult": spin + 1})
        expected = direct.get_potential_energy(molecule("C2H4"))
        assert read_labels(store)[0].get_potential_energy() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("code", ["espresso", "cp2k", "gpaw"])
def test_charge_and_spin_reach_the_periodic_codes(code):
    atoms = start(code)
    atoms.info |= {"charge": 1, "spin": 1}
    [labelled] = label([atoms], FILES / f"{code}.toml", "run").frames
    reference = make_reference(FILES / f"{code}.toml", charge=1, spin=1, directory="work")
    energy = run_reference(reference, start(code)).get_potential_energy()
    assert labelled.get_potential_energy() == pytest.approx(energy, abs=1e-3)
    if code == "gpaw":
        assert (reference.get_number_of_electrons(), reference.results["magmom"]) == pytest.approx((7, 1))
    close(reference)
    if code == "espresso":
        assert "31.00 (up:  16.00, down:  15.00)" in Path("work/espresso.pwo").read_text()
    if code == "cp2k":
        counts = [
            x.split()[-1] for x in Path("work/cp2k.out").read_text().split("\n") if "Number of electrons" in x
        ]
        assert counts[:2] == ["4", "3"]


def test_a_spin_that_espresso_only_starts_from_is_refused_if_it_is_lost():
    atoms = start("Si")
    atoms.info["spin"] = 2
    with pytest.raises(ReferenceFailed, match="starting guess.*tot_magnetization"):
        run_reference(espresso(occupations="smearing", degauss=0.02), atoms)


def test_a_socket_is_closed_after_each_task():
    name = f"decaf-test-{os.getpid()}"

    def make(directory):
        calculator = espresso(tstress=True)
        calculator.directory = Path(directory)
        return calculator.socketio(unixsocket=name)

    result = label([start("Si", seed) for seed in range(3)], make, "run")
    assert result.failed == {} and not Path(actualunixsocketname(name)).exists()
    expected = run_reference(espresso(), start("Si", 2)).get_forces()
    assert result.frames[2].get_forces() == pytest.approx(expected, abs=0.02)
    DECAF(reference=espresso(), store="run").close()  # The socket is only a way of reaching the same code.
    with pytest.raises(ValueError, match="ecutwfc"):
        DECAF(reference=espresso(ecutwfc=20), store="run")


def test_the_born_charges_of_ph_are_read_with_the_field_first():
    """ph.x finds them in two ways, from the forces in a field and from the polarisation, which must agree."""
    atoms = bulk("AlAs", "zincblende", a=5.6)
    atoms.positions[1] += (0.3, 0.1, 0)
    reference = espresso({"Al": "Al.pz-vbc.UPF", "As": "As.pz-bhs.UPF"}, kpts=(3, 3, 3))
    reference.parameters["koffset"] = (1, 1, 1)
    reference.get_potential_energy(atoms)
    text = "AlAs\n&inputph epsil=.true., zue=.true., tr2_ph=1e-12 /\n0 0 0\n"
    done = subprocess.run(
        ["ph.x"], input=text, cwd=reference.directory, capture_output=True, text=True, check=True
    )
    Path("ph.out").write_text(done.stdout)
    [found] = read_labelled("ph.out")
    by_polarisation = np.array(re.findall(r"P[xyz] +\( *(\S+) +(\S+) +(\S+) \)", done.stdout), float)[:6]
    charges = found.calc.results["born_effective_charges"]
    assert charges == pytest.approx(by_polarisation.reshape(2, 3, 3), abs=0.001)
    assert np.abs(charges - charges.swapaxes(1, 2)).max() > 0.002
    assert found.positions == pytest.approx(atoms.positions, abs=1e-3)


TEMPERAMENTAL = """#!/bin/sh
# pw.x, whose fourth launch gets two SCF cycles, as does its next try, and whose eighth launch hangs.
echo >> {folder}/launches
case $(wc -l < {folder}/launches) in
  4|5) sed -i 's/&ELECTRONS/&\\n electron_maxstep = 2/' espresso.pwi ;;
  8) sleep 600 ;;
esac
exec pw.x "$@"
"""


def test_md_survives_an_scf_that_really_fails_and_a_program_that_hangs(tmp_path):
    script = tmp_path / "pw.sh"
    script.write_text(TEMPERAMENTAL.format(folder=tmp_path))
    script.chmod(0o755)
    reference = espresso(conv_thr=1e-9)
    reference.profile = EspressoProfile(str(script), "/usr/share/espresso/pseudo")
    atoms = rattled(bulk("Si"), 0.03, 0)
    atoms.calc = DECAF(reference=reference, threshold=0, store="run", call_timeout=20)
    with atoms.calc, pytest.warns(UserWarning, match="converge.*goes on"):
        result = md(atoms, steps=7, seed=0)
    causes = [ase.io.read(path).info["failure"] for path in sorted(Path("run/failed").iterdir())]
    assert (result.steps, result.failed_calls, len(read_labels("run"))) == (7, 2, 8)
    assert "converge" in causes[0] and "was ended after 20 s" in causes[1]


def test_cp2k_is_started_again_after_it_has_died():
    with cp2k() as reference:
        calc = DECAF(reference=reference, threshold=0)
        calc.get_forces(start("cp2k", 0))
        reference._shell._child.kill()
        reference._shell._child.wait()
        with pytest.warns(UserWarning, match="goes on"):
            calc.get_forces(start("cp2k", 1))
        assert calc.results["from_reference"] and calc.reference_calls == 3


def test_the_batch_job_runs_two_workers_and_submits_itself_again(tmp_path):
    """SLURM itself is not here: ``srun`` starts the code on this machine, and ``sbatch`` notes its words."""
    tools = tmp_path / "tools"
    tools.mkdir()
    calls = tmp_path / "calls"
    for name, text in {
        "srun": f'echo begins >> {calls}; shift 3; "$@"; status=$?; echo ends >> {calls}; exit $status',
        "sbatch": 'printf "%s\\n" "$@" > submitted',
    }.items():
        (tools / name).write_text(f"#!/bin/sh\n{text}\n")
        (tools / name).chmod(0o755)
    path = os.pathsep.join([str(tools), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "WORKERS": "2"}
    start("espresso").write("start.xyz")
    spec = edited("espresso", 'command = "pw.x"', 'command = "srun --exclusive --nodes=2 --ntasks=64 pw.x"')
    words = [str(ROOT / "examples" / "cluster" / "md.sbatch"), "start.xyz", "--reference", spec]
    words += ["--steps", "300", "--timestep", "2", "--max-calls", "14", "--store", "run"]

    first = subprocess.Popen(["bash", *words], env=environment | {"SLURM_JOB_ID": "1"})
    wait_for(lambda: Path("calls").exists() and Path("calls").read_text().count("begins") >= 3)
    first.send_signal(signal.SIGUSR1)
    assert first.wait(120) == 0
    dependency, *again = Path("submitted").read_text().splitlines()
    assert (dependency, again) == ("--dependency=afterany:1", words)
    assert 3 <= len(read_labels("run")) == Path("calls").read_text().count("begins") < 10

    Path("submitted").unlink()
    second = subprocess.run(
        ["bash", *again], env=environment | {"SLURM_JOB_ID": "2"}, capture_output=True, text=True
    )
    assert second.returncode == 0 and "Steps            300" in second.stdout, second.stdout + second.stderr
    events = Path("calls").read_text().split()
    labels = read_labels("run")
    assert not Path("submitted").exists() and len(labels) <= 14
    assert np.cumsum([1 if event == "begins" else -1 for event in events]).max() == 2
    assert not list(Path().glob("scratch-2/ase-decaf-*"))
    assert_true_label("espresso", labels[-1])


def test_a_worker_starts_from_its_last_wavefunction_unless_told_not_to(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    recipe = Recipe(maker_of(FILES / "espresso.toml", [start("espresso")]), Clock(), keeps=True)
    reused = []
    for seed, fresh in enumerate([False, False, True]):
        labelled = recipe.run(Order(start("espresso", seed), fresh=fresh)).result
        [output] = tmp_path.glob("ase-decaf-*/espresso.pwo")
        reused.append("Starting wfcs from file" in output.read_text())
    clear_benches()
    assert reused == [False, True, False] and not output.exists()
    assert_true_label("espresso", labelled)


PIECES = """
calculator = "espresso"
[profile]
command = "pw.x"
pseudo_dir = "/usr/share/espresso/pseudo"
[parameters]
pseudopotentials = { Al = "Al.pz-vbc.UPF", Si = "Si.pz-vbc.UPF", O = "O.pz-van_ak.UPF", H = "H.pz-vbc.UPF" }
kspacing = 0.2
[parameters.input_data]
ecutwfc = %d
occupations = "smearing"
degauss = 0.02
electron_maxstep = 30
tprnfor = true
tstress = true
"""
SILICON = """
units metal
lattice diamond 5.4
region box block 0 2 0 2 0 2
create_box 1 box
create_atoms 1 box
mass 1 28.085
velocity all create 600 1
timestep 0.002
fix move all nve
run 8
print "$(temp)" file temperature
"""


@pytest.mark.parametrize("name", ["surface", "water"])
def test_espresso_converges_on_a_piece_and_finds_no_great_force_at_its_faces(name):
    if name == "surface":
        whole = rattled(fcc111("Al", (6, 6, 6), vacuum=8), 0.08, 0)
    else:
        whole = ase.io.read(ROOT / "benchmarks" / "structures" / "water.xyz") * 2
    Path("pieces.toml").write_text(PIECES % (10 if name == "surface" else 22))
    piece = Cutter(whole, 30).cut(len(whole) - 1, np.random.default_rng(0))
    forces = run_reference(make_reference("pieces.toml", directory="pw"), piece.atoms).get_forces()
    assert np.linalg.norm(forces, axis=1).max() < (1.5 if name == "surface" else 5.0)


def test_lammps_on_two_ranks_learns_silicon_from_espresso():
    Path("pieces.toml").write_text(PIECES % 8)
    Path("in").write_text(SILICON)
    options = "--reference pieces.toml --store run --max-atoms 16"
    words = f"-m ase_decaf lammps in {options}".split()
    mpirun = Path(sys.executable).with_name("mpirun")
    done = subprocess.run([mpirun, "-n", "2", sys.executable, *words], capture_output=True, text=True)
    assert done.returncode == 0 and "Failed" not in done.stdout, done.stdout + done.stderr
    assert {len(piece) for piece in read_labels("run")} <= {14, 16}
    assert 100 < float(Path("temperature").read_text()) < 450  # Much has become potential energy.
