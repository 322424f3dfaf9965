"""Each way of finding neighbours gives ASE's own list."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.neighborlist import neighbor_list

from ase_decaf.structures.neighbours import find_neighbours, neighbours_of_points


def gas(n, pbc):
    """In a slanted cell, and partly outside it."""
    rng = np.random.default_rng(n)
    cell = (15 * n) ** (1 / 3) * (np.eye(3) + rng.uniform(-0.25, 0.25, (3, 3)))
    return Atoms(f"Ar{n}", rng.uniform(-0.3, 1.3, (n, 3)) @ cell, cell=cell, pbc=pbc)


def in_order(centres, index, vectors):
    table = np.column_stack([centres, index, vectors])
    return table[np.lexsort(table.round(6).T[::-1])]


def listed(found):
    return in_order(np.repeat(np.arange(len(found.start) - 1), np.diff(found.start)), *found[1:])


def compare(atoms, cutoff):
    found, expected = listed(find_neighbours(atoms, cutoff)), in_order(*neighbor_list("ijD", atoms, cutoff))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("pbc", [True, False, (True, False, True)], ids=["solid", "cluster", "slab"])
@pytest.mark.parametrize(("n", "cutoff"), [(1, 5.0), (5, 8.0), (160, 5.0), (410, 4.0)])
def test_every_size(n, cutoff, pbc):
    compare(gas(n, pbc), cutoff)


@pytest.mark.parametrize(
    "atoms",
    [
        bulk("Cu"),
        Atoms("H2", [[0, 0, 0], [30.3, 1, 40]], cell=[[1.9, 0, 0], [19.2, 2.1, 0], [0, 0, 2.4]], pbc=True),
        fcc111("Cu", (1, 2, 3)),
        Atoms(
            "C2",
            [[0, 0, 0], [0.3, 8, -4.0]],
            cell=[[0, 1.3, 0], [0, 0, 0], [0, 0, 0]],
            pbc=[True, False, False],
        ),
        Atoms("H160", np.random.default_rng(0).uniform(-9, 9, (160, 3))),
        Atoms("H160", np.random.default_rng(0).uniform(-2, 2, (160, 3))),
        Atoms("H160", np.random.default_rng(0).uniform(-9, 9, (160, 3)) * (1, 1, 0)),
        fcc111("Cu", (2, 2, 2), vacuum=900.0, periodic=True),
    ],
    ids=[
        "one atom",
        "skewed",
        "slab with no third vector",
        "wire",
        "cluster",
        "dense",
        "flat",
        "mostly empty",
    ],
)
def test_odd_cells(atoms):
    compare(atoms, 5.0)


def test_fragments_that_have_flown_apart_keep_their_own_neighbours():
    one, other = gas(160, False), gas(160, False)
    other.positions += 1e7
    apart, alone = find_neighbours(one + other, 5.0), find_neighbours(one, 5.0)
    assert np.diff(apart.start).tolist() == 2 * np.diff(alone.start).tolist()


def test_threads_change_nothing_in_a_large_cell(monkeypatch):
    atoms, found = gas(2100, True), []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found.append(find_neighbours(atoms, 3.0))
    assert all(map(np.array_equal, *found))
    compare(atoms, 3.0)


def test_points_see_the_atoms_and_not_each_other():
    atoms = gas(5, True)
    points = np.array([atoms.positions[2], (1.0, 2.0, 3.0), (1.0, 2.0, 3.5)])
    i, j, vectors = neighbor_list("ijD", atoms + Atoms("X3", points), 5.0)
    keep = (i >= 5) & (j < 5)
    expected = in_order(i[keep] - 5, j[keep], vectors[keep])
    np.testing.assert_allclose(listed(neighbours_of_points(atoms, points, 5.0)), expected, rtol=0, atol=1e-11)
