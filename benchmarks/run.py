"""Run benchmarks by name, and record them in results.json. report.py then puts them in the manual.

    python benchmarks/run.py --list
    python benchmarks/run.py relax vib/co2
    python benchmarks/run.py accuracy --data DATA

Each name gets a new process with one thread. Several of these commands may run at once, but speed,
peer-speed, scaling, waits and lammps need a machine that is doing nothing else.
"""

import argparse
import multiprocessing
import os
import sys
import time
import traceback
from pathlib import Path

from catalogue import BENCHMARKS, expand
from measure import THREAD_VARIABLES
from results import HERE, RESULTS, circumstances, record


def run(group, cases, options):
    """Measure and record each case. One that fails does not stop the others."""
    origin = circumstances()
    path = options.cache / RESULTS.name if options.quick else RESULTS
    failed = False
    for case in cases:
        began = time.perf_counter()
        try:
            record(f"{group}/{case}", BENCHMARKS[group].measure(case, options), origin, path)
        except Exception:
            traceback.print_exc()
            failed = True
        else:
            print(f"{group}/{case} took {time.perf_counter() - began:.0f} s, and is in {path}", flush=True)
    sys.exit(failed)


def warm_up():
    """Fill the cache of compiled code, so that no benchmark times the compiler."""
    from ase.build import bulk, molecule

    from ase_decaf import DECAF
    from ase_decaf.workflows import make_reference

    for atoms, spec in (molecule("H2O"), "xtb"), (bulk("Cu") * (2, 1, 1), "emt"):
        calc = DECAF(reference=make_reference(spec))
        for seed in range(4):
            atoms.rattle(0.02, seed=seed)
            calc.ask(atoms)
        calc.model.fit(calc.model.frames).predict(atoms)


def succeeds(function, *arguments):
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    return process.exitcode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME[/CASE]")
    add("--list", action="store_true", help="print the names and their cases")
    add("--data", type=Path, help="folder of the public data sets")
    add("--cache", type=Path, default=HERE.parent / "build" / "benchmarks", help="folder for fitted models")
    add("--peers", type=Path, default=HERE.parent / ".venv-peers", help="the environment of the peers")
    add("--quick", action="store_true", help="a trial at toy size, recorded in CACHE/quick instead")
    options = parser.parse_args()
    if options.list or not options.names:
        for group, benchmark in BENCHMARKS.items():
            print(f"{group}: {' '.join(benchmark.cases)}")
        return
    try:
        jobs = {name: expand(name) for name in options.names}
    except ValueError as error:
        parser.error(str(error))
    options.cache = options.cache.absolute() / ("quick" if options.quick else "")
    options.cache.mkdir(parents=True, exist_ok=True)
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    # Some benchmarks start their own files as scripts, which must find the others.
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(HERE), os.environ.get("PYTHONPATH")]))
    if not options.quick and any(BENCHMARKS[group].package for group, _ in jobs.values()):
        succeeds(warm_up)
    if failed := [name for name, job in jobs.items() if not succeeds(run, *job, options)]:
        sys.exit(f"Not complete: {' '.join(failed)}")


if __name__ == "__main__":
    main()
