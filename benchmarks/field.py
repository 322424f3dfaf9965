"""Surfaces, melts and solids of the size that people spend DFT time on, learned on the fly from no data.

SevenNet-0 (``pip install sevenn``) stands in for DFT, so these runs are model-labelled. The second line of
each file in structures/ gives the job's reference, its timestep in fs and its temperature in K.
"""

from ase.io import read
from learning_run import check, langevin, learn
from results import HERE

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference

CASES = {  # title, steps
    "pt_surface": ("CO, H and O on platinum", 10_000),
    "si_melt": ("molten silicon", 5_000),
    "nacl_melt": ("molten NaCl", 5_000),
    "water": ("liquid water", 10_000),
    "srtio3": ("SrTiO₃", 5_000),
    "alloy": ("an alloy of six metals", 5_000),
}
CHECKED_STEPS = 30


def reference_named(name):
    if name != "sevennet":
        return make_reference(name)
    from sevenn.calculator import SevenNetCalculator

    return SevenNetCalculator(model="7net-0", device="cpu")


def measure(case, options):
    title, steps = CASES[case]
    atoms = read(HERE / "structures" / f"{case}.xyz")
    name, temperature, timestep = (atoms.info.pop(key) for key in ("reference", "temperature", "timestep"))
    reference = reference_named(name)
    atoms.calc = DECAF(reference=reference)
    dynamics = langevin(atoms, temperature, timestep, seed=1)
    values, predictions = learn(dynamics, 3 if options.quick else steps, options.cpu_limit)
    values |= check(atoms, reference, predictions, CHECKED_STEPS)
    values |= {"title": title, "temperature": temperature, "planned": steps}
    return values | {"cpu_limit": options.cpu_limit if options.cpu_limit < float("inf") else None}
