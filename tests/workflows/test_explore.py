"""``explore``, against EMT and GFN2-xTB."""

import shutil

import numpy as np
import pytest
from ase import units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.md.langevin import Langevin
from click.testing import CliRunner
from loopback import dask_on_loopback
from tblite.ase import TBLite

from ase_decaf import DECAF, Model
from ase_decaf.cli import main
from ase_decaf.learning.store import read_labels
from ase_decaf.model.trainer import Trainer
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.workflows import explore
from ase_decaf.workflows.scouting.batches import diverse

pytestmark = pytest.mark.slow

HOT = {"walkers": 2, "steps": 150, "temperature": 1500, "threshold": 0.05, "batch": 6}


@pytest.fixture(scope="module")
def explored(tmp_path_factory):
    store = tmp_path_factory.mktemp("explored")
    return store, explore(molecule("H2O"), "xtb", store, **HOT)


def test_it_converges_to_a_model_that_holds_on_the_references_own_trajectory(explored):
    store, result = explored
    assert result.converged and result.rounds >= 2 and not result.failed
    assert result.reference_calls == len(read_labels(store)) == len(Model.load(store / "model.decaf").frames)
    assert result.reference_calls < 0.2 * HOT["walkers"] * HOT["steps"]
    atoms = molecule("H2O")
    atoms.calc = TBLite(verbosity=0)
    rng = np.random.default_rng(1)
    dynamics = Langevin(
        atoms, 0.5 * units.fs, temperature_K=600, friction=0.1 / units.fs, fixcm=False, rng=rng
    )
    errors = [result.model.predict(atoms)["forces"] - atoms.get_forces() for _ in dynamics.irun(200)]
    assert np.abs(errors).mean() < 0.025


def test_a_rerun_asks_for_nothing_and_the_calculator_takes_the_store_over(explored, tmp_path):
    store = shutil.copytree(explored[0], tmp_path / "store")
    again = explore(molecule("H2O"), "xtb", store, **HOT)
    assert (again.converged, again.rounds, again.reference_calls) == (True, 0, 0)
    with DECAF(reference=TBLite(method="GFN2-xTB", verbosity=0), store=store) as calculator:
        calculator.get_forces(molecule("H2O"))
        assert calculator.reference_calls == 0 and len(calculator.model.frames) == len(again.model.frames)


def test_a_run_that_was_cut_short_ends_as_an_unbroken_one(explored, tmp_path):
    short = explore(molecule("H2O"), "xtb", tmp_path, **HOT, rounds=1)
    assert not short.converged and short.rounds == 1
    (tmp_path / "model.decaf").write_bytes(b"damaged")
    rest = explore(molecule("H2O"), "xtb", tmp_path, **HOT)
    assert rest.converged and short.reference_calls + rest.reference_calls == explored[1].reference_calls


def test_a_new_element_is_labelled_before_anyone_walks(explored, tmp_path):
    store = shutil.copytree(explored[0], tmp_path / "store")
    result = explore([molecule("H2O"), molecule("HF")], "xtb", store, walkers=1, steps=5, rounds=1)
    assert set(result.model.elements) == {"H", "O", "F"}
    assert {atoms.get_chemical_formula() for atoms in read_labels(store)[-result.reference_calls :]} == {"HF"}


class Fickle(EMT):
    """Fails on about a third of all structures, always the same ones."""

    def calculate(self, atoms=None, properties=("energy",), system_changes=()):
        if int(1e6 * np.abs(atoms.positions).sum()) % 3 == 0:
            raise RuntimeError("SCF diverged")
        super().calculate(atoms, properties, system_changes)


def test_failed_calculations_end_nothing_and_constraints_hold(tmp_path):
    atoms = bulk("Cu", cubic=True)
    atoms.set_constraint(FixAtoms([0]))
    result = explore(
        atoms,
        Fickle,
        tmp_path,
        walkers=2,
        steps=40,
        temperature=2000,
        timestep=4,
        batch=6,
        rounds=2,
        threshold=0.02,
    )
    labels = read_labels(tmp_path)
    assert result.rounds == 2 and result.failed and len(labels) == result.reference_calls - len(result.failed)
    assert all(not label.positions[0].any() for label in labels)


def test_every_batch_is_full(tmp_path):
    start = bulk("Al", cubic=True) * (2, 1, 1)
    result = explore(
        start, "emt", tmp_path, steps=60, temperature=2500, timestep=5, threshold=0.02, batch=8, rounds=3
    )
    assert result.rounds == 3 and result.reference_calls >= 24


def test_a_reference_that_always_fails_is_an_error(tmp_path):
    with pytest.raises(ReferenceFailed, match="of a batch failed.*No EMT-potential for Si"):
        explore(bulk("Si"), "emt", tmp_path)


@pytest.mark.parametrize(
    "option",
    [{"walkers": 0}, {"steps": 1.5}, {"threshold": np.nan}, {"temperature": -1}, {"timestep": 0}],
    ids=str,
)
def test_bad_options_are_named_before_anything_is_made(tmp_path, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        explore(molecule("H2O"), "xtb", tmp_path / "store", **option)
    assert not (tmp_path / "store").exists()


def test_a_batch_is_diverse_and_not_merely_the_least_sure():
    rows = [(0.30, 1, 0.0), (0.29, 1, 0.01), (0.28, 1, 0.02), (0.15, 1, 1.0), (0.11, 8, 0.0)]
    stds, numbers, places = np.transpose(rows)
    assert diverse(stds, numbers, places[:, None], 3) == [0, 4, 3]
    assert len(diverse(stds, numbers, places[:, None], 9)) == 5


def test_the_command_on_dask_converges_though_a_worker_is_killed(tmp_path, monkeypatch):
    words = ["explore", "H2O", "--reference", "xtb", "--store", str(tmp_path / "store")]
    words += [f"--{name}={value}" for name, value in HOT.items()]
    with dask_on_loopback(tmp_path / "cluster") as cluster:
        learn = Trainer.learn

        def kill_and_learn(*arguments, **options):
            cluster.workers[0].kill()
            return learn(*arguments, **options)

        monkeypatch.setattr(Trainer, "learn", kill_and_learn)
        done = CliRunner().invoke(main, [*words, "--scheduler", cluster.address])
        assert cluster.workers[0].poll() is not None
    assert done.exit_code == 0 and "without doubt" in done.output, done.output
    assert f"Reference calls  {len(read_labels(tmp_path / 'store'))}\n" in done.output
