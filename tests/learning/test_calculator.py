"""DECAF as an ASE calculator: when it asks, what it returns, and what it refuses."""

import time
import warnings

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.md import VelocityVerlet
from conftest import MAKERS, fitted, rattled

from ase_decaf import DECAF, Model
from ase_decaf.workflows import make_reference


class Counting(EMT):
    runs = 0

    def calculate(self, *args, **kwargs):
        self.runs += 1
        super().calculate(*args, **kwargs)


def true_forces(atoms, spec="emt"):
    return make_reference(spec).get_forces(atoms.copy())


@pytest.mark.slow
def test_dynamics_from_nothing_needs_few_calls(kind):
    atoms, errors = rattled(molecule("H2O"), 0.03, 0), []
    atoms.calc = calc = DECAF(MAKERS[kind](), reference=make_reference("xtb"))
    dynamics = VelocityVerlet(atoms, 0.5 * units.fs)
    dynamics.attach(lambda: errors.append(np.abs(atoms.get_forces() - true_forces(atoms, "xtb")).max()), 5)
    dynamics.run(300)
    assert 2 <= calc.reference_calls <= (15 if kind == "default" else 60)
    assert len(calc.model.frames) == calc.reference_calls
    assert max(errors) < 5 * calc.threshold
    assert np.mean(errors) < 0.5 * calc.threshold


def test_one_label_is_one_calculation_with_the_references_raw_results():
    atoms, reference = rattled(bulk("Cu", cubic=True), 0.05, 0), Counting()
    forces = true_forces(atoms)
    atoms.constraints = [FixAtoms([0])]
    atoms.calc = calc = DECAF(reference=reference)
    energy = atoms.get_potential_energy()
    assert atoms.get_potential_energy(force_consistent=True) == energy
    assert atoms.get_potential_energies().sum() == pytest.approx(energy)
    np.testing.assert_allclose(atoms.get_stress(), EMT().get_stress(atoms.copy()), atol=1e-12)
    np.testing.assert_allclose(calc.model.frames[0].get_forces(), forces, atol=1e-12)
    np.testing.assert_array_equal(atoms.get_forces()[0], 0)
    assert calc.results["from_reference"] is True
    assert calc.results["forces_std"].shape == (4,)
    assert (reference.runs, calc.reference_calls, calc.reference) == (1, 1, reference)


def test_the_threshold_decides_and_a_label_is_never_computed_twice():
    atoms = rattled(molecule("N2"), 0.02, 0)
    start = atoms.positions.copy()
    atoms.calc = calc = DECAF(reference=EMT(), threshold=0)
    for threshold, shift, calls in ((0, 0.0, 1), (0, 0.02, 2), (np.inf, 0.2, 2), (0.1, 0.21, 3), (0, 0.0, 3)):
        calc.threshold, atoms.positions = threshold, start * (1 + shift)
        atoms.get_forces()
        assert (calc.reference_calls, calc.results["from_reference"]) == (calls, threshold < 1)


def test_atoms_cell_and_elements_changed_in_place():
    atoms = rattled(bulk("Cu", cubic=True), 0.05, 0)
    atoms.calc = calc = DECAF(reference=EMT(), threshold=0)

    def grow():
        atoms.append("Cu")
        atoms.positions[-1] = 1.8

    changes = [
        lambda: None,
        lambda: atoms.positions.__setitem__((0, 0), 0.1),
        lambda: atoms.cell.array.__setitem__((0, 0), 3.7),
        lambda: atoms.numbers.__setitem__(0, 79),
        lambda: atoms.pbc.__setitem__(2, False),
        grow,
    ]
    for calls, change in enumerate(changes, 1):
        change()
        np.testing.assert_allclose(atoms.get_forces(), true_forces(atoms), atol=1e-10)
        assert calc.reference_calls == calls


def test_a_new_element_is_learned_or_named():
    atoms = rattled(bulk("Cu", cubic=True), 0.05, 0)
    atoms.calc = calc = DECAF(reference=EMT(), threshold=np.inf)
    atoms.get_forces()
    atoms.symbols[1] = "Ag"
    with pytest.raises(ValueError, match="element Ag"):
        DECAF(calc.model).get_forces(atoms)
    atoms.get_forces()
    assert (calc.reference_calls, calc.model.elements) == (2, ("Cu", "Ag"))
    np.testing.assert_allclose(calc.model.predict(atoms)["forces"], true_forces(atoms), atol=0.02)


def test_with_no_reference_it_warns_once():
    calc = DECAF(fitted("default", "water"), threshold=1e-6)
    with pytest.warns(UserWarning, match="above the threshold") as caught:
        for seed in range(3):
            calc.get_forces(rattled(molecule("H2O"), 0.05, 200 + seed))
    assert (len(caught), calc.reference_calls, calc.results["from_reference"]) == (1, 0, False)


def test_another_charge_is_refused():
    ion = molecule("H2O")
    ion.info["charge"] = 1
    with pytest.raises(ValueError, match="charge 0, not 1"):
        DECAF(fitted("default", "water")).get_forces(ion)
    with pytest.raises(ValueError, match="charge 0, not 1"):
        DECAF(fitted("default", "water"), reference=make_reference("xtb", 1, 1)).get_forces(ion)


def test_skipping_the_uncertainty_changes_nothing_else():
    atoms, model = rattled(molecule("H2O"), 0.02, 50), fitted("default", "water")
    plain = DECAF(model, uncertainty=False)
    np.testing.assert_array_equal(plain.get_forces(atoms), DECAF(model).get_forces(atoms))
    assert "forces_std" not in plain.results


def test_properties_that_do_not_exist():
    with pytest.raises(PropertyNotImplementedError, match="periodic structure has no dipole"):
        DECAF(fitted("default", "copper")).get_dipole_moment(bulk("Cu"))
    with pytest.raises(ValueError, match="stress needs a periodic"):
        DECAF(fitted("default", "water")).get_stress(molecule("H2O"))
    with pytest.raises(PropertyNotImplementedError, match="labels have energy, forces"):
        DECAF(reference=EMT()).get_dipole_moment(molecule("N2"))


def test_a_baseline_is_added_recorded_and_required(tmp_path):
    from tblite.ase import TBLite

    def cheap():
        return TBLite(method="GFN1-xTB", verbosity=0)

    frames, probe = (
        [rattled(molecule("H2O"), 0.04, seed) for seed in range(5)],
        rattled(molecule("H2O"), 0.02, 9),
    )
    with DECAF(reference=make_reference("xtb"), baseline=cheap(), threshold=0, store=tmp_path) as calc:
        for atoms in frames:
            np.testing.assert_allclose(calc.get_forces(atoms), true_forces(atoms, "xtb"), atol=1e-3)
    path = tmp_path / "model.decaf"
    assert "GFN1" in Model.load(path).baseline
    np.testing.assert_allclose(
        DECAF(path, baseline=cheap()).get_forces(probe), true_forces(probe, "xtb"), atol=0.02
    )
    np.testing.assert_array_equal(
        DECAF(path).get_forces(probe), DECAF(path, baseline=cheap()).get_forces(probe)
    )
    for wrong in ("xtb", EMT()):
        with pytest.raises(ValueError, match="needs baseline=TBLite"):
            DECAF(path, baseline=wrong)


@pytest.mark.parametrize("damage", ["none", "deleted", "garbled", "stale"])
def test_a_store_resumes_and_rebuilds_its_model_from_the_labels(damage, tmp_path):
    frames, path = [rattled(molecule("N2"), 0.03, seed) for seed in range(5)], tmp_path / "model.decaf"
    with DECAF(reference=EMT(), threshold=0, store=tmp_path) as first:
        for atoms in frames[:4]:
            stale = path.read_bytes() if path.exists() else b""
            first.get_forces(atoms)
    if damage == "deleted":
        path.unlink()
    elif damage != "none":
        path.write_bytes(stale if damage == "stale" else stale[:100])
    with DECAF(reference=EMT(), threshold=0, store=tmp_path) as second:
        np.testing.assert_array_equal(second.get_forces(frames[2]), true_forces(frames[2]))
        assert second.reference_calls == 0
    for model in (second.model, Model.load(path), DECAF(store=tmp_path).model):
        np.testing.assert_array_equal(
            model.predict(frames[4])["forces"], first.model.predict(frames[4])["forces"]
        )


BAD = {
    "NaN": Atoms("Cu2", [[0, 0, 0], [np.nan, 0, 0]]),
    "coincident": Atoms("Cu2", [[0, 0, 0], [3, 0, 0]], cell=[3, 3, 3], pbc=True),
    "no atoms": Atoms(),
    "no cell vector": Atoms("Cu", cell=[3, 3, 0], pbc=True),
    "collapsed.*limit of 3 atoms": Atoms("Cu", cell=[0.01, 0.01, 0.01], pbc=True),
    "collapsed.*limit of 0.2": Atoms("Cu", cell=[[30, 0, 0], [0, 30, 0], [30, 0, 0.001]], pbc=True),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_structures_are_refused_before_any_calculation(cause, kind):
    reference, model = Counting(), fitted(kind, "copper")
    for calc in (DECAF(model), DECAF(model, reference), DECAF(MAKERS[kind](), reference)):
        began = time.process_time()
        with pytest.raises(ValueError, match=cause), warnings.catch_warnings():
            warnings.simplefilter("error")
            calc.get_forces(BAD[cause])
        assert cause == "coincident" or time.process_time() - began < 1
    assert reference.runs == 0


def test_bad_options():
    for threshold in (-0.1, np.nan, "0.1"):
        with pytest.raises(ValueError, match="threshold"):
            DECAF(reference=EMT(), threshold=threshold)
    cases = {
        "needs a model": {},
        "calculator object": {"reference": EMT},
        "goes in reference=": {"model": EMT()},
        "learning needs it": {"reference": EMT(), "uncertainty": False},
    }
    for message, options in cases.items():
        with pytest.raises(ValueError, match=message):
            DECAF(**options)
    with pytest.raises(TypeError, match="treshold"):
        DECAF(reference=EMT(), treshold=0.1)
