"""A piece is checked against the structure that it came from, with no help from the package."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, graphene, molecule, nanotube
from ase.calculators.emt import EMT
from ase.cluster import Octahedron
from ase.neighborlist import natural_cutoffs, neighbor_list
from conftest import rattled
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ase_decaf import tuning
from ase_decaf.pieces.charges import formal_charges
from ase_decaf.pieces.cutter import Cutter
from ase_decaf.pieces.units import CannotCut, Units
from ase_decaf.structures.extent import Extent

MOST = 100


def liquid(parts, edge, count=5):
    """These in turn on a grid, each displaced and turned so that it stays clear of the others."""
    rng, side = np.random.default_rng(0), edge * count
    atoms = Atoms(cell=[side] * 3, pbc=True)
    for number, place in enumerate(np.ndindex(count, count, count)):
        trials = []
        for _ in range(12):
            part = parts[number % len(parts)].copy()
            part.euler_rotate(*rng.uniform(0, 360, 3))
            part.translate((place + rng.uniform(-0.12, 0.12, 3)) * edge - part.positions.mean(axis=0))
            apart = (part.positions[:, None] - atoms.positions + side / 2) % side - side / 2
            trials.append((np.linalg.norm(apart, axis=2).min(initial=9), part))
        atoms += max(trials, key=lambda trial: trial[0])[1]
    atoms.wrap()
    return atoms


def sulfate():
    atoms = molecule("CH4")
    atoms.symbols, atoms.positions = "SO4", 1.36 * atoms.positions
    return atoms


def alloy_slab():
    atoms = fcc111("Ni", (8, 8, 9), a=3.62, vacuum=8, orthogonal=True)
    atoms.symbols[np.random.default_rng(0).random(len(atoms)) < 0.25] = "Al"
    return rattled(atoms, 0.1, 0)


def perovskite():
    places = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    return Atoms("SrTiO3", scaled_positions=places, cell=[3.9] * 3, pbc=True)


def alkane(carbons):
    atoms = Atoms()
    for i in range(carbons):
        side = (-1) ** i
        atoms += Atoms(
            "CH2", np.array([[0, 0.43, 0], [0, 1.06, 0.88], [0, 1.06, -0.88]]) * side + [1.27 * i, 0, 0]
        )
    return atoms


WATER, SODIUM, CHLORINE = molecule("H2O"), Atoms("Na"), Atoms("Cl")
STRUCTURES = {
    "metal": lambda: rattled(bulk("Cu", cubic=True) * 5, 0.07, 0),
    "thin cell": lambda: rattled(bulk("Cu", cubic=True) * (9, 9, 1), 0.06, 0),
    "silicon": lambda: rattled(bulk("Si") * 7, 0.08, 0),
    "salt": lambda: rattled(bulk("NaCl", "rocksalt", a=5.7, cubic=True) * 4, 0.15, 0),
    "molten salt": lambda: liquid([SODIUM, CHLORINE, CHLORINE, SODIUM], 3.1, 8),
    "oxide": lambda: rattled(perovskite() * 5, 0.06, 0),
    "water": lambda: liquid([WATER], 3.1, 6),
    "brine": lambda: liquid([SODIUM, *[WATER] * 107, CHLORINE, *[WATER] * 107], 3.1, 6),
    "ethanol": lambda: liquid([molecule("CH3CH2OH")], 4.8, 4),
    "slab": alloy_slab,
    "graphene": lambda: rattled(graphene(size=(12, 12, 1), vacuum=6), 0.03, 0),
    "particle": lambda: rattled(Octahedron("Au", 9, 2), 0.08, 0),
}
BULK = list(STRUCTURES)[:9]


@cache
def cut(name):
    """The structure, and its pieces about its first, middle and last atoms."""
    whole = STRUCTURES[name]()
    cutter, rng = Cutter(whole, MOST), np.random.default_rng(0)
    return whole, {centre: cutter.cut(centre, rng) for centre in (0, len(whole) // 2, len(whole) - 1)}


def surroundings(atoms, centre, radius):
    """The vector to each neighbour, with its atomic number."""
    shifts = np.array(list(product(*(range(-3 * x, 3 * x + 1) for x in atoms.pbc)))) @ atoms.cell.array
    vectors = (atoms.positions - atoms.positions[centre] + shifts[:, None]).reshape(-1, 3)
    lengths = np.linalg.norm(vectors, axis=1)
    return np.column_stack([vectors, np.tile(atoms.numbers, len(shifts))])[(lengths > 0) & (lengths < radius)]


def formulas(atoms):
    """Of the molecules."""
    first, second = neighbor_list("ij", atoms, natural_cutoffs(atoms, 1.2, Na=0, Cl=0))
    _, of_atom = connected_components(coo_array((np.ones(len(first)), (first, second)), (len(atoms),) * 2))
    return {atoms[of_atom == each].get_chemical_formula() for each in set(of_atom)}


def assert_same_surroundings(whole, centre, piece):
    real, kept = surroundings(whole, centre, piece.core), surroundings(piece.atoms, 0, piece.core)
    assert len(real) == len(kept) and KDTree(real).query(kept)[0].max() < 1e-8


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_centre_keeps_its_surroundings_and_no_atoms_crowd_at_the_faces(name):
    whole, pieces = cut(name)
    shortest = neighbor_list("d", whole, 3.0).min()
    for centre, piece in pieces.items():
        assert MOST / 2 < len(piece.atoms) <= MOST and piece.atoms.pbc.all()
        assert piece.core > (3.9 if name in ("water", "brine", "ethanol") else 4.6)
        assert piece.index[0] == centre and 1 < piece.kept < MOST / 3
        assert_same_surroundings(whole, centre, piece)
        assert neighbor_list("d", piece.atoms, 3.0).min() > 0.8 * shortest
        assert np.linalg.det(piece.atoms.cell) > 0


@pytest.mark.parametrize("name", BULK)
def test_bulk_keeps_its_density_and_gets_no_vacuum(name):
    whole, pieces = cut(name)
    for piece in pieces.values():
        density = len(piece.atoms) / piece.atoms.get_volume()
        slack = 0.01 if name in BULK[:4] else 0.2
        assert density == pytest.approx(len(whole) / whole.get_volume(), rel=slack)
        assert Extent.of(piece.atoms).is_bulk


@pytest.mark.parametrize(
    ("name", "reach", "count"), [("metal", 3.1, 12), ("silicon", 3, 4), ("graphene", 1.9, 3)]
)
def test_a_crystal_closes_up_with_no_defect(name, reach, count):
    for piece in cut(name)[1].values():
        assert set(np.bincount(neighbor_list("i", piece.atoms, reach))) == {count}


def test_a_slab_has_vacuum_only_at_its_surface():
    whole, pieces = cut("slab")
    assert [len(Extent.of(piece.atoms).vectors) for piece in pieces.values()] == [2, 3, 2]
    top = pieces[len(whole) - 1].atoms
    assert abs(top.cell[2, 2]) - np.ptp(top.positions[:, 2]) > 0.9 * tuning.PIECE_VACUUM


@pytest.mark.parametrize("name", ["water", "brine", "ethanol"])
def test_molecules_stay_whole(name):
    whole, pieces = cut(name)
    for piece in pieces.values():
        assert formulas(piece.atoms) <= formulas(whole)


@pytest.mark.parametrize("name", ["salt", "molten salt", "oxide", "brine"])
def test_a_piece_is_neutral(name):
    charges = {"Na": 1, "Cl": -1, "Sr": 2, "Ti": 4, "O": -2, "H": 1}
    for piece in cut(name)[1].values():
        assert sum(charges[symbol] for symbol in piece.atoms.symbols) == 0


def test_a_piece_has_the_charges_and_the_mean_moments_of_its_elements():
    whole = STRUCTURES["salt"]()
    whole.set_initial_charges(np.where(whole.symbols == "Na", 0.8, -0.8))
    whole.set_initial_magnetic_moments((whole.symbols == "Na") * np.resize([1, 1, 3, 3], len(whole)))
    piece = Cutter(whole, MOST).cut(0, np.random.default_rng(0)).atoms
    found = zip(piece.symbols, piece.get_initial_charges(), piece.get_initial_magnetic_moments(), strict=True)
    assert set(found) == {("Na", 0.8, 2), ("Cl", -0.8, 0)}


def test_a_lone_ion_in_water_gets_a_counter_ion():
    piece = cut("brine")[1][0].atoms
    assert piece[0].symbol == "Na" and piece.symbols.count("Cl") == 1


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        (["Fe"] * 3 + ["O"] * 4, {"Fe": 8 / 3, "O": -2}),
        (["Na"] * 50 + ["Cl"] * 49, {"Na": 1, "Cl": -1}),
        (["Na", "Na", sulfate(), WATER], {"Na": 1, "S": -2, "O": 0}),
        (["Cl", molecule("CH3")], {"Cl": -1, "C": 1}),
        (["Pt"] * 9 + ["O"] + [WATER] * 20, {"Pt": 0, "O": 0}),
        (["Al"] * 20 + ["Na", "Cl"], {"Al": 0, "Na": 1, "Cl": -1}),
        (["Ni", "Al"], {"Ni": 0, "Al": 0}),
    ],
    ids=["magnetite", "vacancy", "sulfate", "organic cation", "electrode", "salt on a metal", "alloy"],
)
def test_formal_charges(parts, expected):
    atoms, firsts = Atoms(), []
    for number, part in enumerate(parts):
        firsts.append(len(atoms))
        atoms += Atoms(part.copy() if isinstance(part, Atoms) else part)
        atoms.positions[firsts[-1] :, 0] += 6 * number
    found = Units.of(atoms, MOST)
    charges = formal_charges(atoms.numbers, found)[found.of_atom]
    assert {atoms[i].symbol: charges[i] for i in firsts} == pytest.approx(expected)


def test_a_long_or_an_endless_chain_is_refused_by_name_and_a_tube_is_not():
    with pytest.raises(CannotCut, match="C60H120, with atom 0, has 180 atoms"):
        Cutter(alkane(60), MOST)
    endless = alkane(4)
    endless.cell, endless.pbc = [4 * 1.27, 5, 5], True
    with pytest.raises(CannotCut, match="bonded to its own image"):
        Cutter(endless * (1, 4, 4), MOST)
    piece = Cutter(nanotube(5, 5, length=14), MOST).cut(0, np.random.default_rng(0))
    assert set(np.bincount(neighbor_list("i", piece.atoms, 1.9))) == {3}


def test_pieces_too_small_for_the_molecules_are_refused():
    with pytest.raises(ValueError, match="in whole molecules: raise max_atoms"):
        Cutter(STRUCTURES["ethanol"](), 12).check()
    Cutter(STRUCTURES["ethanol"](), MOST).check()


def test_the_faces_settle_at_the_temperature_of_the_structure_and_the_core_is_held():
    whole, rng = bulk("Cu", cubic=True) * 5, np.random.default_rng(0)
    energies = []
    for temperature in 0, 900:
        spread = np.sqrt(units.kB * temperature * whole.get_masses()[0])
        whole.set_momenta(spread * rng.standard_normal((len(whole), 3)))
        piece = Cutter(whole, MOST).cut(7, rng, EMT().get_forces)
        assert_same_surroundings(whole, 7, piece)
        free = len(piece.atoms) - 1 - len(surroundings(whole, 7, piece.core))
        above = EMT().get_potential_energy(piece.atoms) - len(piece.atoms) * EMT().get_potential_energy(
            bulk("Cu")
        )
        energies.append(above / (1.5 * free * units.kB))
    assert energies == [pytest.approx(0, abs=1), pytest.approx(900, rel=0.4)]


def test_forces_that_would_ruin_the_faces_are_not_followed():
    whole = STRUCTURES["water"]()
    piece = Cutter(whole, MOST).cut(0, np.random.default_rng(0), lambda x: 30 * np.sin(9 * x.positions))
    assert formulas(piece.atoms) == {"H2O"} and neighbor_list("d", piece.atoms, 2.0).min() > 0.75
