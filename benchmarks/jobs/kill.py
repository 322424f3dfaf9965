"""Kill ``ase-decaf md`` with SIGKILL at random moments, rerun it each time, and check what is left.

The moments are uniform over the time of an unbroken run, so most fall in its slow parts: the reference,
the writing of a label, the fit and the writing of the model.
"""

import hashlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT

from ase_decaf import workflows


def digest(atoms):
    return hashlib.sha1(atoms.positions.tobytes()).hexdigest()


class Witness(EMT):
    """A slow EMT that notes each structure it is asked for."""

    def __init__(self, directory):
        super().__init__()
        self.notes = Path(directory) / "asked"

    def calculate(self, atoms, *args):
        with self.notes.open("a") as notes:
            print(digest(atoms), file=notes)
        time.sleep(0.1)
        super().calculate(atoms, *args)


def launch(structure, store, steps):
    command = [sys.executable, "-m", "ase_decaf", "md", structure, "--reference", "kill:Witness"]
    command += ["--store", store, "--steps", steps, "--temperature", 900, "--timestep", 4, "--seed", 1]
    command += ["--threshold", 0.02]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(list(map(str, command)), cwd=Path(__file__).parent, **quiet)


def finish(job, *allowed):
    message = job.communicate()[1]
    if job.returncode not in (0, *allowed):
        raise RuntimeError(f"md ended with status {job.returncode}:\n{message}")


def lines(path):
    return path.read_text().split("\n")[:-1] if path.exists() else []


def stored_labels(store):
    try:
        return [digest(label) for label in workflows.read_labelled(store)]
    except ValueError:  # It has no label yet. Any that it had before then count as lost.
        return []


def has_reached(store, step):
    """Whether the job is in its loop (it makes its lock) and has logged the steps before ``step``."""
    return (store / "md.lock.held").exists() and len(lines(store / "md.csv")) > step


def trial(folder, kills, steps, seed=0):
    """Counts of what went wrong, all of which should be zero, and of what was done."""
    structure, whole, broken = (Path(folder).absolute() / name for name in ("start.traj", "whole", "broken"))
    bulk("Cu", cubic=True).write(structure)
    finish(launch(structure, whole, steps))
    ends = np.cumsum(np.genfromtxt(whole / "md.csv", delimiter=",", names=True)["seconds"])

    landed = lost = repeated = 0
    stored = []
    asked = []
    for moment in [*np.sort(np.random.default_rng(seed).uniform(0, ends[-1], kills)), None]:
        (broken / "md.lock.held").unlink(missing_ok=True)
        job = launch(structure, broken, steps)
        if moment is not None:
            step = np.searchsorted(ends, moment)
            while job.poll() is None and not has_reached(broken, step):
                time.sleep(0.001)
            time.sleep(moment - (ends[step - 1] if step else 0))
            if job.poll() is None:
                os.kill(job.pid, signal.SIGKILL)
        finish(job, -signal.SIGKILL)
        landed += job.returncode == -signal.SIGKILL

        before = stored
        stored = stored_labels(broken)
        already = len(asked)
        asked = lines(broken / "reference" / "asked")
        lost += len(set(before) - set(stored))
        repeated += len(set(before) & set(asked[already:])) + len(stored) - len(set(stored))

    if not stored or not set(stored) <= set(asked):
        raise RuntimeError("the stored labels are not the structures that the reference was asked for")
    found, expected = (ase.io.read(store / "md.traj", ":") for store in (broken, whole))
    numbers = [snapshot.info["step"] for snapshot in found]
    faults = {
        "labels lost": lost,
        "labels computed again": repeated,
        "snapshots missing": len(set(range(steps + 1)) - set(numbers)),
        "snapshots doubled": len(numbers) - len(set(numbers)),
        "snapshots that differ from the unbroken run": sum(
            not np.array_equal(a.positions, b.positions) for a, b in zip(found, expected, strict=False)
        ),
    }
    return faults, {"kills": landed, "labels": len(stored), "frames": len(found)}


def measure(case, options):
    kills, steps = (1, 12) if options.quick else (20, 1000)
    with tempfile.TemporaryDirectory() as scratch:
        faults, done = trial(scratch, kills, steps)
    return {"faults": faults, "kills": done["kills"], "labels": done["labels"], "steps": steps}
