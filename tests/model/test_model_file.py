"""The model file: exact round trips, damage, and the formats of earlier releases."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from conftest import FIXTURES, MAKERS, fitted, labelled, rattled

from ase_decaf import Model
from ase_decaf.model.formats.archive import FORMAT
from ase_decaf.references.running import run_reference


@pytest.fixture
def saved(tmp_path):
    fitted("default", "water").save(tmp_path / "wässer.decaf")
    return tmp_path / "wässer.decaf"


def replace_member(path, name, data):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in (members | {name: data(members[name])}).items():
            archive.writestr(member, content)


def as_npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=True)
    return buffer.getvalue()


def test_a_loaded_model_predicts_and_learns_bit_for_bit(kind, tmp_path):
    frames = labelled(molecule("H2O"), 12)
    model = MAKERS[kind]().fit(frames[:9])
    model.learn(frames[9])
    model.save(tmp_path / "model")
    loaded = Model.load(tmp_path / "model")
    assert loaded.describe() == model.describe()
    for _ in range(2):
        for name, value in model.predict(frames[11]).items():
            np.testing.assert_array_equal(loaded.predict(frames[11])[name], value)
        for each in (model, loaded):
            each.learn(frames[10])


LEARN_OR_LOAD = """
import hashlib, os, ase.io, ase_decaf
structures = ase.io.read("structures.traj", ":")
if not os.path.exists("model"):
    ase_decaf.Model().fit(structures[:2]).save("model")
found = map(ase_decaf.Model.load("model").predict, structures)
print([hashlib.sha1(x["forces"].tobytes() + x["forces_std"].tobytes()).hexdigest() for x in found])
"""


def carbonyl():
    atoms = bulk("Cu", cubic=True) + Atoms("CO", [[1.8, 1.8, 3.6], [1.8, 1.8, 4.8]])
    atoms.cell[2, 2] = 9.0
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "terms"),
    [(carbonyl(), {"many_body", "bond"}), (molecule("CH3OH"), {"many_body", "multipoles"})],
)
def test_a_process_that_only_predicts_gives_the_bits_of_one_that_learned(atoms, terms, tmp_path):
    """The two load the compiled code in different orders."""
    structures = labelled(atoms, 2, "emt") + [rattled(atoms, 0.05, seed) for seed in range(30)]
    ase.io.write(tmp_path / "structures.traj", structures)
    command = [sys.executable, "-c", LEARN_OR_LOAD]
    learned, loaded = (subprocess.check_output(command, cwd=tmp_path, text=True) for _ in range(2))
    assert len(set(learned.split())) == 32 and loaded == learned
    assert terms <= {name.split(".")[1] for name in np.load(tmp_path / "model") if "surface." in name}


def test_any_cut_or_flipped_byte_is_reported_or_harmless(saved):
    data, rng, atoms = saved.read_bytes(), np.random.default_rng(0), molecule("H2O")
    for end in (0, 10, len(data) // 2, len(data) - 5):
        saved.write_bytes(data[:end])
        with pytest.raises(ValueError, match="damaged"):
            Model.load(saved)
    refused = 0
    for place in [*rng.integers(len(data), size=15), *(len(data) - rng.integers(1, 3000, size=15))]:
        saved.write_bytes(data[:place] + bytes([data[place] ^ 0x10]) + data[place + 1 :])
        try:
            energy = Model.load(saved).predict(atoms)["energy"]
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert energy == fitted("default", "water").predict(atoms)["energy"]
    assert refused >= 15


def test_a_newer_format_says_so(saved):
    replace_member(saved, "model.json", lambda text: json.dumps(json.loads(text) | {"format": FORMAT + 1}))
    with pytest.raises(ValueError, match=f"format {FORMAT + 1}, which is newer"):
        Model.load(saved)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_no_code(saved, tmp_path):
    replace_member(saved, "labels/sizes.npy", lambda _: as_npy(np.array([Trap(tmp_path / "sprung")])))
    with pytest.raises(ValueError, match="damaged"):
        Model.load(saved)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "name", ["many_body.means", "pair.walls", "three_body.ranges", "centring", "weights"]
)
def test_arrays_that_do_not_fit_together_are_refused(saved, name):
    replace_member(saved, f"regressor/surface.{name}.npy", lambda _: as_npy(np.zeros((2, 3))))
    with pytest.raises(ValueError, match="do not fit together"):
        Model.load(saved)


def test_a_failed_save_keeps_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space left"):
        fitted("default", "copper").save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def check_predictions(model, atoms, expected, atol=1e-6):
    found = model.predict(atoms)
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-5, atol=atol)


def check_learning(model, label):
    model.learn(label)
    np.testing.assert_allclose(model.predict(label)["forces"], label.get_forces(), atol=0.1)


def test_format_1_opens_whole(kind):
    """Four GFN2-xTB labels of water. The files, and what they predicted, must never be made again."""
    model, atoms = Model.load(FIXTURES / f"model-format-1-{kind}.decaf"), molecule("H2O")
    expected = json.loads((FIXTURES / "model-format-1.json").read_text())
    atoms.positions = expected["positions"]
    check_predictions(model, atoms, expected[kind])
    assert len(model.frames) == 4
    check_learning(model, labelled(molecule("H2O"), 1, first_seed=77)[0])


@pytest.mark.parametrize(("name", "spec"), [("water", "xtb"), ("alloy", "emt"), ("baseline", "xtb")])
def test_format_2_opens_whole(name, spec):
    """Water has frames and a dipole. The Cu-Au alloy has the bond term, a longer cutoff and a stress.

    The third is water on top of GFN1-xTB, with the multipole term.
    """
    model = Model.load(FIXTURES / f"model-format-2-{name}.decaf")
    expected = json.loads((FIXTURES / "model-format-2.json").read_text())[name]
    atoms = Atoms(**expected.pop("atoms"))
    check_predictions(model, atoms, expected)
    assert len(model.frames) == 4
    check_learning(model, labelled(atoms, 1, spec, first_seed=77)[0])


def test_format_3_opens_whole():
    """Four EMT labels of N₂, learned one by one, so that it has checks."""
    model, atoms = Model.load(FIXTURES / "model-format-3.decaf"), molecule("N2")
    expected = json.loads((FIXTURES / "model-format-3.json").read_text())
    atoms.positions = expected.pop("positions")
    check_predictions(model, atoms, expected)
    assert len(model.frames) == 4


def test_format_3_opens_with_a_weighted_baseline():
    """Four labels of the hydroxide ion from GFN2-xTB, on top of GFN1-xTB."""
    model = Model.load(FIXTURES / "model-format-3-baseline.decaf")
    expected = json.loads((FIXTURES / "model-format-3-baseline.json").read_text())
    assert model.describe()["baseline_weight"] == pytest.approx(expected.pop("weight"))
    atoms = Atoms("OH", expected.pop("positions"))
    check_predictions(model, atoms, expected, atol=1e-5)


def test_format_3_opens_with_the_terms_of_a_polar_crystal():
    """Four EMT labels of AuH with made-up Born charges. The bond and Coulomb terms were made to stay."""
    model = Model.load(FIXTURES / "model-format-3-crystal.decaf")
    expected = json.loads((FIXTURES / "model-format-3-crystal.json").read_text())
    atoms = Atoms(**expected.pop("atoms"))
    assert {"forces_std", "stress", "born_effective_charges"} <= set(expected)
    check_predictions(model, atoms, expected, atol=1e-5)
    check_learning(model, labelled(atoms, 1, "emt", first_seed=77)[0])
    assert len(model.frames) == 5


def test_format_4_opens_whole_and_learns_on():
    """The model of the store of format 3. One of its eleven labels only bore out another."""
    model = Model.load(FIXTURES / "model-format-4.decaf")
    expected = json.loads((FIXTURES / "model-format-4.json").read_text())
    atoms = bulk("Cu", cubic=True)
    atoms.positions = expected.pop("positions")
    found = model.predict(atoms)
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-3 if "std" in name else 1e-6, atol=1e-8)
    assert (len(model.frames), len(model.trainer.labels.distinct)) == (11, 10)
    model.learn(label := run_reference(EMT(), atoms))
    errors = [np.abs(each["forces"] - label.get_forces()).mean() for each in (found, model.predict(atoms))]
    assert errors[1] < errors[0]
