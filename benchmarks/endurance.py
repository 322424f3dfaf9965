"""Time per step and memory over 100,000 steps with a label forced every 100: python benchmarks/endurance.py

The system is water with GFN2-xTB at 1,000 K, so that energies, forces and dipoles are all learned.
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.build import molecule
from on_the_fly import langevin

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--labels", type=int, default=1000)
    labels = parser.parse_args().labels
    print("| Steps | Labels | ms a step | ms a label, median | mean, with rebuilds | Memory, MB | Peak, MB |")
    print("|---" * 7 + "|")
    atoms = molecule("H2O")
    with tempfile.TemporaryDirectory() as store, DECAF(reference=make_reference("xtb"), store=store) as calc:
        atoms.calc, stepping, learning = calc, [], []
        dynamics = langevin(atoms, 1000, 0.5, seed=0)
        for done in range(1, labels + 1):
            began = time.perf_counter()
            dynamics.run(100)
            stepping.append((time.perf_counter() - began) / 100)
            began = time.perf_counter()
            calc.ask(atoms)
            learning.append(time.perf_counter() - began)
            if done % (labels // 10) == 0:
                memory = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6
                print(
                    f"| {100 * done:,} | {len(calc.model.frames)} | {1e3 * np.median(stepping):.2f} "
                    f"| {1e3 * np.median(learning):.0f} | {1e3 * np.mean(learning):.0f} | {memory:.0f} "
                    f"| {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} |",
                    flush=True,
                )
                stepping, learning = [], []


if __name__ == "__main__":
    main()
