"""``elastic``, against the reference's own finite differences."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.eos import EquationOfState
from ase.io import read
from ase.optimize import BFGS
from ase.stress import voigt_6_to_full_3x3_strain
from click.testing import CliRunner

from ase_decaf import DECAF
from ase_decaf.cli import main
from ase_decaf.workflows import elastic
from ase_decaf.workflows.elasticity.tensor import MANDEL, Symmetry, moduli


def by_hand(atoms):
    constants, calls = np.zeros((6, 6)), 0
    for column, strain in enumerate(0.003 * np.eye(6)):
        for side in 1, -1:
            strained = atoms.copy()
            strained.set_cell(atoms.cell @ voigt_6_to_full_3x3_strain(side * strain), scale_atoms=True)
            strained.calc = EMT()
            optimiser = BFGS(strained, logfile=None)
            optimiser.run(1e-4)
            constants[:, column] += side * strained.get_stress() / 0.006
            calls += optimiser.nsteps + 1
    return constants, calls


def turned_copper():
    atoms = bulk("Cu", a=3.7)
    atoms.rotate(25, (1, 2, 0.5), rotate_cell=True)
    return atoms


def alloy():
    atoms = bulk("Cu", a=3.8) * (3, 2, 1)
    atoms.symbols = ["Au", "Cu", "Cu", "Ag", "Au", "Cu"]
    atoms.rattle(0.03, seed=1)
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "group", "share"),
    [(turned_copper, "Fm-3m", 1), (lambda: bulk("Ni", "hcp", a=2.5), "P6_3/mmc", 1), (alloy, None, 0.2)],
)
def test_the_constants_are_the_references_own_from_fewer_calls(make, group, share):
    atoms = make()
    atoms.calc = DECAF(reference=EMT())
    result = elastic(atoms)
    true, calls = by_hand(atoms)
    misses = np.abs(result.constants - true)
    assert np.abs(EMT().get_stress(atoms.copy())).max() < 0.05 * units.GPa  # It is left relaxed.
    assert (misses < 0.02 * np.sqrt(np.outer(true.diagonal(), true.diagonal()))).all()
    assert (misses < 3 * result.errors + 0.2 * units.GPa).all()
    assert result.converged and result.stable and group in (None, result.space_group)
    assert result.reference_calls == atoms.calc.reference_calls <= share * calls


def test_the_equation_of_state_is_that_of_a_scan():
    atoms = bulk("Cu")
    atoms.calc = DECAF(reference=EMT())
    result = elastic(atoms)
    cells = [bulk("Cu", a=a) for a in np.linspace(3.52, 3.66, 9)]
    volumes, energies = np.array([(x.get_volume(), EMT().get_potential_energy(x)) for x in cells]).T
    scan = EquationOfState(volumes, energies, "birchmurnaghan")
    volume, energy, modulus = scan.fit()
    state = result.equation_of_state
    assert (state.volume, state.energy) == pytest.approx((volume, energy), abs=2e-3)
    assert [state.bulk_modulus, result.bulk_modulus] == pytest.approx([modulus] * 2, rel=0.01)
    assert state.derivative == pytest.approx(scan.eos_parameters[2], abs=0.15)
    assert state.at(volumes)[0] == pytest.approx(energies, abs=2e-4)
    assert state.at(state.points[:, 0])[1] == pytest.approx(state.points[:, 2], abs=1e-9)


def test_bcc_copper_is_unstable():
    atoms = bulk("Cu", "bcc", a=2.87)
    atoms.calc = DECAF(reference=EMT())
    result = elastic(atoms)
    assert result.stable is False and result.constants[0, 0] < result.constants[0, 1]


def test_a_noisy_stress_shows_in_the_errors():
    rng = np.random.default_rng(0)  # A seed from the cell would change with each processor's rounding.

    class Noisy(EMT):
        def calculate(self, atoms=None, *arguments, **options):
            super().calculate(atoms, *arguments, **options)
            if np.ptp(atoms.cell.lengths()) > 1e-3:
                noise = rng.standard_normal(6)
                self.results["stress"] = self.results["stress"] + 0.1 * units.GPa * noise

    atoms = bulk("Cu")
    atoms.calc = DECAF(reference=Noisy())
    result = elastic(atoms)
    assert not result.converged
    assert (np.abs(result.constants - by_hand(atoms)[0]) < 4 * result.errors + 1e-4).all()


@pytest.mark.parametrize(
    ("atoms", "constants", "strains"),
    [
        (bulk("Si"), 3, 1),
        (bulk("Mg"), 5, 2),
        (Atoms("Cu", cell=[2.5, 2.5, 3.0], pbc=True), 6, 2),
        (Atoms("Cu", cell=[2.5, 2.7, 3.0], pbc=True), 9, 3),
        (Atoms("Cu", cell=[2.5, 2.7, 3.0, 80, 85, 100], pbc=True), 21, 6),
        (
            Atoms("Cu4", bulk("Cu", cubic=True).positions, cell=[3.61] * 3, pbc=True, magmoms=[1, 1, -1, -1]),
            6,
            2,
        ),
    ],
)
def test_symmetry_leaves_the_known_number_of_constants(atoms, constants, strains):
    symmetry = Symmetry.of(atoms)
    assert (len(symmetry.basis), len(symmetry.strains())) == (constants, strains)


def test_the_moduli_of_a_cubic_crystal():
    c11, c12, c44 = 170.0, 120.0, 75.0
    tensor = np.diag([c11 - c12] * 3 + [c44] * 3)
    tensor[:3, :3] += c12
    voigt, reuss = (c11 - c12 + 3 * c44) / 5, 5 / (4 / (c11 - c12) + 3 / c44)
    expected = [(c11 + 2 * c12) / 3, (voigt + reuss) / 2, c11 - c12]
    assert moduli(tensor * np.outer(MANDEL, MANDEL)) == pytest.approx(expected)


class NoStress(EMT):
    implemented_properties = ["energy", "forces"]


@pytest.mark.parametrize(
    ("atoms", "reference", "options", "message"),
    [
        (molecule("H2O"), EMT, {}, "periodic"),
        (fcc111("Cu", (1, 1, 3), vacuum=6), EMT, {}, "periodic"),
        (bulk("Cu"), NoStress, {}, "needs the stress, which NoStress does not give"),
        (Atoms(bulk("Cu"), constraint=FixAtoms([0])), EMT, {}, "constraints"),
        (bulk("Cu"), EMT, {"delta": 1.0}, "delta"),
        (bulk("Cu"), EMT, {"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_input_is_refused_before_any_call(atoms, reference, options, message):
    atoms.calc = DECAF(reference=reference())
    with pytest.raises(ValueError, match=message):
        elastic(atoms, **options)
    assert atoms.calc.reference_calls == 0


@pytest.mark.slow
def test_the_command_resumes_and_runs_on_the_model_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bulk("Cu").write("copper.xyz")
    words = ["elastic", "copper.xyz", "--store", "run"]
    first, again, alone = (
        CliRunner().invoke(main, words + more) for more in [["--reference", "emt"]] * 2 + [[]]
    )
    assert (first.exit_code, again.exit_code, alone.exit_code) == (0, 0, 0), first.output + alone.output
    assert "Reference calls  0" in again.output and "unchecked" in alone.output
    assert first.stdout.split("Reference calls")[0] == again.stdout.split("Reference calls")[0]
    checked, unchecked = (
        np.loadtxt(f"{x}/elastic.csv", delimiter=",", skiprows=1) for x in ("run", "run/unchecked")
    )
    assert checked[0, :3] == pytest.approx([1, 1, 172.6], abs=0.5) and np.isnan(unchecked[:, 3]).all()
    assert unchecked[:, 2] == pytest.approx(checked[:, 2], abs=3)
    assert read("run/relaxed.xyz").get_volume() == pytest.approx(11.565, abs=0.01)
    assert (tmp_path / "run" / "elastic.png").exists()
