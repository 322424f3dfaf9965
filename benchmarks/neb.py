"""A gold adatom hops on Al(100): ASE's climbing-image NEB on one shared DECAF, beside the same on EMT.

python benchmarks/neb.py --cache bench-cache
"""

import argparse
import json
from pathlib import Path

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
        raise SystemExit("the band did not converge")
    energies = [image.get_potential_energy() for image in images]
    return max(energies) - energies[0]


def plain(images, cache):
    path = cache / "neb" / f"emt-{images}.json"
    if not path.exists():
        calculators = [CountedEMT() for _ in range(images + 2)]
        record = [barrier(calculators), sum(calculator.calls for calculator in calculators)]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(record))
    return json.loads(path.read_text())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, required=True, help="folder for the reference's numbers")
    parser.add_argument("--images", type=int, default=5, help="between the end points")
    arguments = parser.parse_args()
    wanted, plain_calls = plain(arguments.images, arguments.cache)
    shared = DECAF(reference=CountedEMT())
    found, calls = barrier([shared] * (arguments.images + 2)), shared.reference.calls
    print(f"EMT    barrier {wanted:.4f} eV, {plain_calls} calls")
    print(f"DECAF  barrier {found:.4f} eV, {calls} calls")
    print(f"{1000 * (found - wanted):+.2f} meV, for {calls / plain_calls:.0%} of the calls")
