"""When the reference is asked: the automatic threshold, stalls, and doubt about energy and stress."""

import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.eos import calculate_eos
from click.testing import CliRunner
from conftest import copper_frames, fitted, labelled, rattled

from ase_decaf import DECAF, Model, tuning
from ase_decaf.cli import main
from ase_decaf.model.calibration import Calibration, Check
from ase_decaf.structures.labels import structure_key
from ase_decaf.workflows import make_reference, md, relax


class Noisy(EMT):
    """Forces as from too coarse a grid: off by a fixed amount that differs for each structure."""

    noise = 0.08

    def calculate(self, *args, **kwargs):
        super().calculate(*args, **kwargs)
        rng = np.random.default_rng(list(structure_key(self.atoms)))
        self.results["forces"] = self.results["forces"] + rng.normal(0, self.noise, (len(self.atoms), 3))


def run_noisy(folder, threshold, steps):
    atoms = molecule("N2")
    atoms.calc = DECAF(reference=Noisy(), threshold=threshold, store=folder)
    with atoms.calc, warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        result = md(atoms, steps=steps, seed=0)
    return result, [str(each.message) for each in said if each.category is UserWarning]


@pytest.mark.slow
def test_auto_rises_just_above_the_noise_and_says_so_once(tmp_path):
    result, said = run_noisy(tmp_path / "whole", "auto", 150)
    used, noise = result.log["threshold_eV_A"], np.sqrt(3) * Noisy.noise
    assert used[0] == 0.1 and noise < used[-1] <= tuning.THRESHOLD_CAP
    assert result.reference_calls < 30
    assert len(said) == 1 and "has risen" in said[0] and "noise of about" in said[0]
    run_noisy(tmp_path / "broken", "auto", 40)
    resumed = run_noisy(tmp_path / "broken", "auto", 150)[0]
    for column in "threshold_eV_A", "potential_eV":
        np.testing.assert_array_equal(resumed.log[column], result.log[column])


@pytest.mark.slow
def test_a_number_stays_and_its_stall_names_one_that_works(tmp_path):
    result, said = run_noisy(tmp_path / "strict", 0.1, 25)
    assert set(result.log["threshold_eV_A"]) == {0.1} and result.reference_calls > 20
    assert len(said) == 1 and "noise of about" in said[0]
    advice = float(said[0].split("A threshold of ")[1].split()[0])
    assert run_noisy(tmp_path / "advised", advice, 150)[0].reference_calls < 30


@pytest.mark.slow
def test_auto_ends_at_its_least_where_labels_help(tmp_path):
    words = f"md H2O --reference xtb --steps 300 --seed 0 --threshold auto --store {tmp_path}".split()
    result = CliRunner().invoke(main, words)
    assert "Threshold        0.1 eV/Å" in result.output and "Warning" not in result.output
    assert "neither a number nor auto" in CliRunner().invoke(main, [*words, "--threshold", "aut"]).output


def test_one_adsorbate_among_many_metal_atoms_is_covered():
    rng, numbers = np.random.default_rng(0), np.array([78] * 600 + [1])
    deviation, size = np.full(601, 0.05), np.where(numbers == 1, 0.3, 0.05)

    def errors():
        return size * np.linalg.norm(rng.standard_normal((601, 3)), axis=1) / np.sqrt(3)

    calibration = Calibration([])
    for _ in range(30):
        calibration = calibration.extended(Check.of_forces(deviation, errors(), numbers))
    std = calibration(deviation, numbers)
    assert np.mean([errors()[-1] < 2 * std[-1] for _ in range(200)]) > 0.9
    assert std[0] < 0.08


@cache
def after_dynamics():
    calc = DECAF(reference=EMT())
    for seed in range(6):
        calc.ask(rattled(bulk("Cu", cubic=True), 0.08, seed))
    return pickle.dumps(calc.model)


def learning_copper():
    return DECAF(pickle.loads(after_dynamics()), EMT())


def test_moduli_are_asked_for_or_right():
    found = []
    for calc in EMT(), learning_copper():
        crystal = bulk("Cu", cubic=True)
        crystal.calc, moduli = calc, []
        for strain in np.diag([0.005, 0, 0]), np.array([[0, 0.0025, 0], [0.0025, 0, 0], [0, 0, 0]]):
            sides = [crystal.copy(), crystal.copy()]
            for atoms, sign in zip(sides, (1, -1), strict=True):
                atoms.set_cell(atoms.cell @ (np.eye(3) + sign * strain), scale_atoms=True)
            moduli.append((calc.get_stress(sides[0]) - calc.get_stress(sides[1])) / 0.01)
        found.append([calculate_eos(crystal).fit()[2], moduli[0][0], moduli[0][1], moduli[1][5]])
    np.testing.assert_allclose(found[1], found[0], rtol=0.03)


def vacancy():
    return (bulk("Cu", cubic=True) * 2)[1:]


@pytest.mark.parametrize(
    "atoms",
    [bulk("Cu", a=4.2), bulk("Cu", "bcc", a=2.86), bulk("Cu", "sc", a=2.4), vacancy()],
    ids=["stretched", "bcc", "sc", "vacancy"],
)
def test_an_unseen_crystal_is_asked_for_or_right_and_its_doubt_is_honest(atoms):
    calc, true = learning_copper(), EMT().get_potential_energy(atoms)
    before = calc.model.predict(atoms)
    assert abs(before["energy"] - true) < 3 * before["energy_std"]
    assert (abs(before["stress"] - EMT().get_stress(atoms)) < 3 * before["stress_std"]).all()
    assert abs(calc.get_potential_energy(atoms) - true) < 0.02 * len(atoms)


def test_a_crystal_in_a_known_cell_or_in_motion_is_not_asked_for_again():
    calc, crystal = learning_copper(), bulk("Cu", cubic=True)
    calc.get_forces(crystal)
    assert calc.results["from_reference"] and calc.results["energy_std"] == 0
    calc.get_forces(rattled(crystal, 0.005, 0))
    crystal.set_cell(crystal.cell * 1.001, scale_atoms=True)
    crystal.set_momenta(np.ones((4, 3)))
    calc.get_forces(crystal)
    assert calc.reference_calls == 1


def test_the_doubt_in_energy_and_stress_has_the_size_of_their_errors():
    model, ratios = fitted("default", "copper"), []
    for atoms in labelled(copper_frames()[0], 30, "emt", amplitude=0.05):
        found = model.predict(atoms)
        energy, stress = found["energy"] - atoms.get_potential_energy(), found["stress"] - atoms.get_stress()
        ratios.append([energy / found["energy_std"], *stress / found["stress_std"]])
    for own in np.split(np.abs(ratios), [1], axis=1):
        assert np.mean(own < 2) >= 0.9 and np.sqrt(np.mean(own**2)) > 0.1


def without_stress(frames):
    copies = [atoms.copy() for atoms in frames]
    for copy, atoms in zip(copies, frames, strict=True):
        copy.calc = SinglePointCalculator(
            copy, energy=atoms.get_potential_energy(), forces=atoms.get_forces()
        )
    return copies


def test_a_stress_that_no_label_determined_is_refused(tmp_path):
    model = Model().fit(without_stress(labelled(bulk("Cu", cubic=True), 10, "emt", amplitude=0.08)))
    atoms = rattled(bulk("Cu", cubic=True), 0.08, 99)
    assert "stress" not in model.predict(atoms)
    atoms.calc = DECAF(model, threshold=np.inf)
    with pytest.raises(ValueError, match="cannot give a stress, because no label has a stress"):
        atoms.get_stress()
    with pytest.raises(ValueError, match="NPT needs the stress, but no label has a stress"):
        md(atoms, steps=2, ensemble="npt", output=tmp_path)
    with pytest.raises(ValueError, match="relaxing the cell needs the stress"):
        relax(atoms, cell=True)
    atoms.calc = calc = DECAF(model, make_reference("emt"), threshold=np.inf)
    md(atoms, steps=2, ensemble="npt", output=tmp_path / "taught")
    assert calc.reference_calls == 1


def test_energies_of_varied_cells_do_determine_the_stress():
    frames, rng = [], np.random.default_rng(0)
    for seed in range(20):
        atoms = bulk("Cu", cubic=True)
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.02, (3, 3))), scale_atoms=True)
        frames += labelled(atoms, 1, "emt", amplitude=0.06, first_seed=seed)
    atoms = rattled(bulk("Cu", cubic=True), 0.05, 99)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = DECAF(Model().fit(without_stress(frames))).get_stress(atoms)
    np.testing.assert_allclose(found, EMT().get_stress(atoms), atol=0.3 * units.GPa)
