"""What every contender's process does in the same way, so that it needs only NumPy and ASE.

A contender is a script that is run as ``COMMAND METHOD FOLDER`` and answers in FOLDER/COMMAND.json.
``fit`` learns FOLDER/train.xyz and leaves its model in FOLDER; ``errors`` and ``time`` run that model's
ASE calculator over FOLDER/test.xyz.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.io import read

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
# A process inherits its parent's peak memory, so a bare Python starts the one that is measured.
_STARTER = """
import os, sys
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as answer:
    print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss, file=answer)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def run_process(command, log=None):
    """Run on one thread. Returns the CPU time in s and the peak resident memory in GB, children included."""
    env = {**os.environ, **dict.fromkeys(THREAD_VARIABLES, "1")}
    with tempfile.NamedTemporaryFile("r") as answer:
        words = [sys.executable, "-S", "-c", _STARTER, answer.name, *map(str, command)]
        if status := subprocess.run(words, env=env, stdout=log, stderr=log, check=False).returncode:
            raise subprocess.CalledProcessError(status, command)
        cpu, peak = map(float, answer.read().split())
    return {"cpu": cpu, "memory": peak * (1 if sys.platform == "darwin" else 1024) / 1e9}


def errors(calculator, structures):
    """MAE of force components in meV/Å, of energy in meV/atom and, where labelled, of stress in GPa."""
    found = {"forces": [], "energy": []}
    for structure in structures:
        atoms = structure.copy()
        atoms.calc = calculator
        if "stress" in structure.calc.results:
            found.setdefault("stress", []).extend(160.21766 * (atoms.get_stress() - structure.get_stress()))
        found["forces"].extend(1000 * (atoms.get_forces() - structure.get_forces()).ravel())
        energy = np.asarray(atoms.get_potential_energy()).item()
        found["energy"].append(1000 * (energy - structure.get_potential_energy()) / len(atoms))
    return {name: float(np.abs(values).mean()) for name, values in found.items()}


def seconds_per_call(calculator, structures, budget):
    """Energy and forces of a new structure: each structure's best time over several passes, averaged."""
    best = np.full(len(structures), np.inf)
    end = time.perf_counter() + budget
    passes = 0
    while passes < 3 or time.perf_counter() < end:
        passes += 1
        for index, structure in enumerate(structures):
            atoms = structure.copy()
            atoms.positions += 1e-6 * passes  # nothing may be answered from a cache
            atoms.calc = calculator
            start = time.perf_counter()
            atoms.get_forces()
            atoms.get_potential_energy()
            best[index] = min(best[index], time.perf_counter() - start)
    return float(best.mean())


def contend(methods):
    """The command line of a contender. ``methods`` maps a name to two functions:

    ``fit(train, test, folder)`` returns a note on the settings, and ``load(folder)`` returns calculators
    by name, of which the first gives the errors.
    """
    parser = argparse.ArgumentParser()
    parser.add_argument("command", choices=["fit", "errors", "time"])
    parser.add_argument("method", choices=methods)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=float, default=2.0, help="how long to time each calculator")
    args = parser.parse_args()
    fit, load = methods[args.method]
    folder = args.folder.resolve()
    test = read(folder / "test.xyz", ":")
    if args.command == "fit":
        result = {"settings": fit(read(folder / "train.xyz", ":"), test, folder)}
    elif args.command == "errors":
        result = errors(next(iter(load(folder).values())), test)
    else:
        timed = test[:: max(1, sum(map(len, test)) // 400)]  # about 400 atoms, evenly over the set
        result = {name: seconds_per_call(calc, timed, args.seconds) for name, calc in load(folder).items()}
        result["atoms"] = float(np.mean([len(atoms) for atoms in timed]))
    (folder / f"{args.command}.json").write_text(json.dumps(result))
