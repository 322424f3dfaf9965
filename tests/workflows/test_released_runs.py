"""Runs of release 0.4.0 that were killed in the middle of a batch go on whole. Their models are left out."""

import shutil

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import read
from conftest import FIXTURES

from ase_decaf import DECAF
from ase_decaf.learning.store import read_labels
from ase_decaf.structures.labels import structure_key
from ase_decaf.workflows import md


def resumed(name, tmp_path, repeat, **options):
    """The result, the labels from before, and those that it has now."""
    store, atoms = shutil.copytree(FIXTURES / name, tmp_path / "run"), bulk("Cu", cubic=True) * repeat
    before = list(map(structure_key, read_labels(store)))
    with DECAF(reference=EMT(), store=store, **options) as atoms.calc:
        result = md(atoms, steps=300, temperature=700, timestep=4, seed=1, interval=100)
    after = list(map(structure_key, read_labels(store)))
    assert after[: len(before)] == before and len(set(after)) == len(after)
    assert result.steps == 300 and not (store / "batch").exists()
    assert [x.info["step"] for x in read(result.trajectory, ":")] == [0, 100, 200, 300]
    return result, before, after


@pytest.mark.slow
def test_one_that_was_scouting(tmp_path):
    result, before, after = resumed("md-format-4-scouting", tmp_path, 1)
    assert len(before) == 6 and result.scouting_calls >= 6 and result.errors.force < 0.05
    assert result.reference_calls == len(after) + 1  # The call that was killed counts too.


@pytest.mark.slow
def test_one_on_pieces_that_waited_for_its_checks(tmp_path):
    result, before, after = resumed("md-format-4-pieces", tmp_path, (3, 3, 2), max_atoms=40)
    assert len(before) == 10 < len(after) == result.reference_calls - 1
    assert result.scouting_calls == 5 and result.errors.checks >= 4
    old = read(FIXTURES / "md-format-4-pieces" / "md.traj", -1)
    np.testing.assert_array_equal(read(result.trajectory, -1).positions, old.positions)
