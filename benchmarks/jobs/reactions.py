"""The ends of the reactions in neb.py, sketched by hand. Both methods relax them."""

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, fcc100, fcc111, molecule
from ase.constraints import FixAtoms


def tautomers():
    """Vinyl alcohol and acetaldehyde."""
    frame = [(-1.2, -0.17, 0), (0, 0.42, 0), (1.19, -0.22, 0), (0.14, 1.5, 0)]
    enol = [(-2.1, 0.43, 0.02), (-1.31, -1.25, -0.02), (1.03, -1.17, 0.05)]
    aldehyde = [(-1.24, -0.2, 0), (0.1, 0.47, 0), (1.16, -0.1, 0), (0.05, 1.58, 0)]
    methyl = [(-1.9, 0.27, 0.73), (-1.7, -0.1, -0.99), (-1.12, -1.26, 0.24)]
    return Atoms("CCOH4", frame + enol), Atoms("CCOH4", aldehyde + methyl)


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


def isomers():
    """Hydrogen cyanide and hydrogen isocyanide, both a little bent."""
    return (Atoms("CNH", [(0, 0, 0), (1.15, 0, 0), h]) for h in [(-1.04, 0.2, 0), (2.13, 0.2, 0)])


def transfer():
    """The proton of malonaldehyde's enol passes from one oxygen to the other."""
    ring = [(0, 1.1, 0), (-1.2, 0.42, 0), (1.24, 0.36, 0), (-1.3, -0.9, 0), (1.29, -0.88, 0)]
    hydrogens = [(0, 2.18, 0), (-2.16, 0.94, 0), (2.18, 0.95, 0), (-0.35, -1.24, 0)]
    start = np.array(ring + hydrogens, float)
    return Atoms("C3O2H4", start), Atoms("C3O2H4", start[[0, 2, 1, 4, 3, 5, 7, 6, 8]] * (-1, 1, 1))


def hop():
    """A gold atom moves to the next hollow of Al(100)."""
    for shift in 0, 1 / 3:
        slab = fcc100("Al", (3, 3, 3), vacuum=6.0)
        add_adsorbate(slab, "Au", 1.7, "hollow")
        slab.positions[-1] += shift * slab.cell[0]
        slab.set_constraint(FixAtoms(mask=slab.get_tags() > 2))
        yield slab


def exchange():
    """A platinum atom on Pt(100) takes the place of a surface atom, which it pushes up."""
    slab = fcc100("Pt", (3, 3, 3), vacuum=6.0)
    add_adsorbate(slab, "Pt", 1.7, "hollow")
    slab.set_constraint(FixAtoms(mask=slab.get_tags() > 2))
    end, step = slab.copy(), (slab.cell[0] + slab.cell[1]) / 3
    pushed = np.linalg.norm(slab.positions - (slab.positions[-1] + step / 2 - (0, 0, 1.7)), axis=1).argmin()
    end.positions[-1], end.positions[pushed] = slab.positions[pushed], slab.positions[-1] + step
    return slab, end


def nitrogen():
    """A nitrogen atom moves from an fcc to an hcp hollow of Cu(111)."""
    for site in "fcc", "hcp":
        slab = fcc111("Cu", (2, 2, 3), vacuum=6.0)
        add_adsorbate(slab, "N", 1.2, site)
        slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
        yield slab


def inversion():
    """Ammonia turns inside out."""
    start = molecule("NH3")
    return start, Atoms(start.numbers, start.positions * (1, 1, -1))
