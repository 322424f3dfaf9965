"""A molecule in a periodic box: beside the free one, and with a plane-wave code."""

import tempfile

import numpy as np
from ase.build import molecule
from ase.calculators.singlepoint import SinglePointCalculator
from ase.vibrations import Infrared
from peers.sets import SETS

from ase_decaf import DECAF, Model
from ase_decaf.workflows import evaluate, make_reference, vib
from jobs.learning_run import check, langevin, learn

SEEDS, STEPS = 12, 2000


def boxed(atoms, side):
    """Across a corner of the cell, and wrapped."""
    copy = atoms.copy()
    copy.positions -= copy.positions.mean(axis=0)
    copy.cell, copy.pbc = [side] * 3, True
    copy.wrap()
    copy.calc = atoms.calc and SinglePointCalculator(copy, **atoms.calc.results)
    return copy


def fit(options):
    """The same labels of ethanol."""
    sets = SETS["ethanol-25"].load(options)
    both = {"free": sets, "boxed": [[boxed(atoms, 12.0) for atoms in frames] for frames in sets]}
    return {
        name: 1e3 * evaluate(Model().fit(train), test).errors()["forces"]["mae"]
        for name, (train, test) in both.items()
    }


def on_the_fly(options):
    """Calls and force error of methanol with GFN2-xTB, which is periodic in the box, over seeds."""
    found = {}
    for name, start in ("free", molecule("CH3OH")), ("boxed", boxed(molecule("CH3OH"), 12.0)):
        runs = []
        for seed in range(SEEDS):
            atoms = start.copy()
            atoms.calc = DECAF(reference=make_reference("xtb"))
            costs, predictions = learn(langevin(atoms, 300, 0.5, seed), 20 if options.quick else STEPS)
            runs.append((costs["calls"], check(atoms, make_reference("xtb"), predictions, 100)["forces"]))
        found[name] = np.transpose([np.mean(runs, axis=0), np.std(runs, axis=0, ddof=1) / np.sqrt(SEEDS)])
    return found


def plane_waves(options):
    """``vib`` on water with GPAW, beside ASE's ``Infrared`` on the same molecule in the middle of the box."""
    from gpaw import GPAW

    def reference():
        return GPAW(
            mode={"name": "pw", "ecut": 500},
            xc="LDA",
            symmetry="off",
            convergence={"density": 1e-6},
            txt=None,
        )

    atoms = boxed(molecule("H2O"), 7.0)
    atoms.calc = DECAF(reference=reference())
    result = vib(atoms)
    atoms.positions += 3.5
    atoms.wrap()
    atoms.calc = reference()
    with tempfile.TemporaryDirectory() as folder:
        usual = Infrared(atoms, name=f"{folder}/ir", delta=0.005)
        usual.run()
        true = usual.get_frequencies().real[-3:], usual.intensities[-3:]
    return {"calls": result.reference_calls, "ours": [result.frequencies, result.intensities], "true": true}


CASES = {"fit": fit, "on-the-fly": on_the_fly, "plane-waves": plane_waves}


def measure(case, options):
    return CASES[case](options)
