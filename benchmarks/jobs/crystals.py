"""The crystals whose phonons and elastic constants are measured."""

import numpy as np
from ase.build import bulk


def silicon(options):
    return bulk("Si")


def alloy(options):
    """Copper and gold on random sites, 16 of them or 4 at toy size."""
    atoms = bulk("Cu", a=3.8, cubic=True) * (1 if options.quick else (2, 2, 1))
    atoms.symbols = np.random.default_rng(0).permutation(["Cu", "Au"] * (len(atoms) // 2))
    return atoms
