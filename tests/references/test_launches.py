"""The checks around a launch, for the codes with no stand-in. A command copies a made output into place."""

from pathlib import Path

import numpy as np
import pytest
import specimens as made
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.calculator import FileIOCalculator
from ase.calculators.dftb import Dftb
from ase.calculators.espresso import Espresso, EspressoProfile
from ase.calculators.gamess_us import GAMESSUS
from ase.calculators.mopac import MOPAC
from ase.calculators.nwchem import NWChem
from ase.calculators.octopus import Octopus, OctopusProfile
from ase.calculators.onetep import Onetep, OnetepProfile
from ase.calculators.qchem import QChem
from ase.calculators.siesta import Siesta
from ase.calculators.singlepoint import SinglePointCalculator
from ase.calculators.vasp import Vasp

from ase_decaf.references.adapters import ADAPTERS
from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.references.verdicts import Output, check_cell, check_input
from ase_decaf.structures.provenance import other_theory
from ase_decaf.workflows import make_reference


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def hydroxide():
    """With a dipole about the origin."""
    atoms = Atoms("OH", [[3, 2, 1], [3, 2.6, 1.8]], info={"charge": -1})
    forces, dipole = [[0, 0.3, 0.4], [0, -0.3, -0.4]], [-1.2, 0.2] @ atoms.positions
    atoms.calc = SinglePointCalculator(atoms, energy=-5.0, forces=forces, dipole=dipole)
    return atoms


def mopac(atoms):
    """MOPAC takes an ion's dipole about its centre of mass."""
    slopes = -atoms.get_forces().ravel() * units.mol / units.kcal
    dipole = (atoms.get_dipole_moment() + atoms.get_center_of_mass()) / units.Debye
    Path("made").write_text(
        " MOPAC v22.1.0\n FINAL HEAT OF FORMATION = -31.05 KCAL/MOL\n FINAL  POINT  AND  DERIVATIVES\n\n\n"
        + "".join(f" 1 1 O CARTESIAN X 0.0 {slope} KCAL/ANGSTROM\n" for slope in slopes)
        + f" DIPOLE   X   Y   Z\n POINT-CHG.\n HYBRID\n SUM {' '.join(map(str, dipole))}\n"
    )
    return MOPAC(charge=-1, command="cp made PREFIX.out")


def gamess(atoms):
    slopes = made.rows(-atoms.get_forces() * units.Bohr / units.Hartree).splitlines()
    gradient = " GRADIENT OF THE ENERGY\n\n\n\n" + "".join(f" 1 X {row}\n" for row in slopes) + "\n"
    text = made.gamess(atoms, made.gamess_dipole(atoms, -1), gradient, charge=-1)
    for symbol in atoms.symbols:
        text = text.replace("MY ATOM", symbol, 1)
    Path("made").write_text(text)
    return GAMESSUS(contrl={"icharg": -1}, command="cp made PREFIX.log", userscr=".")


@pytest.mark.parametrize("make", [mopac, gamess])
def test_an_ions_dipole_is_about_the_origin_and_an_earlier_output_is_never_taken(make):
    ion = hydroxide()
    reference = make(ion)
    assert run_reference(reference, ion).get_dipole_moment() == pytest.approx(
        ion.get_dipole_moment(), abs=1e-4
    )
    reference.command = "false | cat"
    with pytest.raises(ReferenceFailed):
        run_reference(reference, ion)


def test_a_dipole_of_unknown_origin_or_with_one_component_is_left_out():
    ion, printed = hydroxide(), np.ones(3)
    assert ADAPTERS["Siesta"].dipole(printed, "", ion, -1) is None
    assert ADAPTERS["Siesta"].dipole(printed, "", ion, 0) is printed
    assert ADAPTERS["Espresso"].dipole(printed, "", ion, 0) is None


def test_an_output_that_collects_calculations_is_kept_and_must_grow():
    Path("onetep.out").write_text("earlier\n")
    output = Output(Onetep(profile=OnetepProfile("true", "."), append=True))
    output.clear()
    assert output.text() == "" and "wrote no new onetep.out" in output.unwritten()
    Path("onetep.out").write_text("earlier\nlater\n")
    assert (output.text(), output.unwritten()) == ("later\n", None)


@pytest.mark.parametrize(
    "make", [QChem, GAMESSUS, NWChem, lambda: NWChem(xc="pbe", kpts=(2, 2, 2), dft={"maxiter": 9})]
)
def test_a_code_that_ignores_the_cell_refuses_a_crystal_and_a_slab(make):
    for pbc in True, [True, True, False]:
        with pytest.raises(ReferenceFailed, match="takes no notice of the cell"):
            run_reference(make(), Atoms("H2", [[0, 0, 0], [0, 0, 0.7]], cell=[3, 3, 3], pbc=pbc))
    assert list(Path().iterdir()) == []


def test_a_code_that_uses_the_cell_is_given_it():
    for given in {"theory": "pspw"}, {"xc": "band"}, {"kpts": (2, 2, 2)}, {"nwpw": {"cutoff": 20}}:
        assert check_cell(NWChem(**given), bulk("Si")) is None
    assert check_cell(MOPAC(), bulk("Si")) is None


def espresso(**keywords):
    return Espresso(profile=EspressoProfile("false", "."), pseudopotentials={}, **keywords)


@pytest.mark.parametrize(
    "make, right, slip",
    [
        (Vasp, "ismear", "ismaer"),
        (espresso, "ecutrho", "ecutro"),
        (lambda **x: espresso(input_data=x), "degauss", "degaus"),
        (GAMESSUS, "contrl", "control"),
        (lambda **x: Octopus(profile=OctopusProfile("false"), **x), "XCFunctional", "XCFuncional"),
        (lambda **x: Siesta(command="false", fdf_arguments=x), "DM.Tolerance", "DM.Tolerence"),
    ],
)
def test_a_slip_in_a_key_that_the_code_would_pass_over_is_refused(make, right, slip):
    check_input(make(**{right: 1}))
    with pytest.raises(RuntimeError, match=f"{slip}.*Did you mean '{right}'"):
        check_input(make(**{slip: 1}))


@pytest.mark.parametrize("status", [0, 1])
def test_a_key_that_dftb_reports_as_ignored_is_named(status, monkeypatch):
    monkeypatch.setattr(Dftb, "read_results", FileIOCalculator.read_results)
    Path("made").write_text(
        "WARNING!\n-> The following 1 node(s) have been ignored by the parser:\n(1)\n"
        "Path: dftbplusinput/Hamiltonian/xTB/SCCTolerence\nLine: 11-11 (File: dftb_in.hsd)\n"
    )
    reference = Dftb(Hamiltonian_="xTB", command=f"cp made PREFIX.out; exit {status}")
    with pytest.raises(ReferenceFailed, match="does not know the key Hamiltonian/xTB/SCCTolerence"):
        run_reference(reference, molecule("H2O"))


def test_a_reference_file_makes_dftb_strict_and_spare_keys_are_left_out():
    momenta = "".join(f'Hamiltonian_MaxAngularMomentum_{x} = "p"\n' for x in "HOC")
    head = 'calculator = "dftb"\nprofile.command = "false"\n[parameters]\nkpts = [2, 2, 2]\n'
    Path("dftb.toml").write_text(head + momenta)
    reference = make_reference("dftb.toml")
    before = identify(reference)
    with pytest.raises(ReferenceFailed):
        run_reference(reference, molecule("H2O"))
    written = Path("dftb_in.hsd").read_text()
    assert "IgnoreUnprocessedNodes = No" in written and "O = p" in written
    assert "C = p" not in written and "KPoints" not in written
    assert "Hamiltonian_MaxAngularMomentum_C" in reference.parameters and identify(reference) == before


def test_the_parameter_set_of_dftb_counts_and_its_place_does_not():
    folders = "/a/mio-1-1/", "/b/mio-1-1/skfiles/", "/a/3ob-3-1/"
    first, moved, other = (identify(Dftb(slako_dir=folder)) for folder in folders)
    assert other_theory(first, moved) is None and "3ob" in other_theory(first, other)
