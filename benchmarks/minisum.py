"""Time the paper's fingerprint on benzene, and count how often its frame misses a dense search's optimum."""

import argparse
import time

import numpy as np
from ase.build import molecule
from ase.io import read

from ase_decaf import Fingerprint
from ase_decaf.fingerprint.minisum.sampling import frame_weight
from ase_decaf.fingerprint.quadrature import lebedev
from ase_decaf.structures.neighbours import find_neighbours

KERNELS = {"square-angle": lambda c: 0.5 * np.arccos(c.clip(-1, 1)) ** 2, "exp-cosine": lambda c: np.exp(-c)}


def microseconds_per_atom(fingerprint, frames):
    fingerprint.compute(frames[0])
    start = time.process_time()
    for atoms in frames:
        fingerprint.compute(atoms)
    return 1e6 * (time.process_time() - start) / sum(map(len, frames))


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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="structures to use in place of rattled benzene")
    parser.add_argument("--frames", type=int, default=200)
    args = parser.parse_args()
    frames = (
        read(args.file, f":{args.frames}") if args.file else [molecule("C6H6") for _ in range(args.frames)]
    )
    for seed, atoms in enumerate([] if args.file else frames):
        atoms.rattle(0.05, seed=seed)
    for kernel in KERNELS:
        fingerprint = Fingerprint.paper(kernel=kernel)
        perfect = microseconds_per_atom(fingerprint, [molecule("C6H6")] * args.frames)
        speed, missed = (
            microseconds_per_atom(fingerprint, frames),
            sum(misses(fingerprint, a) for a in frames),
        )
        print(f"{kernel}: {speed:.0f} µs an atom ({perfect:.0f} for symmetric benzene)", end="; ")
        print(f"{missed} of {sum(map(len, frames))} atoms miss the optimum")
