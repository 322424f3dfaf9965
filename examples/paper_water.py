"""Water from 45 geometries: relax from perturbed and rotated starts, then compute the infrared spectrum."""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.io import read
from ase.optimize import BFGS
from ase.vibrations import Infrared
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from ase_decaf import DECAF, Model

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true")
parser.add_argument("--output", type=Path, default=Path("."))
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)

data = Path(__file__).parents[1] / "data"
structures = read(data / "water.xyz", ":")
dft = json.loads((data / "water_infrared.json").read_text())
starts = 2 if args.quick else 256
names = ["zero-point energy (eV)", "dipole (D)", "residual force (eV/Å)"]
names += [f"{kind} {mode}" for kind in ("frequency (1/cm)", "intensity ((D/Å)²/amu)") for mode in range(3)]


def summary(dipole, residual_force, frequencies, intensities, **_):
    return [0.5 * sum(frequencies) * units.invcm, dipole, residual_force, *frequencies, *intensities]


def trial(model, rng):
    """One start's results, or None if it does not relax to a water molecule."""
    positions = dft["positions"] + rng.normal(scale=0.15, size=(3, 3))
    atoms = Atoms("OH2", Rotation.random(random_state=rng).apply(positions))
    atoms.calc = DECAF(model, uncertainty=False)
    converged = BFGS(atoms, logfile=None).run(fmax=1e-3, steps=300)
    if (
        not converged
        or np.abs(atoms.get_distances(0, [1, 2]) - 0.96).max() > 0.1
        or atoms.get_angle(1, 0, 2) > 130
    ):
        return None
    dipole = np.linalg.norm(atoms.get_dipole_moment()) / units.Debye
    residual = np.linalg.norm(atoms.get_forces(), axis=1).max()
    with tempfile.TemporaryDirectory(dir=args.output) as cache:
        infrared = Infrared(atoms, name=cache, delta=0.005)
        infrared.run()
        return summary(dipole, residual, infrared.get_frequencies()[-3:].real, infrared.intensities[-3:])


truth = np.array(summary(**dft))
figure = Figure(figsize=(10, 3), layout="constrained")
spectrum, errors = figure.subplots(1, 2)
axis = np.linspace(1300, 4200, 1500)


def broadened(values):
    return (values[6:] / (1 + ((axis[:, None] - values[3:6]) / 15) ** 2)).sum(axis=1)


spectrum.fill_between(axis, broadened(truth), color="0.8", label="B3LYP")
models = {"paper": Model.paper()} | ({} if args.quick else {"default": Model()})
for (name, model), style in zip(models.items(), ("-", ":"), strict=False):
    model.fit(structures)
    rng = np.random.default_rng(0)
    results = np.array([row for _ in range(starts) if (row := trial(model, rng)) is not None])
    print(f"\n{name}: {len(results)} of {starts} starts converge")
    print(f"{'':26}{'B3LYP':>10}{'mean':>11}{'deviation':>11}{'worst error':>13}")
    for quantity, exact, found in zip(names, truth, results.T, strict=True):
        worst = np.abs(found - exact).max()
        print(f"{quantity:26}{exact:10.4f}{found.mean():11.4f}{found.std():11.4f}{worst:13.4f}")
    spectrum.plot(axis, broadened(results.mean(axis=0)), style, label=name)
    across = np.arange(3) + rng.uniform(-0.2, 0.2, size=(len(results), 1))
    errors.plot(across.ravel(), (results[:, 3:6] - truth[3:6]).ravel(), ".", markersize=2)
spectrum.set(xlabel="wavenumber (1/cm)", ylabel="intensity ((D/Å)²/amu)")
spectrum.legend()
errors.set(
    xticks=range(3), xticklabels=["bend", "symmetric", "antisymmetric"], ylabel="error of each start (1/cm)"
)
figure.savefig(args.output / "water.png", dpi=80)
