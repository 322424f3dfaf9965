"""Rattled and strained cells of bcc tungsten, model-labelled by SevenNet-0. They serve to time a step."""

import numpy as np
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import write


def make_tungsten(folder, count):
    """Write a fifth of ``count`` structures for training and a twentieth for testing, if they are missing."""
    if (folder / "tungsten_test.xyz").exists():
        return
    from sevenn.calculator import SevenNetCalculator

    reference, rng = SevenNetCalculator(model="7net-0", device="cpu"), np.random.default_rng(0)

    def labelled():
        atoms = bulk("W", cubic=True) * 4
        atoms.set_cell(atoms.cell @ (np.eye(3) + rng.normal(0, 0.01, (3, 3))), scale_atoms=True)
        atoms.rattle(rng.uniform(0.05, 0.12), rng=rng)
        energy, forces = reference.get_potential_energy(atoms), reference.get_forces(atoms)
        atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces)
        return atoms

    folder.mkdir(parents=True, exist_ok=True)
    for name, size in ("train", count // 5), ("test", count // 20):
        write(folder / f"tungsten_{name}.xyz", [labelled() for _ in range(max(size, 2))])
