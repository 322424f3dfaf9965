"""``relax``: what it reports is the reference's word, under constraints, with a cell, and after a stop."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import add_adsorbate, bulk, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength, Hookean
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from click.testing import CliRunner

from ase_decaf import DECAF
from ase_decaf.cli import main
from ase_decaf.workflows import relax
from ase_decaf.workflows.relaxation.descent import strain_mask


def trimer(*constraints):
    return Atoms("Cu3", [(0, 0, 0), (2.45, 0, 0), (1.0, 2.0, 0.1)], constraint=list(constraints))


def true_force(atoms):
    atoms = atoms.copy()
    atoms.calc = EMT()
    return np.linalg.norm(atoms.get_forces(), axis=1).max()


def run(*arguments):
    return CliRunner().invoke(main, ["relax", *map(str, arguments)])


@pytest.fixture(scope="module")
def relaxed(tmp_path_factory):
    folder, atoms = tmp_path_factory.mktemp("relaxed"), trimer()
    with DECAF(reference=EMT(), store=folder) as atoms.calc:
        return atoms, relax(atoms, fmax=0.005), folder


def test_convergence_is_the_references(relaxed):
    atoms, result, folder = relaxed
    assert result.converged and result.from_reference
    assert result.fmax == pytest.approx(true_force(atoms), abs=1e-10) and result.fmax < 0.005
    assert result.reference_calls == len(result.frames) == atoms.calc.reference_calls
    assert result.energy == atoms.get_potential_energy() < result.frames[0].get_potential_energy()
    assert atoms.info == {}
    assert np.allclose(ase.io.read(folder / "relaxed.xyz").positions, atoms.positions, atol=1e-7)
    assert len(ase.io.read(folder / "relax.traj", ":")) == len(result.frames)
    assert (folder / "relax.png").read_bytes().startswith(b"\x89PNG")


def test_a_stopped_job_resumes_as_if_unbroken(relaxed, tmp_path):
    whole, unbroken, _ = relaxed
    results = []
    for steps in 1, 100, 100:
        atoms = trimer()
        with DECAF(reference=EMT(), store=tmp_path) as atoms.calc:
            results.append(relax(atoms, fmax=0.005, steps=steps))
        assert results[-1].converged == (true_force(atoms) < 0.005) == (steps > 1)
    assert [result.reference_calls for result in results] == [2, unbroken.reference_calls - 2, 0]
    assert np.allclose(atoms.positions, whole.positions, atol=1e-8)


def test_a_model_that_is_sure_and_wrong_does_not_decide(relaxed):
    class Stiffer(EMT):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results["forces"] = self.results["forces"] + 0.1 * (self.atoms.positions - 1)

    atoms = relaxed[0].copy()
    atoms.calc = DECAF(relaxed[2], Stiffer(), threshold=100, same_reference=True)
    result = relax(atoms, steps=0)
    assert not result.converged and result.fmax > 0.1


def test_a_saved_model_alone(relaxed):
    atoms = trimer()
    atoms.calc = DECAF(relaxed[2] / "model.decaf")
    result = relax(atoms, fmax=0.005)
    assert result.converged and not result.from_reference and result.reference_calls == 0
    assert true_force(atoms) < 0.02


def test_a_frozen_calculator_is_not_taught(relaxed):
    atoms = trimer()
    atoms.calc = DECAF(relaxed[2], EMT())
    with atoms.calc.frozen():
        assert not relax(atoms).from_reference
    assert atoms.calc.reference_calls == 0


@pytest.mark.parametrize("held", [FixBondLength(0, 1), Hookean(0, 1, k=5.0, rt=2.0)], ids=["bond", "spring"])
def test_constraints_on_a_distance(held, tmp_path):
    atoms, plain = trimer(held.copy()), trimer(held.copy())
    atoms.calc, plain.calc = DECAF(reference=EMT()), EMT()
    assert relax(atoms, fmax=0.005, output=tmp_path).converged and true_force(atoms) < 0.005
    BFGS(plain, logfile=None).run(1e-4)
    assert np.allclose(atoms.get_all_distances(), plain.get_all_distances(), atol=2e-3)


def test_noisy_energies_do_not_stall_it():
    class Noisy(EMT):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            self.results["energy"] += 0.003 * next(self.drift)

    atoms, reference = trimer(), Noisy()
    reference.drift = iter(range(100))
    atoms.calc = DECAF(reference=reference)
    assert relax(atoms, fmax=0.001, steps=12).converged


@pytest.mark.parametrize("pressure", [0, 5e4])
def test_cell(pressure):
    atoms = bulk("Cu", a=3.65)
    atoms.set_cell(atoms.cell @ [[1.02, 0.01, 0], [0.01, 1, 0], [0, 0, 0.98]])
    plain = atoms.copy()
    atoms.calc, plain.calc = DECAF(reference=EMT()), EMT()
    assert relax(atoms, fmax=0.005, cell=True, pressure=pressure).converged
    BFGS(FrechetCellFilter(plain, scalar_pressure=pressure * units.bar), logfile=None).run(1e-5)
    assert np.allclose(atoms.cell.lengths(), plain.cell.lengths(), rtol=1e-3)


def test_only_periodic_directions_relax():
    slab = fcc100("Cu", (1, 1, 2), vacuum=5.0)
    assert strain_mask(slab) == [True, True, False, False, False, True]
    slab.rotate(20, "x", rotate_cell=True)
    with pytest.raises(ValueError, match="along the axes"):
        strain_mask(slab)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"fmax": 0}, "fmax"),
        ({"fmax": float("nan")}, "fmax"),
        ({"steps": 1.5}, "steps"),
        ({"pressure": 10}, "pressure"),
        ({"cell": True}, "periodic"),
    ],
)
def test_bad_input_costs_no_call(options, cause):
    atoms = trimer()
    with pytest.raises(ValueError, match="DECAF"):
        relax(atoms)
    atoms.calc = DECAF(reference=EMT())
    with pytest.raises(ValueError, match=cause):
        relax(atoms, **options)
    assert atoms.calc.reference_calls == 0


def test_command_keeps_fixed_atoms_and_checked_results(tmp_path):
    slab, start, store = fcc100("Al", (1, 1, 2), vacuum=5.0), tmp_path / "slab.xyz", tmp_path / "run"
    add_adsorbate(slab, "Al", 2.1, "hollow")
    slab.set_constraint(FixAtoms([0]))
    slab.write(start)
    options = start, "--fix", "1", "--store", store

    stopped = run(*options, "--reference", "emt", "--steps", 0)
    assert stopped.exit_code == 1 and "--steps" in stopped.output
    done = run(*options, "--reference", "emt")
    assert done.exit_code == 0 and "yes (by the reference)" in done.output
    final = ase.io.read(store / "relaxed.xyz")
    assert np.allclose(final.positions[:2], slab.positions[:2]) and true_force(final) < 0.02 < true_force(
        slab
    )

    checked = (store / "relax.traj").read_bytes()
    assert "model alone" in run(*options).output
    assert (store / "unchecked" / "relaxed.xyz").exists() and (store / "relax.traj").read_bytes() == checked
    for listed in "3", "2-1", "x", "":
        assert run(start, "--reference", "emt", "--store", store, "--fix", listed).exit_code == 2
