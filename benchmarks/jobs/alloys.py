"""Random fcc alloys on the fly with EMT: the uncertainty in a binary one, and the cost of more elements."""

import tempfile
import time
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.calculators.emt import EMT

from ase_decaf import DECAF
from jobs.apart import answer_parent, in_new_process
from jobs.learning_run import check, langevin, learn

SYMBOLS = ("Ag", "Au", "Pd", "Pt", "Cu", "Ni", "Al", "C", "N", "O")
CASES, LABELS = ("silver-gold", "elements"), 12


def alloy(n_elements, repeat, constant):
    atoms = bulk("Ag", a=constant, cubic=True) * repeat
    atoms.symbols = np.random.default_rng(0).permutation(np.resize(SYMBOLS[:n_elements], len(atoms)))
    atoms.calc = DECAF(reference=EMT())
    return atoms


def silver_gold(quick):
    atoms = alloy(2, 2, 4.08)
    values, predictions = learn(langevin(atoms, 600, 3.0, 1), 3 if quick else 3000)
    return values | check(atoms, EMT(), predictions, 100)


def cost(n_elements, quick):
    """Of learning rattled copies of a cell of 200 atoms."""
    atoms, seconds = alloy(n_elements, (1, 1, 3) if quick else (5, 5, 2), 3.9), 0.0
    for seed in range(2 if quick else LABELS):
        copy = atoms.copy()
        copy.rattle(0.06, seed=seed)
        began = time.perf_counter()
        atoms.calc.ask(copy)
        seconds += time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder:
        atoms.calc.model.save(path := Path(folder) / "model.decaf")
        size = path.stat().st_size
    label = (seconds - atoms.calc.reference_seconds) / atoms.calc.reference_calls
    return {"elements": n_elements, "label_s": label, "file_mb": size / 1e6}


def measure(case, options):
    if case == "silver-gold":
        return silver_gold(options.quick)
    return {"rows": [in_new_process(cost, n, options.quick) for n in (2, 5, 10)]}


if __name__ == "__main__":
    answer_parent(globals())
