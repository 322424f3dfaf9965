"""``md`` on the systems of field.py: by default, with the calls of ASE's dynamics, and on eight workers."""

import tempfile
import warnings
from concurrent.futures import Executor, Future

import numpy as np
from ase.io import read
from results import read as recorded

from ase_decaf import DECAF
from ase_decaf.workflows import md
from jobs.field import CASES as SYSTEMS
from jobs.field import start_of
from jobs.learning_run import evenly
from jobs.references import reference_named

_ON_WORKERS = ("paracetamol", "si_melt", "srtio3", "alloy", "particle")  # The other two take the longest.
CASES = [f"{system}-{way}" for system in SYSTEMS for way in ("default", "budget")]
CASES += [f"{system}-workers" for system in _ON_WORKERS]
CHECKED_STEPS = {"emt": 200, "xtb": 200, "sevennet": 60}
WORKERS = 8
INTERVAL = 10


class Cluster(Executor):
    """Workers on a clock of their own, by which every call takes one unit of time and the model none.

    A task runs when it is submitted. It counts as ending one unit after the last answer that had been read.
    """

    _max_workers = WORKERS

    def __init__(self):
        self.now = -1  # The first task only asks a worker what its reference is.

    def submit(self, function, *arguments):
        future, end = Future(), self.now + 1
        future.set_result(function(*arguments))

        def result():
            self.now = max(self.now, end)
            return Future.result(future)

        future.result = result
        return future


def measure(case, options):
    system, way = case.split("-")
    title, steps = SYSTEMS[system]
    atoms, name, temperature, timestep = start_of(system)
    reference = reference_named(name)
    if options.quick:
        atoms, steps = atoms[:4], 300
    settings = {"temperature": temperature, "timestep": timestep}
    cluster = Cluster() if way == "workers" else None
    budget = recorded()[f"field/{system}"]["values"]["calls"] if way == "budget" else None
    result, errors, thresholds = checked_md(
        atoms, reference, CHECKED_STEPS[name], steps=steps, max_calls=budget, executor=cluster, **settings
    )
    return summary(result, errors) | {
        "title": title,
        "scouting": result.scouting_calls,
        "waited": cluster.now if cluster else result.reference_calls,
        "thresholds": (np.linalg.norm(errors, axis=2).max(axis=1) / thresholds).max(),
        "threshold": np.median(thresholds),
    }


def checked_md(atoms, reference, count, baseline=None, **settings):
    """The result of ``md`` from no data, and the true errors and the thresholds of ``count`` of its steps."""
    with tempfile.TemporaryDirectory() as store:
        with (
            DECAF(reference=reference, baseline=baseline, store=store) as atoms.calc,
            warnings.catch_warnings(action="ignore"),
        ):
            result = md(atoms, seed=1, interval=INTERVAL, spectrum=False, **settings)
        sample = evenly([x for x in read(result.trajectory, ":") if not x.info["from_reference"]], count)
        thresholds = result.log["threshold_eV_A"][[x.info["step"] for x in sample]]
    errors = [x.get_forces(apply_constraint=False) - reference.get_forces(x.copy()) for x in sample]
    return result, np.array(errors), thresholds


def summary(result, errors):
    return {
        "steps": result.steps,
        "calls": result.reference_calls,
        "forces": 1e3 * np.abs(errors).mean(),
        "stated": [1e3 * result.errors.force, 1e3 * result.errors.force_uncertainty],
        "seconds": result.seconds,
    }
