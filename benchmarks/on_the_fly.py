"""Learning on the fly from no data, with errors measured by running the reference on accepted steps.

python benchmarks/on_the_fly.py ethanol copper nve molecules --cache DIR
"""

import argparse
import time
from pathlib import Path

import numpy as np
from ase import units
from ase.build import bulk, molecule
from ase.data import covalent_radii
from ase.md import Langevin, VelocityVerlet

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference

MOLECULES = ["H2O", "NH3", "CO2", "C2H2", "H2CO", "CH3OH", "CH3CN", "HCOOH", "CH3Cl", "C6H6"]


def heat(atoms, temperature, rng):
    spread = np.sqrt(atoms.get_masses() * units.kB * temperature)
    atoms.set_momenta(spread[:, None] * rng.standard_normal((len(atoms), 3)))


def langevin(atoms, temperature, timestep, seed):
    rng = np.random.default_rng(seed)
    heat(atoms, temperature, rng)
    return Langevin(
        atoms, timestep * units.fs, temperature_K=temperature, friction=0.01 / units.fs, fixcm=False, rng=rng
    )


def bonds(atoms):
    radii = covalent_radii[atoms.numbers]
    return atoms.get_all_distances() < 1.45 * (radii[:, None] + radii)


def learn(atoms, spec, temperature, timestep, steps, seed, every, **options):
    """Run, then check every ``every``-th accepted step, and the most doubtful ones, against the reference."""
    atoms.calc = calc = DECAF(reference=make_reference(spec), **options)
    dynamics, accepted, temperatures, whole = (
        langevin(atoms, temperature, timestep, seed),
        [],
        [],
        bonds(atoms),
    )
    broken = []

    def note():
        temperatures.append(atoms.get_temperature())
        if not calc.results["from_reference"]:
            accepted.append((atoms.positions.copy(), calc.results["forces"], calc.results["forces_std"]))
        if not atoms.pbc.any() and dynamics.nsteps % 20 == 0:
            broken.append((whole & ~bonds(atoms)).any())

    dynamics.attach(note)
    began, cpu = time.perf_counter(), time.process_time()
    dynamics.run(steps)
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu

    probe = atoms.copy()
    probe.calc = make_reference(spec)

    def errors(records):
        found = []
        for positions, forces, _ in records:
            probe.positions = positions
            found.append(forces - probe.get_forces())
        return np.array(found)

    error, std = errors(accepted[::every]), np.array([record[2] for record in accepted[::every]])
    length = np.linalg.norm(error, axis=2)
    doubtful = sorted(accepted, key=lambda record: -record[2].max())[: 0 if every == 1 else 100]
    worst = max([length.max(), *(np.linalg.norm(e, axis=1).max() for e in errors(doubtful))])
    print(
        f"| {atoms.get_chemical_formula()} | {calc.reference_calls} | {1e3 * np.abs(error).mean():.1f} "
        f"| {100 * (length < 2 * std).mean():.1f} % | {np.sqrt((std**2).mean() / (length**2).mean()):.2f} "
        f"| {worst / calc.threshold:.1f} | {np.mean(temperatures[steps // 2 :]):.0f} "
        f"| {'no' if any(broken) else 'yes'} "
        f"| {seconds:.0f} ({cpu:.0f}) |",
        flush=True,
    )
    return calc.model


def nve(path, seed):
    atoms = molecule("CH3CH2OH")
    atoms.calc, whole = DECAF(path, uncertainty=False), bonds(atoms)
    langevin(atoms, 300, 0.5, seed).run(2000)
    dynamics, energies, broken = VelocityVerlet(atoms, 0.5 * units.fs), [], []
    dynamics.attach(lambda: energies.append(atoms.get_total_energy()), 20)
    dynamics.attach(lambda: broken.append((whole != bonds(atoms)).any()), 20)
    dynamics.run(100_000)
    drift = np.polyfit(np.arange(len(energies)) * 0.01, energies, 1)[0] * 1e3 / len(atoms)
    print(
        f"NVE, 50 ps: whole {not any(broken)}; drift {drift:.1e} meV/atom/ps; "
        f"range {1e3 * np.ptp(energies):.1f} meV"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", choices=["ethanol", "copper", "nve", "molecules"])
    parser.add_argument("--cache", type=Path, required=True, help="folder for the ethanol model")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=10, help="check one accepted step in this many")
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    path = args.cache / "ethanol-on-the-fly.decaf"
    print(
        "| System | Calls | MAE, meV/Å | Error < 2 std | RMS std / error | Worst, thresholds "
        "| T, K | Whole | s (CPU) |"
    )
    print("|---" * 9 + "|")
    for run in args.runs:
        if run == "ethanol":
            learn(molecule("CH3CH2OH"), "xtb", 300, 0.5, 20_000, args.seed, args.every).save(path)
        elif run == "copper":
            learn(bulk("Cu", cubic=True) * 2, "emt", 600, 2.0, 5_000, args.seed, args.every)
        elif run == "nve":
            nve(path, args.seed)
        else:
            for name in MOLECULES:
                learn(molecule(name), "xtb", 500, 0.5, 4_000, args.seed, args.every)


if __name__ == "__main__":
    main()
