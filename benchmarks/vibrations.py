"""Frequencies and intensities from ``vib``, against ASE's ``Infrared`` on the reference at its own minimum.

python benchmarks/vibrations.py --cache bench-cache
"""

import argparse
import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from ase.build import molecule
from ase.optimize import BFGS
from ase.vibrations import Infrared

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference, vib

CASES = {
    "water": ("H2O", "xtb"),
    "co2": ("CO2", "xtb"),
    "ammonia": ("NH3", "xtb"),
    "ethanol": ("CH3CH2OH", "xtb"),
    "benzene": ("C6H6", "xtb"),
    "water-pyscf": ("H2O", "pyscf:b3lyp/def2-svp"),
}


def exact(name, spec, cache):
    """All 3N frequencies (cm⁻¹) and intensities, with ASE's default displacements."""
    path = cache / "vibrations" / f"{name}-{spec.replace('/', '-').replace(':', '-')}.json"
    if not path.exists():
        atoms = molecule(name)
        atoms.calc = make_reference(spec)
        if spec == "xtb":
            # Each SCF starts from the last. At the default tolerance the dipole then lags behind the
            # displacement, and benzene's strongest band comes out 6 % too weak.
            atoms.calc.set(accuracy=0.01)
        BFGS(atoms, logfile=None).run(1e-4, 200)
        with TemporaryDirectory() as folder:
            infrared = Infrared(atoms, name=folder)
            infrared.run()
            frequencies = infrared.get_frequencies()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(
            json.dumps([(frequencies.real - frequencies.imag).tolist(), infrared.intensities.tolist()])
        )
    return np.array(json.loads(path.read_text()))


def compare(title, name, spec, cache, rattle):
    atoms = molecule(name)
    atoms.rattle(rattle, seed=0)
    atoms.calc, relaxing = DECAF(reference=make_reference(spec)), []

    def follow(status, fraction):
        if status.startswith("step"):
            relaxing.append(atoms.calc.reference_calls)

    result = vib(atoms, progress=follow)
    frequencies, intensities = exact(name, spec, cache)[:, -len(result.frequencies) :]
    misses, high = np.abs(result.frequencies - frequencies), frequencies > 500
    low = f"{misses[~high].max():.2f}" if not high.all() else "-"
    print(
        f"{title:13}{relaxing[-1]:7}{result.reference_calls - relaxing[-1]:7}{6 * len(atoms) + 1:7}"
        f"{misses[high].max():9.2f}{low:>9}{result.errors.max():9.2f}"
        f"{np.abs(result.intensities - intensities).max() / intensities.max():11.2%}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, required=True, help="folder for the references' numbers")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rattle", type=float, default=0.0, help="of the start, in Å")
    arguments = parser.parse_args()
    print(f"{'':13}{'reference calls':>21}{'worst error, 1/cm':>18}{'largest':>9}{'worst':>11}")
    print(f"{'':13}{'relax':>7}{'after':>7}{'6N+1':>7}{'> 500':>9}{'< 500':>9}{'bar':>9}{'intensity':>11}")
    for title in arguments.cases:
        compare(title, *CASES[title], arguments.cache, arguments.rattle)
