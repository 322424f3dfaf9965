"""The tutorial's two profiles of malonaldehyde, beside umbrella windows on GFN2-xTB alone."""

import runpy
import shutil

from results import HERE

from ase_decaf import DECAF
from ase_decaf.workflows import make_reference

CASES = {  # title, method, and times the tutorial's steps
    "metadynamics": ("Metadynamics, learning on the fly", "Metadynamics", 1),
    "windows": ("Umbrella windows, learning on the fly", "Umbrella windows", 1),
    "direct": ("Umbrella windows, GFN2-xTB alone", "Umbrella windows", 2),
}


def measure(case, options):
    title, name, times = CASES[case]
    tutorial = runpy.run_path(str(HERE.parent / "examples" / "plumed" / "free_energy.py"))
    method, steps = tutorial["METHODS"][name]
    folder = options.cache / "free-energy" / ("direct" if case == "direct" else method.__name__)
    shutil.rmtree(folder, ignore_errors=True)
    calc = make_reference("xtb") if case == "direct" else DECAF(reference=make_reference("xtb"), store=folder)
    runs, histograms = method(calc, folder, steps // 20 if options.quick else times * steps)
    return {
        "title": title,
        "steps": sum(run.steps for run in runs),
        "calls": sum(run.steps + 1 if case == "direct" else run.reference_calls for run in runs),
        "barrier": tutorial["profile"](histograms)[2:],
        "shift": None if case == "direct" else tutorial["energy_error"](runs),
    }
