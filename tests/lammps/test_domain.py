"""One rank's surroundings, without LAMMPS."""

import numpy as np
import pytest
from ase.build import bulk
from ase.neighborlist import neighbor_list
from conftest import rattled, with_far_charges

from ase_decaf.lammps.domain import Domain
from ase_decaf.lammps.halo import Halo


@pytest.mark.parametrize("has_all_ghosts", [True, False])
def test_far_pairs_are_counted_in_batches_and_one_missing_ghost_shows(has_all_ghosts, monkeypatch):
    atoms = rattled(bulk("NaCl", "rocksalt", a=5.6, cubic=True), 0.1, 0)
    own, other, shifts = neighbor_list("ijS", atoms, 10.0)
    ghosts = np.unique(np.c_[other, shifts][shifts.any(axis=1)], axis=0)
    index = np.r_[range(8), ghosts[:, 0]]
    positions = np.vstack([atoms.positions, atoms.positions[ghosts[:, 0]] + ghosts[:, 1:] @ atoms.cell])
    if not has_all_ghosts:  # The farthest ghost is in reach of the Coulomb term alone.
        farthest = np.linalg.norm(positions[:, None] - atoms.positions, axis=2).min(axis=1).argmax()
        index, positions = np.delete(index, farthest), np.delete(positions, farthest, axis=0)

    monkeypatch.setattr("ase_decaf.structures.neighbours._BATCH", 3)
    potential = with_far_charges().trainer.potential
    domain = Domain(potential.surface.descriptor, Halo(None, index + 1, 8), positions, atoms.numbers[index])
    potential.on_surroundings(domain, False)
    monkeypatch.setattr(domain, "find_graph", lambda _: pytest.fail("all pairs were listed at once"))
    n_pairs, unmatched = domain.count_pairs(10.0)
    assert (n_pairs == len(own)) == (unmatched == 0) == has_all_ghosts
