"""Dynamics for materials and long runs: ramps, a flexible cell, the averages, and the log's digest."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress
from click.testing import CliRunner
from conftest import fitted

from ase_decaf import DECAF
from ase_decaf.cli import main
from ase_decaf.learning import learner
from ase_decaf.model.trainer import Trainer
from ase_decaf.workflows import explore, make_reference, md, vib
from ase_decaf.workflows.dynamics import log
from ase_decaf.workflows.dynamics.integrators import Integrator
from ase_decaf.workflows.dynamics.plots import clear_peaks
from ase_decaf.workflows.dynamics.settings import Settings


class Jelly(Calculator):
    """Free atoms in a cell whose energy is ½ K |ε|², for the logarithmic strain ε from a cube of 6 Å."""

    implemented_properties, stiffness = ["energy", "forces", "stress"], 200.0

    def calculate(self, atoms, *_):
        super().calculate(atoms)
        stress = full_3x3_to_voigt_6_stress(self.stiffness * strain_of(atoms) / atoms.get_volume())
        self.results = {"energy": 0.0, "forces": np.zeros((len(atoms), 3)), "stress": stress}


def strain_of(atoms):
    values, vectors = np.linalg.eigh(atoms.cell.T @ atoms.cell / 36)
    return vectors * np.log(values) / 2 @ vectors.T


def gas(count):
    atoms = Atoms(f"Ar{count}", np.random.default_rng(0).uniform(0, 6, (count, 3)), cell=[6, 6, 6], pbc=True)
    atoms.calc = Jelly()
    return atoms


@pytest.mark.slow
def test_a_ramp_is_followed_and_resumed_and_then_holds(tmp_path):
    options = {"temperature": 100, "final_temperature": 1100, "friction": 0.2, "timestep": 2, "seed": 0}
    whole = md(gas(400), steps=100, output=tmp_path / "whole", **options)
    assert np.abs(whole.log["temperature_K"] / np.linspace(100, 1100, 101) - 0.95).mean() < 0.07
    made = []
    md(
        gas(400),
        steps=100,
        output=tmp_path,
        progress=lambda *x: made.append(x),
        stop=lambda: len(made) > 40,
        **options,
    )
    longer = md(gas(400), steps=150, output=tmp_path, **options).log["temperature_K"]
    assert np.array_equal(longer[:101], whole.log["temperature_K"]) and longer[110:].mean() == pytest.approx(
        1100, 0.04
    )
    with pytest.raises(ValueError, match="final_temperature 1100.0, not None"):
        md(gas(400), steps=150, output=tmp_path, **options | {"final_temperature": None})


@pytest.mark.slow
@pytest.mark.parametrize("piston", [True, False])
@pytest.mark.parametrize("barostat", ["axes", "shape"])
def test_a_flexible_cell_has_the_fluctuations_of_its_elastic_energy(barostat, piston):
    atoms, strains = gas(1), []
    atoms.set_masses([1000])
    integrator = Integrator(atoms, Settings("npt", 300, 40, 0.005, 0.0, 0, barostat, piston=piston))
    for step in range(6000):
        last = atoms.copy()
        last.calc = SinglePointCalculator(last, forces=atoms.get_forces(), stress=atoms.get_stress())
        integrator.advance(step, last)
        strains.append(strain_of(atoms))
    expected = (1 + np.eye(3)) / 2 if barostat == "shape" else np.eye(3)
    assert np.allclose(np.var(strains, axis=0) * Jelly.stiffness / (300 * units.kB), expected, atol=0.2)


@pytest.mark.slow
def test_the_command_lets_a_sheared_crystal_spring_back_and_reports_its_averages(tmp_path):
    atoms = bulk("Cu", cubic=True, a=3.59) * 2
    atoms.set_cell(atoms.cell @ [[1.03, 0.02, 0], [0.02, 0.97, 0], [0, 0, 1]], scale_atoms=True)
    atoms.write(tmp_path / "start.xyz")
    fitted("default", "copper").save(tmp_path / "model")
    words = f"md {tmp_path}/start.xyz --model {tmp_path}/model --output {tmp_path} --steps 240 --timestep 15"
    # At 0.1 K an edge of the cell varies by 0.025 %.
    words += " --temperature 0.1 --ensemble npt --barostat shape --check-every 80 --seed 0"
    done = CliRunner().invoke(main, words.split())
    assert done.exit_code == 0, done.output
    assert np.allclose(ase.io.read(tmp_path / "md.traj").cell.cellpar(), [7.18] * 3 + [90] * 3, rtol=0.002)
    assert "the run is too short, and needs about" in done.stdout.split("Density")[1].splitlines()[0]
    distances, g = np.loadtxt(tmp_path / "md_rdf.csv", delimiter=",", skiprows=1).T
    assert (4 * np.pi * distances**2 * g * 0.025 * 4 / 3.59**3)[distances < 3].sum() == pytest.approx(
        12, 0.01
    )
    checked = np.flatnonzero(np.isfinite(log.read_log(tmp_path)["uncertainty_eV_A"]))
    assert checked.tolist() == [0, 80, 160, 240] and (tmp_path / "md_msd.png").exists()


@pytest.mark.slow
def test_the_digest_reads_only_new_rows_and_equals_the_log(tmp_path, monkeypatch):
    rng, path = np.random.default_rng(0), tmp_path / log.LOG
    table = rng.random((5000, len(log.COLUMNS))).round(6)
    table[:, 0], table[:, 10], table[::3, 7] = range(5000), rng.random(5000) < 0.01, np.nan
    rows = [",".join(f"{x:g}".replace("nan", "") for x in row) + "\n" for row in table]
    monkeypatch.setattr(log, "_CHUNK", 5000)
    path.write_text(",".join(log.COLUMNS) + "\n" + "".join(rows[:3000]))
    log.Digest.of(tmp_path).save(tmp_path)
    path.write_text(",".join(log.COLUMNS) + "\n" + "".join(rows) + "5000,0.5")

    parsed, parse = [], log._parsed
    monkeypatch.setattr(log, "_parsed", lambda chunk: parsed.append(chunk) or parse(chunk))
    digest = log.Digest.of(tmp_path)
    assert b"".join(parsed).decode() == "".join(rows[3000:]) and len(digest.bins) == 625
    assert digest.total("reference_calls") == table[:, 10].sum() == len(digest.calls)
    assert np.allclose(digest.binned("uncertainty_eV_A")[0], np.nanmean(table[:, 7].reshape(-1, 8), axis=1))
    for step in 0, 1234, 4999:
        assert path.read_text()[: log.trimmed_size(path, step)[0]].endswith("\n" + rows[step])
    path.write_text(path.read_text()[: log.trimmed_size(path, 99)[0]])
    assert log.Digest.of(tmp_path).at_end("step") == 99


def test_explore_heats_a_flexible_cell_and_neither_rereads_nor_refits(tmp_path, monkeypatch):
    calls = []
    for owner, name in (learner, "read_labels"), (Trainer, "fit"):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *x, real=real, name=name: calls.append(name) or real(*x))
    ramp = {
        "temperature": 100,
        "final_temperature": 2000,
        "ensemble": "npt",
        "barostat": "shape",
        "timestep": 5,
    }
    result = explore(
        bulk("Cu", cubic=True),
        "emt",
        tmp_path,
        walkers=1,
        steps=100,
        rounds=3,
        batch=2,
        threshold=0.01,
        **ramp,
    )
    assert result.rounds == 3 and calls == ["read_labels"]
    assert abs(result.model.frames[-1].cell.angles() - 90).max() > 0.05


@pytest.mark.slow
def test_segments_give_a_sharp_band_with_the_harmonic_area(tmp_path):
    atoms = molecule("H2O")
    with DECAF(reference=make_reference("xtb"), store=tmp_path) as atoms.calc:
        harmonic = vib(atoms)
        md(atoms, steps=1500, timestep=1, temperature=100, friction=0.05, seed=0, segments=8)
    table = np.loadtxt(tmp_path / "md_spectrum.csv", delimiter=",", skiprows=1)
    wavenumbers, heights, errors = table.T
    assert np.allclose(wavenumbers[clear_peaks(table)[0]], harmonic.frequencies[0], atol=25)
    bend, step = np.abs(wavenumbers - harmonic.frequencies[0]) < 200, wavenumbers[1]
    assert abs(heights[bend].sum() * step - harmonic.intensities[0]) < 3 * errors[bend].sum() * step
    assert (heights[bend] > heights.max() / 2).sum() * step < 50 and 0.1 < errors.max() / heights.max() < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"barostat": "shape"}, "needs the ensemble npt"),
        ({"ensemble": "npt", "barostat": "round"}, "one of isotropic"),
        ({"ensemble": "npt", "barostat": "axes"}, "lie along x, y and z"),
        ({"ensemble": "nve", "final_temperature": 10}, "needs a thermostat"),
        ({"check_every": 10}, "no reference"),
        ({"segments": 1}, "at least 2"),
        ({"segments": 4}, "no dipole"),
    ],
)
def test_refusals(options, message, tmp_path):
    atoms = bulk("Cu")
    atoms.calc = DECAF(reference=EMT())
    with pytest.raises(ValueError, match=message):
        md(atoms, steps=10, output=tmp_path, **options)
    assert atoms.calc.reference_calls == 0
