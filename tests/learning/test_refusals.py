"""A model that is lost stops, and what would give a wrong number is refused."""

import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from click.testing import CliRunner
from conftest import fitted, labelled, rattled

from ase_decaf import DECAF, Model
from ase_decaf.cli import main
from ase_decaf.lammps.attaching import usable_model
from ase_decaf.model.calibration import Calibration
from ase_decaf.model.lost import lost_above
from ase_decaf.structures.magnetism import Orders
from ase_decaf.workflows import ModelLost, evaluate, label, make_reference, md

pytestmark = pytest.mark.filterwarnings("ignore:.*no reference to ask")


def torn():
    atoms = molecule("H2O")
    atoms.positions *= 1.8
    return atoms


def test_a_lost_calculator_stops_unless_an_answer_is_asked_for_regardless():
    model = fitted("default", "water")
    calc = DECAF(model)
    calc.get_forces(molecule("H2O"))
    for _ in range(2):  # It is not only said once.
        with pytest.raises(ModelLost, match="forces_std is .* reference .* threshold=inf") as lost:
            calc.get_forces(torn())
    kept = ase.io.read(lost.value.path)
    assert kept.positions == pytest.approx(torn().positions)
    assert (calc.doubts.checked, calc.doubts.doubtful) == (3, 2)
    assert calc.doubts.largest == pytest.approx(kept.arrays["forces_std"].max())
    with calc.frozen():
        answers = [calc.get_forces(torn()), DECAF(model, threshold=np.inf).get_forces(torn())]
    assert np.allclose(answers, model.predict(torn())["forces"])


def test_the_limit_is_five_thresholds_and_grows_slowly_with_the_atoms():
    calibration = Calibration([])
    assert [lost_above(x, calibration, 50) for x in (0.0, 0.1, 0.3, np.inf)] == [0.5, 0.5, 1.5, np.inf]
    assert 0.75 < lost_above(0.1, calibration, 32_000) < 1.5


def test_md_stops_where_it_is_lost_and_goes_on_with_a_reference(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted("default", "copper").save("copper.decaf")
    bulk("Cu", cubic=True).write("cu.xyz")
    words = "md cu.xyz --model copper.decaf --temperature 15000 --steps 40 --timestep 2 --store run"

    def run(more):
        return CliRunner().invoke(main, f"{words} {more}".split())

    done = run("")
    assert done.exit_code == 1 and "the model is lost" in done.stderr and "run/lost.xyz" in done.stderr
    assert not done.stdout and (tmp_path / "run/md.png").exists() and len(ase.io.read("run/lost.xyz")) == 4
    assert 0 < len(ase.io.read("run/md.traj", ":")) < 40
    assert "Steps            40" in run("--reference emt").stdout


def test_md_counts_its_doubt_over_all_its_jobs(tmp_path):
    atoms = molecule("H2O", calculator=DECAF(fitted("default", "water"), threshold=1e-9))
    md(atoms, steps=10, temperature=50, output=tmp_path)
    digest = json.loads((tmp_path / "md.digest").read_text())
    del digest["doubts"]  # as an earlier release wrote it
    (tmp_path / "md.digest").write_text(json.dumps(digest))
    atoms.calc = DECAF(fitted("default", "water"), threshold=np.inf)
    result = md(atoms, steps=30, temperature=50, check_every=2, output=tmp_path)
    assert (result.doubts.checked, result.doubts.doubtful) == (21, 11)
    assert result.doubts.largest == pytest.approx(np.nanmax(result.log["uncertainty_eV_A"]))


@pytest.fixture(scope="module")
def neutral():
    calc = DECAF(reference=make_reference("xtb"))
    for seed in range(10):
        calc.ask(rattled(molecule("H2O"), 0.03, seed))
    return calc.model


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("state", [{"charge": 1, "spin": 1}, {"spin": 2}, {"multiplicity": 3}])
def test_another_state_is_refused_every_time_and_everywhere(state, copies, neutral):
    atoms, calc = molecule("H2O"), DECAF(neutral, threshold=1e-9)
    calc.get_forces(atoms)  # That gives a warning.
    if copies == 2:
        atoms += Atoms(atoms.numbers, atoms.positions + 6.0)
    atoms.info = state | {"energy": 0.0}
    for way in calc.get_forces, calc.get_forces, neutral.predict, lambda x: evaluate(neutral, [x]):
        with pytest.raises(ValueError, match="charge|spin"):
            way(atoms)
    with calc.frozen(), pytest.raises(ValueError, match="charge|spin"):
        calc.get_forces(atoms)


class Magnet(Calculator):
    """EMT, and an exchange between each atom's moment and the next one's."""

    implemented_properties, default_parameters = ["energy", "free_energy", "forces"], {"exchange": 0.1}

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        moments, energy = atoms.get_initial_magnetic_moments(), EMT().get_potential_energy(atoms)
        energy += self.parameters["exchange"] * moments @ np.roll(moments, 1)
        self.results = {"energy": energy + 0.05, "free_energy": energy, "forces": EMT().get_forces(atoms)}


def nickel(*moments):
    atoms = bulk("Ni") * (4, 1, 1)
    atoms.set_initial_magnetic_moments(moments)
    return atoms


def test_one_magnetic_order_never_gets_the_label_of_another(tmp_path):
    first, second = nickel(1, -1, 1, -1), nickel(1, 1, -1, -1)
    refused = pytest.raises(ValueError, match="another order of opposed magnetic moments")
    with DECAF(reference=Magnet(), store=tmp_path) as calc:
        energy = calc.ask(first)["energy"]
        assert calc.ask(nickel(-1.5, 1.5, -1.5, 1.5))["energy"] == energy
        with refused:
            calc.ask(second)
    calc.model.save(tmp_path / "alone.decaf")
    with refused, DECAF(reference=Magnet(), store=tmp_path) as calc:
        calc.ask(second)
    with refused:
        Model.load(tmp_path / "alone.decaf").predict(second)
    with refused:
        label([second], Magnet(), tmp_path)
    with refused:
        Model().fit([x for each in (first, second) for x in labelled(each, 1, "emt")])


def test_an_order_is_known_again_in_a_warm_supercell():
    def oxide(wave, repeats):
        atoms = make_supercell(
            bulk("NiO", "rocksalt", a=4.2, cubic=True), np.diag(repeats), order="atom-major"
        )
        atoms.set_initial_magnetic_moments(
            2 * np.cos(atoms.positions @ wave * 2 * np.pi / 4.2).round() * (atoms.numbers == 28)
        )
        return rattled(atoms, 0.1, 0)

    orders = Orders().including([oxide([0.5, 0.5, 0.5], [2, 2, 2])])
    orders.check(oxide([0.5, -0.5, 0.5], [4, 2, 2]))
    for wave in [1, 0, 0], [0, 0, 0]:
        with pytest.raises(ValueError, match="opposed magnetic moments"):
            orders.check(oxide(wave, [3, 2, 2]))


def test_with_smearing_one_surface_answers_every_step():
    calc, atoms = DECAF(reference=Magnet()), rattled(nickel(1, 1, 1, 1), 0.03, 0)
    at_label = calc.get_potential_energy(atoms)
    assert calc.results["from_reference"] and at_label == Magnet().get_property("free_energy", atoms)
    with calc.frozen():
        assert calc.get_potential_energy(atoms) == pytest.approx(at_label, abs=0.005)
    assert calc.ask(atoms)["energy"] == pytest.approx(at_label + 0.05)


def test_a_store_is_not_resumed_without_its_baseline(tmp_path):
    with DECAF(reference=EMT(), baseline=LennardJones(sigma=2.3, epsilon=0.1), store=tmp_path) as calc:
        calc.ask(rattled(bulk("Cu", cubic=True), 0.05, 0))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="needs baseline=LennardJones.*delete .*model.decaf"):
        DECAF(reference=EMT(), store=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "model.decaf").unlink()
    with DECAF(reference=EMT(), store=tmp_path) as calc:
        assert calc.model.baseline is None and len(calc.model.frames) == 1


@pytest.mark.parametrize("has_model", [True, False])
def test_a_store_s_model_is_used_with_all_its_labels(has_model, tmp_path):
    first, second = (rattled(bulk("Cu", cubic=True), 0.05, seed) for seed in range(2))
    with DECAF(reference=EMT(), store=tmp_path) as calc:
        calc.ask(first)
    label([second], "emt", tmp_path)
    if not has_model:
        (tmp_path / "model.decaf").unlink()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path in [tmp_path, tmp_path / "model.decaf"][: 1 + has_model]:
        assert len(DECAF(path).model.frames) == len(usable_model(path).frames) == 2
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
