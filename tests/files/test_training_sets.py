"""The training sets of other force fields: their layouts, their units and their weights."""

import ase.io
import numpy as np
import pytest
import specimens as made
from ase import units
from ase.build import bulk
from specimens import alloy, assert_same, file_writer, read_quietly, read_with_warnings

from ase_decaf.files import read_labelled, read_structure
from ase_decaf.structures.labels import Label

SET = [alloy(0), alloy(1), alloy(2)]
KCAL = units.kcal / units.mol


file = file_writer("set.xyz")


def cube(keys, columns="", values=""):
    """One atom in 8 Å³, with a force of 1 along x."""
    layout = f"Properties=species:S:1:pos:R:3:forces:R:3{columns}"
    return f'1\nLattice="2 0 0 0 2 0 0 0 2" {layout} {keys}\nCu 0.5 0 0 1 0 0 {values}\n'


def weights(atoms):
    return {name: weight.tolist() for name, weight in Label.from_atoms(atoms).weights.items()}


def test_ml_ab_joined(file):
    more = [alloy(3, "Ni2")]
    assert_same(read_quietly(file(made.ml_ab(SET) + made.ml_ab(more), "ML_ABN")), SET + more)


def test_mtp(file):
    path = file(made.mtp(SET), "train.cfg")
    assert_same(read_quietly(path, elements="Au,Cu"), SET)
    with pytest.raises(ValueError, match="train.cfg: frame 0: .*from type 0, as in --elements"):
        read_labelled(path)
    with pytest.raises(ValueError, match="type 1, but the elements Au only"):
        read_labelled(path, elements=["Au"])
    failed = made.mtp(SET[:1]).replace("VASP", "VASP_not_converged") + made.mtp(SET[1:])
    found, said = read_with_warnings(file(failed, "train.cfg"), elements="au cu")
    assert_same(found, SET[1:])
    assert "frame 0: the SCF did not converge" in said


def deepmd(folder, structures, text=False, **changes):
    arrays = {
        "coord": [atoms.positions for atoms in structures],
        "box": [atoms.cell.array for atoms in structures],
        "energy": [atoms.get_potential_energy() for atoms in structures],
        "force": [atoms.get_forces() for atoms in structures],
        "virial": [-atoms.get_stress(voigt=False) * atoms.get_volume() for atoms in structures],
    }
    (folder / ("" if text else "set.000")).mkdir(parents=True)
    (folder / "type.raw").write_text("1\n0\n")
    (folder / "type_map.raw").write_text("Au\nCu\nNi\n")
    for name, array in (arrays | changes).items():
        array = np.reshape(array, (len(structures), -1))
        np.savetxt(folder / f"{name}.raw", array) if text else np.save(folder / "set.000" / name, array)
    return folder


def test_deepmd_systems_under_one_folder(tmp_path):
    mixed = [alloy(3, "Ni2"), alloy(4, "AuNi")]
    deepmd(tmp_path / "a", SET[:2])
    deepmd(tmp_path / "b" / "deeper", SET[2:], text=True)
    deepmd(tmp_path / "c", mixed, real_atom_types=[[2, 2], [0, 2]])
    assert_same(read_quietly(tmp_path), SET + mixed)
    np.save(tmp_path / "c" / "set.000" / "energy", [1.0])
    with pytest.raises(ValueError, match="frame 3: in c.set.000, energy.npy has 1 numbers, not 2"):
        read_labelled(tmp_path)


def test_deepmd_elements_placeholders_and_weights(tmp_path):
    folder = deepmd(tmp_path / "a", SET[:1], virial=np.zeros(9), atom_pref=[0, 2])
    with pytest.raises(ValueError, match="type_map.raw lists Au,Cu,Ni, but --elements is Cu,Au"):
        read_labelled(folder, elements="Cu,Au")
    (folder / "type_map.raw").unlink()
    found, said = read_with_warnings(folder, elements="Au,Cu")
    assert_same(found, SET[:1], ("energy", "forces"))
    assert "stress of exact zeros" in said and weights(found[0]) == {"forces": [0, 2]}
    (folder / "nopbc").touch()
    assert not read_with_warnings(folder, elements="Au,Cu")[0][0].pbc.any()


@pytest.mark.parametrize(
    "text, elements",
    [
        (made.dump(SET), "Cu,Au"),
        (made.dump(SET, "element", ("Cu", "Au")), None),
        (made.dump(SET, "type mass", ("1 63.546", "2 196.97")), None),
        (made.dump(SET, "type element", ("1 C", "2 C")), "Cu,Au"),
        ("ITEM: UNITS\nreal\n" + made.dump(SET, force_unit=KCAL), "Cu,Au"),
    ],
)
def test_lammps_dump_has_forces_and_no_energy(file, text, elements):
    assert_same(read_quietly(file(text, "run.lammpstrj"), elements=elements), SET, ["forces"])


@pytest.mark.parametrize(
    "text, elements, cause",
    [
        (made.dump(SET), None, "--elements"),
        (made.dump(SET, "type mass", ("1 1.0", "2 1.0")), None, "--elements"),
        (made.dump(SET, "type element", ("1 C", "2 C")), None, "--elements"),
        (made.dump(SET, "type element", ("1 Cu", "2 Au")), "Au,Cu", "other elements"),
        ("ITEM: UNITS\nlj\n" + made.dump(SET), "Cu,Au", "Lennard-Jones"),
    ],
)
def test_lammps_dump_invents_no_elements(file, text, elements, cause):
    with pytest.raises(ValueError, match=f"run.dump: frame 0: .*{cause}"):
        read_labelled(file(text, "run.dump"), elements=elements)


@pytest.mark.parametrize("name, style", [("a.data", "atomic"), ("a.lmp", "full"), ("data.alloy", "charge")])
def test_lammps_data(tmp_path, name, style):
    atoms, path = bulk("NaCl", "rocksalt", 5.6, cubic=True), tmp_path / name
    atoms.set_velocities(np.linspace(0, 0.1, 24).reshape(8, 3))
    ase.io.write(path, atoms, "lammps-data", masses=True, velocities=True, atom_style=style)
    found = read_structure(path)
    assert list(found.symbols) == list(atoms.symbols) and found.positions == pytest.approx(atoms.positions)
    assert found.get_velocities() == pytest.approx(atoms.get_velocities())
    ase.io.write(path, atoms, "lammps-data", specorder=["Na", "Cl"], atom_style=style)
    path.write_text(path.read_text().replace(f"# {style}", ""))
    assert list(read_structure(path, "Na,Cl").symbols) == list(atoms.symbols)
    with pytest.raises(ValueError, match="numbered types"):
        read_structure(path)


def test_lammps_data_with_labels_for_types_in_any_order(file):
    box = "".join(f"0 4 {axis}lo {axis}hi\n" for axis in "xyz")
    labels, rows = "Atom Type Labels\n\n1 Cu\n2 Au\n", "Atoms # atomic\n\n2 Au 2 2 2\n1 Cu 0 0 0\n"
    atoms = read_structure(file(f"title\n\n2 atoms\n2 atom types\n{box}\n{labels}\n{rows}", "a.lmp"))
    assert str(atoms.symbols) == "CuAu" and atoms.positions[:, 0].tolist() == [0, 2]


@pytest.mark.parametrize(
    "keys",
    [
        "energy=2 energyunit=Ha forceunits=Ha/Bohr",
        "energy=2 energy-unit=hartree force-unit=hartree/bohr",
        "energy=2 EnergyUnits=Ha units_forces=au",
        "energy=2 units={energy: Hartree, forces: Hartree/Bohr, time: fs}",
        r'energy=2 units="_JSON {\"energy\": \"Eh\", \"forces\": \"Eh/bohr\", \"pressure\": \"GPa\"}"',
        "energy=2 Hartree forces_unit=a.u. time_unit=fs",
        "free_energy=2 energy=3 energy_unit=Ha f_unit=Ha/Bohr gap_energy=1 gap_energy_unit=eV",
    ],
)
def test_stated_units_in_any_spelling(file, keys):
    (atoms,) = read_quietly(file(cube(keys)))
    assert atoms.get_potential_energy() == pytest.approx(2 * units.Hartree)
    assert atoms.get_forces()[0, 0] == pytest.approx(units.Hartree / units.Bohr)
    assert not any("unit" in key.lower() for key in atoms.info)


def test_units_of_lengths_stress_and_named_keys(file):
    (atoms,) = read_quietly(file(cube('energy=2 units="kcal/mol nm" stress="1 1 1 0 0 0" stress-unit=GPa')))
    assert (atoms.positions[0, 0], atoms.cell[0, 0]) == pytest.approx((5, 20))
    assert (atoms.get_forces()[0, 0], atoms.get_stress()[0]) == pytest.approx((KCAL / 10, units.GPa))
    (atoms,) = read_quietly(file(cube("e_kcal_mol=2")), energy_key="e_kcal_mol")
    assert atoms.get_potential_energy() == pytest.approx(2 * KCAL)
    for words in "units=bohr", "Coordinates in Bohr", "position-units=a.u.":
        assert read_structure(file(f"1\n{words}\nH 1 0 0\n")).positions[0, 0] == pytest.approx(units.Bohr)


@pytest.mark.parametrize(
    "keys, cause",
    [
        ("label_unit=hartree", "but not of what"),
        ("data_units=cgs", "but not of what"),
        ("energy-unit=eV/atom", "unknown energy unit"),
        ("energy_unit=eV e_unit=Ha", "states elsewhere"),
        ("units=bohr", "state each unit"),
        ('stress="1 1 1 0 0 0" virial="8 8 8 0 0 0"', "stress, virial.*disagree"),
        ("REF_free_energy=-7", "more than one key"),
        ("config_weight=-1", "config_weight must be"),
        ("energy_sigma=0", "energy_sigma must be"),
    ],
)
def test_what_cannot_be_settled_is_refused(file, keys, cause):
    with pytest.raises(ValueError, match=f"set.xyz: frame 0: .*{cause}"):
        read_labelled(file(cube(f"energy=2 {keys}")))


def test_stress_and_virial_that_agree(file):
    (atoms,) = read_quietly(file(cube('stress="0.1 0.2 0.3 0 0 0" virial="-0.8 0 0 0 -1.6 0 0 0 -2.4001"')))
    assert atoms.get_stress().tolist() == [0.1, 0.2, 0.3, 0, 0, 0]


@pytest.mark.parametrize(
    "keys",
    [
        "energy=1 free_energy=0.99",
        "REF_energy=1 REF_free_energy=0.99 free_energy=5",
        "REF_energy=1 free_energy=0.99",
        "free_energy=0.99",
    ],
)
def test_free_energy_is_what_gets_learned(file, keys):
    (atoms,) = read_quietly(file(cube(keys)))
    assert atoms.get_potential_energy() == Label.from_atoms(atoms).values["energy"] == 0.99


def test_mace_weights(file):
    zeros, ones = '"0 0 0 0 0 0"', '"1 1 1 0 0 0"'
    text = cube("energy=1 config_forces_weight=0 config_weight=3")
    text += cube(f"energy=nan config_energy_weight=0 virials={zeros} config_virials_weight=0")
    text += cube(f"stress={zeros} config_stress_weight=0 virial={ones} config_virials_weight=2")
    text += cube(f"stress={ones} config_virials_weight=0") + cube("energy=1 config_weight=0")
    found, said = read_with_warnings(file(text))
    names = [{"energy"}, {"forces"}, {"forces", "stress"}, {"forces", "stress"}]
    assert [set(Label.from_atoms(atoms).values) for atoms in found] == names
    assert [weights(atoms) for atoms in found] == [{"energy": 3}, {}, {"stress": 2}, {}]
    assert found[2].get_stress()[0] == pytest.approx(-1 / 8)
    assert "frame 4: all its values have weight 0" in said


def test_gap_sigmas_and_masks(file):
    keys = 'energy=1 virial="1 1 1 0 0 0" energy_sigma={0} virial_sigma={0} force_sigma=0.1'
    text = cube(keys.format(0.01)) + cube(keys.format(0.01), ":force_mask:L:1", "T")
    text += cube(keys.format(0.02), ":force_atom_sigma:R:1", "0.05")
    ordinary, masked, other = read_quietly(file(text))
    assert weights(ordinary) == {} and "forces" not in masked.calc.results
    assert weights(other) == {"energy": 0.25, "stress": 0.25, "forces": [4]}
    assert weights(read_quietly(f"{file(text)}@2")[0]) == weights(other)

    found, said = read_with_warnings(file(cube("energy=1") * 2 + cube("energy=1 force_sigma=0.5")))
    assert weights(found[0]) == {} and weights(found[2])["forces"] == pytest.approx([0.01])
    assert "customary 0.05" in said


def test_gpumd_weight_multiplies_the_errors_before_they_are_squared(file, tmp_path):
    text = cube("energy=1 weight=0") + cube("energy=1 Weight=3 energy_weight=0.5") + cube("energy=1")
    found, said = read_with_warnings(file(text))
    assert [weights(atoms) for atoms in found] == [{"energy": 4.5, "forces": [9]}, {}]
    assert "frame 0: all its values have weight 0" in said
    assert "Weight" not in found[0].info and "weight" not in read_structure(f"{file(text)}@0").info
    with pytest.raises(ValueError, match="frame 0: weight must be a number"):
        read_labelled(file(cube("energy=1 weight=-1")))
