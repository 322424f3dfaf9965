"""Time and memory in a long run with a store, in which a label is forced every 100 steps.

The system is water with GFN2-xTB at 1,000 K, so that energies, forces and dipoles are all learned.
"""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from ase.build import molecule

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference
from jobs.learning_run import langevin


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def measure(case, options):
    """The state after a tenth, a half and the whole of the run, with the median times of the last tenth."""
    atoms, tenths = molecule("H2O"), []
    with tempfile.TemporaryDirectory() as store, DECAF(reference=make_reference("xtb"), store=store) as calc:
        atoms.calc = calc
        dynamics = langevin(atoms, 1000, 0.5, seed=0)
        for _ in range(10):
            stepping, labelling = [], []
            for _ in range(1 if options.quick else 100):
                began = time.perf_counter()
                dynamics.run(100)
                stepping.append((time.perf_counter() - began) / 100)
                began = time.perf_counter()
                calc.ask(atoms)
                labelling.append(time.perf_counter() - began)
            tenths.append(
                {
                    "steps": dynamics.nsteps,
                    "labels": calc.reference_calls,
                    "step_ms": 1e3 * np.median(stepping),
                    "label_ms": 1e3 * np.median(labelling),
                    "memory_mb": resident_megabytes(),
                }
            )
    return {"stages": [tenths[0], tenths[4], tenths[9]]}
