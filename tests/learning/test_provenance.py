"""One model has one level of theory, one electronic state and one kind of energy, however it is taught."""

import json
import shutil

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.nwchem import NWChem
from ase.calculators.singlepoint import SinglePointCalculator
from click.testing import CliRunner
from conftest import FIXTURES, labelled, rattled
from references_for_workers import Smeared
from tblite.ase import TBLite

from ase_decaf import DECAF, Model
from ase_decaf.cli import main
from ase_decaf.learning.store import Store, read_labels
from ase_decaf.references.identity import identify
from ase_decaf.workflows import label, make_reference, md, read_labelled, select


def gfn(level):
    return TBLite(method=f"GFN{level}-xTB", verbosity=0)


def water(seed):
    return rattled(molecule("H2O"), 0.03, seed)


def copper(seed):
    return rattled(bulk("Cu").repeat((2, 1, 1)), 0.05, seed)


def energies(model):
    return [atoms.get_potential_energy() for atoms in model.frames]


def free_energies(count):
    return [EMT().get_potential_energy(copper(seed)) for seed in range(count)]


def test_a_model_refuses_another_theory_unless_it_is_vouched_for(tmp_path):
    calc = DECAF(reference=gfn(1))
    calc.ask(water(0))
    calc.model.save(tmp_path / "model")
    assert "GFN1" in Model.load(tmp_path / "model").describe()["reference"]
    for model in tmp_path / "model", Model().fit(calc.model.frames):
        with pytest.raises(ValueError, match="GFN1.*GFN2.*same_reference"):
            DECAF(model, gfn(2), store=tmp_path / "store")
    with pytest.raises(ValueError, match="GFN1.*GFN2"):
        select(calc.model, [water(1)], count=1, reference=gfn(2))
    calc.reference.set(method="GFN2-xTB")
    with pytest.raises(ValueError, match="GFN1.*GFN2"):
        calc.ask(water(0))
    tighter = DECAF(
        tmp_path / "model", TBLite(method="GFN1-xTB", accuracy=0.1, verbosity=0), same_reference=True
    )
    tighter.ask(water(1))
    assert "accuracy" in tighter.model.describe()["reference"] and len(tighter.model.frames) == 2


def test_fit_refuses_stores_of_two_theories_and_records_the_one(tmp_path):
    for level in 1, 2:
        label([water(level), water(level + 2)], gfn(level), tmp_path / f"gfn{level}")
    stores, output = [str(tmp_path / name) for name in ("gfn1", "gfn2")], str(tmp_path / "model")
    done = CliRunner().invoke(main, ["fit", *stores, "--holdout=0", "-o", output])
    assert done.exit_code == 1 and "GFN1" in done.output and "GFN2" in done.output
    assert CliRunner().invoke(main, ["fit", stores[0], "--holdout=0", "-o", output]).exit_code == 0
    with pytest.raises(ValueError, match="GFN1.*GFN2"):
        DECAF(output, gfn(2))
    both = [atoms for store in stores for atoms in read_labelled(store)]
    ase.io.write(tmp_path / "both.xyz", both)
    with pytest.raises(ValueError, match="frame 2.*GFN1.*GFN2"):
        Model().fit(read_labelled(tmp_path / "both.xyz"))
    assert len(Model().fit(both, same_reference=True).frames) == 4
    for atoms in both:  # What a structure says of its origin ends when it is computed again.
        atoms.calc = EMT()
        atoms.get_forces()
    assert Model().fit(both).describe()["reference"] is None


@pytest.mark.parametrize("copies", [1, 2])
def test_a_model_with_no_record_refuses_a_jump_in_energy_and_stores_nothing(copies, tmp_path):
    atoms, path = water(0), FIXTURES / "model-format-1-default.decaf"
    if copies == 2:
        atoms += Atoms(atoms.numbers, atoms.positions + 6.0)
    with DECAF(path, gfn(1), store=tmp_path) as calc:
        count = len(calc.model.frames)
        with pytest.raises(ValueError, match="another level of theory.*--same-reference"):
            calc.ask(atoms)
        assert len(calc.model.frames) == count and not read_labels(tmp_path)
    for calc in DECAF(path, gfn(2)), DECAF(path, gfn(1), same_reference=True):
        calc.ask(atoms)
        assert len(calc.model.trainer.labels.distinct) == count + 1


def test_the_flag_lets_a_store_and_its_model_go_on(tmp_path):
    ase.io.write(tmp_path / "start.xyz", copper(0))
    with DECAF(reference=EMT(asap_cutoff=True), store=tmp_path / "run") as calc:
        calc.ask(copper(1))
    words = ["label", str(tmp_path / "start.xyz"), "--reference", "emt", "--store", str(tmp_path / "run")]
    assert "--same-reference" in CliRunner().invoke(main, ["relax", *words[1:]]).output
    assert CliRunner().invoke(main, [*words, "--workers=1", "--same-reference"]).exit_code == 0
    with DECAF(reference=EMT(), store=tmp_path / "run") as calc:
        assert (len(calc.model.frames), calc.model.describe()["reference"]) == (2, "EMT()")


def test_a_reference_with_no_settings_is_warned_of(tmp_path):
    class Blank(Calculator):
        implemented_properties = ["energy", "forces"]

    with pytest.warns(UserWarning, match="Blank shows no settings"):
        DECAF(reference=Blank(), store=tmp_path).close()


def test_another_spin_is_never_answered_from_a_label(tmp_path):
    atoms = molecule("CH2_s3B1d")
    atoms.calc = calc = DECAF(reference=gfn(2))
    atoms.get_forces()
    calc.model.save(tmp_path / "model")
    atoms.set_initial_magnetic_moments([0, 0, 0])
    for each in calc, DECAF(tmp_path / "model", make_reference("xtb")):
        with pytest.raises(ValueError, match="spin 2, not 0"):
            each.get_forces(atoms)
    with pytest.raises(ValueError, match="spin 2, not 0"):
        DECAF(tmp_path / "model").get_forces(atoms)


def test_an_antiferromagnet_is_not_the_state_without_moments():
    atoms, calc = copper(0), DECAF(reference=Smeared())
    calc.ask(atoms)
    atoms.set_initial_magnetic_moments([1, -1])
    with pytest.raises(ValueError, match="without opposed magnetic moments"):
        calc.ask(atoms)


def test_fit_refuses_two_spins_and_explains_a_multiplicity():
    first, second = labelled(molecule("H2O"), 2)
    first.info["spin"] = 2
    for state in {}, {"spin": 0}, {"multiplicity": 1}:
        second.info = state
        with pytest.raises(ValueError, match="frame 1.*spin 2"):
            Model().fit([first, second])
    first.info["spin"] = 1
    with pytest.warns(UserWarning, match="OMol.*multiplicity"):
        assert Model().fit([first, second]).describe()["spins"] == {"H2O": 0}


def test_the_free_energy_is_learned_and_both_are_returned(tmp_path):
    for calls in 2, 0:
        with DECAF(reference=Smeared(), store=tmp_path) as calc:
            for seed, free in enumerate(free_energies(2)):
                results = calc.ask(copper(seed))
                assert (results["energy"], results["free_energy"]) == (free + Smeared.GAP, free)
        assert calc.reference_calls == calls and energies(calc.model) == free_energies(2)
    for structures in ase.io.read(tmp_path / "labels.extxyz", ":"), read_labelled(tmp_path):
        assert energies(Model().fit(structures)) == free_energies(2)


def test_dynamics_logs_one_energy_at_labels_and_between_them(tmp_path):
    atoms = copper(0)
    with DECAF(reference=Smeared(), store=tmp_path) as atoms.calc:
        log = md(atoms, steps=30, seed=0).log
    assert 0 < log["reference_calls"].sum() < 30
    assert np.abs(np.diff(log["potential_eV"])).max() < Smeared.GAP / 5


def test_a_stale_free_energy_in_info_is_not_learned():
    atoms = copper(0)
    atoms.info["free_energy"] = 99.0
    atoms.calc = SinglePointCalculator(atoms, energy=1.0, forces=np.zeros((2, 3)))
    assert energies(Model().fit([atoms])) == [1.0]


def test_a_store_of_format_1_keeps_to_the_other_energy(tmp_path):
    """Its two labels were made by the first release."""
    store = shutil.copytree(FIXTURES / "store-format-1-smeared", tmp_path / "store")
    expected = pytest.approx(np.add(free_energies(3), Smeared.GAP), abs=1e-9)
    for calls in 1, 0:
        with DECAF(reference=Smeared(), store=store) as calc:
            assert calc.ask(copper(2))["free_energy"] == free_energies(3)[2]
        assert calc.reference_calls == calls and energies(calc.model) == expected
    assert energies(Model().fit(ase.io.read(store / "labels.extxyz", ":"))) == expected
    label([copper(3)], Smeared, tmp_path / "new")
    assert energies(Model().fit(read_labels(store) + read_labels(tmp_path / "new")))[3] == pytest.approx(
        free_energies(4)[3] + Smeared.GAP
    )


def test_a_store_of_format_1_knows_a_reference_that_it_saw_less_of(tmp_path):
    settings = {"xc": "pbe", "dft": {"mult": 3, "iterations": 50}}
    recorded = {"class": "NWChem", "settings": settings}
    store = shutil.copytree(FIXTURES / "store-format-1", tmp_path / "store")
    header = json.loads((store / "store.json").read_text()) | {"reference": recorded}
    (store / "store.json").write_text(json.dumps(header))
    with Store(store) as opened:
        with pytest.raises(ValueError, match="mult"):
            opened.claim(identify(NWChem(xc="pbe")))
        opened.claim(identify(NWChem(xc="pbe", dft={"mult": 3})))
        opened.check(copper(0))
    assert json.loads((store / "store.json").read_text())["spins"] == {"Cu2": 2}


def test_format_2_still_opens(tmp_path):
    store = shutil.copytree(FIXTURES / "store-format-2", tmp_path / "store")
    with pytest.raises(ValueError, match="Smeared"):
        DECAF(reference=EMT(), store=store)
    with DECAF(reference=Smeared(), store=store) as calc:
        calc.ask(copper(2))
    assert energies(calc.model) == pytest.approx(free_energies(3), abs=1e-9)
