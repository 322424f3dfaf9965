"""What the program writes it can read, whatever a structure carries in ``info`` and ``arrays``."""

import json
import tempfile
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.calculator import all_properties
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength, FixedPlane, Hookean
from ase.io.jsonio import encode
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_decaf import DECAF
from ase_decaf.files.structures import read_structure
from ase_decaf.learning.store import Store, read_labels
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.structures.writing import write_structure, write_trajectory
from ase_decaf.workflows import neb, phonons, read_labelled, vib

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)

NAMES = [*all_properties, "Lattice", "Properties", "myProperties", "pbc", "PBC", "virial", "uid", "note"]
NAMES += ["pos", "pos0", "Z", "species", "move_mask", "config_weight", "decaf_origin", "a b", "a:b", ""]
NAMES += ["REF_energy", "dft_forces", "energy_unit", "lengthUnits", "units", "energy_weight", "force_sigma"]
TEXTS = ["up", "nan", "T", "true", "1", "1,5", "", " ", "a\nb", "C:\\runs\\", '"', "'", "[", "Å", "_JSON {"]
TEXTS += ["energy = 5 Hartree ", " Properties=x", "\0", "\r", "1 2 3"]
texts = st.sampled_from(TEXTS) | st.text(max_size=6)
scalars = texts | st.booleans() | st.integers() | st.floats()
odd = st.sampled_from([None, np.float32(0.1), np.eye(3), np.zeros(0), 1j, b"x", {1}, object(), {(1,): 2}])
values = st.recursive(
    scalars | odd, lambda x: st.lists(x, max_size=3) | st.dictionaries(texts, x, max_size=2)
)
names = st.sampled_from(NAMES) | st.text(max_size=4)
infos = st.dictionaries(names | st.integers() | st.tuples(st.integers()), values, max_size=5)
columns = st.lists(texts, min_size=2, max_size=2).map(np.array) | st.sampled_from(
    [np.ones(2), np.ones((2, 3)), np.ones((2, 2, 2)), np.ones(2, "u1"), np.ones(2, complex), np.ones(2, bool)]
)

AWKWARD = {"polarization": "up", "note": "one\ntwo\\", "free_energy": "low", (1, 2): 3, "what": object()}


def copper():
    atoms = bulk("Cu") * (2, 1, 1)
    atoms.rattle(0.05)
    return atoms


LABEL = run_reference(EMT(), copper())


def assert_same_label(found, within):
    assert found.calc.results.keys() == LABEL.calc.results.keys()
    for name, value in LABEL.calc.results.items():
        assert np.allclose(found.calc.results[name], value, rtol=0, atol=within)
    assert np.allclose(found.positions, LABEL.positions, rtol=0, atol=within)
    assert np.array_equal(found.cell, LABEL.cell) and found.pbc.all()


@seeded
@given(info=infos, note=scalars)
def test_the_store_reads_back_with_any_info(info, note):
    atoms = copper()
    atoms.info = info | {"note": note}
    with tempfile.TemporaryDirectory() as folder:
        with Store(folder) as store:
            store.append(run_reference(EMT(), atoms))
        path = Path(folder) / "labels.extxyz"
        for [found] in read_labels(folder), ase.io.read(path, ":"):
            assert_same_label(found, 0)
            assert found.info["note"] == note or json.dumps(note) == json.dumps(found.info["note"]) == "NaN"
        path.write_bytes(path.read_bytes() + path.read_bytes()[:-9])  # A torn record is still told as such.
        assert len(read_labels(folder)) == 1


@seeded
@given(info=infos, note=texts, arrays=st.dictionaries(names, columns, max_size=3))
def test_a_jobs_files_read_back_with_any_info_and_arrays(info, note, arrays):
    atoms = LABEL.copy()
    atoms.calc, atoms.info = LABEL.calc, info | {"note": note}
    atoms.arrays |= arrays | {"tags": np.array([1, 2])}
    atoms.set_constraint(FixAtoms([1]))
    with tempfile.TemporaryDirectory() as folder:
        xyz, traj = Path(folder) / "a.xyz", Path(folder) / "a.traj"
        write_structure(xyz, atoms)
        write_trajectory(traj, [atoms])
        for found in ase.io.read(xyz), ase.io.read(traj):
            assert_same_label(found, 1e-8)
            assert found.info["note"] == note and list(found.get_tags()) == [1, 2]
            assert list(found.constraints[0].index) == [1]
        assert read_labelled(xyz)[0].get_potential_energy() == LABEL.get_potential_energy()


def test_what_a_data_set_said_of_a_structure_does_not_pass_for_its_new_label(tmp_path):
    atoms = copper()
    kept = {"formation_energy": 0.5, "unit_cell": "conventional"}
    atoms.info = kept | {
        "REF_energy": -3.0,
        "energy_unit": "Hartree",
        "lengthUnit": "Bohr",
        "energy_weight": 0,
    }
    atoms.arrays["REF_forces"] = np.ones((2, 3))
    with Store(tmp_path) as store:
        store.append(labelled := run_reference(EMT(), atoms))
    write_structure(tmp_path / "a.xyz", labelled)
    for name in "", "labels.extxyz", "a.xyz":
        [found] = read_labelled(tmp_path / name)
        assert_same_label(found, 1e-8)
        assert found.info.items() >= kept.items()


def test_a_word_that_an_earlier_release_wrote_does_not_spoil_its_store(tmp_path):
    with Store(tmp_path) as store:
        store.append(LABEL)
    path = tmp_path / "labels.extxyz"
    path.write_text(path.read_text().replace(" pbc=", " polarization=up magmom=2.0 pbc="))
    [found] = read_labels(tmp_path)
    assert_same_label(found, 0)
    assert (found.info["polarization"], found.info["magmom"]) == ("up", 2.0)


def test_every_file_of_every_job_reads_back(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *arguments, **options: None)
    crystal, trimer = bulk("Cu"), Atoms("Cu3", [(0, 0, 0), (2.3, 0, 0), (1.1, 2, 0)])
    slab = Atoms(
        "Cu2", [(0, 0, 0), (1.25, 1.25, 1.8)], cell=[2.5, 2.5, 0], pbc=[1, 1, 0], constraint=FixAtoms([0])
    )
    moved = Atoms(slab, positions=[(0, 0, 0), (1.25, 1.25, -1.8)])
    with DECAF(reference=EMT(), store=tmp_path) as calc:
        for atoms in crystal, trimer, slab:
            atoms.calc, atoms.info = calc, dict(AWKWARD)
            atoms.set_array("site", np.full(len(atoms), "on top"))
        phonons(crystal, supercell=2, relax=False, tolerance=1)
        vib(trimer, fmax=0.05, tolerance=100)
        neb(slab, moved, images=1, steps=0, output=tmp_path / "neb")
        trimer.symbols[0] = "U"
        with pytest.raises(ReferenceFailed):
            calc.ask(trimer)
    found = {x.name: ase.io.read(x) for x in tmp_path.rglob("*") if x.suffix in (".xyz", ".extxyz", ".traj")}
    assert found.keys() >= {"saddle.xyz", "neb.traj", "structure-1.xyz"}
    for name in "relaxed.xyz", "phonon_cell.xyz", "relax.traj", "mode_001.traj", "labels.extxyz":
        assert found[name].info["note"] == AWKWARD["note"]


def test_constraints_that_xyz_has_no_column_for_come_back(tmp_path):
    atoms = molecule("CH3OH")
    held = [FixAtoms([0]), FixBondLength(1, 3), Hookean(2, 4, k=5.0, rt=2.0), FixedPlane([5], (0, 0, 1))]
    atoms.set_constraint(held)
    write_structure(tmp_path / "relaxed.xyz", atoms)
    again = read_structure(tmp_path / "relaxed.xyz")
    assert encode(again.constraints) == encode(held) and not again.info
    assert ase.io.read(tmp_path / "relaxed.xyz").constraints[0].index.tolist() == [0]
