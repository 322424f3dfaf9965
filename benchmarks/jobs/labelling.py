"""How much faster two workers label PySCF frames than one: cd benchmarks; python -m jobs.labelling

Times the whole ``ase-decaf label`` command, start-up included, on local processes and on a Dask cluster.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from ase.build import molecule
from ase.io import write
from measure import THREAD_VARIABLES, run_process


@contextmanager
def local(workers):
    yield ["--workers", workers]


@contextmanager
def dask(workers):
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield ["--scheduler", cluster.scheduler_address]


def main():
    executors = {"local": local, "dask": dask}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=24)
    parser.add_argument("--molecule", default="CH3CH2OH")
    parser.add_argument("--reference", default="pyscf:pbe/def2-svp")
    parser.add_argument("--on", nargs="+", choices=executors, default=list(executors))
    args = parser.parse_args()
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    frames = [molecule(args.molecule) for _ in range(args.frames)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.04, seed=seed)
    print(f"{args.frames} frames of {args.molecule}, {args.reference}\n")
    print("| Workers | One, s | Two, s | Speed-up |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(folder / "frames.xyz", frames)
        command = [
            sys.executable,
            "-m",
            "ase_decaf",
            "label",
            folder / "frames.xyz",
            "--reference",
            args.reference,
        ]
        for kind in args.on:
            seconds = []
            for workers in (1, 2):
                with executors[kind](workers) as where:
                    words = [*command, "--store", folder / f"{kind}-{workers}", *where]
                    seconds.append(run_process(words, 1, subprocess.DEVNULL)["wall"])
            print(
                f"| {kind} | {seconds[0]:.1f} | {seconds[1]:.1f} | {seconds[0] / seconds[1]:.2f}× |",
                flush=True,
            )


if __name__ == "__main__":
    main()
