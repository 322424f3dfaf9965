"""Greedy selection from a pool, and the paper's model on the fly."""

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import read
from ase.md import VelocityVerlet
from conftest import ROOT

from ase_decaf import DECAF, Model
from ase_decaf.workflows import select

DATA = ROOT / "data"


@pytest.fixture
def pool():
    return read(DATA / "nitrogen.xyz", "0:40:2")


def uncertainties(model, pool):
    return np.array([model.predict(atoms)["forces_std"].max() for atoms in pool])


@pytest.mark.parametrize("make", [Model.paper, Model])
def test_the_least_certain_structure_is_chosen_and_learned(pool, make):
    model = make().fit(pool[2:6])
    before = uncertainties(model, pool)
    chosen = select(model, pool, 2)
    assert chosen[0] == before.argmax() and len(model.frames) == 6
    for i in chosen:
        np.testing.assert_allclose(model.predict(pool[i])["forces"], pool[i].get_forces(), atol=0.05)


@pytest.mark.parametrize("candidates", [None, 2])
def test_selection_stops_when_the_whole_pool_is_under_the_threshold(pool, candidates):
    model = Model.paper()
    chosen = select(model, pool, threshold=0.05, candidates=candidates)
    assert len(set(chosen)) == len(chosen) < len(pool)
    assert uncertainties(model, pool).max() <= 0.05
    assert select(model, pool, threshold=0.05) == []


def test_the_error_finds_what_the_variance_misses(pool):
    odd = pool[5].copy()
    odd.calc = SinglePointCalculator(odd, forces=pool[5].get_forces() * 3)
    seeds, pool[5] = pool[::2], odd
    assert select(Model.paper().fit(seeds), pool, 1, by="variance+error") == [5]
    assert select(Model.paper().fit(seeds), pool, 1) != [5]


def test_a_reference_labels_only_what_is_chosen_and_new_elements_come_first():
    bare = [Atoms(name, [(0, 0, 0), (0, 0, r)]) for name, r in (("Cu2", 2.2), ("Cu2", 2.5), ("CuAu", 2.4))]
    model = Model.paper()
    assert select(model, bare, 2, reference=EMT()) == [0, 2]
    assert model.frames[1].get_potential_energy() == pytest.approx(EMT().get_potential_energy(bare[2]))
    assert select(model, bare * 2, 5, reference=EMT()) == [1]


def test_the_protonated_dimer_is_learned_from_a_quarter_of_its_domain():
    frames = read(DATA / "zundel.xyz", ":")
    pool = [atoms for atoms in frames if atoms.info["phi"] <= 90]
    seeds = [a for a in pool if a.info["phi"] in (0, 90) and a.info["r"] in (2.2, 2.4, 2.6, 2.8)]
    model = Model.paper().fit(seeds)
    select(model, pool, 12)
    truth = np.array([atoms.get_potential_energy() for atoms in frames])
    error = [model.predict(atoms, uncertainty=False)["energy"] for atoms in frames] - truth
    assert np.sqrt(np.mean(error**2)) < 0.01 * np.ptp(truth)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "when to stop"),
        ({"count": 0}, "count"),
        ({"threshold": float("nan")}, "threshold"),
        ({"count": 1, "by": "error"}, "by must be"),
        ({"count": 1, "by": "variance+error", "reference": EMT()}, "labelled pool"),
        ({"count": 1}, "structure 20 of the pool.*no label"),
    ],
)
def test_bad_input_is_refused_before_anything_is_learned(pool, options, cause):
    model = Model.paper()
    with pytest.raises(ValueError, match=cause):
        select(model, [*pool, Atoms("N")], **options)
    assert len(model.frames) == 0


def test_the_papers_model_learns_on_the_fly():
    atoms = Atoms("Cu3", [(0, 0, 0), (2.4, 0, 0), (1.0, 2.0, 0)])
    atoms.calc = DECAF(Model.paper(), reference=EMT(), threshold=0.05)
    dynamics, errors = VelocityVerlet(atoms, 2 * units.fs), []
    dynamics.attach(
        lambda: errors.append(np.linalg.norm(atoms.get_forces() - EMT().get_forces(atoms), axis=1))
    )
    dynamics.run(300)
    assert 1 < atoms.calc.reference_calls < 60
    assert np.mean(errors) < 0.025 and np.max(errors) < 0.25
