"""Make the set of the platinum surface again: cd benchmarks; python -m peers.platinum FOLDER

Two runs of Langevin dynamics on SevenNet-0 alone start from structures/pt_surface.xyz, so the sets are
model-labelled. Dynamics is chaotic, and new files are therefore like those in structures/, and not the same.
"""

import argparse
from pathlib import Path

from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write
from jobs.field import start_of
from jobs.learning_run import langevin
from jobs.references import reference_named

SPACING = 30  # steps of 1 fs
RUNS = {"train": (1, 0, 84), "test": (2, 84, 15)}  # seed, snapshots passed over, and snapshots kept


def snapshots(seed, passed, kept, spacing):
    atoms, name, temperature, timestep = start_of("pt_surface")
    atoms.calc = reference_named(name)
    dynamics = langevin(atoms, temperature, timestep, seed)
    dynamics.run(passed * spacing)
    for _ in range(kept):
        dynamics.run(spacing)
        frame = atoms[:]
        frame.constraints = []
        frame.arrays = {key: frame.arrays[key] for key in ("numbers", "positions")}
        values = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces(apply_constraint=False)}
        frame.calc = SinglePointCalculator(frame, **values)
        yield frame


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--quick", action="store_true", help="two snapshots of each, one step apart")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for name, (seed, passed, kept) in RUNS.items():
        frames = snapshots(seed, 0, 2, 1) if options.quick else snapshots(seed, passed, kept, SPACING)
        write(options.folder / f"pt_surface_{name}.xyz.gz", list(frames))


if __name__ == "__main__":
    main()
