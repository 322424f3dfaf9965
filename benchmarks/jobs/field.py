"""Systems of the size that people spend DFT time on, learned on the fly from no data.

Where SevenNet-0 (``pip install sevenn``) stands in for DFT, a run is model-labelled. The second line of
each file in structures/ gives the job's reference, its timestep in fs and its temperature in K.
"""

from ase.io import read
from results import HERE

from jobs.learning_run import check, langevin, learn, learner
from jobs.references import reference_named

CASES = {  # title, steps
    "paracetamol": ("paracetamol", 10_000),
    "water": ("liquid water", 10_000),
    "pt_surface": ("CO, H and O on platinum", 10_000),
    "si_melt": ("molten silicon", 5_000),
    "srtio3": ("SrTiO₃", 5_000),
    "alloy": ("an alloy of six metals", 5_000),
    "particle": ("an alloy particle", 5_000),
}
CHECKED_STEPS = {"emt": 200, "xtb": 200, "sevennet": 30}


def start_of(case):
    """The structure, the name of its reference, its temperature and its timestep."""
    atoms = read(HERE / "structures" / f"{case}.xyz")
    return atoms, *(atoms.info.pop(key) for key in ("reference", "temperature", "timestep"))


def measure(case, options):
    title, steps = CASES[case]
    atoms, name, temperature, timestep = start_of(case)
    reference = reference_named(name)
    atoms.calc = learner(reference, options)
    dynamics = langevin(atoms, temperature, timestep, seed=1)
    costs, predictions = learn(dynamics, 3 if options.quick else steps)
    errors = check(atoms, reference, predictions, 1 if options.quick else CHECKED_STEPS[name])
    return costs | errors | {"title": title, "temperature": temperature}
