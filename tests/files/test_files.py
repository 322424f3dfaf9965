"""Users' files give the right values, or a message with the file, the frame and the cause."""

import bz2
import gzip
import lzma
import re

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from ase.db import connect
from xopen import xopen

from ase_decaf.files import read_labelled, read_structure, read_structures

FRAME = """2
Properties=species:S:1:pos:R:3:forces:R:3 energy=-1.25E+01 dipole="0.0 0.0 2.5E-01" pbc="F F F"
Cl 0.0 0.0 0.0 0.0 0.0 -5.0E-01
H 0.0 0.0 1.3E+00 0.0 0.0 5.0E-01
"""
CLEAN = FRAME * 3
FORCES = np.array([[0, 0, -0.5], [0, 0, 0.5]])
KCAL = units.kcal / units.mol


@pytest.fixture
def file(tmp_path):
    def write(content, name="data.xyz"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def assert_clean(frames):
    assert len(frames) == 3
    for atoms in frames:
        assert atoms.get_chemical_symbols() == ["Cl", "H"]
        assert atoms.positions.tolist() == [[0, 0, 0], [0, 0, 1.3]]
        assert atoms.get_potential_energy() == -12.5
        assert np.array_equal(atoms.get_forces(), FORCES)
        assert atoms.get_dipole_moment().tolist() == [0, 0, 0.25]


SAME = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "marks of joined files": FRAME.encode("utf-8-sig") * 3,
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-16 unmarked, little end first": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.replace("pbc=", 'by="Müller" pbc=').encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank lines": "\n" + (FRAME + "\n \n") * 3,
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(" ", "\t"),
    "lower case": CLEAN.lower(),
    "upper-case symbols": CLEAN.replace("Cl", "CL"),
    "atomic numbers": CLEAN.replace("Cl ", "17 ").replace("H ", "1 "),
    "fortran": CLEAN.replace("E+", "D+").replace("E-", "d-"),
    "pasted": CLEAN.replace(" -", "\u00a0\u2212"),
    "spaced": CLEAN.replace("energy=", "energy = "),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "capitals": CLEAN.replace("energy", "Energy").replace("forces", "force").replace("dipole", "mu"),
    "ref": re.sub("(energy|forces|dipole)", r"REF_\1", CLEAN),
    "dft": re.sub("(energy|forces|dipole)", r"dft_\1", CLEAN),
}


@pytest.mark.parametrize("variant", SAME)
def test_variant_reads_as_the_clean_file(file, variant):
    assert_clean(read_labelled(file(SAME[variant])))


@pytest.mark.parametrize("name", ["données 水.xyz", "a@b.extxyz", "DATA.XYZ", "mysql.xyz", "frames.txt"])
def test_any_file_name(file, name):
    assert_clean(read_labelled(file(CLEAN, name)))


@pytest.mark.parametrize(
    "last, cause",
    [
        (FRAME[: FRAME.index("H 0")], "ends after 1 of the frame's 2 atoms"),
        (FRAME[:-9], "6 columns, not 7"),
        (FRAME.replace("1.3E+00", "1,3"), "decimals with a point"),
        (FRAME.replace("-1.25E+01", "-12,5"), "decimals with a point"),
        (FRAME.replace("Cl", "Qq"), "'Qq' is not a chemical element"),
        (FRAME.replace("-1.25E+01", "nan"), "energy label is NaN"),
        (FRAME.replace("-1.25E+01", "failed"), "energy is not a number"),
        (FRAME.replace("1.3E+00", "0.0"), "coincident"),
        (FRAME.replace("pbc=", "energy=3 pbc="), "energy stands twice"),
        (FRAME.replace("pbc=", "REF_energy=3 pbc="), "more than one key.*keys seen:.*REF_energy"),
        (FRAME.replace("forces", "pbe_forces"), "pbe_forces may.*--forces-key"),
        (FRAME.replace('"0.0 0.0 2.5E-01"', "0.0 0.0 0.25"), "put quotes"),
        (FRAME.replace('"F F F"', '"T T T"'), "no cell vector"),
        (FRAME.replace("pbc=", "units=atomic pbc="), "state each unit"),
        ("1\nname=x\nH 0 0 0\n", "no energy, forces, stress or dipole found.*keys seen: name"),
        ("H 0 0 0\n", "expected the number of atoms"),
    ],
)
def test_fault_names_file_frame_and_cause(file, last, cause):
    with pytest.raises(ValueError, match=f"data.xyz: frame 2.*{cause}"):
        read_labelled(file(FRAME * 2 + last))


@pytest.mark.parametrize(
    "content, name, cause",
    [
        ("", "a.xyz", "no structure"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "a.xyz.gz", "cut short"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:10] + b"\xff" * 50, "a.xyz.gz", "damaged"),
        (bz2.compress(CLEAN.encode())[:-20], "a.xyz.bz2", "cut short"),
        (lzma.compress(CLEAN.encode())[:-20], "a.xyz.xz", "cut short"),
        (CLEAN.encode("utf-16")[:-1], "a.xyz", "UTF-16 that is damaged or cut short"),
        (CLEAN.encode("utf-16")[:-1], "POSCAR", "UTF-16 that is damaged or cut short"),
        ("hello\n", "a.unheard", "format is not known"),
        ("hello\n", "a.traj", "cannot read"),
        ("hello\n", "a.npz", "not a readable"),
    ],
)
def test_unreadable_file(file, content, name, cause):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        read_labelled(file(content, name))


@pytest.mark.parametrize(
    "encoding, remarks",
    [
        ("latin-1", ["Å", "1.5Å", "±0.1", "25 °C", "João Conceição", "a\x81b"]),
        ("cp1252", ["Å Å Å", "Müller’s – 5 €"]),
        *((name, ["Å", "α-quartz", "H₂O", "ωB97X-D", "水分子", "вода"]) for name in ("utf-8", "utf-16")),
    ],
)
def test_a_few_letters_in_a_short_file_keep_their_alphabet(file, encoding, remarks):
    for remark in remarks:
        for end in "", "\n":  # Only an even number of bytes could be taken for UTF-16.
            atoms = read_structure(file(f"1\n{remark}\nH 0 0 0{end}".encode(encoding)))
            assert atoms.info["comment"] == remark


def test_zstandard_and_a_name_that_belies_the_content(file, tmp_path):
    with xopen(tmp_path / "a.xyz.zst", "w", threads=0) as packed:
        packed.write(CLEAN)
    assert_clean(read_labelled(tmp_path / "a.xyz.zst"))
    assert_clean(read_labelled(file(CLEAN, "a.xyz.gz")))


def test_named_keys(file):
    path = file(CLEAN.replace("energy=", "energy=7 cc=").replace("forces", "gradient"))
    atoms = read_labelled(path, energy_key="cc", forces_key="gradient", dipole_key="none")[0]
    assert set(atoms.calc.results) == {"energy", "forces"} and "dipole" not in atoms.info
    assert atoms.get_potential_energy() == -12.5 and np.array_equal(atoms.get_forces(), -FORCES)
    with pytest.raises(ValueError, match="no frame has the energy key 'mp2'; keys seen: .*cc"):
        read_labelled(path, energy_key="mp2")


@pytest.mark.parametrize("name", ["a.xyz", "a.xyz.gz", "a.traj", "a.traj.gz", "a.db", "a.json"])
def test_formats_give_raw_forces_under_fixed_atoms(tmp_path, name):
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05)
    atoms.calc = EMT()
    forces, stress = atoms.get_forces(), atoms.get_stress()
    atoms.set_constraint(FixAtoms([0, 1]))
    plain = tmp_path / name.removesuffix(".gz")
    ase.io.write(plain, [atoms, atoms])
    if name.endswith(".gz"):
        (tmp_path / name).write_bytes(gzip.compress(plain.read_bytes()))
    _, found = read_labelled(tmp_path / name)
    assert found.get_forces() == pytest.approx(forces, abs=1e-8)
    assert found.get_stress() == pytest.approx(stress, abs=1e-8)
    assert read_structure(f"{tmp_path / name}@0").constraints[0].index.tolist() == [0, 1]


def test_database_keys_and_data(tmp_path):
    from ase.db import connect

    connect(tmp_path / "a.db").write(
        molecule("HCl"), dft_energy=-3.0, total_charge=1, data={"forces": FORCES}
    )
    (atoms,) = read_labelled(tmp_path / "a.db")
    assert (atoms.get_potential_energy(), atoms.info["charge"]) == (-3, 1)
    assert np.array_equal(atoms.get_forces(), FORCES)


def test_one_key_with_two_values(tmp_path):
    atoms = molecule("H2", info={"energy": 1.0})
    atoms.calc = SinglePointCalculator(atoms, energy=2.0)
    atoms.write(tmp_path / "a.traj")
    with pytest.raises(ValueError, match="calc.energy, info.energy"):
        read_labelled(tmp_path / "a.traj")
    assert read_labelled(tmp_path / "a.traj", energy_key="info.energy")[0].get_potential_energy() == 1


def test_output_of_a_quantum_code(file):
    rule = " " + "-" * 69
    log = f""" Entering Gaussian System
                          Input orientation:
{rule}
 Center     Atomic      Atomic             Coordinates (Angstroms)
 Number     Number       Type             X           Y           Z
{rule}
      1          1           0        0.000000    0.000000    0.000000
      2          1           0        0.000000    0.000000    0.750000
{rule}
 SCF Done:  E(RHF) =  -0.1125D+01     A.U. after    4 cycles
 Center     Atomic                   Forces (Hartrees/Bohr)
 Number     Number              X              Y              Z
{rule}
      1        1           0.000000000    0.000000000    0.010000000
      2        1           0.000000000    0.000000000   -0.010000000
{rule}
"""
    for content in log, log.replace("\n", "\r\n").encode("utf-16"):
        (atoms,) = read_labelled(file(content, "h2.log"))
        assert atoms.get_potential_energy() == pytest.approx(-1.125 * units.Hartree)
        assert atoms.get_forces()[0, 2] == pytest.approx(0.01 * units.Hartree / units.Bohr)


@pytest.mark.parametrize(
    "entry",
    ['virial="-27 0 0 0 -54 -108 0 -108 -81"', 'stress="1 2 3 4 0 0"', 'REF_stress="1 0 0 0 2 4 0 4 3"'],
)
def test_stress_and_virial(file, entry):
    (atoms,) = read_labelled(file(f'1\nlattice="3 0 0 0 3 0 0 0 3" {entry}\nCu 0 0 0\n'))
    assert atoms.get_stress() == pytest.approx([1, 2, 3, 4, 0, 0])


def test_units_are_stated_and_never_guessed(file):
    path = file(CLEAN)
    atoms = read_labelled(path, energy_unit="Ha", length_unit="bohr", dipole_unit="Debye")[0]
    assert atoms.positions[1, 2] == pytest.approx(1.3 * units.Bohr)
    assert atoms.get_potential_energy() == pytest.approx(-12.5 * units.Hartree)
    assert atoms.get_forces() == pytest.approx(FORCES * units.Hartree / units.Bohr)
    assert atoms.get_dipole_moment()[2] == pytest.approx(0.25 * units.Debye)
    with pytest.raises(ValueError, match="--forces-unit"):
        read_labelled(path, energy_unit="Hartree", dipole_key="none")
    with pytest.raises(ValueError, match="--dipole-unit"):
        read_labelled(path, energy_unit="kcal/mol")
    with pytest.raises(ValueError, match="unknown energy unit 'kcal'"):
        read_labelled(path, energy_unit="kcal")


@pytest.mark.parametrize("keys", ["z R E F", "nuclear_charges coords energies forces"])
def test_md17_arrays(tmp_path, keys):
    path = tmp_path / "md17.npz"
    values = [[17, 1], [[[0, 0, 0], [0, 0, 1.3]]] * 3, [[-1.0], [-2.0], [-3.0]], [FORCES] * 3]
    arrays = dict(zip(keys.split(), values, strict=True))
    np.savez(path, **arrays, old_energies=[5.0, 5.0, 5.0], remark=np.array({"pickled": 1}))
    with pytest.raises(ValueError, match="--energy-unit"):
        read_labelled(path)
    frames = read_labelled(f"{path}@1:", energy_unit="kcal/mol")
    assert [atoms.get_potential_energy() for atoms in frames] == pytest.approx([-2 * KCAL, -3 * KCAL])
    assert frames[0].get_forces() == pytest.approx(FORCES * KCAL)

    np.savez(path, **arrays, e_unit="kcal/mol", r_unit="Ang")
    assert read_labelled(path)[0].get_potential_energy() == pytest.approx(-KCAL)
    with pytest.raises(ValueError, match="states e_unit=kcal/mol"):
        read_labelled(path, energy_unit="eV")


def test_structure_by_name_or_file(file):
    assert read_structure("H2O") == read_structure("h2o") == read_structure("water") == molecule("H2O")
    with pytest.raises(ValueError, match="no such file, and no molecule"):
        read_structure("Co")
    with pytest.warns(UserWarning, match="3 frames: using the last"):
        assert read_structure(file(SAME["blank lines"])).calc is None
    assert len(read_structures(file(SAME["blank lines"]))) == 3
    ion = read_structure(file("2\nBob's \"ion, Charge=-1\no 0 0 0\nh\t0\t0\t9.7D-01\n"))
    assert (str(ion.symbols), ion.positions[1, 2], ion.info["charge"]) == ("OH", 0.97, -1)
    poscar = "x\n1.0D0\n3 0 0\n0 3 0\n0 0 3\ncu\n1\nDirect\n5.0D-01\t0\t0\n".replace("\n", "\r\n")
    crystal = read_structure(file(poscar.encode("utf-16"), "POSCAR"))
    assert (str(crystal.symbols), crystal.positions[0, 0]) == ("Cu", 1.5)


@pytest.mark.parametrize(
    "text",
    [
        "3D-12",
        "4e7",
        "007",
        "batch-2d-3",
        "runs/1d-5/OUTCAR",
        "to 1.0d-5",
        "Müller Å",
        "−5\u00a0°C",
        "the “best”",
    ],
)
def test_text_stays_as_it_was_written_beside_numbers_that_are_mended(text, tmp_path):
    record = (
        "1\nProperties=species:S:1:pos:R:3:forces:R:3:site:S:1 energy=−1.5D+01 {}\nH 0 0 0 0 0 −1.0d-1 1d-5\n"
    )
    path = tmp_path / "labels.xyz"
    path.write_bytes(record.format(f'id="{text}"').encode())
    [first] = read_labelled(path)
    assert (first.info["id"], first.arrays["site"][0]) == (text, "1d-5")
    assert (first.get_potential_energy(), first.get_forces()[0, 2]) == (-15.0, -0.1)
    connect(tmp_path / "labels.json").write(first, name="a " + text)
    assert read_labelled(tmp_path / "labels.json")[0].info["name"] == "a " + text
