"""The time and memory to resume ``md`` for ten more steps, after up to 10⁷.

So many steps are not run. A short run is made to look long: its log is filled up with copies of its last row,
and its last snapshot gets the later step's number. The first job reads that log once, and the second is
timed.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import ase.io
from ase.build import bulk
from measure import run_process

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference


def resumed(folder, steps):
    words = ["md", folder / "start.traj", "--model", folder / "model.decaf", "--output", folder, "--seed", 0]
    words += ["--interval", 1000, "--steps", steps]
    return run_process([sys.executable, "-m", "ase_decaf", *words], 1, subprocess.DEVNULL)


def lengthen(folder, steps):
    last = ase.io.read(folder / "md.restart", format="traj")
    rest = (folder / "md.csv").read_text().splitlines()[-1].split(",", 2)[2]
    with open(folder / "md.csv", "a") as log:
        log.writelines(f"{step},{step / 2},{rest}\n" for step in range(last.info["step"] + 1, steps + 1))
    last.info["step"] = steps
    last.write(folder / "md.restart", format="traj")


def measure(case, options):
    atoms, stages = bulk("Cu", cubic=True), []
    calc = DECAF(reference=make_reference("emt"))
    calc.ask(atoms)
    for steps in (100,) if options.quick else (10**4, 10**6, 10**7):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            atoms.write(folder / "start.traj")
            calc.model.save(folder / "model.decaf")
            resumed(folder, 10)
            lengthen(folder, steps)
            first, second = resumed(folder, steps + 10), resumed(folder, steps + 20)
        memory = 1e3 * max(first["memory"], second["memory"])
        stages.append(
            {"steps": steps, "seconds": second["wall"], "first_s": first["wall"], "memory_mb": memory}
        )
    return {"stages": stages}
