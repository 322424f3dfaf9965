"""Steps of dynamics that keep the uncertainty of an earlier one."""

import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.md.verlet import VelocityVerlet
from conftest import rattled

from ase_decaf import DECAF, tuning
from ase_decaf.learning.respite import Respite
from ase_decaf.workflows import md

pytestmark = pytest.mark.filterwarnings("ignore:the threshold has risen")


def warm(atoms):
    atoms = rattled(atoms, 0.03, 0)
    spread = np.sqrt(atoms.get_masses() * units.kB * 500)[:, None]
    atoms.set_momenta(spread * np.random.default_rng(0).standard_normal((len(atoms), 3)))
    return atoms


def copper():
    return warm(bulk("Cu", cubic=True) * (2, 1, 1))


def spared(atoms, nearness, steps=120, strict=False, move=0.01):
    respite, found = Respite(), []
    for _ in range(steps):
        atoms.positions[0, 0] += move
        found.append(respite.spares(atoms, [1]))
        if not found[-1]:
            respite.grant({"forces_std": np.ones(len(atoms))}, nearness, strict)
    return np.array(found)


def test_the_nearer_the_threshold_the_fewer_steps_are_spared():
    assert not spared(copper(), 0.01)[:3].any()
    assert spared(copper(), 0.01)[-48:].mean() == 11 / 12
    assert spared(copper(), 0.87)[-48:].mean() == 3 / 4
    assert not spared(copper(), 0.97).any() and not spared(copper(), 0.78, strict=True).any()


def test_molecules_structures_at_rest_and_jumps_are_never_spared():
    assert not spared(warm(molecule("H2O")), 0.01).any()
    assert not spared(bulk("Cu"), 0.01).any()
    assert not spared(copper(), 0.01, move=0.3).any()


def run(steps):
    atoms, rows = copper(), []
    atoms.calc = calc = DECAF(reference=EMT())
    for _ in VelocityVerlet(atoms, 2 * units.fs).irun(steps):
        results = calc.results
        rows.append((results["from_reference"], results["forces_std"].max(), results["energy_std"]))
    return np.array(rows), atoms.positions


def test_a_run_makes_the_calls_of_one_that_checks_every_step(monkeypatch):
    quick, end = run(300)
    monkeypatch.setattr(tuning, "LONGEST_RESPITE", 0)
    exact, exact_end = run(300)
    np.testing.assert_array_equal(quick[:, 0], exact[:, 0])
    np.testing.assert_array_equal(end, exact_end)
    assert (quick[:, 1] != exact[:, 1]).mean() > 0.4
    np.testing.assert_allclose(quick[:, 1], exact[:, 1], atol=0.03)


def test_md_resumes_in_the_middle_of_a_respite(tmp_path):
    def go(folder, steps):
        atoms = copper()
        with DECAF(reference=EMT(), store=tmp_path / folder) as atoms.calc:
            return md(atoms, steps=steps, timestep=2.0, seed=0).log

    whole = go("whole", 150)
    doubt = whole["uncertainty_eV_A"]
    go("broken", int(np.flatnonzero((doubt[:-2] == doubt[1:-1]) & (doubt[1:-1] == doubt[2:]))[-1]) + 1)
    resumed = go("broken", 150)
    for column in "uncertainty_eV_A", "potential_eV", "reference_calls":
        np.testing.assert_array_equal(resumed[column], whole[column])
