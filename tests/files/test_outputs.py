"""The outputs of quantum codes: every job is read, failures are left out, and axes are right."""

import re
import shutil

import numpy as np
import pytest
import specimens as made
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from scipy.spatial.transform import Rotation
from specimens import (
    COMPUTED,
    alloy,
    assert_same,
    file_writer,
    ionic_step,
    outcar,
    read_quietly,
    read_with_warnings,
)

from ase_decaf.files import read_labelled, read_structure
from ase_decaf.structures.labels import Label

A, B, C, NICKEL = alloy(0), alloy(1), alloy(2), alloy(3, "Ni2")


file = file_writer("job.out")


def molecule(seed, symbols="NH2F"):
    """A chiral structure, with made-up labels."""
    rng = np.random.default_rng(seed)
    atoms = Atoms(symbols, [[1, 2, 3], [2, 2, 3], [1, 3.1, 3], [1, 2, 4.3]] + rng.uniform(-0.1, 0.1, (4, 3)))
    values = dict(energy=-100.0 - seed, forces=rng.normal(size=(4, 3)), dipole=rng.normal(size=3))
    atoms.calc = SinglePointCalculator(atoms, **values)
    return atoms


def turned(atoms, charge=0):
    """The standard orientation, and the dipole as Gaussian prints it there."""
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7])
    centre = np.average(atoms.positions, axis=0, weights=atoms.numbers)
    standard = made.orientation("Standard", Atoms(atoms.numbers, turn.apply(atoms.positions - centre)))
    return standard, made.gaussian_dipole(turn.apply(atoms.get_dipole_moment() - charge * centre))


def gaussian_step(atoms, charge=0):
    standard, dipole = turned(atoms, charge)
    parts = made.orientation("Input", atoms), standard, made.scf_done(atoms), dipole
    return "".join(parts) + made.gaussian_forces(atoms)


WATERS, MOLECULAR = [molecule(0), molecule(1, "OH2F"), molecule(2)], ("energy", "forces", "dipole")


@pytest.mark.parametrize("banner", [True, False])
def test_joined_outcars_keep_their_own_elements(file, banner):
    text = (
        outcar(A, ionic_step(A), ionic_step(B))
        + outcar(NICKEL, ionic_step(NICKEL))
        + outcar(C, ionic_step(C))
    )
    path = file(text if banner else text.replace(" vasp.5.4.4 complex\n", ""), "all.txt")
    assert_same(read_quietly(path), [A, B, NICKEL, C])


def test_job_that_was_stopped_does_not_spill_into_the_next(file):
    stopped = outcar(A, ionic_step(A), ionic_step(B))[:-130]
    found, said = read_with_warnings(file(stopped + outcar(NICKEL, ionic_step(NICKEL))))
    assert_same(found, [A, NICKEL])
    assert "left out 1 of 3 frames; frame 1: the job stopped" in said


def test_outputs_of_different_codes_in_one_file(file):
    text = (
        made.orca(made.orca_step(WATERS[0]))
        + outcar(A, ionic_step(A))
        + made.gaussian(gaussian_step(WATERS[1]))
    )
    energies = [atoms.get_potential_energy() for atoms in read_quietly(file(text))]
    assert energies == pytest.approx([-100, A.get_potential_energy(), -101])


def test_vasp_steps_that_reach_nelm_are_left_out_unless_they_settled(file):
    path = file(outcar(A, ionic_step(A, 5, 1e-5), ionic_step(B, 5, 0.01), ionic_step(C)))
    found, said = read_with_warnings(path)
    assert_same(found, [A, C])
    assert re.search("job.out: left out 1 of 3 frames; frame 1: .*NELM", said)
    assert_same(read_quietly(f"{path}@2"), [C])
    assert read_quietly(f"{path}@1", read_structure).positions == pytest.approx(B.positions)
    with pytest.raises(ValueError, match="job.out: frame 1: .*NELM"):
        read_labelled(f"{path}@1")


def test_smeared_energy_is_the_free_energy_unless_another_is_named(file):
    for path in file(outcar(A, ionic_step(A))), file(made.vasprun((A, [1.0])), "vasprun.xml"):
        assert_same(read_quietly(path), [A])
        (atoms,) = read_quietly(path, energy_key="energy")
        assert atoms.get_potential_energy() == pytest.approx(A.get_potential_energy() + made.ENTROPY)
        learned = Label.from_atoms(atoms)
        assert (learned.values["energy"], learned.origin.energy) == (atoms.get_potential_energy(), "energy")


def test_only_dft_steps_of_a_machine_learning_run(file):
    guess = B.copy()
    guess.calc = SinglePointCalculator(guess, energy=0.0, forces=np.zeros((2, 3)), stress=np.zeros(6))
    steps = ionic_step(A), ionic_step(guess, style="ML"), ionic_step(B), ionic_step(C, style="ML")
    found, said = read_with_warnings(file(outcar(A, *steps)))
    assert_same(found, [A, B])
    assert "left out 1 of 3 frames; frame 2: VASP's machine-learned force field" in said


def test_van_der_waals_and_nwrite_0(file):
    assert_same(read_quietly(file(outcar(A, ionic_step(A, style="vdW")))), [A])
    found, said = read_with_warnings(
        file(outcar(A, ionic_step(A), ionic_step(B, style="brief"), ionic_step(C)))
    )
    assert_same(found, [A, C])
    assert "frame 1" in said and "NWRITE=0" in said


def test_charge_spin_and_fixed_atoms_of_an_outcar(file):
    settings = "   ZVAL   =  11.00 11.00\n   NELECT =      23.0000    total\n   NUPDOWN=      1.0000    fix\n"
    file("x\n1\n3 0 0\n0 3 0\n0 0 3\nCu Au\n1 1\nS\nDirect\n0 0 0 F F F\n.5 .5 .5 T T T\n", "POSCAR")
    atoms = read_structure(file(outcar(A, ionic_step(A), settings=settings)))
    assert atoms.info == {"charge": -1, "spin": 1} and atoms.constraints[0].index.tolist() == [0]


def test_vasprun_with_failed_predicted_and_joined_steps(file):
    first = made.vasprun((A, [2, 1, 1]), (B, [3, 2, 1]), (C, []), (C, [1]))
    found, said = read_with_warnings(file(first + made.vasprun((NICKEL, [1])), "all.xml"))
    assert_same(found, [A, C, NICKEL])
    assert re.search("left out 2 of 5 frames; frame 1: .*NELM.*frame 2: VASP's machine", said)


def test_units_given_for_other_files_do_not_touch_an_output(file):
    found, said = read_with_warnings(file(outcar(A, ionic_step(A))), energy_unit="kcal/mol")
    assert_same(found, [A])
    assert "not applied" in said


@pytest.mark.parametrize("charge", [0, -1])
def test_gaussian_dipole_is_in_the_axes_and_about_the_origin_of_the_positions(file, charge):
    text = made.gaussian(gaussian_step(WATERS[0], charge), charge=charge, multiplicity=3)
    (atoms,) = found = read_quietly(file(text))
    assert_same(found, WATERS[:1], MOLECULAR)
    assert atoms.info == {"charge": charge, "spin": 2}


def test_gaussian_links_and_runs_are_all_read(file):
    archive = " 1\\1\\GINC-NODE\\Force\\RB3LYP\\\n CCSD(T)=-1.0\\\\@\n\n Normal termination of Gaussian 16\n"
    link = archive + " Link1:  Proceeding\n Charge =  1 Multiplicity = 2\n" + gaussian_step(WATERS[1], 1)
    found = read_quietly(
        file(made.gaussian(gaussian_step(WATERS[0]), link) + made.gaussian(gaussian_step(WATERS[2])))
    )
    assert_same(found, WATERS, MOLECULAR)
    assert [atoms.info["charge"] for atoms in found] == [0, 1, 0]


def test_gaussian_optimisation_gives_its_last_dipole_to_its_last_step(file):
    atoms = WATERS[0]
    standard, dipole = turned(atoms)
    geometry = made.orientation("Input", atoms) + standard
    text = made.gaussian(geometry, made.scf_done(atoms), made.gaussian_forces(atoms), geometry, dipole)
    assert_same(read_quietly(file(text)), [atoms], MOLECULAR)


def test_gaussian_without_an_input_orientation(file):
    """Only the first step's axes follow from the echo of the input."""
    lines = made.rows(WATERS[0].positions).splitlines(keepends=True)
    echo = "".join(f" {symbol} {line}" for symbol, line in zip(WATERS[0].symbols, lines, strict=True))
    steps = [gaussian_step(atoms).replace(made.orientation("Input", atoms), "") for atoms in WATERS[::2]]
    (first, second), said = read_with_warnings(file(made.gaussian(echo, *steps)))
    assert_same([first], WATERS[:1], MOLECULAR)
    assert set(second.calc.results) == {"energy", "dipole"} and "frame 1: the forces are not taken" in said


@pytest.mark.parametrize(
    "line, energy",
    [
        (" E2 =    -0.2D+00 EUMP2 =    -0.76200000000000D+02\n", -76.2),
        (" E2(B2PLYP) =    -0.1D+00 E(B2PLYP) =    -0.76300000000000D+02\n", -76.3),
        (" Wavefunction amplitudes converged. E(Corr)=     -76.4\n CCSD(T)= -0.76500000000D+02\n", -76.5),
        (" Total Energy, E(TD-HF/TD-DFT) =  -76.1\n", -76.1),
    ],
)
def test_gaussian_energy_is_the_one_that_the_forces_belong_to(file, line, energy):
    step = gaussian_step(WATERS[0]).replace(
        " Dipole", line + " Population analysis using the SCF density.\n Dipole"
    )
    (atoms,), said = read_with_warnings(file(made.gaussian(step)))
    assert atoms.get_potential_energy() == pytest.approx(energy * units.Hartree)
    assert "dipole" not in atoms.calc.results and "Density=Current" in said


def test_gaussian_convergence_failure(file):
    unmet = " >>>>>>>>>> Convergence criterion not met.\n SCF Done:  E(RHF) =  -1.0  A.U. after 129 cycles\n"
    rescued = gaussian_step(WATERS[0]).replace(" SCF Done", unmet + " SCF Done")  # As with SCF=XQC.
    failed = made.orientation("Input", WATERS[2]) + unmet + " Convergence failure -- run terminated.\n"
    found, said = read_with_warnings(
        file(made.gaussian(rescued, failed, end=" Error termination via Lnk1e\n"))
    )
    assert_same(found, WATERS[:1], MOLECULAR)
    assert "frame 1: the SCF did not converge" in said


def test_orca_jobs_state_and_failure(file):
    failed = made.orca_step(WATERS[2], more="*  SCF NOT CONVERGED AFTER 8 CYCLES  *\n")
    text = made.orca(made.orca_step(WATERS[0], -1, 2), failed) + made.orca(made.orca_step(WATERS[1], 2, 1))
    found, said = read_with_warnings(file(text))
    assert_same(found, WATERS[:2], ("energy", "forces"))
    assert [atoms.info for atoms in found] == [{"charge": -1, "spin": 1}, {"charge": 2, "spin": 0}]
    assert "frame 1: the SCF did not converge" in said


@pytest.mark.parametrize(
    "origin",
    [
        "The origin for moment calculation is the CENTER OF MASS  = ( 1.000000,  2.000000  3.000000)",
        "Position of electric origin     ...   1.000000   2.000000   3.000000",
    ],
)
def test_orca_dipole_of_an_ion_is_about_the_origin(file, origin):
    step = (
        made.orca_step(WATERS[0], -1) + f"{origin}\nTotal Dipole Moment    :   0.50000   0.00000   0.00000\n"
    )
    (atoms,) = read_quietly(file(made.orca(step)))
    assert atoms.get_dipole_moment() / units.Bohr == pytest.approx([-0.5, -2, -3])


def test_cp2k_single_points(file):
    text = "".join((COMPUTED / f"cp2k-{name}.out").read_text() for name in ("sp", "bad", "sp"))
    (atoms, _), said = read_with_warnings(file(text))
    assert "frame 1: the SCF did not converge" in said
    assert (str(atoms.symbols), atoms.info) == ("OH", {"charge": -1, "spin": 0})
    assert atoms.cell.cellpar() == pytest.approx([4.12345, 4.2, 4.3, 90, 90, 100], abs=1e-9)
    assert atoms.get_potential_energy() == pytest.approx(-16.5024577018 * units.Hartree)
    assert atoms.get_forces()[1, 2] == pytest.approx(0.35168648 * units.Hartree / units.Bohr)
    assert atoms.get_stress()[[0, 5]] / units.GPa == pytest.approx([-22.5032585, -4.2520353])

    newer = (COMPUTED / "cp2k-sp.out").read_text().replace("energy [a.u.]:", "energy [hartree] ")
    newer = newer.replace("ATOMIC FORCES in [a.u.]", "FORCES| Atomic forces [hartree/bohr]")
    newer = re.sub(r"(?m)^ +(\d) +\d +[OH] +(-.*)", r" FORCES| \1 \2  1.0", newer).replace("[GPa]", "[bar]")
    (same,) = read_quietly(file(newer))
    assert same.get_forces() == pytest.approx(atoms.get_forces())
    assert same.get_stress() == pytest.approx(1e-4 * atoms.get_stress())


def test_cp2k_runs_with_the_files_beside_them(tmp_path):
    found = read_quietly(COMPUTED / "cp2k-md.out")
    assert [atoms.get_volume() for atoms in found] == pytest.approx([73.33815, 79.96514, 111.44050])
    # The cell grows along each axis that is under compression, which settles the sign of the stress.
    assert (
        np.sign(found[1].cell.lengths() - found[0].cell.lengths()) == -np.sign(found[0].get_stress()[:3])
    ).all()
    relaxed = read_quietly(COMPUTED / "cp2k-opt.out")
    assert [atoms.positions[0, 0] for atoms in relaxed] == pytest.approx([2, 1.7555560, 1.5721577])

    for name in "md-pos-1.xyz", "md-frc-1.xyz", "md-1.cell":
        shutil.copy(COMPUTED / name, tmp_path)
    (tmp_path / "md.out").write_text((COMPUTED / "cp2k-md.out").read_text().replace("ATOMIC FORCES in", ""))
    assert_same(read_quietly(tmp_path / "md.out"), found)
    (tmp_path / "md-1.cell").unlink()
    assert "2 frames (1, 2): its cell is not given" in read_with_warnings(tmp_path / "md.out")[1]
    with pytest.raises(ValueError, match="forces or velocities"):
        read_structure(tmp_path / "md-frc-1.xyz")


def test_espresso_that_claims_to_have_converged(file):
    text = (COMPUTED / "espresso-unconverged.out").read_text() + (COMPUTED / "espresso-relax.out").read_text()
    found, said = read_with_warnings(file(text))
    assert "2 frames (0, 1): the SCF did not converge" in said
    assert [a.get_potential_energy() / units.Ry for a in found] == pytest.approx([-15.07919875, -15.07960206])
    assert found[0].info == {"charge": 1, "spin": 1}


def test_espresso_hybrid_has_its_last_energy(file):
    text = (COMPUTED / "espresso-relax.out").read_text()
    text = text.replace("!    total", "!    total energy              =     -14.00000000 Ry\n!!   total", 1)
    assert read_quietly(file(text))[0].get_potential_energy() / units.Ry == pytest.approx(-15.07919875)


def test_nwchem_tasks_line_searches_and_failure():
    found, said = read_with_warnings(COMPUTED / "nwchem.out")
    energies = [atoms.get_potential_energy() / units.Hartree for atoms in found]
    assert energies == pytest.approx([-74.868572881, -74.868629607, -74.868629712, -74.735231052], abs=1e-8)
    assert (found[0].info, found[-1].info) == ({"charge": -1, "spin": 0}, {"charge": 0, "spin": 1})
    assert found[0].get_forces()[0, 2] == pytest.approx(0.005761 * units.Hartree / units.Bohr)
    assert "2 frames (1, 3): the output does not give its positions; frame 6: the SCF did not" in said


def test_gpaw_free_energy_charge_and_failure(file):
    def step(result):
        axes = "".join(
            f"  {i + 1}. axis: yes {' '.join(map(str, 4.0 * np.eye(3)[i]))} 20 0.2\n" for i in range(3)
        )
        return f"Positions:\n   0 Al  0.0 0.0 0.0\n\nUnit cell:\n   periodic x y z\n{axes}\n{result}\n"

    energies = "Energy contributions relative to reference atoms:\n\nFree energy: -3.5\nExtrapolated: -3.4\n"
    banner = "  ___ ___ ___ _ _ _\n  Total Charge: {}\n"
    text = banner.format(1) + step(energies) + step("Did not converge!") + step(energies) + "Timing:\n"
    (_, atoms), said = read_with_warnings(file(text))
    assert (atoms.get_potential_energy(), atoms.info["charge"]) == pytest.approx((-3.5, 1))
    assert "frame 1: the SCF did not converge" in said
