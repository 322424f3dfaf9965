"""Frequencies and intensities from ``vib``, against ASE's ``Infrared`` on the reference alone."""

from tempfile import TemporaryDirectory

import numpy as np
from ase.build import molecule
from ase.io import read
from ase.optimize import BFGS
from ase.vibrations import Infrared
from results import HERE

from ase_decaf import DECAF, workflows

CASES = {  # title, structure, reference
    "water": ("Water", "H2O", "xtb"),
    "co2": ("Carbon dioxide", "CO2", "xtb"),
    "ammonia": ("Ammonia", "NH3", "xtb"),
    "ethanol": ("Ethanol", "CH3CH2OH", "xtb"),
    "benzene": ("Benzene", "C6H6", "xtb"),
    "paracetamol": ("Paracetamol", "paracetamol.xyz", "xtb"),
    "water-dft": ("Water, B3LYP/def2-SVP", "H2O", "pyscf:b3lyp/def2-svp"),
}


def exact(relaxed, spec):
    """All 3N frequencies (cm⁻¹) and intensities, at the reference's own minimum next to ``relaxed``."""
    atoms = relaxed.copy()
    atoms.calc = workflows.make_reference(spec)
    if spec == "xtb":
        # Each SCF starts from the last. At the default tolerance the dipole then lags behind the
        # displacement, and benzene's strongest band comes out 6 % too weak.
        atoms.calc.set(accuracy=0.01)
    if not BFGS(atoms, logfile=None).run(1e-4, 1000):
        raise RuntimeError("the reference's own minimum was not found")
    with TemporaryDirectory() as folder:
        infrared = Infrared(atoms, name=folder)
        infrared.run()
        frequencies = infrared.get_frequencies()
    return np.array([frequencies.real - frequencies.imag, infrared.intensities])


def measure(case, options):
    title, name, spec = CASES[case]
    atoms = read(HERE / "structures" / name) if name.endswith(".xyz") else molecule(name)
    atoms.info = {}
    atoms.calc, relaxing = DECAF(reference=workflows.make_reference(spec)), []

    def follow(status, fraction):
        if status.startswith("step"):
            relaxing.append(atoms.calc.reference_calls)

    result = workflows.vib(atoms, progress=follow)
    frequencies, intensities = exact(atoms, spec)[:, -len(result.frequencies) :]
    misses, high = np.abs(result.frequencies - frequencies), frequencies > 500
    return {
        "title": title,
        "relaxing": relaxing[-1],
        "calls": result.reference_calls - relaxing[-1],
        "usual": 6 * len(atoms) + 1,
        "high": misses[high].max(),
        "low": None if high.all() else misses[~high].max(),
        "intensity": np.abs(result.intensities - intensities).max() / intensities.max(),
    }
