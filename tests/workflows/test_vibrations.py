"""``vib`` against ASE's ``Infrared`` and ``Vibrations`` on the reference itself."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc100, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCartesian
from ase.vibrations import Infrared, Vibrations
from click.testing import CliRunner

from ase_decaf import DECAF
from ase_decaf.cli import main
from ase_decaf.workflows import make_reference, vib
from ase_decaf.workflows.vibrations.modes import Motions
from ase_decaf.workflows.vibrations.output import KM_PER_MOL
from ase_decaf.workflows.vibrations.thermochemistry import symmetry_number


def by_ase(atoms, reference, folder, kind=Vibrations):
    atoms = atoms.copy()
    atoms.calc = reference
    job = kind(atoms, name=folder / "ase", delta=0.004, nfree=4)
    job.run()
    frequencies = job.get_frequencies()
    return frequencies.real - frequencies.imag, job


def tight_xtb(charge=0):
    reference = make_reference("xtb", charge)
    reference.set(accuracy=0.01)
    return reference


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    folder, atoms = tmp_path_factory.mktemp("water"), molecule("H2O")
    with DECAF(reference=make_reference("xtb"), store=folder) as atoms.calc:
        return atoms, vib(atoms), folder


def test_water_agrees_with_infrared_within_its_error_bars(water, tmp_path):
    atoms, result, _ = water
    frequencies, job = by_ase(atoms, tight_xtb(), tmp_path, Infrared)
    assert (np.abs(result.frequencies - frequencies[6:]) < 3 * result.errors).all()
    assert (result.errors < 2).all() and result.reference_calls < 19
    assert np.allclose(result.intensities, job.intensities[6:], atol=0.01 * job.intensities[6:].max())
    assert result.zero_point_energy == pytest.approx(
        job.hnu[6:].real.sum() / 2, abs=3 * result.zero_point_error
    )
    assert np.allclose(result.hessian, job.H, atol=0.1)
    weighted = (result.modes * np.sqrt(atoms.get_masses())[:, None]).reshape(3, 9)
    assert np.allclose(np.abs(weighted @ job.modes[6:].T), np.eye(3), atol=0.05)


def test_files(water):
    atoms, result, folder = water
    table = np.loadtxt(folder / "vib.csv", delimiter=",", skiprows=1)
    assert np.allclose(table[:, 1:4].T, [result.frequencies, result.errors, result.intensities], rtol=1e-6)
    assert pytest.approx(42.256, abs=1e-3) == KM_PER_MOL
    wavenumbers, heights = np.loadtxt(folder / "vib_spectrum.csv", delimiter=",", skiprows=1).T
    assert heights.sum() * (wavenumbers[1] - wavenumbers[0]) == pytest.approx(result.intensities.sum(), 1e-4)
    assert wavenumbers[heights.argmax()] == pytest.approx(result.frequencies[0], abs=1)
    assert (folder / "vib_spectrum.png").read_bytes().startswith(b"\x89PNG")
    bend = ase.io.read(folder / "modes" / "mode_001.traj", ":")
    assert np.allclose(bend[0].positions, atoms.positions)
    assert np.ptp([frame.get_angle(1, 0, 2) for frame in bend]) > 30


def test_a_rerun_and_an_isotopologue_cost_nothing(water, tmp_path):
    light, heavy = molecule("H2O"), molecule("H2O")
    heavy.set_masses([16, 2.014, 1.008])
    with DECAF(reference=make_reference("xtb"), store=water[2]) as calc:
        light.calc = heavy.calc = calc
        mixed, again = vib(heavy), vib(light)
        assert calc.reference_calls == 0
    assert np.allclose(again.frequencies, water[1].frequencies) and np.allclose(again.errors, water[1].errors)
    frequencies, job = by_ase(heavy, tight_xtb(), tmp_path, Infrared)
    assert np.allclose(mixed.frequencies, frequencies[6:], atol=3)
    assert np.allclose(mixed.intensities, job.intensities[6:], atol=0.03)


def test_command_on_the_saved_model_alone(water, tmp_path):
    arguments = ["vib", "H2O", "--model", str(water[2] / "model.decaf"), "--output", str(tmp_path)]
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 0 and "0 (the model alone)" in done.output and "km/mol" in done.output
    frequencies, errors = np.loadtxt(tmp_path / "vib.csv", delimiter=",", skiprows=1).T[1:3]
    assert (np.abs(frequencies - water[1].frequencies) < np.minimum(3 * errors + 1, 15)).all()


def test_an_ion_far_from_the_origin(tmp_path):
    atoms = Atoms("OH", [(5, 3, 1), (5.6, 3.75, 1)])
    atoms.calc = DECAF(reference=make_reference("xtb", -1))
    result = vib(atoms)
    frequencies, job = by_ase(atoms, tight_xtb(-1), tmp_path, Infrared)
    assert result.frequencies == pytest.approx(frequencies[-1:], abs=2)
    assert result.intensities == pytest.approx(job.intensities[-1:], rel=0.01)


def test_a_linear_saddle_has_imaginary_modes_and_warns(tmp_path):
    atoms = Atoms("Cu3", [(0, 0, -2.2), (0, 0, 0), (0, 0, 2.2)])
    atoms.calc = DECAF(reference=EMT())
    with pytest.warns(UserWarning, match="2 imaginary"):
        result = vib(atoms)
    frequencies = by_ase(atoms, EMT(), tmp_path)[0]
    assert np.allclose(result.frequencies, frequencies[[0, 1, -2, -1]], atol=2)
    assert result.intensities is None
    assert result.zero_point_energy == pytest.approx(frequencies[-2:].sum() / 2 / 8065.54, rel=0.01)


def test_a_slab_with_a_fixed_layer_resumes_after_a_stop_and_is_not_moved(tmp_path):
    slab = fcc100("Al", (1, 1, 2), vacuum=5.0)
    slab.set_constraint(FixAtoms([0]))
    slab.rattle(0.02, seed=0)
    start = slab.get_positions()

    def stop(status, fraction):
        raise KeyboardInterrupt

    with DECAF(reference=EMT(), store=tmp_path / "run") as slab.calc, pytest.raises(KeyboardInterrupt):
        vib(slab, relax=False, progress=stop)
    with DECAF(reference=EMT(), store=tmp_path / "run") as slab.calc:
        result = vib(slab, relax=False)
        assert result.reference_calls + 2 == len(slab.calc.model.frames) <= 7
    assert np.array_equal(slab.positions, start) and not result.modes[:, 0].any()
    assert np.allclose(result.frequencies, by_ase(slab, EMT(), tmp_path)[0], atol=3)


def test_symmetry_lets_the_model_take_most_motions(tmp_path):
    crystal = bulk("Cu", cubic=True, a=3.59)
    crystal.calc = DECAF(reference=EMT())
    result = vib(crystal)
    assert result.reference_calls < len(result.frequencies) == 9
    assert np.allclose(result.frequencies, by_ase(crystal, EMT(), tmp_path)[0][3:], atol=3)


def constrained(name, held):
    atoms = molecule(name)
    atoms.set_constraint(held)
    return atoms


@pytest.mark.parametrize(
    "atoms, count",
    [
        (molecule("N2"), 1),
        (molecule("CO2"), 4),
        (molecule("C6H6"), 30),
        (bulk("Cu", cubic=True), 9),
        (Atoms("Cu3", [(0, 0, 0), (1, 2, 0), (2, 0, 1)], cell=[3, 0, 0], pbc=[1, 0, 0]), 5),
        (constrained("NH3", FixAtoms([0])), 6),
        (constrained("NH3", FixAtoms([0, 1, 2])), 3),
        (constrained("H2O", FixCartesian([0, 1, 2], [True, False, False])), 3),
    ],
)
def test_rigid_motions_are_not_modes(atoms, count):
    motions = Motions.of(atoms)
    rows = np.vstack([motions.internal, motions.rigid])
    assert len(motions.internal) == count and np.allclose(rows @ rows.T, np.eye(len(rows)))


def test_refusals():
    calc, atom, dimer = DECAF(reference=EMT()), Atoms("Cu"), Atoms("Cu2", [(0, 0, 0), (0, 0, 2.5)])
    atom.calc = dimer.calc = calc
    with pytest.raises(ValueError, match="nothing can vibrate"):
        vib(atom)
    for name in "fmax", "tolerance", "delta", "width":
        with pytest.raises(ValueError, match=name):
            vib(dimer, **{name: -1})
    assert calc.reference_calls == 0
    with pytest.raises(ValueError, match="relaxation stopped"):
        vib(dimer, steps=0)


def test_the_thermochemistry_of_water_is_that_of_the_tables(water):
    gas = water[1].thermochemistry
    assert gas.symmetry_number == 2 and gas.entropy * units.mol / units.J == pytest.approx(188.8, abs=1)
    thermal = gas.enthalpy - water[1].zero_point_energy - tight_xtb().get_potential_energy(water[0])
    assert thermal * units.mol / units.kJ == pytest.approx(9.92, abs=0.05)
    assert gas.free_energy == pytest.approx(gas.enthalpy - 298.15 * gas.entropy)


@pytest.mark.parametrize(
    ("name", "number"),
    [("HCN", 1), ("CO2", 2), ("NH3", 3), ("CH4", 12), ("C6H6", 12), ("C2H6", 6), ("C2H4", 4), ("CH3OH", 1)],
)
def test_symmetry_numbers(name, number):
    atoms = molecule(name)
    atoms.rattle(0.002, seed=0)
    assert symmetry_number(atoms, linear=name in ("HCN", "CO2")) == number


@pytest.mark.slow
def test_a_baseline_and_a_loose_tolerance_leave_most_motions_to_the_model(tmp_path):
    atoms = molecule("CH3CONH2")
    atoms.calc = DECAF(reference=tight_xtb(), baseline="gfn1")
    result = vib(atoms, tolerance=5)
    frequencies, job = by_ase(atoms, tight_xtb(), tmp_path, Infrared)
    assert result.reference_calls < (6 * len(atoms) + 1) / 2
    assert (np.abs(result.frequencies - frequencies[6:]) < 3 * result.errors + 2).all()
    assert (np.abs(result.intensities - job.intensities[6:]) < 4 * result.intensity_errors + 0.02).all()
