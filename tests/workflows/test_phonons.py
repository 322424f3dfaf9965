"""``phonons`` against phonopy's own finite differences on EMT."""

import numpy as np
import phonopy
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from click.testing import CliRunner

from ase_decaf import DECAF
from ase_decaf.cli import main
from ase_decaf.workflows import phonons
from ase_decaf.workflows.crystals import lattice
from ase_decaf.workflows.crystals.remainder import Remainder


def direct(found):
    phonon = phonopy.Phonopy(found.unitcell, found.supercell_matrix, found.primitive_matrix)
    phonon.generate_displacements(distance=0.003, is_plusminus=True)
    cells = phonon.supercells_with_displacements
    phonon.forces = [EMT().get_forces(Atoms(x.symbols, x.positions, cell=x.cell, pbc=True)) for x in cells]
    phonon.produce_force_constants(calculate_full_force_constants=False)
    return phonon


@pytest.mark.slow
def test_a_disordered_alloy_takes_a_quarter_of_the_calls_and_its_error_bars_hold():
    atoms = bulk("Cu", a=3.8, cubic=True) * (2, 1, 1)
    atoms.symbols = "CuAuAgCuAu2CuAg"
    atoms.rattle(0.01, seed=0)
    atoms.calc = DECAF(reference=EMT())
    result = phonons(atoms, supercell=(1, 2, 1))
    true = direct(result.phonopy)
    true.run_qpoints(result.qpoints)
    misses = np.abs(result.frequencies - true.qpoints.frequencies)
    assert result.converged and result.reference_calls <= 6 * len(atoms) / 4
    assert (
        misses.max() < 0.1
        and (misses < 3 * result.errors + 0.003).mean() > 0.97
        and result.errors.max() < 0.05
    )
    assert np.abs(EMT().get_forces(atoms)).max() < 0.003 and np.abs(EMT().get_stress(atoms)).max() < 3e-4


def test_a_reference_without_the_crystals_symmetry_is_warned_of():
    class Pressed(EMT):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results["energy"] += 0.1 * np.log(self.atoms.cell[2, 2])
            self.results["free_energy"] = self.results["energy"]
            self.results["stress"][2] += 0.1 / self.atoms.get_volume()

    atoms = bulk("Al", cubic=True)
    atoms.calc = DECAF(reference=Pressed())
    with pytest.warns(UserWarning, match="k-points"):
        phonons(atoms, supercell=1, tolerance=1)
    assert np.ptp(atoms.cell.lengths()) < 1e-9


@pytest.mark.slow
def test_the_command_its_files_and_a_rerun(tmp_path):
    bulk("Al", a=4.1).write(tmp_path / "al.cif")
    words = ["phonons", str(tmp_path / "al.cif"), "--supercell", "3", "--store", str(tmp_path)]
    first, again = (CliRunner().invoke(main, [*words, "--reference", "emt"]) for _ in range(2))
    assert first.exit_code == 0 and "no LO-TO" in first.output and "Fm-3m" in first.output, first.output
    assert "Reference calls  0\n" in again.output
    assert again.stdout.splitlines()[:5] == first.stdout.splitlines()[:5]

    saved = phonopy.load(tmp_path / "phonopy_params.yaml")
    table = np.loadtxt(tmp_path / "phonon_bands.csv", delimiter=",", skiprows=1)
    for phonon, within in (saved, 1e-3), (direct(saved), 0.05):
        phonon.run_qpoints(table[:, 1:4])
        assert np.abs(phonon.qpoints.frequencies - table[:, 4:7]).max() < within
    frequencies, states = np.loadtxt(tmp_path / "phonon_dos.csv", delimiter=",", skiprows=1).T
    thermal = np.loadtxt(tmp_path / "phonon_thermal.csv", delimiter=",", skiprows=1)
    step = frequencies[1] - frequencies[0]
    assert states.sum() * step == pytest.approx(3, rel=0.02) and thermal[-1, 3] == pytest.approx(
        3 * units.kB, 0.01
    )
    assert thermal[0, 1] == pytest.approx(states @ frequencies * step * 4.1357e-3 / 2, rel=0.02)
    assert all((tmp_path / f"phonon_{name}.png").stat().st_size > 1e4 for name in ("bands", "dos", "thermal"))

    alone = CliRunner().invoke(main, words)
    assert alone.exit_code == 0 and "unchecked" in alone.output and (tmp_path / "unchecked").is_dir()


def test_an_unstable_crystal_is_reported():
    atoms = bulk("Cu", "sc", a=2.4)
    atoms.calc = DECAF(reference=EMT())
    with pytest.warns(UserWarning, match="imaginary"):
        assert phonons(atoms, supercell=2, relax=False, tolerance=0.3).frequencies.min() < -1


def test_the_remainder_alone_recovers_force_constants_with_their_symmetry():
    unit = bulk("Cu", "hcp", a=2.54)
    phonon = lattice.make_phonopy(unit, np.array([3, 3, 2]))
    supercell, true = lattice.supercell_of(phonon, unit), direct(phonon).force_constants
    shifts = 1e-4 * np.random.default_rng(0).standard_normal((8, len(supercell), 3))
    forces = [EMT().get_forces(Atoms(supercell, positions=supercell.positions + x)) for x in (0, *shifts)]
    remainder = Remainder(phonon, supercell)
    found = remainder.completed(remainder.fitted(shifts, np.array(forces[1:]) - forces[0])[0])
    assert np.abs(found - true).max() < 0.02 * np.abs(true).max()


def test_refusals():
    held, charged = bulk("Cu"), bulk("Cu")
    held.set_constraint(FixAtoms([0]))
    charged.info["charge"] = 1
    for atoms, options, message in [
        (molecule("N2"), {}, "periodic in all three"),
        (held, {}, "no constraints"),
        (charged, {}, "charged cell"),
        (bulk("Cu"), {"supercell": (2, 0, 1)}, "supercell must be"),
        (bulk("Cu"), {"tolerance": 0}, "tolerance"),
    ]:
        atoms.calc = DECAF(reference=EMT())
        with pytest.raises(ValueError, match=message):
            phonons(atoms, **options)
        assert atoms.calc.reference_calls == 0
