"""ASE's own optimisers, filters, NEB and finite differences, on a learning calculator."""

import copy
import inspect
import re
import textwrap
import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100, molecule
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms
from ase.filters import FrechetCellFilter, StrainFilter, UnitCellFilter
from ase.mep import NEB
from ase.optimize import BFGS, FIRE, LBFGS, BFGSLineSearch, GPMin, MDMin
from ase.phonons import Phonons
from ase.vibrations import Infrared, Vibrations

from ase_decaf import DECAF, Model
from ase_decaf.workflows import make_reference


def dimer(length, calc=None):
    return Atoms("Cu2", [(0, 0, 0), (0, 0, length)], calculator=calc)


def hessian(atoms, calc, folder, **options):
    atoms = atoms.copy()
    atoms.calc = calc
    job = Vibrations(atoms, name=folder, **options)
    job.run()
    return job.get_vibrations().get_hessian_2d()


@pytest.fixture(scope="module")
def fitted():
    frames = [dimer(length, EMT()) for length in np.linspace(2.0, 2.4, 5)]
    for frame in frames:
        frame.get_forces()
    return Model().fit(frames)


@pytest.fixture
def calc(fitted):
    """It is sure at 2.13 Å, and of nothing that it is less sure of."""
    threshold = 1.0001 * fitted.predict(dimer(2.13))["forces_std"].max()
    assert fitted.predict(dimer(2.14))["forces_std"].max() > threshold
    return DECAF(copy.deepcopy(fitted), EMT(), threshold)


@pytest.mark.parametrize("optimiser", [BFGS, LBFGS, FIRE, MDMin, BFGSLineSearch, GPMin])
def test_optimisers(optimiser):
    atoms = dimer(2.4, DECAF(reference=EMT(), threshold=0.02))
    assert optimiser(atoms, logfile=None).run(0.01, 200)
    assert atoms.calc.reference_calls > 1
    atoms.calc = EMT()
    assert np.abs(atoms.get_forces()).max() < 0.05


def test_cell_filters():
    calc, plain = DECAF(reference=EMT()), bulk("Cu", a=3.7)
    plain.calc = EMT()
    BFGS(FrechetCellFilter(plain), logfile=None).run(1e-4)
    for kind in FrechetCellFilter, UnitCellFilter, StrainFilter:
        atoms = bulk("Cu", a=3.7)
        atoms.calc = calc
        assert BFGS(kind(atoms), logfile=None).run(0.002, 50)
        assert np.allclose(atoms.cell.lengths(), plain.cell.lengths(), rtol=1e-3)


@pytest.mark.filterwarnings("error:these structures")
def test_neb_images_share_one_model():
    first = fcc100("Al", (2, 1, 1), vacuum=5.0)
    add_adsorbate(first, "Al", 1.6, "hollow")
    first.set_constraint(FixAtoms([0, 1]))
    first.calc = EMT()
    BFGS(first, logfile=None).run(0.001)
    shared, barriers = DECAF(reference=EMT()), []
    for calculator in EMT(), shared:
        images = [first.copy() for _ in range(5)]
        for i, image in enumerate(images):
            image.positions[-1] += i / 8 * image.cell[0]
            image.calc = calculator
        band = NEB(images, climb=True, method="improvedtangent", allow_shared_calculator=True)
        assert BFGS(band, logfile=None).run(0.02, 100)
        barriers.append(images[2].get_potential_energy() - images[0].get_potential_energy())
    assert barriers[0] > 0.05 and barriers[1] == pytest.approx(barriers[0], abs=0.01)
    assert shared.reference_calls < 15


def test_frozen_holds_still_and_lets_go(calc, fitted):
    far = dimer(2.8, calc)
    with warnings.catch_warnings(action="error"), calc.frozen():
        assert np.array_equal(far.get_forces(), fitted.predict(far)["forces"])
    assert calc.reference_calls == 0
    assert np.array_equal(far.get_forces(), dimer(2.8, EMT()).get_forces())


@pytest.mark.parametrize(
    "options", [{}, {"nfree": 4}, {"indices": [1]}, {"delta": 0.0123456789}, {"delta": 0.2, "nfree": 4}]
)
def test_vibrations_stay_on_the_model_that_answered_the_centre(calc, fitted, options, tmp_path):
    with pytest.warns(UserWarning, match="held still"):
        found = hessian(dimer(2.13), calc, tmp_path / "a", **options)
    assert calc.reference_calls == 0
    assert np.allclose(found, hessian(dimer(2.13), DECAF(fitted, threshold=1e9), tmp_path / "b", **options))


def test_vibrations_stay_on_the_reference_that_answered_the_centre(tmp_path):
    calc, options = DECAF(reference=EMT(), threshold=1e3), {"indices": [1], "delta": 0.0123456789}
    found = hessian(dimer(2.13), calc, tmp_path / "a", **options)
    assert calc.reference_calls == 7
    assert np.allclose(found, hessian(dimer(2.13), EMT(), tmp_path / "b", **options), rtol=0, atol=1e-9)


def test_infrared_costs_one_call_a_displacement(tmp_path):
    intensities, calc = [], DECAF(reference=make_reference("xtb"), threshold=1e3)
    for name, calculator in ("a", calc), ("b", make_reference("xtb")):
        atoms = molecule("HF")
        atoms.calc = calculator
        job = Infrared(atoms, indices=[1], name=tmp_path / name)
        job.run()
        job.read()
        intensities.append(job.intensities)
    assert calc.reference_calls == 7 and np.allclose(*intensities, rtol=0.01)


def cut_short(folder):
    for name in "1y+", "1z-", "1z+":
        (folder / f"cache.{name}.json").unlink()


@pytest.mark.filterwarnings("ignore:forces_std")
def test_a_restart_goes_on_with_the_same_model_and_refuses_another(calc, fitted, tmp_path):
    whole = hessian(dimer(2.13), calc, tmp_path)
    cut_short(tmp_path)
    eager = DECAF(copy.deepcopy(fitted), EMT(), threshold=0)
    assert np.allclose(hessian(dimer(2.13), eager, tmp_path), whole) and eager.reference_calls == 0
    cut_short(tmp_path)
    eager.ask(dimer(2.13))
    for changed in eager, DECAF(reference=EMT()), SumCalculator([calc]):
        with pytest.raises(ValueError, match=r"clean\(\)"):
            hessian(dimer(2.13), changed, tmp_path)
        Vibrations(dimer(2.13), name=tmp_path).clean(empty_files=True)


def test_a_restart_goes_on_with_the_reference(tmp_path):
    class Dying(EMT):
        def calculate(self, atoms, *arguments):
            if atoms.positions[1, 1] > 0 and self.doomed:
                raise KeyboardInterrupt
            super().calculate(atoms, *arguments)

    reference, cache = Dying(), tmp_path / "vib"
    reference.doomed = True
    with DECAF(None, reference, 1e3, tmp_path / "run") as calc, pytest.raises(KeyboardInterrupt):
        hessian(dimer(2.13), calc, cache, indices=[1])
    Vibrations(dimer(2.13), name=cache).clean(empty_files=True)
    reference.doomed = False
    with DECAF(None, reference, 1e3, tmp_path / "run") as calc:
        found = hessian(dimer(2.13), calc, cache, indices=[1])
    assert calc.reference_calls == 3
    assert np.allclose(found, hessian(dimer(2.13), EMT(), tmp_path / "b", indices=[1]), rtol=0, atol=1e-9)


@pytest.mark.filterwarnings("ignore:forces_std")
def test_vibrations_through_a_sum_and_phonons_are_held_too(calc, tmp_path):
    hessian(dimer(2.13), SumCalculator([calc]), tmp_path / "sum")
    boxed = dimer(2.13)
    boxed.cell, boxed.pbc = [20, 20, 20], True
    Phonons(boxed, calc, name=tmp_path / "phonons").run()
    assert calc.reference_calls == 0


def renamed(job, monkeypatch, *names):
    """Give ASE's ``Vibrations`` other names for its variables, as a later release might."""
    for method in "run", "calculate":
        source = textwrap.dedent(inspect.getsource(getattr(job, method)))
        scope = dict(vars(inspect.getmodule(job)))
        exec(re.sub(rf"\b({'|'.join(names)})\b", r"\1_renamed", source), scope)
        monkeypatch.setattr(job, method, scope[method])


def test_vibrations_are_held_whatever_ase_calls_its_variables(calc, monkeypatch, tmp_path):
    renamed(Vibrations, monkeypatch, "disp", "self")
    with pytest.warns(UserWarning, match="held still"):
        hessian(dimer(2.13), calc, tmp_path)
    assert calc.reference_calls == 0


def test_a_job_that_hides_its_displacement_is_warned_of(calc, monkeypatch, tmp_path):
    def calculate(job, atoms, hidden):
        del hidden
        return {"forces": job.calc.get_forces(atoms)}

    monkeypatch.setattr(Vibrations, "calculate", calculate)
    with pytest.warns(UserWarning) as caught:
        hessian(dimer(2.13), calc, tmp_path, indices=[1])
    assert "cannot tell which displacement" in str(caught[0].message)


@pytest.mark.parametrize("nfree", [2, 4])
def test_differences_by_hand_warn_if_they_mix(calc, nfree, tmp_path):
    with pytest.warns(UserWarning, match="finite differences"):
        for atoms in Vibrations(dimer(2.13), name=tmp_path, nfree=nfree).iterimages():
            calc.get_forces(atoms)


def test_a_scan_learns_as_usual(fitted):
    atoms, sources = dimer(2.3, DECAF(copy.deepcopy(fitted), EMT())), []
    with warnings.catch_warnings(action="error", category=UserWarning):
        for step in [0.1] * 6 + [0.001]:
            atoms.positions[1, 2] += step
            atoms.get_forces()
            sources.append(atoms.calc.results["from_reference"])
    assert any(sources) and not sources[-1]
