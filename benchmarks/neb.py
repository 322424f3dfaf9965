"""A gold adatom hops on Al(100): ASE's climbing-image NEB on one shared DECAF, beside the same on EMT."""

from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.mep import NEB
from ase.optimize import BFGS

from ase_decaf import DECAF

FMAX = 0.02


class CountedEMT(EMT):
    calls = 0

    def calculate(self, *arguments):
        self.calls += 1
        super().calculate(*arguments)


def end_points():
    """Relaxed with EMT, for both methods alike. Those calls are not counted."""
    for hop in (0, 0.5):
        slab = fcc100("Al", (2, 2, 3), vacuum=6.0)
        add_adsorbate(slab, "Au", 1.7, "hollow")
        slab.positions[-1] += hop * slab.cell[0]
        slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
        slab.calc = EMT()
        BFGS(slab, logfile=None).run(0.005)
        yield slab


def barrier(calculators):
    """In eV, with one calculator for each image."""
    first, last = end_points()
    images = [first.copy() for _ in calculators[1:]] + [last.copy()]
    band = NEB(images, climb=True, method="improvedtangent", allow_shared_calculator=True)
    band.interpolate(apply_constraint=False)
    for image, calculator in zip(images, calculators, strict=True):
        image.calc = calculator
    if not BFGS(band, logfile=None).run(FMAX, 300):
        raise RuntimeError("the band did not converge")
    energies = [image.get_potential_energy() for image in images]
    return max(energies) - energies[0]


def measure(case, options):
    images = 3 if options.quick else 7  # with the end points
    plain, shared = [CountedEMT() for _ in range(images)], DECAF(reference=CountedEMT())
    return {
        "plain": {"barrier": barrier(plain), "calls": sum(calculator.calls for calculator in plain)},
        "ours": {"barrier": barrier([shared] * images), "calls": shared.reference.calls},
    }
