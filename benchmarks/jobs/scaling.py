"""How the cost of a step grows with size and cores, with the model of liquid water that compare.py fits.

Also fingerprints beside DScribe's SOAP, and the time from a new process to the first force. Every
measurement has a process of its own.
"""

import os
import sys
import time
from pathlib import Path

from ase.io import read
from measure import run_process
from peers.fits import Fit

from jobs.apart import answer_parent, in_new_process

CASES = ("sizes", "million", "fingerprints", "start")
REPEATS = ((1, 1, 1), (3, 3, 2), (7, 5, 3))  # 192 to 20,160 atoms
MILLION = (18, 18, 17)
FIRST_FORCE = """
import sys, warnings
from ase.io import read
from ase_decaf import DECAF
warnings.simplefilter("ignore")
atoms = read(sys.argv[1], 0)
atoms.calc = DECAF(sys.argv[2], uncertainty=sys.argv[3] == "True")
atoms.get_forces()
"""


def time_call(work, atoms):
    """The time of ``work`` on a slightly new structure in µs an atom, and the cores that it kept busy."""
    atoms.positions[0, 0] += 1e-6
    start, used = time.perf_counter(), time.process_time()
    work(atoms)
    seconds = time.perf_counter() - start
    return 1e6 * seconds / len(atoms), (time.process_time() - used) / seconds


def best_time(work, atoms, budget=2.0):
    """The least time over at least three calls."""
    times, end = [], time.perf_counter() + budget
    while len(times) < 3 or time.perf_counter() < end:
        times.append(time_call(work, atoms)[0])
    return min(times)


def time_forces(folder, repeat, budget):
    """One and two threads take turns, so that both meet the same load from the rest of the machine."""
    from peers.ours import load

    atoms = read(Path(folder) / "test.xyz", 0).repeat(repeat)
    found = {"atoms": len(atoms)}
    for kind, calc in load(Path(folder)).items():
        steps, end = {"1": [], "2": []}, time.perf_counter() + budget
        while len(steps["2"]) < 3 or time.perf_counter() < end:
            for threads, times in steps.items():
                os.environ["OMP_NUM_THREADS"] = threads
                times.append(time_call(calc.get_forces, atoms))
        (one, _), (two, busy) = map(min, steps.values())
        found[kind] = {"one": one, "two": two, "busy": busy}
    return found


def time_one_step(folder, repeat):
    from peers.ours import load

    calc, cell = load(Path(folder))["plain"], read(Path(folder) / "test.xyz", 0)
    calc.get_forces(cell)  # This loads the compiled code.
    atoms = cell.repeat(repeat)
    return {"atoms": len(atoms), "plain": time_call(calc.get_forces, atoms)[0]}


def time_fingerprints(folder):
    from dscribe.descriptors import SOAP

    from ase_decaf import Fingerprint

    atoms = read(Path(folder) / "test.xyz", 0)
    soap = SOAP(species=["H", "O"], r_cut=Fingerprint().cutoff, n_max=8, l_max=6, sigma=0.5, periodic=True)
    methods = {"default": Fingerprint().compute, "paper": Fingerprint.paper().compute, "soap": soap.create}
    return {name: best_time(work, atoms) for name, work in methods.items()}


def seconds_to_start(folder, uncertainty):
    command = [sys.executable, "-c", FIRST_FORCE, folder / "test.xyz", folder / "model.decaf", uncertainty]
    return sorted(run_process(command, 1)["wall"] for _ in range(3))[1]


def measure(case, options):
    folder = Fit("ours", "water", options).folder
    if case == "fingerprints":
        return in_new_process(time_fingerprints, folder)
    if case == "start":
        return {"default": seconds_to_start(folder, True), "plain": seconds_to_start(folder, False)}
    if case == "million":
        return in_new_process(time_one_step, folder, REPEATS[0] if options.quick else MILLION)
    repeats, budget = (REPEATS[:1], 0) if options.quick else (REPEATS, 15)
    return {"sizes": [in_new_process(time_forces, folder, repeat, budget) for repeat in repeats]}


if __name__ == "__main__":
    answer_parent(globals())
