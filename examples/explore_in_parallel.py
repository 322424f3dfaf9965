"""Grow a model of methanol with MD walkers on local processes, then test it on structures it never saw.

Any ``concurrent.futures.Executor`` will do: with Dask's ``client.get_executor()`` this runs on a cluster.
Needs tblite.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from ase.build import molecule
from ase.io import read

from ase_decaf import DECAF
from ase_decaf.workflows import explore, label, md


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="water, and a few steps")
    parser.add_argument("--output", type=Path, default=Path("explore-run"))
    args = parser.parse_args()
    name, walkers, steps = ("H2O", 2, 100) if args.quick else ("CH3OH", 8, 1000)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers, which fill the cores between them

    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        store = args.output / "store"
        result = explore(
            molecule(name), "xtb", store, walkers=walkers, steps=steps, temperature=500, executor=executor
        )
        print(f"{result.reference_calls} labels in {result.rounds} rounds; converged: {result.converged}")

        # Explored at 500 K, used at 300 K with no reference.
        atoms = molecule(name)
        atoms.calc = DECAF(result.model)
        run = md(
            atoms, steps=2 * steps, temperature=300, seed=1, interval=steps // 10, output=args.output / "md"
        )
        checks = label(read(run.trajectory, "1:"), "xtb", args.output / "checks", executor=executor).frames

    errors = [result.model.predict(snapshot)["forces"] - snapshot.get_forces() for snapshot in checks]
    print(
        f"Force MAE on {len(checks)} structures of a new trajectory: {1000 * np.abs(errors).mean():.1f} meV/Å"
    )


if __name__ == "__main__":
    main()
