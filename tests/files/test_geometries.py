"""Files of structures keep their charge and spin, and gain no elements, cell or order that they lack."""

import json

import numpy as np
import pytest
from ase import units
from specimens import file_writer, molfile, read_quietly, read_with_warnings

from ase_decaf.files import read_structure, read_structures

V3000 = """
  written

  0  0  0     0  0            999 V3000
M  V30 BEGIN CTAB
M  V30 COUNTS 2 1 0 0 0
M  V30 BEGIN ATOM
M  V30 1 O 0 0 0 0 CHG=1 -
M  V30 RAD=3
M  V30 2 H 0.97 0 0 0
M  V30 END ATOM
M  V30 BEGIN BOND
M  V30 1 1 1 2
M  V30 END BOND
M  V30 END CTAB
M  END
"""
GAUSSIAN = "%mem=1GB\n# hf/sto-3g {}\n\n1 1\n\n{}\nO 0 0 0\nH {} 0 0\n\n"
ESPRESSO = """&control
/
&system
 ibrav=0, nat=2, ntyp=2, tot_charge=1.0d0, tot_magnetization=2
/
ATOMIC_SPECIES
O 16 O.upf
H 1 H.upf
CELL_PARAMETERS angstrom
9 0 0
0 9 0
0 0 9
ATOMIC_POSITIONS angstrom
O 0 0 0
H 0.97 0 0
"""
ONETEP = "%block lattice_cart\nang\n9 0 0\n0 9 0\n0 0 9\n%endblock lattice_cart\n"
ONETEP += "%block positions_abs\nang\nO 0 0 0\nH 0.97 0 0\n%endblock positions_abs\n"
ONETEP += "%block species \nO O 8 4 8.0\nH H 1 1 8.0\n%endblock species\n"
BOHRS = 0.97 / units.Bohr
CP2K = "&DFT\n CHARGE 1\n MULTIPLICITY 3\n&END DFT\n"
CP2K += "&SUBSYS\n&COORD\nO 0 0 0\nH 0.97 0 0\n&END COORD\n&END SUBSYS\n"
CJSON = {"atoms": {"elements": {"number": [8, 1]}, "coords": {"3d": [0, 0, 0, 0.97, 0, 0]}}}
CIF = """data_x
_cell_length_a 4
_cell_length_b 4
_cell_length_c 4
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'P m -3 m'
loop_
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
"""
OCCUPIED = CIF + "_atom_site_occupancy\n"


file = file_writer("a.xyz")


def cryst(edge, group="P 1"):
    return f"CRYST1{edge:9.3f}{edge:9.3f}{edge:9.3f}  90.00  90.00  90.00 {group:11}   1\n"


def atom(name, x, residue="UNL", place=" ", share=1.0, end=""):
    names = f"{name:4}{place}{residue:>3}"
    return f"HETATM    1 {names} A   1    {x:8.3f}   0.000   0.000{share:6.2f}  0.00{end:>14}\n"


STATED = {
    "anion.sdf": (molfile("CHG  1   1  -1") + "$$$$\n", -1, None),
    "old.mol": (molfile(code=5), -1, None),
    "radical.mol": (molfile("RAD  1   1   2", code=5), 0, 1),
    "field.sdf": (molfile() + "> <total_charge>\n-1\n\n$$$$\n", -1, None),
    "new.sdf": (V3000, 1, 2),
    "a.gjf": (GAUSSIAN.format("opt", "-1 1", 0.97), -1, 0),
    "bohr.com": (GAUSSIAN.format("units=bohr", "1,3", BOHRS), 1, 2),
    "zmatrix.gjf": ("# hf\n\ntitle\n\n-1 1\nO\nH 1 R\n\nR=0.97\n\n", -1, 0),
    "frozen.gjf": ("# hf opt=modredundant\n\ntitle\n\n0 2\nO -1 0 0 0\nH 0 0.97 0 0\n\nB 1 2 F\n\n", 0, 1),
    "onetep.dat": ("charge : 1\nspin : 2\n" + ONETEP, 1, 2),
    "a.pwi": (ESPRESSO, 1, 2),
    "a.nwi": (f"charge 1\ngeometry units au\n O 0 0 0\n H {BOHRS} 0 0\nend\ndft\n mult 3\nend\n", 1, 2),
    "a.restart": (CP2K, 1, 2),
    "coord": (f"$coord\n0 0 0 o\n{BOHRS} 0 0 h\n$eht charge=-1 unpaired=0\n$end\n", -1, 0),
    "a.cjson": (json.dumps(CJSON | {"properties": {"totalCharge": 1, "totalSpinMultiplicity": 3}}), 1, 2),
    "a.pdb": (atom(" O", 0, end="O1-") + atom(" H", 0.97), -1, None),
    "a.xyz": ("2\ntotal-charge=1 uhf=2\nO 0 0 0\nH 0.97 0 0\n", 1, 2),
}


@pytest.mark.parametrize("name", STATED)
def test_stated_charge_and_spin(file, name):
    text, charge, spin = STATED[name]
    atoms = read_quietly(file(text, name), read_structure)
    assert (str(atoms.symbols), atoms.info["charge"], atoms.info.get("spin")) == ("OH", charge, spin)
    assert atoms.get_distance(0, 1) == pytest.approx(0.97)


POSCAR = "title\n1.0\n3 0 0\n0 3 0\n0 0 3\n{}\n1\nDirect\n0 0 0\n"
GRO = "title\n1\n    1{0:5}{0:>5}    1   0.100   0.000   0.000\n   1.0   1.0   1.0\n"
ANION, CATION = GAUSSIAN.format("", "-1 1", 1), GAUSSIAN.format("", "1 1", 1).replace("O 0", "S 0")


@pytest.mark.parametrize(
    "name, text, formulas",
    [
        ("a.sdf", molfile() + "$$$$\n" + molfile(symbol="S") + "$$$$\n", ["OH", "SH"]),
        ("a.mol", molfile() + molfile(symbol="S"), ["OH", "SH"]),
        ("link.gjf", ANION + "--Link1--\n" + CATION, ["OH", "SH"]),
        ("joined.gjf", ANION + CATION, ["OH", "SH"]),
        ("a.pwi", ESPRESSO + ESPRESSO.replace("\nO ", "\nS "), ["OH", "SH"]),
        ("POSCAR", POSCAR.format("Fe") + POSCAR.format("W"), ["Fe", "W"]),
        ("a.gen", "1 C\nFe\n1 1 0 0 0\n1 C\nW\n1 1 0 0 0\n", ["Fe", "W"]),
        ("a.gro", GRO.format("NA") + GRO.format("CL"), ["Na", "Cl"]),
        ("a.cif", CIF + "FE 0 0 0\n" + CIF + "Cl1- 0 0 0\n", ["Fe", "Cl"]),
    ],
)
def test_every_record_is_read_with_its_own_elements(file, name, text, formulas):
    assert [str(atoms.symbols) for atoms in read_quietly(file(text, name), read_structures)] == formulas


def test_pdb_cells_models_and_names(file):
    water = atom(" OW", 0, "HOH") + atom(" HW1", 0.97, "HOH")
    assert not read_structure(file(cryst(1) + water + "END\n", "a.pdb")).pbc.any()
    models = read_structures(file(cryst(9) + f"MODEL 1\n{water}ENDMDL\n" * 2 + "END\n", "a.pdb"))
    assert [atoms.get_volume() for atoms in models] == pytest.approx([729, 729])
    names = (
        atom(" CA", 0, "ALA") + atom("HG21", 2, "THR") + atom("CA", 4, "CA") + atom(" NE", 6) + atom("CL1", 8)
    )
    assert list(read_structure(file(names, "a.pdb")).symbols) == ["C", "H", "Ca", "N", "Cl"]


def test_poscar_without_elements_takes_them_from_the_option(file):
    assert str(read_structure(file(POSCAR.replace("{}\n", ""), "POSCAR"), "W").symbols) == "W"


RES = "TITL x\nCELL 1 4 4 4 90 90 90\nLATT {}\nSFAC Cu\nCu 1 0 0 0 {}\nEND\n"


@pytest.mark.parametrize(
    "name, text, cause",
    [
        ("mixed.cif", OCCUPIED + "Cu 0 0 0 0.7\nAu 0 0 0 0.3\n", "disordered.*0.7 Cu and 0.3 Au"),
        ("vacant.cif", OCCUPIED + "Cu 0 0 0 1\nO 0.5 0.5 0.5 0.5(1)\n", "disordered.*0.5 O"),
        ("shared.cif", CIF + "Cu 0 0 0\nAu 1 0 0\n", "disordered.*Au"),
        ("long.cif", CIF + "Cu 0 0 0\nAu 0.5 0.5 0.5 1\n", "Wrong number"),
        ("half.pdb", atom(" O", 0, share=0.5), "disordered"),
        ("twice.pdb", atom(" O", 0, place="A") + atom(" O", 1, place="B"), "alternate locations"),
        ("unit.pdb", cryst(9, "P 21 21 21") + atom(" O", 0), "asymmetric unit"),
        ("half.res", RES.format(-1, 10.5), "disordered"),
        ("unit.res", RES.format(1, 11.0), "asymmetric unit"),
        ("a.gro", GRO.format("NA").replace("NA   ", "LIG  ", 1), "may be N or Na"),
        ("cube.xyz", '1\nLattice="1 0 0 0 1 0 0 0 1"\nH 0 0 0\n', "placeholder"),
        ("dummy.xyz", "2\n\nH 0 0 0\nX 1 0 0\n", "atom 1 is a dummy"),
        ("atomic.xyz", "1\nunits=atomic\nH 0 0 0\n", "length_unit"),
    ],
)
def test_what_no_structure_can_hold_is_refused(file, name, text, cause):
    with pytest.raises(ValueError, match=f"{name}: frame 0: .*{cause}"):
        read_structure(file(text, name))


def test_ordered_crystal_with_occupancies(file):
    atoms = read_quietly(file(OCCUPIED + "Cu 0 0.5 0.5 1.0\nAu 0 0 0 1\n", "a.cif"), read_structure)
    assert atoms.get_chemical_formula() == "AuCu3"


def test_implied_hydrogens_are_remarked_on(file):
    text = molfile(symbol="C").replace(" H ", " O ")
    assert "no hydrogen" in read_with_warnings(file(text, "a.mol"), read_structure)[1]


def test_xsf_with_an_energy_has_forces_in_ev(file):
    (atoms,), _ = read_with_warnings(file("# total energy = -3.5 eV\n\nATOMS\nH 0 0 0 0.5 0 0\n", "a.xsf"))
    assert atoms.get_potential_energy() == -3.5 and np.allclose(atoms.get_forces(), [[0.5, 0, 0]])
