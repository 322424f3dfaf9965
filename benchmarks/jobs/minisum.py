"""Time the paper's fingerprint on benzene, and count how often its frame misses a dense search's optimum."""

import time

import numpy as np
from ase.build import molecule

from ase_decaf import Fingerprint
from ase_decaf.fingerprint.minisum.sampling import frame_weight
from ase_decaf.fingerprint.quadrature import lebedev
from ase_decaf.structures.neighbours import find_neighbours

KERNELS = {"square-angle": lambda c: 0.5 * np.arccos(c.clip(-1, 1)) ** 2, "exp-cosine": lambda c: np.exp(-c)}


def microseconds_per_atom(fingerprint, structures):
    fingerprint.compute(structures[0])
    start = time.process_time()
    for atoms in structures:
        fingerprint.compute(atoms)
    return 1e6 * (time.process_time() - start) / sum(map(len, structures))


def misses(fingerprint, atoms):
    rows, (start, _, vectors) = fingerprint.compute(atoms), find_neighbours(atoms, fingerprint.cutoff)
    angles, count = np.linspace(0, 2 * np.pi, 1000)[:, None], 0
    for i in range(len(atoms)):
        near = vectors[start[i] : start[i + 1]]
        r = np.linalg.norm(near, axis=1)
        first, second, third = rows.frames[rows.centers == i][0].T
        searches = ([first, *lebedev(5810)[0]], [second, *(np.cos(angles) * second + np.sin(angles) * third)])
        values = [
            KERNELS[fingerprint.kernel](w @ (near.T / r)) @ frame_weight(r, fingerprint.cutoff)
            for w in searches
        ]
        count += any(found[0] > found.min() + 1e-9 for found in values)
    return count


def measure(case, options):
    structures = [molecule("C6H6") for _ in range(2 if options.quick else 200)]
    for seed, atoms in enumerate(structures):
        atoms.rattle(0.05, seed=seed)
    fingerprint = Fingerprint.paper(kernel=case)
    return {
        "microseconds": microseconds_per_atom(fingerprint, structures),
        "atoms": sum(map(len, structures)),
        "missed": sum(misses(fingerprint, atoms) for atoms in structures),
    }
