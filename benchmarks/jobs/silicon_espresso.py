"""The run of docs/silicon.md, with its errors checked: python benchmarks/jobs/silicon_espresso.py

Eight atoms of silicon at 1,000 K, on the fly against Quantum ESPRESSO (`make codes` installs it). Afterwards
Quantum ESPRESSO computes steps that the model answered, spread evenly over the run.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

import ase.io
import numpy as np
from ase import units
from ase.build import bulk

from ase_decaf.workflows import label

ROOT = Path(__file__).resolve().parents[2]
REFERENCE = str(ROOT / "examples" / "references" / "espresso.toml")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--checks", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=ROOT / "build" / "silicon")
    options = parser.parse_args()
    run, checks, start = (options.output / name for name in ("run", "checks", "si8.cif"))
    for folder in run, checks:
        shutil.rmtree(folder, ignore_errors=True)
    options.output.mkdir(parents=True, exist_ok=True)
    bulk("Si", cubic=True).write(start)

    words = ["md", start, "--reference", REFERENCE, "--temperature", 1000, "--timestep", 2]
    words += ["--steps", options.steps, "--seed", options.seed, "--store", run]
    subprocess.run([sys.executable, "-m", "ase_decaf", *map(str, words)], check=True)

    snapshots = ase.io.read(run / "md.traj", ":")
    predicted = [snapshot for snapshot in snapshots if not snapshot.info["from_reference"]]
    chosen = [part[len(part) // 2] for part in np.array_split(np.arange(len(predicted)), options.checks)]
    truths = label([predicted[i] for i in chosen], REFERENCE, checks).frames
    pairs = [(predicted[i].calc.results, truth.calc.results) for i, truth in zip(chosen, truths, strict=True)]
    error = {name: np.abs([ours[name] - true[name] for ours, true in pairs]) for name in pairs[0][1]}
    typical = np.abs([true["forces"] for _, true in pairs]).mean()
    print(f"Temperature      {np.mean([x.get_temperature() for x in snapshots]):.0f} K on average")
    print(f"Checked steps    {len(pairs)}")
    print(f"Force MAE        {1000 * error['forces'].mean():.0f} meV/Å, of forces of {1000 * typical:.0f}")
    print(f"Largest error    {1000 * error['forces'].max():.0f} meV/Å")
    print(f"Energy MAE       {1000 * error['energy'].mean() / len(snapshots[0]):.1f} meV/atom")
    print(f"Stress MAE       {error['stress'].mean() / units.GPa:.3f} GPa")


if __name__ == "__main__":
    main()
