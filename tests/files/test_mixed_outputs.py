"""A label is of one step, one state and one level of theory, and what an output cannot give is named."""

import re

import numpy as np
import pytest
import specimens as made
from ase import units
from specimens import COMPUTED, assert_same, file_writer, ionic_step, outcar, read_quietly, read_with_warnings
from test_outputs import MOLECULAR, WATERS, A, B, C, gaussian_step

from ase_decaf.files import read_labelled, read_structure

WATER, RELAXATION = WATERS[0], (COMPUTED / "espresso-relax.out").read_text()
file = file_writer("job.out")


def vasprun_with(tags):
    return made.vasprun((A, [1.0])).replace("<parameters>", f"<incar>{tags}</incar>\n<parameters>")


def abinit(variables="", steps=""):
    return f""".Version 8.0.8 of ABINIT
 -outvars: echo values of preprocessed input variables --------
 acell 8.0 8.0 9.0 Bohr
 natom 1
 ntypat 1
{variables} typat 1
 znucl 13.0
================================
{steps} ----iterations are completed or convergence reached----
 cartesian coordinates (angstrom) at end:
 1 0.1 0.2 0.3
 Components of total free energy (in Hartree) :
 >>>>>>>>> Etotal= -2.0
== END DATASET(S) ==
"""


REFUSED = {
    "OUTCAR, bands": (outcar(A, ionic_step(A), settings="   ICHARG =     11    charge\n"), "band structure"),
    "vasprun, bands": (vasprun_with('<i type="int" name="ICHARG">  11</i>'), "band structure"),
    "OUTCAR, GW": (outcar(A, settings="   ALGO = EVGW0\n"), "ALGO=EVGW0"),
    "vasprun, GW": (re.sub("</?scstep>", "", vasprun_with('<i name="ALGO"> G0W0</i>')), "ALGO=G0W0"),
    "vasprun, fixed orbitals": (vasprun_with('<i name="IALGO"> 2</i>'), "orbitals held fixed"),
    "pw.x, bands": (
        RELAXATION.partition("!")[0] + " Band Structure Calculation\n JOB DONE.\n",
        "band structure",
    ),
    "ph.x": (" Program PHONON v.6.7 starts\n bravais-lattice index = 1\n JOB DONE.\n", "phonon run"),
    "CASTEP, search": (made.castep(made.castep_step(A), task="transition state search"), "transition state"),
    "CASTEP, bands": (made.castep(made.castep_geometry(A), task="band structure"), "band structure"),
    "ONETEP, search": (made.onetep(A, made.onetep_step(A), task="TransitionStateSearch"), "TRANSITIONSTATE"),
    "ONETEP, hash": (
        made.onetep(A, made.onetep_step(A).partition("\n\n")[2], task="SINGLEPOINT"),
        "capitals",
    ),
    "GAMESS, saddle": (made.gamess(WATER, run="SADPOINT"), "RUNTYP=SADPOINT"),
    "ORCA, ROCIS": (made.orca(made.orca_step(WATER, more="the entire ROCIS-calculation\n")), "ROCIS"),
    "CP2K, band": ((COMPUTED / "cp2k-sp.out").read_text() + " GLOBAL| Run type   BAND\n", "type BAND"),
    "ABINIT, bands": (abinit(" iscf -2\n"), "band structure"),
    "ABINIT, data sets": (abinit(" ndtset 2\n").replace("natom", "natom1"), "several data sets"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_run_that_gives_no_label_is_named(file, case):
    text, name = REFUSED[case]
    with pytest.raises(ValueError, match=f"job.out: frame 0: .*{name}"):
        read_labelled(file(text))


def test_band_structure_keeps_its_geometry_and_spares_the_job_before_it(file):
    bands = REFUSED["pw.x, bands"][0]
    found, said = read_with_warnings(file(RELAXATION + bands))
    assert len(found) == 2 and "frame 2: it is a band structure" in said
    assert read_structure(file(bands)).positions == pytest.approx(found[0].positions)


def test_vasp_4_prints_its_forces_after_the_energy(file):
    def step(atoms):
        scf, tables, energies = re.split(r"(?=  in kB|  FREE ENERGIE)", ionic_step(atoms))
        return scf + energies + tables

    text = outcar(A, *map(step, (A, B, C)), version="4.6.35")
    assert_same(read_quietly(file(text)), [A, B, C])
    found, said = read_with_warnings(file(text[: text.rindex("  in kB")]))
    assert_same(found, [A, B])
    assert "frame 2: the job stopped" in said


def test_vasp_stress_with_only_a_valid_trace_is_left_out(file):
    for text, name in [
        (outcar(A, ionic_step(A), settings="   ISIF   =      1    stress and relaxation\n"), "OUTCAR"),
        (vasprun_with('<i type="int" name="ISIF">     1</i>'), "vasprun.xml"),
    ]:
        found, said = read_with_warnings(file(text, name))
        assert found[0].get_forces() == pytest.approx(A.get_forces(), abs=1e-5)
        assert "stress" not in found[0].calc.results and "only its trace" in said


def test_vasp_response_to_a_field_is_no_label(file):
    found, said = read_with_warnings(
        file(outcar(A, ionic_step(A), ionic_step(B), settings=" LCALCEPS = T\n"))
    )
    assert_same(found, [A])
    assert "frame 1: its values are the response" in said


@pytest.mark.parametrize("written, potential, symbol", [("r", "Zr_sv", "Zr"), ("X", "Xe", "Xe")])
def test_vasprun_element_is_that_of_the_potential(file, written, potential, symbol):
    row = f"<rc><c> 2</c><c>{written} </c><c>50.0</c><c>4.0</c><c> PAW_PBE {potential} 04Jan2005 </c></rc>"
    text = re.sub("<c>(Cu|Au)</c>", f"<c>{written} </c>", made.vasprun((A, [1.0])))
    (atoms,) = read_quietly(file(text.replace("</atominfo>", f"{row}\n</atominfo>")))
    assert list(atoms.symbols) == [symbol] * 2


def test_vasprun_with_pressure_fixed_atoms_and_text_that_no_label_needs(file):
    response = '<scstep><i name="e_fr_energy">5</i><i name="e_0_energy">9</i></scstep>' * 4
    flags = '<varray name="selective" type="logical">\n<v> F F F</v>\n<v> T F T</v>\n</varray>\n'
    text = vasprun_with('<i name="SYSTEM">Cu & Au</i><i name="RANDOM_SEED">*****</i><i name="PSTRESS">10</i>')
    text = text.replace("</calculation>", f"<r> ******* </r>{response}</calculation>")
    path = file(text.replace("</structure>", flags + "</structure>", 1))
    free = A.get_potential_energy() - units.GPa * A.get_volume()
    assert read_quietly(path)[0].get_potential_energy() == pytest.approx(free)
    assert read_quietly(path, energy_key="energy")[0].get_potential_energy() == pytest.approx(
        free + made.ENTROPY
    )
    partly, wholly = read_structure(path).constraints
    assert (list(wholly.index), list(partly.index), list(partly.mask)) == ([0], [1], [False, True, False])


def test_castep_steps_whatever_moves_the_atoms(file):
    trials = "".join(
        f"Calculating total energy with cut-off of {n}eV.\n" + made.castep_energy(A, n) for n in (2, 1, 0)
    )
    first = made.castep_geometry(A) + trials + made.castep_tables(A)
    path = file(made.castep(first, " Starting DMD iteration 1\n", made.castep_step(B), made.castep_step(C)))
    assert_same(read_quietly(path), [A, B, C])
    cold = read_quietly(path, energy_key="energy")[0].get_potential_energy()
    assert cold == pytest.approx(A.get_potential_energy() + made.ENTROPY)


def test_castep_closing_stress_of_npt_is_not_taken(file):
    closing = " Finished MD\n" + made.castep_tables(B, sign=-1)
    assert_same(read_quietly(file(made.castep(made.castep_step(A), made.castep_step(B), closing))), [A, B])
    brief = made.castep_geometry(B) + made.castep_energy(B)
    assert_same(
        read_quietly(file(made.castep(made.castep_step(A), brief, closing)))[1:], [B], ("energy", "forces")
    )


def test_castep_final_forces_go_only_to_their_own_structure(file):
    steps = "".join(made.castep_geometry(atoms) + made.castep_energy(atoms) for atoms in (A, B))
    same = made.castep(steps, made.castep_geometry(B, positions=False), made.castep_tables(B))
    assert_same(read_quietly(file(same))[1:], [B])
    reverted = made.castep(steps, made.castep_geometry(A), made.castep_tables(A))
    assert_same(read_quietly(file(reverted)), [A, B], ("energy",))


def test_castep_dispersion_fixed_atoms_failure_and_unplaced_energy(file):
    corrected = "Dispersion corrected final free energy* (E-TS) = -7.0 eV\n"
    tables = re.sub(r"Cu 1 .*", "Cu 1" + "  0.00000 (cons'd)" * 3 + " *", made.castep_tables(A))
    failed = made.castep_geometry(B) + "has not reached the groundstate.\nCurrent total energy, E = -1.0 eV\n"
    text = made.castep(made.castep_geometry(A), made.castep_energy(A), corrected, tables, made.castep_step(C))
    text = text.replace("Finalisation", made.castep_energy(B) + failed + "Finalisation")
    (first, second), said = read_with_warnings(file(text))
    assert first.get_potential_energy() == -7 and list(first.arrays["forces_weight"]) == [0, 1]
    assert_same([second], [C])
    assert "frame 2: the output does not give its positions; frame 3: the SCF did not converge" in said


def test_onetep_relaxation_keeps_its_cell_and_every_step(file):
    moved = B.copy()
    moved.cell, moved.calc = A.cell, type(B.calc)(B, **B.calc.results)
    moved.calc.atoms = moved.copy()
    steps = (
        made.onetep_step(A),
        made.onetep_step(A, False),
        " BFGS: improving iteration\n",
        made.onetep_step(moved),
    )
    text = made.onetep(A, *steps, made.onetep_step(moved, False))
    assert_same(read_quietly(file(text)), [A, moved], ("energy", "forces"))


def test_onetep_single_point_takes_its_positions_from_the_input(file):
    lines = made.rows(A.positions).splitlines(keepends=True)
    block = "ang\n" + "".join(f"{symbol}1 {line}" for symbol, line in zip(A.symbols, lines, strict=True))
    text = made.onetep(A, made.onetep_step(A).partition("\n\n")[2], task="SinglePoint", positions=block)
    assert_same(read_quietly(file(text)), [A], ("energy", "forces"))


def test_gamess_names_origin_and_levels(file):
    dipole, gradient = made.gamess_dipole(WATER, -1), made.gamess_gradient(WATER)
    assert_same(read_quietly(file(made.gamess(WATER, dipole, gradient, charge=-1))), [WATER], MOLECULAR)
    (mp2,), said = read_with_warnings(file(made.gamess(WATER, dipole, "   E(MP2)=  -9.0\n", gradient)))
    assert mp2.get_potential_energy() == pytest.approx(-9 * units.Hartree)
    assert set(mp2.calc.results) == {"energy", "forces"} and "dipole is not taken" in said
    excited = " EXCITED STATE 1\n CIS PROPERTIES...FOR IT\n  TOTAL ENERGY = -1.0\n" + made.gamess_dipole(
        WATERS[2]
    )
    found, said = read_with_warnings(file(made.gamess(WATER, dipole, excited, gradient, charge=-1)))
    assert_same(found, [WATER], ("energy", "dipole"))
    assert "forces are not taken" in said


SCF_6, MP2_6 = (f"Method  : {x}\nTotal Dipole Moment : {n} 0 0\n" for x, n in (("SCF", 1), ("MP2", 2)))
SCF_5, MP2_5 = (
    f"Electron density file  ... a.{x}\nTotal Dipole Moment : {n} 0 0\n"
    for x, n in (("scfp", 1), ("pmp2re", 2))
)
MP2, ROOT = " MP2 TOTAL ENERGY: -4.0 Eh\n", "    DE(CIS) =  0.5 Eh (Root  1)\n"


@pytest.mark.parametrize(
    "method, dipoles, forces, energy, dipole",
    [
        ("Total Energy  : -3.8 Eh\nDispersion correction  -0.2\n", SCF_6, True, -4, 1),
        ("Total Energy  : -3.8 Eh\n", SCF_6, True, -4, None),
        (MP2, SCF_6, True, -4, None),
        (MP2, SCF_6 + MP2_6, True, -4, 2),
        (MP2, MP2_5 + SCF_5, True, -4, 2),
        ("E(CCSD(T))  ...  -4.0\n", SCF_5 + MP2_5, False, -4, None),
        (ROOT, SCF_6 + MP2_6.replace("MP2", "CIS"), False, -4.5, 1),
        (ROOT, SCF_6, True, -4, None),
        ("E(TOT)   ...   -4.2\nIROOT=  1:  0.2 au\n", SCF_6, False, -4.2, None),
    ],
)
def test_orca_energy_and_dipole_are_of_one_state_and_level(file, method, dipoles, forces, energy, dipole):
    step = re.sub(r"(POINT ENERGY).*", r"\1  -4.0", made.orca_step(WATER, more=method))
    step = step if forces else step.partition("CARTESIAN GRADIENT")[0]
    (atoms,), said = read_with_warnings(file(made.orca(step + dipoles)))
    assert atoms.get_potential_energy() == pytest.approx(energy * units.Hartree)
    assert ("dipole" in atoms.calc.results) == (dipole is not None) == ("dipole is not taken" not in said)
    assert dipole is None or atoms.get_dipole_moment() == pytest.approx([dipole * units.Bohr, 0, 0])


def test_orca_optimisation_of_an_excited_state_stays_on_it(file):
    first, final = (made.orca_step(atoms, more=ROOT) for atoms in WATERS[::2])
    found = read_quietly(file(made.orca(first, final.partition("CARTESIAN GRADIENT")[0])))
    assert [atoms.get_potential_energy() for atoms in found] == pytest.approx([-100, -102])


def test_nwchem_spectrum_gives_the_ground_state(file):
    text = (COMPUTED / "nwchem.out").read_text()
    spectrum = re.sub(r"(Total SCF energy.*\n)", r"\1  Excited state energy =  -70.0\n", text)
    first, same = (read_with_warnings(file(each))[0][0] for each in (text, spectrum))
    assert_same([same], [first], MOLECULAR)


def test_gaussian_03_for_windows_with_its_other_tables(file):
    other = made.orientation("Input", WATERS[2])
    before, after = (
        other.replace("Input orientation", x) for x in ("Before rotation", "Coordinates in L301")
    )
    log = made.gaussian(before, gaussian_step(WATER).replace(" SCF Done", after + " SCF Done"))
    log = log.replace("Gaussian System, Link 0=g16", r"Link 1 = C:\G03W\l1.exe PID=  152.").replace(
        "\n", "\r\n"
    )
    assert_same(read_quietly(file(2 * log)), 2 * [WATER], MOLECULAR)
    with pytest.raises(ValueError, match="lost the title"):
        read_labelled(file(made.gaussian(gaussian_step(WATER).replace("Input orientation:", ""))))


def test_older_gaussian_ends_coupled_cluster_without_a_word(file):
    cycles = " UMP4(SDQ)= -0.75D+02\n DE(Corr)= -0.5E-01 E(CORR)=  -75.25  Delta=-3.6E-08\n"
    (atoms,) = read_quietly(
        file(made.gaussian(made.orientation("Input", WATER), made.scf_done(WATER), cycles))
    )
    assert atoms.get_potential_energy() == pytest.approx(-75.25 * units.Hartree)


def test_gaussian_spectrum_does_not_take_the_excited_dipole(file):
    excited = " Total Energy, E(CIS/TDA) = -1.0\n Population analysis using the CI density.\n"
    parts = made.orientation("Input", WATER), made.scf_done(WATER), excited, made.gaussian_dipole([1, 0, 0])
    found, said = read_with_warnings(file(made.gaussian(*parts)))
    assert_same(found, [WATER], ("energy",))
    assert "an excited state's" in said


@pytest.mark.parametrize(
    "text, energy",
    [
        (
            made.gaussian(made.orientation("Input", WATER), made.scf_done(WATER), made.scf_done(WATERS[2])),
            -100,
        ),
        (made.gamess(WATER, " FINAL RHF ENERGY IS -3.0 AFTER 2 ITERATIONS\n", run="HESSIAN"), -100),
        (
            abinit(steps=" Total energy (etotal) [Ha]= -1.9\n Total energy (etotal) [Ha]= -2.0\n"),
            -2 * units.Ha,
        ),
    ],
    ids=["Gaussian", "GAMESS", "ABINIT"],
)
def test_more_energies_than_structures_give_a_warning(file, text, energy):
    (atoms,), said = read_with_warnings(file(text))
    assert atoms.get_potential_energy() == pytest.approx(energy)
    assert "left out 1 of 2 frames; frame 1: the output does not give its positions" in said


def test_abinit_leaves_out_the_vectors_of_a_rectangular_cell(file):
    (atoms,) = read_quietly(file(abinit()))
    assert atoms.cell.array == pytest.approx(np.diag([8, 8, 9]) * units.Bohr)


def test_espresso_bands_and_rounds_of_exact_exchange_do_not_matter(file):
    bands = " number of k points= 2\n End of self-consistent calculation\n\n k = 0 0 0\n\n -5.0*****\n"
    rounds = "!    total energy   =  -14.0 Ry\n EXX: now go back to refine exchange calculation\n"
    text = RELAXATION.replace("!    total", f"{bands} the Fermi energy is ***** ev\n{rounds}!    total", 1)
    expected = read_quietly(file(RELAXATION))
    assert_same(read_quietly(file(text)), expected, expected[0].calc.results)


def test_cp2k_stress_in_atomic_units(file):
    text = (COMPUTED / "cp2k-sp.out").read_text()
    usual, atomic = (read_quietly(file(text.replace("[GPa]", x)))[0] for x in ("[GPa]", "[au/bohr^3]"))
    assert atomic.get_stress() == pytest.approx(
        usual.get_stress() / units.GPa * units.Hartree / units.Bohr**3
    )
