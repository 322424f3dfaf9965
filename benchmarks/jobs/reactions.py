"""The ends of the reactions in neb.py, roughly sketched. Both methods relax them."""

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, fcc100
from ase.constraints import FixAtoms


def substitution():
    """Chloride takes the place of chloride on a methyl group."""
    hydrogens = [(1.03 * np.cos(a), 1.03 * np.sin(a), -0.3) for a in 2 * np.pi * np.arange(3) / 3]
    start = np.array([(0, 0, 0), (0, 0, -3.1), (0, 0, 1.85), *hydrogens])
    return (Atoms("CCl2H3", x, info={"charge": -1}) for x in (start, start[[0, 2, 1, 3, 4, 5]] * (1, 1, -1)))


def cycloaddition():
    """Butadiene and ethylene, and cyclohexene in its boat form."""

    def mirrored(half):
        return Atoms("C3H5" * 2, np.vstack([half, np.multiply(half, (1, -1, 1))]))

    apart = [(-1.3, 0.73, 0), (-0.25, 1.55, 0), (0.9, 0.66, 3.3), (-2.3, 1.17, 0), (-0.38, 2.63, 0)]
    apart += [(0.77, 1.2, 0), (1.8, 1.23, 3.1), (0.0, 1.23, 3.5)]
    joined = [(-1.25, 0.67, 0), (0.06, 1.4, 0), (0.9, 0.78, 1.15), (-2.18, 1.22, 0.05), (-0.07, 2.48, 0.13)]
    joined += [(0.6, 1.25, -0.95), (1.92, 1.16, 1.09), (0.5, 1.14, 2.1)]
    return mirrored(apart), mirrored(joined)


def hop():
    """A gold atom moves to the next hollow of Al(100)."""
    for shift in 0, 1 / 3:
        slab = fcc100("Al", (3, 3, 3), vacuum=6.0)
        add_adsorbate(slab, "Au", 1.7, "hollow")
        slab.positions[-1] += shift * slab.cell[0]
        slab.set_constraint(FixAtoms(mask=slab.get_tags() > 2))
        yield slab
