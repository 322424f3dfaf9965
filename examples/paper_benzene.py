"""Forces in benzene from 100 structures, chosen from a pool by variance plus error."""

import argparse
from pathlib import Path

import numpy as np
from ase import units
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.md import Bussi
from matplotlib.figure import Figure

from ase_decaf import Model
from ase_decaf.workflows import make_reference, read_labelled, select

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "pool", nargs="?", help="labelled structures; by default from a GFN2-xTB run, which needs tblite"
)
parser.add_argument(
    "test", nargs="?", help="labelled structures to test on; by default the pool's last fifth"
)
parser.add_argument("--candidates", type=int, default=100, help="structures scored in each round")
parser.add_argument("--quick", action="store_true")
parser.add_argument("--output", type=Path, default=Path("."))
args = parser.parse_args()
args.output.mkdir(parents=True, exist_ok=True)


def trajectory(length, stride):
    atoms, rng = molecule("C6H6"), np.random.default_rng(0)
    atoms.calc = make_reference("xtb")
    atoms.set_momenta(rng.normal(size=(12, 3)) * np.sqrt(2 * 500 * units.kB * atoms.get_masses())[:, None])
    dynamics = Bussi(atoms, units.fs, temperature_K=500, taut=100 * units.fs, rng=rng)
    for _ in range(length):
        dynamics.run(stride)
        snapshot = atoms.copy()
        snapshot.calc = SinglePointCalculator(
            snapshot, energy=atoms.get_potential_energy(), forces=atoms.get_forces()
        )
        yield snapshot


pool = read_labelled(args.pool) if args.pool else list(trajectory(*((10, 3) if args.quick else (600, 10))))
split = len(pool) * 4 // 5
pool, test = (pool, read_labelled(args.test)) if args.test else (pool[:split], pool[split:])
if args.quick:
    pool, test = pool[:10], test[:10]
truth = np.concatenate([atoms.get_forces() for atoms in test])
carbon = np.concatenate([atoms.numbers == 6 for atoms in test])
models = {"paper": Model.paper()} | ({} if args.quick else {"default": Model()})

figure = Figure(figsize=(8, 4), layout="constrained")
print(
    f"Force MAE in meV/Å on {len(test)} test structures; zero forces give {1000 * np.abs(truth).mean():.0f}"
)
for plot, (name, model) in zip(figure.subplots(1, 2), models.items(), strict=False):
    chosen = select(model, pool, 3 if args.quick else 100, by="variance+error", candidates=args.candidates)
    model.fit(model.frames)  # hyperparameters from all the labels
    forces = np.concatenate([model.predict(atoms, uncertainty=False)["forces"] for atoms in test])
    error = 1000 * np.abs(forces - truth)
    print(f"{name}, {len(chosen)} structures: {error.mean():.1f}")
    for symbol, mine in (("C", carbon), ("H", ~carbon)):
        label = f"{symbol}: MAE {error[mine].mean():.1f} meV/Å"
        print(f"  {label}")
        plot.plot(truth[mine].ravel(), forces[mine].ravel(), ".", markersize=1.5, label=label)
    plot.axline((0, 0), slope=1, color="k", linewidth=0.5)
    plot.set(title=name, xlabel="reference force (eV/Å)", ylabel="predicted force (eV/Å)")
    plot.legend(markerscale=6, loc="upper left")
figure.savefig(args.output / "benzene.png", dpi=80)
