"""A model's own predictions are no labels, and errors on its training labels are no test."""

import ase.io
import pytest
from ase.calculators.emt import EMT
from click.testing import CliRunner
from conftest import copper_frames, fitted, rattled
from specimens import read_quietly, read_with_warnings

from ase_decaf import DECAF, Model
from ase_decaf.cli import main
from ase_decaf.learning.store import read_labels
from ase_decaf.workflows import evaluate, label, md, read_labelled, relax


def on_the_model(seed=0):
    atoms = rattled(copper_frames()[0], 0.02, seed)
    atoms.calc = DECAF(fitted("default", "copper"), threshold=float("inf"))
    return atoms


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frozen")
    md(on_the_model(), steps=3, temperature=300, seed=1, output=folder)
    fitted("default", "copper").save(folder / "copper.decaf")
    return folder


def test_snapshots_of_a_run_are_refused_on_every_path(run, tmp_path):
    snapshots = ase.io.read(run / "md.traj", ":")
    ase.io.write(tmp_path / "md.xyz", snapshots)
    live = on_the_model()
    live.get_forces()
    for attempt in (
        lambda: read_labelled(run / "md.traj"),
        lambda: read_labelled(tmp_path / "md.xyz"),
        lambda: evaluate(run / "copper.decaf", snapshots),
        lambda: Model().fit(snapshots),
        lambda: Model().fit([live]),
        lambda: Model().learn(snapshots[0]),
    ):
        with pytest.raises(ValueError, match="own predictions"):
            attempt()
    for words in ["test", run / "copper.decaf"], ["fit", "-o", tmp_path / "new.decaf"]:
        done = CliRunner().invoke(main, [*map(str, words), str(run / "md.traj")])
        assert done.exit_code == 1 and "own predictions" in done.output


def test_snapshots_that_were_computed_again_are_labels(run, tmp_path):
    snapshots = ase.io.read(run / "md.traj", ":")
    for atoms in snapshots:
        atoms.info["dft_energy"] = 1.0
    ase.io.write(tmp_path / "keys.xyz", snapshots)
    named = dict(energy_key="dft_energy", forces_key="none", stress_key="none")
    assert read_quietly(tmp_path / "keys.xyz", **named)[0].get_potential_energy() == 1

    snapshots = ase.io.read(run / "md.traj", ":")
    labelled = label(snapshots, "emt", tmp_path / "store").frames
    for atoms in snapshots:
        atoms.calc = EMT()
        atoms.get_forces()
    ase.io.write(tmp_path / "again.xyz", snapshots)
    ase.io.write(tmp_path / "again.traj", snapshots)
    old = tmp_path / "store" / "labels.extxyz"  # Earlier versions kept the snapshot's note in the store.
    old.write_text(old.read_text().replace("pbc=", "from_reference=F weight=0 pbc="))
    read = [read_quietly(tmp_path / name) for name in ("again.xyz", "again.traj", "store", old)]
    for frames in snapshots, labelled, *read:
        result = evaluate(run / "copper.decaf", frames)
        assert result.frames == len(snapshots) and result.errors()["forces"]["mae"] > 1e-4


def test_users_own_files_keep_what_the_reference_answered(tmp_path):
    calc = DECAF(reference=EMT(), store=tmp_path / "store")
    first, second = (rattled(copper_frames()[0], 0.02, seed) for seed in (0, 1))
    first.calc = second.calc = calc
    with calc, ase.io.Trajectory(tmp_path / "own.traj", "w") as trajectory:
        first.get_forces()
        trajectory.write(first)
        with calc.frozen():
            second.get_forces()
            trajectory.write(second)
    (atoms,), said = read_with_warnings(tmp_path / "own.traj")
    assert atoms.get_forces() == pytest.approx(read_labels(tmp_path / "store")[0].get_forces())
    assert "frame 1: its values are a DECAF model's own predictions" in said


def test_extended_xyz_shows_its_predictions_only_by_their_values(run, tmp_path):
    atoms = on_the_model()
    atoms.get_forces()
    ase.io.write(tmp_path / "own.xyz", atoms)
    own, true = read_quietly(tmp_path / "own.xyz"), rattled(atoms, 0.02, 5)
    with pytest.raises(ValueError, match="this model's own predictions"):
        evaluate(run / "copper.decaf", own)
    true.calc = EMT()
    true.get_forces()
    with pytest.warns(UserWarning, match="1 of the 2 frames hold this model's own predictions"):
        assert evaluate(run / "copper.decaf", [*own, true]).frames == 1


def test_relaxation_is_a_source_of_labels_only_with_a_reference(tmp_path):
    relax(on_the_model(), steps=1, output=tmp_path / "alone")
    with pytest.raises(ValueError, match="own predictions"):
        read_labelled(tmp_path / "alone" / "relax.traj")
    atoms = on_the_model()
    atoms.calc = DECAF(reference=EMT())
    relax(atoms, steps=1, output=tmp_path / "checked")
    assert len(read_quietly(tmp_path / "checked" / "relax.traj")) == 2


def test_training_labels_are_left_out_and_counted(run, tmp_path):
    new = rattled(copper_frames()[0], 0.02, 7)
    new.calc = EMT()
    new.get_forces()
    ase.io.write(tmp_path / "train.xyz", [*copper_frames()[:2], new])
    words = ["test", run / "copper.decaf", tmp_path / "train.xyz", "--plot", tmp_path / "errors.png"]
    done = CliRunner().invoke(main, list(map(str, words)))
    assert done.exit_code == 0 and "1 frames, without 2 training labels" in done.output
    mixed, alone = (evaluate(run / "copper.decaf", x).errors() for x in ([*copper_frames(), new], [new]))
    assert mixed == alone | {"training_labels": 5}


def test_signed_errors_are_the_models_less_the_labels(run):
    new = rattled(copper_frames()[0], 0.02, 7)
    predicted = Model.load(run / "copper.decaf").predict(new)
    new.info = {
        "energy": predicted["energy"] + 0.4,
        "stress": predicted["stress"] + [0.01, 0.02, 0.03, 1, 1, 1],
    }
    found = evaluate(run / "copper.decaf", [new]).errors()
    assert found["energy_per_atom"]["mean"] == pytest.approx(-0.1)
    assert found["pressure"]["mean"] == pytest.approx(0.02)
