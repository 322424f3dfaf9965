"""``--reference FILE.toml``. test_codes.py runs the shipped files with the real codes."""

import shutil
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.lj import LennardJones
from ase.config import cfg
from click.testing import CliRunner
from conftest import ROOT

from ase_decaf.cli import main
from ase_decaf.learning.calls import Order
from ase_decaf.learning.store import read_labels
from ase_decaf.references.clock import Clock
from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.workflows import make_reference
from ase_decaf.workflows.parallel.tasks import Recipe, maker_of

SHIPPED = ROOT / "examples" / "references"


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="reference.toml"):
    Path(name).write_text(text)
    return name


def edited(code, old, new):
    text = (SHIPPED / f"{code}.toml").read_text()
    assert old in text
    return written(text.replace(old, new, 1))


def test_a_command_runs_the_calculator_of_the_file():
    written('calculator = "lj"\n[parameters]\nsigma = 2.0\nrc = 5.0')
    ase.io.write("start.xyz", molecule("N2"))
    done = CliRunner().invoke(main, ["md", "start.xyz", "--reference", "reference.toml", "--steps=0"])
    assert done.exit_code == 0, done.output
    [label] = read_labels("decaf-run")
    assert np.array_equal(label.get_forces(), LennardJones(sigma=2.0, rc=5.0).get_forces(label.copy()))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_file_reads_however_it_was_saved(encoding):
    Path("a.toml").write_bytes('calculator = "lj"\r\nparameters.sigma = 2.5  # Å\r\n'.encode(encoding))
    assert make_reference("a.toml").parameters["sigma"] == 2.5


def test_a_task_carries_the_content_to_a_worker_that_has_no_such_file():
    ion = molecule("OH", magmoms=[0, 0])
    ion.info["charge"] = -1
    recipe = Recipe(maker_of(written('calculator = "tblite"'), [ion]), Clock(), keeps=False)
    Path("reference.toml").unlink()
    expected = run_reference(make_reference("xtb", charge=-1), ion).get_potential_energy()
    assert recipe.run(Order(ion)).result.get_potential_energy() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "code, old, new, message",
    [
        ("espresso", "calculator =", "calculater =", "'calculater'. Did you mean 'calculator'"),
        ("espresso", '"espresso"', '"expresso"', "Did you mean 'espresso'"),
        ("espresso", "pseudo_dir", "pseudodir", "Did you mean 'pseudo_dir'"),
        ("espresso", "kpts =", "kpoints =", "'kpoints'"),
        ("espresso", "ecutwfc =", "ecutwcf =", "Did you mean 'ecutwfc'"),
        ("espresso", "ecutwfc =", "control.ecutwfc =", "keyword in &control"),
        ("espresso", "ecutwfc =", "calculation = 'relax'\necutwfc =", "move the atoms"),
        ("espresso", "ecutwfc =", "ecutwfc", "not valid TOML"),
        ("espresso", "kpts =", "directory = 'here'\nkpts =", "leave out the directory"),
        ("vasp", "encut", "encutt", "Did you mean 'encut'"),
        ("orca", "orcablocks", "orcablock", "Did you mean 'orcablocks'"),
        ("orca", ' EnGrad"', '"', "add EnGrad"),
        ("nwchem", "basis =", "bassis =", "Did you mean 'basis'"),
        ("cp2k", "cutoff =", "cuttoff =", "Did you mean 'cutoff'"),
    ],
)
def test_a_mistake_is_named(code, old, new, message):
    with pytest.raises(ValueError, match=f"reference.toml.*{message}"):
        make_reference(edited(code, old, new))


@pytest.mark.filterwarnings("error")
def test_a_key_that_has_no_default_is_handed_on():
    solvated = make_reference(written('calculator = "tblite"\nparameters.alpb_solvation = "water"'))
    assert "water" in solvated.parameters["solvation"]
    assert make_reference(written('calculator = "mopac"\nparameters.charge = 1')).parameters["charge"] == 1


def test_what_looks_like_a_slip_in_a_class_of_ones_own_is_only_a_warning(monkeypatch):
    own = type("Own", (LennardJones,), {})
    monkeypatch.setattr(f"{__name__}.Own", own, raising=False)
    with pytest.warns(UserWarning, match="'sigma2'. Did you mean 'sigma'"):
        made = make_reference(written(f'calculator = "{__name__}:Own"\n[parameters]\nsigma2 = 3\nother = 4'))
    assert (made.parameters["sigma2"], made.parameters["other"]) == (3, 4)


def test_mistakes_with_other_calculators():
    for text, state, message in [
        ('calculator = "lj"\nparameters.sigmma = 2', {}, "Did you mean 'sigma'"),
        ('calculator = "lj"\nparameters.cutoff = 5', {}, "unknown parameter: 'cutoff'"),
        ('calculator = "tblite"\nparameters.solvent = "water"', {}, "Did you mean 'solvation'"),
        ('calculator = "tip3p"\nparameters.widht = 1', {}, "Did you mean 'width'"),
        ('calculator = "mopac"\nparameters.metod = "PM6"', {}, "Did you mean 'method'"),
        ('calculator = "dftd3"\nparameters.dampin = "bj"', {}, "Did you mean 'damping'"),
        ('calculator = "emt"', {"charge": 1}, "cannot be given the charge 1"),
        ('calculator = "nwchem"\nparameters.charge = 2', {"charge": 1}, "the file has 2"),
        ('calculator = "abinit"', {}, "ASE has no command for abinit"),
        ("reuse = false", {}, "must name an ASE calculator"),
    ]:
        with pytest.raises(ValueError, match=message):
            make_reference(written(text), **state)
    with pytest.raises(ValueError, match="cannot read.*absent.toml"):
        make_reference("absent.toml")


@pytest.mark.parametrize(
    "code, command, name, lines",
    [
        ("espresso", '"pw.x"', "espresso.pwi", ["tot_charge = 1", "tot_magnetization = 3", "nspin = 2"]),
        ("nwchem", '"nwchem"  #', "nwchem.nwi", ["charge 1", "mult 4"]),
        ("orca", '"/opt/orca/orca"', "orca.inp", ["*xyz 1 4"]),
    ],
)
def test_charge_and_spin_are_written_into_the_input(code, command, name, lines):
    reference = make_reference(edited(code, command, '"false" #'), charge=1, spin=3, directory="work")
    with pytest.raises(ReferenceFailed):
        run_reference(reference, bulk("Si") if code == "espresso" else molecule("H2O"))
    found = [" ".join(line.split()) for line in Path("work", name).read_text().split("\n")]
    assert set(lines) <= set(found)


def test_a_calculator_inside_another_gets_the_state_and_the_folder():
    text = (SHIPPED / "vasp.toml").read_text().replace("[p", "[parameters.dft.p")
    outer = 'calculator = "dftd3"\n[parameters]\ndamping = "bj"\n[parameters.dft]\n'
    reference = make_reference(written(outer + text), charge=-1, spin=1, directory="work")
    assert (identify(reference)["charge"], reference.dft.parameters["nupdown"]) == (-1, 1)
    assert reference.dft.directory == reference.dftd3.directory == str(Path("work").absolute())


def test_commands_come_from_ases_configuration_and_folders_from_the_files_own(monkeypatch):
    monkeypatch.setattr(cfg, "parser", type(cfg)().parser)
    cfg.parser.read_dict({"espresso": {"command": "srun pw.x", "pseudo_dir": "/library"}})
    text = 'calculator = "espresso"\nparameters.input_data.tprnfor = true\n'
    profile = make_reference(written(text)).profile
    assert (profile.command, profile.pseudo_dir) == ("srun pw.x", "/library")
    Path("inputs").mkdir()
    profile = make_reference(shutil.move(written(text + 'profile.pseudo_dir = "upf"'), "inputs")).profile
    assert (profile.command, profile.pseudo_dir) == ("srun pw.x", str(Path("inputs/upf").absolute()))
