"""How the cost of a step grows with size and cores, with the model of liquid water that compare.py fits.

Also fingerprints beside DScribe's SOAP, and the time from a new process to the first force. Every
measurement has a process of its own, which is this file run as ``scaling.py JOB FOLDER ARGUMENTS``.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ase.io import read
from fits import Fit
from measure import run_process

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


def best_time(work, atoms, budget=2.0):
    """The least time per atom of ``work(atoms)``, in µs, over at least three slightly different calls."""
    times, end = [], time.perf_counter() + budget
    while len(times) < 3 or time.perf_counter() < end:
        atoms.positions[0, 0] += 1e-6
        start = time.perf_counter()
        work(atoms)
        times.append(time.perf_counter() - start)
    return 1e6 * min(times) / len(atoms)


def time_forces(folder, *repeat):
    from ours import load

    atoms = read(folder / "test.xyz", 0).repeat([int(count) for count in repeat])
    times = {kind: best_time(calc.get_forces, atoms) for kind, calc in load(folder).items()}
    return {"atoms": len(atoms), "default": times["uncertainty"], "plain": times["plain"]}


def time_one_step(folder, *repeat):
    from ours import load

    calc, cell = load(folder)["plain"], read(folder / "test.xyz", 0)
    calc.get_forces(cell)  # This loads the compiled code.
    atoms, start = cell.repeat([int(count) for count in repeat]), time.perf_counter()
    calc.get_forces(atoms)
    return {"atoms": len(atoms), "plain": 1e6 * (time.perf_counter() - start) / len(atoms)}


def time_fingerprints(folder):
    from dscribe.descriptors import SOAP

    from ase_decaf import Fingerprint

    atoms = read(folder / "test.xyz", 0)
    soap = SOAP(species=["H", "O"], r_cut=Fingerprint().cutoff, n_max=8, l_max=6, sigma=0.5, periodic=True)
    methods = {"default": Fingerprint().compute, "paper": Fingerprint.paper().compute, "soap": soap.create}
    return {name: best_time(work, atoms) for name, work in methods.items()}


def in_new_process(job, folder, threads, *arguments):
    """What the function ``job`` returns, with the peak memory of its process."""
    with tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, __file__, job.__name__, folder, *arguments]
        try:
            memory = run_process(command, threads, output)["memory"]
        except subprocess.CalledProcessError:
            output.seek(0)
            raise RuntimeError(output.read()) from None
        output.seek(0)
        return json.loads(output.readlines()[-1]) | {"memory_gb": memory}


def seconds_to_start(folder, uncertainty):
    command = [sys.executable, "-c", FIRST_FORCE, folder / "test.xyz", folder / "model.decaf", uncertainty]
    return sorted(run_process(command, 1)["wall"] for _ in range(3))[1]


def measure(case, options):
    folder = Fit("ours", "water", options).folder
    if case == "fingerprints":
        return in_new_process(time_fingerprints, folder, 1)
    if case == "start":
        return {"default": seconds_to_start(folder, True), "plain": seconds_to_start(folder, False)}
    if case == "million":
        return in_new_process(time_one_step, folder, 1, *(REPEATS[0] if options.quick else MILLION))
    sizes = []
    for repeat in REPEATS[:1] if options.quick else REPEATS:
        one, two = (in_new_process(time_forces, folder, threads, *repeat) for threads in (1, 2))
        sizes.append({"one": one, "two": two})
    return {"sizes": sizes}


if __name__ == "__main__":
    job, folder, *arguments = sys.argv[1:]
    print(json.dumps(globals()[job](Path(folder), *arguments)))
