"""Fits to the public sets of molecules on top of GFN2-xTB, and what a step then costs."""

import warnings
from dataclasses import replace

from measure import errors, seconds_per_call
from peers.sets import SETS

from ase_decaf import DECAF, Model
from ase_decaf.workflows import make_reference

CASES = {  # data set, training structures, and the published force error of MACE with no baseline
    "ethanol-50": ("ethanol", 50, 33),
    "aspirin-50": ("aspirin", 50, 44),
    "aspirin-1000": ("aspirin", 1000, 6.6),
    "acac": ("acac", 100, None),
}


def measure(case, options):
    name, count, published = CASES[case]
    train, test = replace(SETS[name], part=slice(count)).load(options)
    model = Model(baseline="xtb").fit(train)
    warnings.simplefilter("ignore")  # Some test structures exceed the threshold, and there is no reference.
    timed = {"default": DECAF(model), "plain": DECAF(model, uncertainty=False), "xtb": make_reference("xtb")}
    times = {key: 1e3 * seconds_per_call(calculator, test[:20]) for key, calculator in timed.items()}
    found = {"title": SETS[name].title, "structures": len(train), "published": published}
    return found | errors(timed["plain"], test) | times
