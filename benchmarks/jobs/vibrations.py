"""Frequencies and intensities from ``vib``, against ASE's ``Infrared`` on GFN2-xTB alone."""

from tempfile import TemporaryDirectory

import numpy as np
from ase.build import molecule
from ase.optimize import BFGS
from ase.vibrations import Infrared

from ase_decaf import DECAF, workflows
from jobs.field import start_of
from jobs.references import run_counted

CASES = {  # title, structure
    "co2": ("Carbon dioxide", lambda: molecule("CO2")),
    "ethanol": ("Ethanol", lambda: molecule("CH3CH2OH")),
    "paracetamol": ("Paracetamol", lambda: start_of("paracetamol")[0]),
}


def exact(relaxed):
    """All 3N frequencies (cm⁻¹) and intensities, at the reference's own minimum next to ``relaxed``."""
    atoms = relaxed.copy()
    atoms.calc = workflows.make_reference("xtb")
    # Each SCF starts from the last. At the default tolerance the dipole then lags behind the displacement,
    # and a band can come out 6 % too weak.
    atoms.calc.set(accuracy=0.01)
    if not BFGS(atoms, logfile=None).run(1e-4, 1000):
        raise RuntimeError("the reference's own minimum was not found")
    with TemporaryDirectory() as folder:
        infrared = Infrared(atoms, name=folder)
        infrared.run()
        frequencies = infrared.get_frequencies()
    return np.array([frequencies.real - frequencies.imag, infrared.intensities])


def measure(case, options):
    title, make = CASES[case]
    atoms = molecule("H2O") if options.quick else make()
    atoms.calc = DECAF(reference=workflows.make_reference("xtb"))
    result, calls = run_counted(workflows.vib, atoms)
    frequencies, intensities = exact(atoms)[:, -len(result.frequencies) :]
    misses = np.abs(result.frequencies - frequencies)
    high = frequencies > 500
    return calls | {
        "title": title,
        "usual": 6 * len(atoms) + 1,
        "high": misses[high].max(),
        "low": None if high.all() else misses[~high].max(),
        "intensity": np.abs(result.intensities - intensities).max() / intensities.max(),
    }
