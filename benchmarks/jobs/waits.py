"""What a user waits for besides the reference: compiling, reopening a large store, and a single thread."""

import cProfile
import multiprocessing
import os
import pstats
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.io import read
from measure import run_process
from peers.fits import Fit
from peers.ours import load
from peers.sets import SETS

from ase_decaf import DECAF, Model
from ase_decaf.workflows import label

CRYSTALS = 2000
# Compiled loops that a step runs outside its threads, or in one of them at a time.
_ALONE = {"gather", "add_to_atoms", "_count", "_sort", "_first_shorter"}
# Functions whose own time is all in BLAS or LAPACK, which have threads of their own.
_ALGEBRA = {
    ("evidence.py", "add"),
    ("evidence.py", "balance"),
    ("choices.py", "_error"),
    ("_decomp.py", "eigh"),
}


def compiling(options):
    """The manual's first run, cut short: with an empty cache of compiled code, and then with a full one."""
    steps, seconds = 4 if options.quick else 400, []
    with tempfile.TemporaryDirectory() as folder:
        command = ["env", f"NUMBA_CACHE_DIR={folder}", sys.executable, "-m", "ase_decaf", "md", "CH3OH"]
        for run in "first", "second":
            words = ["--reference", "xtb", "--steps", steps, "--seed", 0, "--store", Path(folder) / run]
            seconds.append(run_process([*command, *words], subprocess.DEVNULL)["cpu"])
    return {"seconds": seconds[0] - seconds[1]}


def crystal(seed):
    rng = np.random.default_rng(seed)
    atoms = bulk("Cu", a=3.75, cubic=True)
    atoms.symbols = rng.choice(["Cu", "Ni", "Pd"], len(atoms))
    atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.02, (3, 3))), scale_atoms=True)
    atoms.rattle(0.08, seed=seed)
    return atoms


def fill(store, count):
    label([crystal(seed) for seed in range(count)], EMT, store=store)
    DECAF(reference=EMT(), store=store).close()


def reopening(options):
    """Another process fills the store, so that this one starts as a new job does."""
    count = 3 if options.quick else CRYSTALS
    with tempfile.TemporaryDirectory() as store:
        filling = multiprocessing.get_context("spawn").Process(target=fill, args=(store, count))
        filling.start()
        filling.join()
        times = [time.process_time()]
        with DECAF(reference=EMT(), store=store) as calc:
            times.append(time.process_time())
            for seed in range(count, count + 6):
                calc.ask(crystal(seed))
                times.append(time.process_time())
            count = calc.model.describe()["labels"] - 6
    opening, first, *later = np.diff(times)
    return {"labels": count, "opening_s": opening, "first_s": first, "usual_s": np.median(later)}


def shares(work):
    """Of the time on one thread: that of the loops which threads share, and that of linear algebra."""
    began = time.process_time()
    work()
    seconds, profile = time.process_time() - began, cProfile.Profile()
    profile.runcall(work)  # Profiling slows only Python's own share, which is therefore found as the rest.
    loops = algebra = 0.0
    for (file, _, name), (_, _, own, _, callers) in pstats.Stats(profile).stats.items():
        is_compiled = any(caller[0].endswith("caching.py") for caller in callers) or name == "multiply"
        loops += own * (is_compiled and "ase_decaf" in file and name not in _ALONE)
        algebra += own * ((os.path.basename(file), name) in _ALGEBRA)
    return {"loops": loops / seconds, "algebra": algebra / seconds}


def threads(options):
    found = {}
    for name, repeat in ("water", (3, 3, 2)), ("copper-part", 3):
        folder = Fit("ours", name, options).folder
        atoms = read(folder / "test.xyz", -1).repeat(1 if options.quick else repeat)
        calc = load(folder)["uncertainty"]

        def steps(atoms=atoms, calc=calc):
            for _ in range(10):
                atoms.positions[0, 0] += 1e-6
                calc.get_forces(atoms)

        steps()
        found[f"A checked step of {SETS[name].title.lower()}, {len(atoms):,} atoms"] = shares(steps)
    train = SETS["copper"].load(options)[0]
    Model().fit(train[:2])
    found[f"The fit to {len(train)} structures of copper"] = shares(lambda: Model().fit(train, keep_all=True))
    return {"shares": found}


CASES = {"compiling": compiling, "reopening": reopening, "threads": threads}


def measure(case, options):
    return CASES[case](options)
