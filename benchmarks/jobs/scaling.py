"""How the cost of a step grows with size and cores, with the model of liquid water that compare.py fits.

Each size has a process of its own, so that the peak memory is that size's. It is this file, run as
``scaling.py FOLDER SECONDS A B C``.
"""

import json
import os
import sys
import time
from pathlib import Path

from ase.io import read
from measure import run_process
from peers.fits import Fit

REPEATS = ((1, 1, 1), (3, 3, 2), (7, 5, 3))  # 192 to 20,160 atoms
SECONDS = 15  # for each size, with and without the uncertainty


def microseconds_an_atom(calc, atoms):
    atoms.positions[0, 0] += 1e-6  # Nothing may be answered from a cache.
    began = time.perf_counter()
    calc.get_forces(atoms)
    return 1e6 * (time.perf_counter() - began) / len(atoms)


def time_forces(folder, seconds, repeat):
    """One and two threads take turns, so that both meet the same load from the rest of the machine."""
    from peers.ours import load

    atoms = read(folder / "test.xyz", 0).repeat(repeat)
    found = {"atoms": len(atoms)}
    for kind, calc in load(folder).items():
        steps = {"1": [], "2": []}
        end = time.perf_counter() + seconds
        while len(steps["2"]) < 3 or time.perf_counter() < end:
            for threads, times in steps.items():
                os.environ["OMP_NUM_THREADS"] = threads
                times.append(microseconds_an_atom(calc, atoms))
        found[kind] = {"one": min(steps["1"]), "two": min(steps["2"])}
    (folder / "size.json").write_text(json.dumps(found))


def measure(case, options):
    folder = Fit("ours", "water", options).folder
    sizes = []
    for repeat in REPEATS[:1] if options.quick else REPEATS:
        cost = run_process([sys.executable, __file__, folder, 0 if options.quick else SECONDS, *repeat])
        sizes.append(json.loads((folder / "size.json").read_text()) | {"memory_gb": cost["memory"]})
    return {"sizes": sizes}


if __name__ == "__main__":
    time_forces(Path(sys.argv[1]), float(sys.argv[2]), [int(word) for word in sys.argv[3:]])
