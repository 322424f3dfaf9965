"""How the cost grows with size and cores, on liquid water: python benchmarks/scaling.py DATA

Also fingerprints beside DScribe's SOAP, and the time from a new process to the first force. The model
is compare.py's, fitted to 10 frames, and every measurement has a process of its own.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ase.io import read
from compare import number, table
from fits import CACHE, Fit
from measure import run_process
from sets import SETS

REPEATS = ((1, 1, 1), (2, 2, 1), (3, 3, 2), (4, 4, 3), (7, 5, 3))  # 192 to 20,160 atoms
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


def time_forces(folder, kind, *repeat):
    from ours import load

    atoms = read(folder / "test.xyz", 0).repeat([int(count) for count in repeat])
    return best_time(load(folder)[kind].get_forces, atoms)


def time_fingerprints(folder):
    from dscribe.descriptors import SOAP

    from ase_decaf import Fingerprint

    atoms = read(folder / "test.xyz", 0)
    rows = []
    for name, fingerprint in (("Fingerprint()", Fingerprint()), ("Fingerprint.paper()", Fingerprint.paper())):
        count, length = fingerprint.compute(atoms).values.shape
        rows.append(
            [
                f"`{name}`",
                fingerprint.cutoff,
                count / len(atoms),
                length,
                best_time(fingerprint.compute, atoms),
            ]
        )
    cutoff = Fingerprint().cutoff
    soap = SOAP(species=["H", "O"], r_cut=cutoff, n_max=8, l_max=6, sigma=0.5, periodic=True)
    rows.append(
        [
            "DScribe SOAP, n_max 8, l_max 6",
            cutoff,
            1,
            soap.get_number_of_features(),
            best_time(soap.create, atoms),
        ]
    )
    return rows


def in_new_process(job, folder, threads, *arguments):
    """What the function named ``job`` returns, and the peak memory of its process in GB."""
    with tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, __file__, "--job", job, folder, *arguments]
        try:
            memory = run_process(command, threads, output)["memory"]
        except subprocess.CalledProcessError:
            output.seek(0)
            raise SystemExit(output.read()) from None
        output.seek(0)
        return json.loads(output.readlines()[-1]), memory


def report_sizes(folder, largest):
    rows, plain = [], []
    for repeat in REPEATS:
        atoms = 192 * repeat[0] * repeat[1] * repeat[2]
        if atoms > largest:
            break
        (one, memory), (two, more), (unsure, most) = (
            in_new_process("time_forces", folder, threads, kind, *repeat)
            for threads, kind in ((1, "plain"), (2, "plain"), (1, "uncertainty"))
        )
        plain.append(one)
        cells = [
            number(one),
            number(two),
            number(one / two, "×"),
            number(unsure),
            number(max(memory, more, most)),
        ]
        rows.append([str(atoms), *cells])
    header = ["Atoms", "1 core", "2 cores", "Speed-up", "1 core, with uncertainty", "Peak memory, GB"]
    table("Energy and forces of liquid water, µs an atom", header, rows)
    print(f"\nOn one core the time per atom varies by {max(plain) / min(plain):.2f} times.")


def report_fingerprints(folder):
    rows = [[name, *map(number, cells)] for name, *cells in in_new_process("time_fingerprints", folder, 1)[0]]
    header = ["Descriptor", "Cutoff, Å", "Rows an atom", "Row length", "µs an atom"]
    table("Fingerprints of 192 atoms of liquid water, on one core", header, rows)


def report_start(folder):
    rows = []
    for uncertainty in (False, True):
        command = [
            sys.executable,
            "-c",
            FIRST_FORCE,
            folder / "test.xyz",
            folder / "model.decaf",
            uncertainty,
        ]
        seconds = sorted(run_process(command, 1)["wall"] for _ in range(3))[1]
        rows.append([f"`DECAF(path, uncertainty={uncertainty})`", number(seconds)])
    table(
        "From a new process to the first force, compiled code cached", ["Calculator", "Median of 3, s"], rows
    )


def main():
    if sys.argv[1:2] == ["--job"]:
        job, folder, *arguments = sys.argv[2:]
        print(json.dumps(globals()[job](Path(folder), *arguments)))
        return
    parts = ("sizes", "fingerprints", "start")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="folder of the public data sets")
    parser.add_argument("--cache", type=Path, default=CACHE, help="compare.py's folder for the fits")
    parser.add_argument("--refit", action="store_true", help="fit the model again")
    parser.add_argument("--largest", type=int, default=20160, help="most atoms")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    train, test = SETS["water"].load(args.data, args.cache)
    fit = Fit("ours", SETS["water"].folder(args.cache, len(train)) / "ours", threads=1)
    fit.make(train, test, args.refit)
    if "sizes" in args.parts:
        report_sizes(fit.folder, args.largest)
    if "fingerprints" in args.parts:
        report_fingerprints(fit.folder)
    if "start" in args.parts:
        report_start(fit.folder)


if __name__ == "__main__":
    main()
