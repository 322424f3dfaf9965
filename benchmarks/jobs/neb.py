"""Reference calls to find a barrier: ``neb`` beside ASE's climbing-image NEB on the reference alone.

Both start from the same unrelaxed ends, and have the same images, first band and ``fmax``.
"""

import inspect

import numpy as np
from ase.mep import NEB
from ase.optimize import BFGS, FIRE
from ase.vibrations import VibrationsData

from ase_decaf import DECAF, tuning, workflows
from ase_decaf.workflows.reactions.ends import first_band
from jobs import reactions
from jobs.relax import counted

CASES = {  # title, ends, reference
    "tautomers": ("Vinyl alcohol to acetaldehyde", reactions.tautomers, "xtb"),
    "substitution": ("Cl⁻ + CH₃Cl, an SN2 reaction", reactions.substitution, "xtb"),
    "cycloaddition": ("Butadiene + ethylene, a Diels–Alder reaction", reactions.cycloaddition, "xtb"),
    "isomers": ("HCN to HNC", reactions.isomers, "xtb"),
    "transfer": ("Proton transfer in malonaldehyde", reactions.transfer, "xtb"),
    "hop": ("A hop of Au on Al(100)", reactions.hop, "emt"),
    "exchange": ("Exchange of Pt on Pt(100)", reactions.exchange, "emt"),
    "nitrogen": ("A hop of N on Cu(111)", reactions.nitrogen, "emt"),
    "inversion": ("Inversion of ammonia", reactions.inversion, "xtb"),
}
EXTRAS = ("exchange", "nitrogen", "inversion")
IMAGES, FMAX = (inspect.signature(workflows.neb).parameters[key].default for key in ("images", "fmax"))


def reference_for(case, atoms):
    return counted(CASES[case][2], atoms.info.get("charge", 0))


def plain(case, optimiser):
    ends = list(CASES[case][1]())
    for end in ends:
        end.calc = reference_for(case, end)
        BFGS(end, logfile=None).run(tuning.END_FORCE, 1000)
    images = [ends[0].copy() for _ in range(IMAGES + 2)]
    for image, positions in zip(images, first_band(*ends, IMAGES), strict=True):
        image.positions, image.calc = positions, reference_for(case, image)
    band = NEB(images, method="improvedtangent")
    optimiser(band, logfile=None).run(0.5, 200)
    band.climb = True
    converged = bool(optimiser(band, logfile=None).run(FMAX, 500))
    energies = [image.get_potential_energy() for image in images]
    calls = sum(atoms.calc.calls for atoms in ends + images[1:-1])
    return {"calls": calls, "converged": converged, "barrier": max(energies) - energies[0]}


def measure_plain(case, options):
    """With whichever of ASE's two usual optimisers converges in fewer calls."""
    runs = []
    for optimiser in BFGS, FIRE:
        try:
            runs.append(plain(case, optimiser) | {"optimiser": optimiser.__name__})
        except RuntimeError:  # The optimiser has led an image to where the SCF fails.
            continue
    return min(runs, key=lambda run: (not run["converged"], run["calls"]))


def lowest_frequency(saddle, reference):
    """In cm⁻¹, from central differences on the reference."""
    free, rows = VibrationsData.indices_from_constraints(saddle), []
    for index in (3 * np.array(free)[:, None] + np.arange(3)).ravel():
        ends = [saddle.copy(), saddle.copy()]
        ends[0].positions.flat[index] -= 0.005
        ends[1].positions.flat[index] += 0.005
        rows.append(np.subtract(*map(reference.get_forces, ends))[free].ravel() / 0.01)
    hessian = (np.array(rows) + np.transpose(rows)) / 2
    lowest = VibrationsData.from_2d(saddle.copy(), hessian, free).get_frequencies()[0]
    return lowest.real - lowest.imag


def measure(case, options):
    reactant, product = CASES[case][1]()
    reactant.calc = DECAF(reference=reference_for(case, reactant))
    result = workflows.neb(reactant, product, steps=2 if options.quick else 200)
    return {
        "calls": reactant.calc.reference.calls,
        "converged": result.converged,
        "barrier": result.barrier,
        "frequency": result.frequency,
        "true_frequency": lowest_frequency(result.saddle, reference_for(case, reactant)),
    }
