"""The numbers with which a periodic run ends, and their error bars, on series whose truth is known."""

import shutil

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, nanotube
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from click.testing import CliRunner
from conftest import FIXTURES
from scipy.signal import lfilter
from scipy.spatial.transform import Rotation

from ase_decaf.cli import main
from ase_decaf.learning.ledger import Call, Ledger
from ase_decaf.workflows import md
from ase_decaf.workflows.dynamics import log, plots
from ase_decaf.workflows.dynamics.autocorrelation import infrared_spectrum
from ase_decaf.workflows.dynamics.averages.diffusion import Motion, TooShort
from ase_decaf.workflows.dynamics.averages.lattice import HeldShape, lattice_series
from ase_decaf.workflows.dynamics.averages.model_share import Checks
from ase_decaf.workflows.dynamics.averages.sample import Sample
from ase_decaf.workflows.dynamics.averages.series import Window, logged, settled_window
from ase_decaf.workflows.dynamics.settings import Settings


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    for name in "draw_run", "draw_curves":
        monkeypatch.setattr(plots, name, lambda *_, **__: None)


def correlated(rng, shape, steps):
    """Unit variance along the first axis, and a correlation time of so many steps."""
    kept = np.exp(-1 / steps)
    noise = rng.standard_normal(shape) * np.sqrt(1 - kept**2)
    noise[0] = rng.standard_normal(noise[0].shape)
    return lfilter([1], [1, -kept], noise, axis=0)


def window_of(volumes):
    """Of a run with steps of 50 fs."""
    digest, steps = log.Digest(), np.arange(len(volumes))
    rows = (
        {"step": n, "time_fs": 50 * n, "potential_eV": x, "kinetic_eV": 0, "volume_A3": x}
        for n, x in zip(steps, volumes, strict=True)
    )
    digest.add(b"".join(map(log.line_of, rows)))
    window = settled_window(digest, Settings("npt", 300, 50, None, 1, 0))
    return window, logged(digest, "volume_A3", window)


@pytest.mark.slow
def test_means_after_a_transient_lie_within_their_error_bars():
    rng, scores = np.random.default_rng(0), []
    for _ in range(100):
        window, values = window_of(correlated(rng, 1000, 10) + 15 * np.exp(-np.arange(1000) / 20))
        if window.is_long_enough:
            scores.append(np.divide(*window.mean(values)))
    assert len(scores) > 90 and np.mean(np.abs(scores) < 2) > 0.9 and 0.6 < np.std(scores) < 1.1


@pytest.mark.parametrize("kind", ["drifting", "slow", "brief", "late jump"])
def test_a_series_that_has_not_settled_gives_no_number(kind):
    rng, ramp = np.random.default_rng(1), np.linspace(0, 1, 600)
    make = {
        "drifting": lambda: correlated(rng, 600, 3) + 10 * ramp,
        "slow": lambda: correlated(rng, 600, 300),
        "brief": lambda: correlated(rng, 50, 1),
        "late jump": lambda: correlated(rng, 600, 3) + 10 * (ramp > 0.75),
    }
    windows = [window_of(make[kind]())[0] for _ in range(20)]
    assert sum(x.is_long_enough for x in windows) <= 1 and np.median([x.needed / x.end for x in windows]) > 2


def sample_of(atoms, positions, scales=1.0, spacing=0.05):
    cells = atoms.cell.array * np.ones((len(positions), 1, 1)) * scales
    return Sample(atoms, positions * scales, cells, np.zeros(len(positions)), spacing)


def spread_out(symbols, count, **more):
    """Atoms too far apart to be bonded, in a cell with no vacuum."""
    atoms = bulk("Ar", "sc", a=4.0) * count
    return Atoms(symbols, atoms.positions, cell=atoms.cell, pbc=True, **more)


def test_diffusion_and_its_error_in_a_breathing_and_drifting_cell():
    rng, atoms, scores = np.random.default_rng(0), spread_out("Ar32Ne32", 4), []
    widths = np.repeat([0.3, 0.5], 32)[:, None]
    for _ in range(40):
        walks = atoms.positions + np.cumsum(widths * rng.standard_normal((500, 64, 3)) + 0.05, axis=0)
        motion = Motion(sample_of(atoms, walks, 1 + 0.02 * rng.standard_normal((500, 1, 1))))
        for element, width in ("Ar", 0.3), ("Ne", 0.5):
            value, error = motion.coefficient(element, Window(0, 25, 0.25))
            scores.append((value - 1e-4 * width**2 / 0.1) / error)
    # Taking out the drift of 64 atoms lowers the coefficients by about 1 %, a fifth of their error.
    assert abs(np.mean(scores) + 0.2) < 0.3 and 0.5 < np.std(scores) < 1.1


def test_diffusion_on_a_surface_has_two_dimensions():
    rng, slab = np.random.default_rng(0), fcc111("Ar", (6, 6, 2), a=5.3, vacuum=8.0, periodic=True)
    slab.set_constraint(FixAtoms(range(36)))
    steps = 0.3 * rng.standard_normal((2000, 72, 3)) * [1, 1, 0] * (np.arange(72) >= 36)[:, None]
    motion = Motion(sample_of(slab, slab.positions + steps.cumsum(axis=0)))
    assert motion.dimensions == 2
    assert motion.coefficient("Ar", Window(0, 100, 0.25))[0] == pytest.approx(1e-4 * 0.09 / 0.1, rel=0.15)


def test_a_molecules_tumbling_and_a_gass_flight_are_no_diffusion():
    rng, atoms = np.random.default_rng(0), spread_out("I64", 4)
    centres = atoms.positions + np.cumsum(0.2 * rng.standard_normal((1000, 64, 3)), axis=0)
    arms = correlated(rng, (1000, 64, 3), 40)
    hydrogens = centres + 1.6 * arms / np.linalg.norm(arms, axis=2, keepdims=True)
    liquid = atoms + Atoms("H64", hydrogens[0])
    motion = Motion(sample_of(liquid, np.concatenate([centres, hydrogens], axis=1)))
    assert motion.coefficient("H", Window(0, 50, 0.25))[0] == pytest.approx(1e-4 * 0.04 / 0.1, rel=0.15)
    flights = atoms.positions + np.cumsum(0.3 * correlated(rng, (1000, 64, 3), 100), axis=0)
    with pytest.raises(TooShort):
        Motion(sample_of(atoms, flights)).coefficient("I", Window(0, 50, 0.25))


def test_a_crystal_shows_none_and_a_few_hops_give_no_number():
    rng, atoms = np.random.default_rng(0), spread_out("Ar63Li", 4)
    paths = atoms.positions + 0.3 * rng.standard_normal((1000, 64, 3))
    for hop in 200, 450, 500, 900:
        paths[hop:, -1] += 4.0 * np.eye(3)[hop % 3]
    motion = Motion(sample_of(atoms, paths))
    assert not motion.has_moved("Ar") and motion.has_moved("Li") and not motion.is_liquid
    with pytest.raises(TooShort) as short:
        motion.coefficient("Li", Window(0, 50, 0.25))
    assert short.value.needed > 100


def alloy():
    atoms = bulk("Cu", a=3.7, cubic=True) * 3
    atoms.numbers[np.random.default_rng(0).permutation(108)[:40]] = 79
    return atoms


@pytest.mark.parametrize(
    ("atoms", "barostat", "expected"),
    [
        (bulk("Cu", a=3.6) * (3, 4, 2), "isotropic", [3.6]),
        (alloy(), "isotropic", [3.7]),
        ((bulk("Fe", a=2.87) * 12)[1:], "isotropic", [2.87]),
        (bulk("NaCl", "rocksalt", a=5.6, cubic=True) * 2, "axes", [5.6] * 3),
        (bulk("Mg", a=3.2, c=5.2, orthorhombic=True) * (3, 2, 2), "axes", [3.2, 3.2, 5.2]),
        (bulk("Mg", a=3.2, c=5.2) * (3, 3, 2), "shape", [3.2, 3.2, 5.2, 90, 90, 120]),
        (bulk("Mg", a=3.2, c=5.2) * (3, 3, 2), "isotropic", HeldShape),
        (Atoms("Si30", np.random.default_rng(0).uniform(0, 9, (30, 3)), cell=[9] * 3, pbc=True), "shape", []),
    ],
)
def test_lattice_constants_are_those_of_the_conventional_cell(atoms, barostat, expected):
    heat = 0.15 * np.random.default_rng(0).standard_normal((100, len(atoms), 3))
    sample = sample_of(atoms, atoms.positions + heat)
    if expected is HeldShape:
        with pytest.raises(HeldShape, match="shape"):
            lattice_series(sample, barostat)
    else:
        assert [x.mean() for x in lattice_series(sample, barostat).values()] == pytest.approx(expected)


def test_an_error_of_pressure_moves_the_density_by_the_compressibility():
    """The volume's fluctuations are those of a bulk modulus of 0.5 eV/Å³ at 600 K."""
    atoms = spread_out("Ar64", 4)
    strains = np.sqrt(600 * units.kB / (0.5 * atoms.get_volume())) * np.tile([1, -1], 50)
    sample = sample_of(atoms, np.tile(atoms.positions, (100, 1, 1)), np.cbrt(1 + strains)[:, None, None])
    early = Call(5, 1, True, 5, 1.0, energy_bias=1.0, stress_bias=[1.0] * 6)
    late = Call(500, 9, True, 50, 1.0, energy_bias=0.002, stress_bias=[0.001] * 3 + [0.3] * 3)
    checks = Checks(Ledger([early, *[late] * 8]), first_step=100)
    shifts = checks.through_the_cell(1 / (1 + strains), sample, 600)
    assert shifts == pytest.approx([0.001 / 0.5] * 8, rel=0.01)  # A model that pulls harder is denser.
    assert checks.share(checks.energies) == pytest.approx(0.002)
    assert checks.share(np.tile([1.0, -1.0], 4)) == pytest.approx(1 / np.sqrt(7))
    assert Checks(Ledger(), 0).share(np.zeros(0)) is None


@pytest.mark.slow
def test_the_command_prints_a_crystals_numbers_only_once_it_has_settled(tmp_path):
    """EMT alone gives 2.739 g/cm³ in a run of a nanosecond, and this start is a twentieth lighter."""
    (bulk("Al", a=4.1, cubic=True) * 2).write(tmp_path / "al.xyz")
    words = (
        f"md {tmp_path}/al.xyz --reference emt --store {tmp_path} --ensemble npt --timestep 10 --interval 5"
    )

    def lines(steps):
        done = CliRunner().invoke(main, [*words.split(), "--steps", str(steps)])
        assert done.exit_code == 0, done.output
        return {line[:16].strip(): line[17:] for line in done.stdout.splitlines()}

    short = lines(100)
    assert all("too short, and needs about" in short[x] for x in ("Density", "Enthalpy", "Diffusion of Al"))
    assert not any("±" in short[x] for x in ("Density", "Enthalpy", "Diffusion of Al"))
    long = next(found for steps in (2000, 4000, 8000) if "±" in (found := lines(steps))["Density"])
    for name, true in ("Density", 2.739), ("Lattice a", 4.029):
        value, _, error, *rest = long[name].split()
        assert float(value) == pytest.approx(true, abs=0.015) and float(error) < 0.01
        assert 0 < float(rest[rest.index("±") + 1]) < 0.005 and long[name].endswith("from the model")
    assert long["Diffusion of Al"].startswith("none seen in") and "too short" not in long["Diffusion of Al"]


def test_a_friction_that_slows_diffusion_leaves_it_without_a_number(tmp_path):
    atoms = bulk("Al", a=4.6, cubic=True) * (2, 1, 1)
    atoms.calc = EMT()
    found = md(atoms, steps=400, timestep=8, temperature=4000, friction=0.01, output=tmp_path).material
    assert not found.diffusion and "friction" in found.missing["diffusion of Al"]
    assert found.density == (pytest.approx(1.8412, abs=1e-3), 0.0)


class Pushed(EMT):
    """As a code's grid does, it pushes the whole, and turns it about z."""

    def calculate(self, *arguments):
        super().calculate(*arguments)
        self.results["forces"] = (
            self.results["forces"] + 0.01 + 0.003 * np.cross([0, 0, 1], self.atoms.positions)
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "atoms", [bulk("Cu", cubic=True) * (2, 1, 1), nanotube(3, 3, 1, 2.5, "Cu", vacuum=5)]
)
def test_rescaling_holds_the_temperature_and_lets_nothing_drift_or_spin(atoms, tmp_path):
    atoms, ramp = atoms.copy(), {"temperature": 0, "final_temperature": 500, "timestep": 5}
    atoms.calc = Pushed()
    md(atoms, steps=20, output=tmp_path, **ramp)
    assert md(atoms, steps=800, output=tmp_path, **ramp).log["temperature_K"][300:].mean() == pytest.approx(
        500, rel=0.3
    )
    one_step = 5 * units.fs * atoms.get_forces()
    assert atoms.get_momenta().sum(axis=0) == pytest.approx(one_step.sum(axis=0), rel=0.05)
    if not atoms.pbc.all():
        assert abs(atoms.get_angular_momentum()[2]) < 0.3


@pytest.mark.parametrize("settings", [{}, {"ensemble": "npt"}, {"ensemble": "npt", "barostat": "shape"}])
def test_a_run_with_rescaling_resumes_to_the_last_bit(settings, tmp_path):
    ends = []
    for name, stages in ("whole", [20]), ("halves", [7, 20]):
        for steps in stages:
            atoms = bulk("Cu", cubic=True) * (2, 1, 1)
            atoms.calc = EMT()
            md(atoms, steps=steps, seed=1, timestep=5, interval=3, output=tmp_path / name, **settings)
        ends.append(np.vstack([atoms.positions, atoms.get_momenta(), atoms.cell]))
    assert np.allclose(*ends, rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="no friction, not 0.01"):
        md(atoms, steps=30, timestep=5, interval=3, friction=0.01, output=tmp_path / "halves", **settings)


@pytest.mark.parametrize("barostat", ["isotropic", "shape"])
def test_an_earlier_release_s_run_keeps_its_thermostat_and_barostat(barostat, tmp_path):
    """Release 0.3 made the first two steps, and in an unbroken run the cell and the positions at step 20."""
    folder = shutil.copytree(FIXTURES / f"md-format-3-{barostat}", tmp_path / "run")
    atoms = ase.io.read(folder / "md.traj", 0)
    atoms.calc = EMT()
    md(atoms, steps=20, timestep=5, ensemble="npt", barostat=barostat, output=folder)
    assert np.vstack([atoms.cell, atoms.positions]) == pytest.approx(
        np.loadtxt(folder / "step-20.txt"), abs=1e-9
    )


def spectrum_of(dipoles, lag_share):
    atoms = spread_out("Ar8", 2)
    return infrared_spectrum(
        atoms, np.tile(atoms.positions, (len(dipoles), 1, 1)), dipoles, 2.0, 0.01, 300, lag_share
    )


@pytest.mark.parametrize(("lifetime", "lag_share"), [(25, 0.125), (25, 0.5), (3000, 0.125)])
def test_a_spectrums_error_is_its_scatter_and_only_the_true_band_is_named(lifetime, lag_share):
    rng, tables = np.random.default_rng(0), []
    turn, axes = np.exp(0.6j * np.arange(2000))[:, None], Rotation.random(random_state=0).as_matrix()
    for _ in range(60):
        amplitudes = correlated(rng, (2000, 3), lifetime) + 1j * correlated(rng, (2000, 3), lifetime)
        currents = (amplitudes * turn).real * [1, 0.7, 0.5] @ axes + 0.2 * rng.standard_normal((2000, 3))
        tables.append(spectrum_of(currents.cumsum(axis=0), lag_share))
    wavenumbers, heights, errors = np.transpose(tables, (2, 0, 1))
    for row in heights.mean(axis=0).argmax(), 1500:
        assert 0.7 < np.sqrt(np.mean(errors[:, row] ** 2)) / heights[:, row].std() < 1.6
    named = [table[plots.clear_peaks(table), 0] for table in tables]
    assert all(len(x) == 1 and abs(x[0] - 1593) < 120 for x in named)


def test_noise_has_no_peaks():
    walks = np.random.default_rng(0).standard_normal((30, 2000, 3)).cumsum(axis=1)
    assert sum(len(plots.clear_peaks(spectrum_of(x, share))) for x in walks for share in (0.125, 0.5)) <= 2
