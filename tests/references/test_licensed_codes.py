"""VASP, ORCA and Gaussian as references, through ASE's calculators and the programs of stand_ins.py."""

import json
import re
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path

import ase.io
import numpy as np
import pytest
import stand_ins
from ase import units
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.gaussian import Gaussian
from ase.calculators.mixing import SumCalculator
from ase.calculators.orca import ORCA, OrcaProfile
from ase.calculators.vasp import Vasp
from ase.vibrations import Vibrations
from click.testing import CliRunner
from conftest import FIXTURES, ROOT, rattled

from ase_decaf import DECAF
from ase_decaf.cli import main
from ase_decaf.learning.store import read_labels
from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.structures.provenance import other_theory
from ase_decaf.structures.results import BORN
from ase_decaf.workflows import label, make_reference, read_labelled

CODES = ["vasp", "orca", "gaussian"]

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # As it is for a user.


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VASP_PP_PATH", str(tmp_path))
    monkeypatch.delenv("VASP_PP_VERSION", raising=False)
    for symbol in "Cu", "Ag":
        Path("potpaw_PBE", symbol).mkdir(parents=True)
        text = f" TITEL = PAW_PBE {symbol} 2005\n\n\n\n POMASS = 60.0; ZVAL = {stand_ins.VALENCE} mass\n"
        Path("potpaw_PBE", symbol, "POTCAR").write_text(text)


def command(code):
    return f"{sys.executable} -I -S {stand_ins.__file__} {code}"


def shipped(code, top=""):
    """The shipped file, with only its command changed."""
    text = (ROOT / "examples" / "references" / f"{code}.toml").read_text()
    Path(f"{code}.toml").write_text(
        top + re.sub(r'(?m)^command = ".*?"', f'command = "{command(code)}"', text)
    )
    return f"{code}.toml"


def vasp(incar=None, **parameters):
    calculator = Vasp(**{"xc": "pbe", "command": command("vasp"), "directory": "work"} | parameters)
    if incar:
        Path("given").write_text(incar)
        calculator.read_incar("given")
    return calculator


def orca(**parameters):
    words = "PBE def2-SVP EnGrad"
    return ORCA(profile=OrcaProfile(command("orca")), directory="work", orcasimpleinput=words, **parameters)


def gaussian(**parameters):
    line = f"{command('gaussian')} < PREFIX.com > PREFIX.log"
    return Gaussian(method="b3lyp", basis="6-31G*", command=line, directory="work", **parameters)


def crystal(seed=0, **state):
    """ASE sorts these atoms for VASP, and VASP wraps the first into the cell."""
    atoms = rattled(bulk("Cu", cubic=True, a=3.7), 0.04, seed)
    atoms.symbols[1] = "Ag"
    atoms.positions -= 0.1
    atoms.info |= state
    return atoms


def water(seed=0, **state):
    atoms = rattled(molecule("H2O"), 0.03, seed)
    atoms.rotate(50, (1, 2, 3))
    atoms.positions += [5, -2, 1]
    atoms.info |= state
    return atoms


def start(code, seed=0, **state):
    return (crystal if code == "vasp" else water)(seed, **state)


def launches():
    return Path("work/launches").read_text().split() if Path("work/launches").exists() else []


class Truth(Calculator):
    """What the stand-ins compute, without their files."""

    implemented_properties = ["energy", "forces", "stress", "dipole"]

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        symbols, charge = atoms.get_chemical_symbols(), atoms.info.get("charge", 0)
        energy, forces, virial = stand_ins.morse(
            symbols, atoms.positions, atoms.pbc.any() and list(atoms.cell)
        )
        spin = atoms.info.get("spin", atoms.get_initial_magnetic_moments().sum())
        energy += stand_ins.PER_CHARGE * charge + stand_ins.PER_SPIN * spin
        self.results = {"energy": energy, "forces": np.array(forces)}
        if atoms.pbc.any():
            self.results["stress"] = np.ravel(virial)[[0, 4, 8, 5, 2, 1]] / atoms.get_volume()
        else:
            self.results["dipole"] = np.array(stand_ins.dipole(symbols, atoms.positions, charge))


class Wrapper(Calculator):
    """Somebody's own, of which nothing is known."""

    implemented_properties = ["energy", "forces", "dipole"]

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        self.inner.get_forces(atoms)
        self.results = dict(self.inner.results)


def assert_true(labelled, without=()):
    truth, results = Truth(), dict(labelled.calc.results)
    truth.get_forces(labelled.copy())
    results["energy"] = results.pop("free_energy", results["energy"])
    assert results.keys() == truth.results.keys() - set(without)
    for name, value in results.items():
        assert value == pytest.approx(truth.results[name], abs=1e-4 if name == "dipole" else 1e-5), name


def run(code, job, *options):
    start(code).write("start.xyz")
    done = CliRunner().invoke(main, [job, "start.xyz", "--reference", shipped(code), "--store=run", *options])
    assert done.exit_code == 0 and "Warning" not in done.output, done.output
    labels = read_labels("run")
    for labelled in labels:
        assert_true(labelled)
    return labels


@pytest.mark.slow
@pytest.mark.parametrize("code", CODES)
def test_md_through_the_shipped_file(code):
    assert 1 <= len(run(code, "md", "--steps=15", "--temperature=100", "--seed=1")) < 15
    last = ase.io.read("run/md.traj")
    assert last.get_forces() == pytest.approx(Truth().get_forces(last.copy()), abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("code", CODES)
def test_relax_through_the_shipped_file(code):
    run(code, "relax", "--fmax=0.05")
    assert np.linalg.norm(Truth().get_forces(ase.io.read("run/relaxed.xyz")), axis=1).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("code", CODES)
def test_vib_through_the_shipped_file(code):
    run(code, "vib")
    atoms = ase.io.read("run/relaxed.xyz")
    atoms.calc = Truth()
    exact = Vibrations(atoms, delta=0.002)
    exact.run()
    found = np.genfromtxt("run/vib.csv", delimiter=",", names=True)
    assert found[found.dtype.names[1]][-3:] == pytest.approx(
        exact.get_energies().real[-3:] / units.invcm, rel=0.02
    )


@pytest.mark.filterwarnings("error:Magnetic moment", "error:Geometry optimization")
@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("state", [{"spin": 2}, {"charge": 1, "spin": 1}, {"charge": -2}])
def test_charge_and_spin_reach_the_code_and_the_dipole_is_in_the_users_axes(code, state, capsys):
    reference = make_reference(shipped(code), directory="work", **state)
    assert_true(run_reference(reference, start(code, **state)))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    "make", [vasp, lambda: vasp("ISPIN = 2\nLORBIT = 11"), lambda: vasp(rwigs=[1.0, 1.0])]
)
def test_initial_moments_reach_vasp(make):
    atoms = crystal()
    atoms.set_initial_magnetic_moments([1, 2, 1, -1])
    assert_true(run_reference(make(), atoms))
    assert "MAGMOM = 2*1.0000 1*-1.0000 1*2.0000" in Path("work/INCAR").read_text()


@pytest.mark.parametrize(
    "given, state",
    [
        ({"charge": 1}, {"charge": 1}),
        ({"nelect": 43}, {"charge": 1}),
        ({"nelect": 43, "charge": 1}, {"charge": 1}),
        ({"incar": "NELECT = 43"}, {"charge": 1}),
        ({"custom": {"NUPDOWN": 2}}, {"spin": 2}),
        ({}, {"spin": 2}),
    ],
)
def test_each_way_of_giving_vasp_the_state(given, state):
    assert_true(run_reference(vasp(**given), crystal(**state)))


@pytest.mark.parametrize(
    "given, state, message",
    [
        ({"net_charge": 1}, {"charge": 1}, "does not pass net_charge"),
        ({"nelect": 44}, {"charge": 1}, "NELECT = 44 makes it 0"),
        ({"charge": 1, "custom": {"NELECT": 42}}, {}, "NELECT = 42 makes it 2"),
        ({"incar": "NUPDOWN = 4"}, {"spin": 2}, "NUPDOWN = 4"),
        ({"nupdown": 2}, {}, "ispin=2"),
        ({"ispin": 1}, {"spin": 2}, "ispin=2"),
        ({"custom": {"NSW": 5}}, {}, "nsw makes Vasp move"),
        ({"custom": {"ISYM": "0; NSW = 5 ! relax"}}, {}, "nsw makes Vasp move"),
        ({"incar": "NSW = 5"}, {}, "nsw makes Vasp move"),
        ({"incar": "ICHARG = 11"}, {}, "held fixed by ICHARG"),
        ({"algo": "ACFDT"}, {}, "many-body run"),
        ({"custom": {"ML_LMLFF": ".TRUE."}}, {}, "own force field"),
        ({"custom": {"GGA": "PS"}}, {}, "GGA twice"),
        ({"encutt": 500}, {}, "Did you mean 'encut'"),
        ({"incar": "ISMAER = 0"}, {}, "Did you mean 'ismear'"),
    ],
)
def test_input_that_vasp_would_misunderstand_costs_no_launch(given, state, message):
    with pytest.raises(ReferenceFailed, match=message):
        run_reference(vasp(**given), crystal(**state))
    assert launches() == []


def test_vasp_is_let_run_with_rare_tags_and_is_watched_for_convergence():
    assert_true(run_reference(vasp("NSW = 5\nIBRION = -1", nkredx=2, custom={"ENCUTT": 1}), crystal()))
    with pytest.raises(ReferenceFailed, match="did not converge"):
        run_reference(vasp(nelm=5), crystal())


@pytest.mark.parametrize(
    "given", [{"isif": 1}, {"incar": "ISIF = 1"}, {"custom": {"ISIF": "1"}}, {"isif": 0}, {"lhfcalc": True}]
)
def test_a_stress_that_is_not_whole_is_no_label_and_its_flag_is_named(given):
    atoms = crystal()
    assert_true(run_reference(vasp(**given), atoms), without=["stress"])
    assert "stress" not in run_reference(SumCalculator([vasp(**given), EMT()]), atoms).calc.results
    atoms.calc = DECAF(reference=vasp(**given))
    with pytest.raises(ValueError, match="isif=2"):
        atoms.get_stress()


@pytest.mark.parametrize("wrap", [lambda x: x, Wrapper])
@pytest.mark.parametrize("make", [vasp, orca, gaussian])
def test_the_geometry_in_the_output_is_compared(make, wrap, monkeypatch):
    monkeypatch.setenv("STAND_IN_SHIFT", "0.01")
    with pytest.raises(ReferenceFailed, match="another geometry, 0.01 Å"):
        run_reference(wrap(make()), start(make.__name__))


@pytest.mark.parametrize("make", [vasp, gaussian])
def test_an_earlier_output_is_never_taken(make):
    reference = make()
    reference.get_forces(start(make.__name__))
    reference.command = "false | tee log"
    with pytest.raises(ReferenceFailed, match="wrote no new"):
        run_reference(reference, start(make.__name__))


def test_an_earlier_gradient_of_orca_is_never_taken(monkeypatch):
    reference = orca()
    run_reference(reference, water())
    monkeypatch.setenv("STAND_IN_NO_GRADIENT", "1")
    with pytest.raises(ReferenceFailed, match="no forces"):
        run_reference(reference, water(1))


@pytest.mark.parametrize("wrap", [lambda x: x, Wrapper, lambda x: SumCalculator([x, EMT()])])
def test_orca_refuses_a_periodic_structure(wrap):
    with pytest.raises(ReferenceFailed, match="periodic, but ORCA takes no notice of the cell"):
        run_reference(wrap(orca()), crystal())
    assert launches() == []


@pytest.mark.parametrize("wrap", [lambda x: x, Wrapper])
def test_orca_restarts_only_from_the_same_molecule(wrap):
    reference = wrap(orca())
    for atoms in water(), water(1), molecule("NH3"), molecule("NH3")[::-1]:
        assert_true(run_reference(reference, atoms))
    assert launches() == ["fresh", "restart", "fresh", "fresh"]


def test_vasp_restarts_only_from_the_same_crystal_and_moments():
    reference, magnet, strained = vasp(), crystal(), crystal()
    magnet.set_initial_magnetic_moments([1] * 4)
    strained.set_cell(1.01 * strained.cell.array, True)
    for atoms in crystal(), crystal(1), strained, crystal(), magnet, bulk("Cu", cubic=True):
        assert_true(run_reference(reference, atoms))
    assert launches() == ["fresh", "restart", *["fresh"] * 4]


def test_reuse_can_be_switched_off():
    reference = make_reference(shipped("orca", "reuse = false\n"), directory="work")
    for seed in range(2):
        run_reference(reference, water(seed))
    assert launches() == ["fresh", "fresh"]


def test_a_restart_file_from_elsewhere_is_set_aside_unless_it_is_asked_for():
    run_reference(vasp(), crystal())
    run_reference(vasp(istart=1), crystal(1))
    Path("work/WAVECAR").write_text("the user's")
    run_reference(vasp(), crystal())
    assert launches() == ["fresh", "restart", "fresh"]
    assert Path("work/WAVECAR.old").read_text() == "the user's"


def test_the_kpoints_of_an_earlier_calculator_do_not_overrule_kspacing():
    run_reference(vasp(kpts=(2, 2, 2)), crystal())
    reference = vasp(kspacing=0.3)
    before = identify(reference)
    run_reference(reference, crystal())
    assert not Path("work/KPOINTS").exists()
    Path("work/KPOINTS").write_text("The user's\n0\nGamma\n4 4 4\n")
    assert "kpts" in other_theory(before, identify(reference))


@pytest.mark.parametrize("version", ["5", "6"])
@pytest.mark.parametrize("wrap", [lambda x: x, Wrapper])
def test_an_ions_dipole_from_orca_is_about_the_origin_as_in_its_file(version, wrap, monkeypatch):
    monkeypatch.setenv("STAND_IN_VERSION", version)
    ion = water(charge=2)
    ion.set_masses([18, 2, 2])
    labelled = run_reference(wrap(orca(charge=2)), ion)
    assert_true(labelled)
    assert read_labelled("work/orca.out")[0].get_dipole_moment() == pytest.approx(
        labelled.get_dipole_moment()
    )


@pytest.mark.parametrize("given, large", [({}, False), ({}, True), ({"extra": "NoSymm"}, False)])
def test_gaussians_results_are_in_the_users_axes(given, large, monkeypatch):
    if large:
        monkeypatch.setenv("STAND_IN_LARGE", "1")
    assert_true(run_reference(gaussian(charge=2, **given), water(charge=2)))


def test_gaussians_excited_state_has_its_own_energy_and_not_the_ground_states_dipole():
    assert_true(run_reference(gaussian(td=None), water()), without=["dipole"])


def from_kpoints(grid):
    Path("grid").write_text(f"Grid\n0\nMonkhorst-Pack\n{grid}\n")
    calculator = vasp()
    calculator.read_kpoints("grid")
    return calculator


def with_kpts(grid):
    calculator = vasp()
    calculator.kpts = grid
    return calculator


def with_basis(text):
    Path("basis.gbs").write_text(text)
    return identify(Gaussian(method="hf", basisfile="basis.gbs"))


@pytest.mark.parametrize(
    "same, first, second",
    [
        (False, lambda: vasp("ENCUT = 300"), lambda: vasp("ENCUT = 600")),
        (False, vasp, lambda: vasp("METAGGA = SCAN")),
        (False, lambda: vasp(custom={"ENCUT": 300}), lambda: vasp(custom={"ENCUT": 600})),
        (False, lambda: vasp(encut=300), lambda: vasp(encut=300, custom={"encut": 600})),
        (False, vasp, lambda: with_kpts((4, 4, 4))),
        (False, lambda: from_kpoints("2 2 2"), lambda: from_kpoints("3 3 3")),
        (False, lambda: SumCalculator([vasp(), EMT()]), lambda: SumCalculator([vasp("IVDW = 12"), EMT()])),
        (True, lambda: vasp(encut=400.0, lasph=True), lambda: vasp("ENCUT = 400\nLASPH = .TRUE.\nNCORE = 4")),
        (
            True,
            lambda: vasp(encut=400, lasph=True),
            lambda: vasp(custom={"ENCUT": "400", "LASPH": "T", "KPAR": 2}),
        ),
        (True, lambda: vasp(kpts=(2, 2, 2)), lambda: from_kpoints("2 2 2")),
    ],
)
def test_the_level_of_theory_is_what_vasp_reads(same, first, second):
    identities = [json.loads(json.dumps(identify(make()))) for make in (first, second)]
    assert (other_theory(*identities) is None) == same


def test_the_potcar_version_and_the_content_of_a_basis_file_count(monkeypatch):
    before = identify(vasp())
    monkeypatch.setenv("VASP_PP_VERSION", "64")
    assert "64" in other_theory(before, identify(vasp()))
    assert other_theory(with_basis("H 0\nS 1"), with_basis("H 0\nSP 2"))
    assert not other_theory(with_basis("H 0\nS 1"), with_basis("H 0\nS 1"))


def test_a_calculation_does_not_change_the_theory():
    used = vasp("ENCUT = 400\nISPIN = 2", charge=1)
    run_reference(used, crystal())
    assert identify(used) == identify(vasp("ENCUT = 400\nISPIN = 2", charge=1)) and "calculate" not in vars(
        used
    )


INCAR = "ENCUT = 400\nISMEAR = 0\nISPIN = 2\nLORBIT = 11\nNUPDOWN = 2"
RELEASED = {
    "vasp": lambda: make_reference(shipped("vasp"), directory="work"),
    "vasp-incar": lambda: vasp(INCAR, custom={"IVDW": 12, "NCORE": 4}),
    "orca": lambda: make_reference(shipped("orca"), directory="work"),
    "gaussian": lambda: gaussian(extra="NoSymm"),
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_store_knows_its_reference(name):
    """Each has one label of ``start(code)``, and was written before ``as_read`` was recorded."""
    store = shutil.copytree(FIXTURES / f"store-format-2-{name}", "store")
    with DECAF(reference=RELEASED[name](), store=store) as calc:
        for seed in range(2):
            calc.ask(start(name.partition("-")[0], seed))
    assert (calc.reference_calls, len(calc.model.frames)) == (1, 2)
    if name == "vasp-incar":  # From now on the INCAR counts.
        with pytest.raises(ValueError, match="encut=400.*encut=600"):
            DECAF(reference=vasp(INCAR.replace("400", "600"), custom={"IVDW": 12, "NCORE": 4}), store=store)


def test_vasps_born_charges_go_to_their_own_atoms_and_label_keeps_them():
    atoms = crystal()
    expected = np.multiply.outer([stand_ins.CHARGES[x] for x in atoms.symbols], np.eye(3))
    assert DECAF(reference=vasp(lepsilon=True)).ask(atoms)[BORN] == pytest.approx(expected)
    label([atoms], lambda: vasp(lepsilon=True), "run")
    assert read_labelled("run")[0].calc.results[BORN] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("parameters", "named"),
    [
        ({"ldau": True, "ldaul": [2, -1], "ldauu": [4, 0], "ldauj": [0, 0]}, "list by element"),
        ({"incar": "LDAU = .TRUE.\nLDAUU = 4 0\n"}, "list by element"),
        ({"custom": {"LDAUU": "4 0"}}, "list by element"),
        ({"magmom": [1, -1, 1, 1]}, "places in the structure"),
        ({"ldau_luj": {"Cu": {"L": 2, "U": 4, "J": 0}}}, None),
        ({"magmom": [1, 1, 1, 1]}, None),
    ],
)
def test_a_list_is_not_given_to_other_elements_or_atoms(parameters, named):
    first, second = crystal(), crystal(1)[[1, 0, 2, 3]]
    with DECAF(reference=vasp(**parameters), store="run") as calc:
        calc.ask(first)
        calc.ask(crystal(2))
    with pytest.raises(ValueError, match=named) if named else nullcontext():
        label([second], lambda: vasp(**parameters), "run")
    with DECAF(reference=vasp(**parameters), store="run") as calc:
        with pytest.raises(ValueError, match=named) if named else nullcontext():
            calc.ask(second)
        assert calc.reference_calls == 0


def test_a_list_by_atom_that_ase_would_not_sort_is_refused():
    reference = vasp(ispin=2, custom={"MAGMOM": "1 -1 1 1"})
    with pytest.raises(ReferenceFailed, match="MAGMOM is a list by atom"):
        run_reference(reference, crystal())
    assert not launches()
