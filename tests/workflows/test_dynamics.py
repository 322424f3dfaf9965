"""The physics and the bookkeeping of ``md``."""

import resource
import shutil

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import ExternalForce, FixAtoms, FixBondLength, Hookean
from ase.optimize import BFGS
from ase.vibrations import Infrared
from conftest import FIXTURES

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference, md, read_labelled
from ase_decaf.workflows.dynamics import plots
from ase_decaf.workflows.dynamics.autocorrelation import infrared_spectrum
from ase_decaf.workflows.dynamics.integrators import Integrator
from ase_decaf.workflows.dynamics.settings import Settings


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr(plots, "draw_run", lambda *_: None)


def copper(constraint=None):
    atoms = bulk("Cu", cubic=True)
    atoms.set_constraint(constraint and constraint.copy())
    atoms.calc = EMT()
    return atoms


def positions(folder):
    return np.array([frame.positions for frame in ase.io.read(folder / "md.traj", ":")])


@pytest.mark.parametrize(
    "constraint, settings",
    [
        (None, {"ensemble": "nve"}),
        (None, {"ensemble": "npt"}),
        (None, {"interval": 4}),
        (FixAtoms([0]), {}),
        (FixBondLength(0, 1), {}),
    ],
)
def test_ten_and_ten_steps_equal_twenty(tmp_path, constraint, settings):
    whole, halves = copper(constraint), copper(constraint)
    md(whole, steps=20, seed=1, output=tmp_path / "whole", **settings)
    md(copper(constraint), steps=10, seed=1, output=tmp_path / "halves", **settings)
    result = md(halves, steps=20, output=tmp_path / "halves", **settings)
    assert result.log["step"].tolist() == list(range(21))
    assert result.log["temperature_K"][0] == pytest.approx(300)
    assert len(positions(tmp_path / "halves")) == 1 + 20 // settings.get("interval", 1)
    assert positions(tmp_path / "halves") == pytest.approx(positions(tmp_path / "whole"), abs=1e-12)
    assert halves.get_momenta() == pytest.approx(whole.get_momenta(), abs=1e-12)
    if isinstance(constraint, FixAtoms):
        assert not halves.positions[0].any()


def test_finished_run_is_left_as_it_is_and_the_same_atoms_can_go_on(tmp_path):
    atoms = copper()
    md(atoms, steps=5, output=tmp_path)
    before = (tmp_path / "md.traj").read_bytes()
    assert md(copper(), steps=5, output=tmp_path).steps == 5
    assert (tmp_path / "md.traj").read_bytes() == before
    assert md(atoms, steps=7, output=tmp_path).steps == 7


@pytest.mark.parametrize("kept", [0.7, 0.93, 0.999])
def test_trajectory_cut_short_is_completed(tmp_path, kept):
    md(copper(), steps=20, seed=1, output=tmp_path)
    expected, data = positions(tmp_path), (tmp_path / "md.traj").read_bytes()
    (tmp_path / "md.traj").write_bytes(data[: int(kept * len(data))])
    assert md(copper(), steps=20, output=tmp_path).log["step"].tolist() == list(range(21))
    assert positions(tmp_path) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("room", [1, 150, 300, 700, 5000])
def test_disk_that_fills_in_mid_frame(tmp_path, room):
    md(copper(), steps=20, seed=1, output=tmp_path / "whole")
    md(copper(), steps=3, seed=1, output=tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / "md.traj").stat().st_size + room, limits[1]))
    try:
        with pytest.raises(OSError, match="could not write step"):
            md(copper(), steps=20, output=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert 4 <= len(positions(tmp_path)) < 21
    assert md(copper(), steps=20, output=tmp_path).log["step"].tolist() == list(range(21))
    assert positions(tmp_path) == pytest.approx(positions(tmp_path / "whole"), abs=1e-12)


def test_other_run_in_the_same_folder_is_refused(tmp_path):
    md(copper(), steps=2, seed=1, output=tmp_path)
    moved = copper()
    moved.rattle(0.1)
    for atoms, settings, cause in [
        (copper(), {"temperature": 500}, "temperature 300.0, not 500.0"),
        (copper(), {"seed": 2}, "seed 1, not 2"),
        (moved, {}, "another starting structure"),
    ]:
        with pytest.raises(ValueError, match=cause):
            md(atoms, steps=4, output=tmp_path, **settings)
    assert len(positions(tmp_path)) == 3


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"steps": -1}, "steps"),
        ({"timestep": 0}, "timestep"),
        ({"temperature": float("nan")}, "temperature"),
        ({"ensemble": "nph"}, "ensemble"),
        ({"pressure": 5}, "needs the ensemble npt"),
        ({"ensemble": "npt"}, "periodic in all three"),
        ({"spectrum": True}, "needs the dipole"),
    ],
)
def test_bad_settings(tmp_path, settings, cause):
    with pytest.raises(ValueError, match=cause):
        md(molecule("H2O", calculator=EMT()), output=tmp_path, **{"steps": 200} | settings)


def boxed(pbc=False):
    atoms = molecule("N2", vacuum=4.0, pbc=pbc)
    atoms.calc = EMT()
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize("pbc", [False, True])
def test_a_molecule_stays_in_its_box_and_moves_within_itself_as_a_free_one(tmp_path, pbc):
    held, free, settings = boxed(pbc), boxed(), {"seed": 0, "timestep": 2}
    first, free.cell = boxed(pbc), None
    for atoms in first, held, free:
        atoms.set_velocities([[0.15, 0, 0]] * 2)
    md(first, steps=70, output=tmp_path / "held", **settings)
    for atoms, name in (held, "held"), (free, "free"):
        md(atoms, steps=150, output=tmp_path / name, **settings)
    centre = boxed().get_center_of_mass()
    assert np.abs(positions(tmp_path / "held").mean(axis=1) - centre).max() < 0.05
    assert np.linalg.norm(positions(tmp_path / "free").mean(axis=1) - centre, axis=1).max() > 0.5
    assert held.get_momenta() == pytest.approx(free.get_momenta(), abs=1e-6)


def test_a_run_begun_by_the_first_release_goes_on_as_it_would_have(tmp_path):
    """The first release made its first two steps, and in an unbroken run the positions at step 20."""
    folder = shutil.copytree(FIXTURES / "md-format-1", tmp_path / "run")
    md(boxed(), steps=20, output=folder)
    assert positions(folder)[-1] == pytest.approx(np.loadtxt(folder / "step-20.txt"), abs=1e-9)


def test_periodic_structure_has_no_spectrum(tmp_path):
    with pytest.raises(ValueError, match="periodic structure has no dipole"):
        md(copper(), steps=200, spectrum=True, output=tmp_path)


def test_nve_conserves_energy_and_keeps_given_velocities(tmp_path):
    atoms = copper()
    atoms.set_velocities(np.random.default_rng(0).normal(0, 0.03, (4, 3)))
    kinetic = atoms.get_kinetic_energy()
    log = md(atoms, steps=60, timestep=2, ensemble="nve", output=tmp_path).log
    assert log["kinetic_eV"][0] == pytest.approx(kinetic)
    assert np.ptp(log["potential_eV"] + log["kinetic_eV"]) < 0.005 * np.ptp(log["kinetic_eV"])


class Elastic(Calculator):
    """Free atoms in a box that has a bulk modulus of 0.5 eV/Å³ about 1000 Å³."""

    implemented_properties = ["forces", "stress"]

    def get_property(self, name, atoms=None, allow_calculation=True):
        return (
            np.zeros((len(atoms), 3))
            if name == "forces"
            else np.full(6, 0.5 * (atoms.get_volume() / 1000 - 1))
        )


@pytest.mark.slow
@pytest.mark.parametrize(("friction", "piston"), [(None, True), (0.005, True), (0.005, False)])
def test_npt_samples_temperature_mean_volume_and_its_fluctuations(friction, piston):
    atoms = Atoms("Ar100", cell=[10, 10, 10], pbc=True, calculator=Elastic())
    integrator = Integrator(
        atoms, Settings("npt", 600, 20, friction, 0.01 / units.bar, seed=0, piston=piston)
    )
    samples = []
    for step in range(10_000):
        last = atoms.copy()
        last.calc = SinglePointCalculator(last, forces=atoms.get_forces(), stress=atoms.get_stress())
        integrator.advance(step, last)
        samples.append((atoms.get_volume(), integrator.temperature_of(atoms)))
    volume, temperature = np.transpose(samples[100:])
    kt = 600 * units.kB
    assert temperature.mean() == pytest.approx(600, rel=0.03)
    # The pressure takes 20 Å³ and the atoms' motion gives back 10. The mean's standard error is 0.5.
    assert volume.mean() == pytest.approx(1000 * (1 - (0.01 - 100 * kt / 990) / 0.5), abs=1.5)
    assert volume.var() == pytest.approx(kt * 1000 / 0.5, rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_cold_spectrum_has_the_harmonic_band_and_its_intensity(tmp_path):
    atoms = molecule("HF", calculator=make_reference("xtb"))
    BFGS(atoms, logfile=None).run(1e-4)
    harmonic = Infrared(atoms, name=tmp_path / "ir", delta=0.002)
    harmonic.run()
    result = md(atoms, steps=300, temperature=5, ensemble="nve", seed=0, output=tmp_path)
    wavenumbers, intensities, _ = np.loadtxt(tmp_path / "md_spectrum.csv", delimiter=",", skiprows=1).T
    assert wavenumbers[intensities.argmax()] == pytest.approx(harmonic.get_frequencies()[-1].real, abs=4)
    area = intensities[1:] @ np.diff(wavenumbers)
    assert area == pytest.approx(harmonic.intensities[-1], rel=0.03)
    assert result.spectrum.shape == (len(wavenumbers), 2) and (tmp_path / "md_spectrum.png").exists()


def test_spectrum_of_an_ion_ignores_its_drift_and_tumbling():
    from scipy.spatial.transform import Rotation

    atoms = molecule("H2O", info={"charge": 1})
    time = 0.5 * np.arange(1000)
    still = (atoms.positions - atoms.get_center_of_mass()) * (1 + 0.02 * np.sin(0.3 * time))[:, None, None]
    turns = Rotation.from_rotvec(np.outer(time, [0.01, 0.005, 0.002])).as_matrix()
    moving = still @ turns + np.outer(time, [0.02, 0, 0.01])[:, None]
    expected, found = (infrared_spectrum(atoms, x, [-0.2, 0.6, 0.6] @ x, 0.5, 0.5) for x in (still, moving))
    assert found[:, 1] == pytest.approx(expected[:, 1], abs=0.01 * expected[:, 1].max())


def test_a_run_under_a_wrapper_counts_its_calls_and_states_its_error(tmp_path):
    atoms, learner = bulk("Cu", cubic=True), DECAF(reference=EMT(), store=tmp_path)
    atoms.calc = SumCalculator([learner, LennardJones(sigma=2.3, epsilon=0.01)])
    with learner:
        result = md(atoms, steps=60, timestep=5, temperature=600, seed=1, max_calls=20)
    assert result.reference_calls == learner.reference_calls > 2
    assert result.errors == learner.errors and result.errors.force > 0
    assert np.isfinite(result.log["uncertainty_eV_A"][1:]).all()
    with pytest.raises(ValueError, match="nothing to use"):  # No snapshot has the reference's forces alone.
        read_labelled(result.trajectory)


@pytest.mark.parametrize("spring", [Hookean(0, 1, k=5.0, rt=2.0), ExternalForce(0, 1, 1.0)])
def test_the_log_has_the_energy_of_a_spring_and_the_snapshots_do_not(tmp_path, spring):
    atoms = copper(spring)
    atoms.pbc = False
    result = md(atoms, steps=100, timestep=1, ensemble="nve", seed=0, output=tmp_path)
    assert np.ptp(result.log["potential_eV"] + result.log["kinetic_eV"]) < 0.01 * np.ptp(
        result.log["kinetic_eV"]
    )
    last = ase.io.read(result.trajectory)
    assert last.calc.results["energy"] == pytest.approx(EMT().get_potential_energy(last.copy()))
