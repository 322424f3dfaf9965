"""Reference calls to find a barrier: ``neb`` beside ASE's climbing-image NEB on the reference alone.

Both start from the same unrelaxed ends, and have the same images, first band and ``fmax``.
"""

import numpy as np
from ase.mep import NEB
from ase.optimize import BFGS, FIRE
from ase.vibrations import VibrationsData

from ase_decaf import DECAF, workflows
from ase_decaf.workflows.reactions.ends import first_band
from jobs import reactions
from jobs.references import counted

CASES = {  # title, ends, reference
    "substitution": ("Cl⁻ + CH₃Cl, an SN2 reaction", reactions.substitution, "xtb"),
    "cycloaddition": ("Butadiene + ethylene, a Diels–Alder reaction", reactions.cycloaddition, "xtb"),
    "hop": ("A hop of Au on Al(100)", reactions.hop, "emt"),
}
IMAGES = 7
FMAX = 0.03  # eV/Å
END_FMAX = 0.01  # eV/Å, to which ``neb`` relaxes the ends


def reference_for(case, atoms):
    return counted(CASES[case][2], atoms.info.get("charge", 0))


def plain(case, optimiser, options):
    def converges(target, fmax, steps, optimiser=optimiser):
        return bool(optimiser(target, logfile=None).run(fmax, 1 if options.quick else steps))

    ends = list(CASES[case][1]())
    for end in ends:
        end.calc = reference_for(case, end)
        converges(end, END_FMAX, 1000, BFGS)
    images = [ends[0].copy() for _ in range(IMAGES + 2)]
    for image, positions in zip(images, first_band(*ends, IMAGES), strict=True):
        image.positions = positions
        image.calc = reference_for(case, image)
    band = NEB(images, method="improvedtangent")
    converges(band, 0.5, 200)
    band.climb = True
    converged = converges(band, FMAX, 500)
    energies = [image.get_potential_energy() for image in images]
    calls = sum(atoms.calc.calls for atoms in ends + images[1:-1])
    return {"calls": calls, "converged": converged, "barrier": max(energies) - energies[0]}


def measure_plain(case, options):
    """With whichever of ASE's two usual optimisers converges in fewer calls."""
    runs = []
    for optimiser in BFGS, FIRE:
        try:
            runs.append(plain(case, optimiser, options) | {"optimiser": optimiser.__name__})
        except RuntimeError:  # The optimiser has led an image to where the SCF fails.
            continue
    return min(runs, key=lambda run: (not run["converged"], run["calls"]))


def lowest_frequency(saddle, reference):
    """In cm⁻¹, from central differences on the reference."""
    free = VibrationsData.indices_from_constraints(saddle)
    rows = []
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
    result = workflows.neb(reactant, product, images=IMAGES, fmax=FMAX, steps=2 if options.quick else 200)
    return {
        "calls": reactant.calc.reference.calls,
        "converged": result.converged,
        "barrier": result.barrier,
        "frequency": result.frequency,
        "true_frequency": lowest_frequency(result.saddle, reference_for(case, reactant)),
    }
