"""A metal, a melt and a soft liquid, on references that are quick enough to be run directly."""

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from ase.md.langevin import Langevin
from ase.stress import full_3x3_to_voigt_6_stress


class Argon(Calculator):
    """Lennard-Jones, brought smoothly to zero between 6 and 7.5 Å. The cell must be a cube twice as wide."""

    implemented_properties = ["energy", "forces", "stress"]
    default_parameters = {"sigma": 3.405, "epsilon": 0.010323}

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        n, width = len(atoms), atoms.cell[0, 0]
        i, j = np.triu_indices(n, 1)
        vectors = atoms.positions[j] - atoms.positions[i]
        vectors -= width * np.rint(vectors / width)
        r = np.sqrt(np.einsum("pa,pa->p", vectors, vectors))
        i, j, vectors, r = (x[r < 7.5] for x in (i, j, vectors, r))
        sixth, t = (self.parameters.sigma / r) ** 6, np.maximum(r - 6, 0) / 1.5
        pair = 4 * self.parameters.epsilon * (sixth**2 - sixth)
        slope = 24 * self.parameters.epsilon * (sixth - 2 * sixth**2) / r
        fade, fading = 1 - t**2 * (3 - 2 * t), 4 * t * (t - 1)
        pulls = ((slope * fade + pair * fading) / r)[:, None] * vectors
        forces = np.transpose([np.bincount(i, x, n) - np.bincount(j, x, n) for x in pulls.T])
        stress = full_3x3_to_voigt_6_stress(pulls.T @ vectors / width**3)
        self.results = {"energy": pair @ fade, "forces": forces, "stress": stress}


# Each starts about a tenth from its true density, or the crystal a twentieth.
MATERIALS = {
    "metal": (bulk("Al", cubic=True, a=4.09) * 2, EMT, {"temperature": 300, "timestep": 5}),
    "melt": (bulk("Al", cubic=True, a=4.25) * 2, EMT, {"temperature": 1400, "timestep": 5}),
    "liquid": (
        bulk("Ar", cubic=True, a=5.8) * 3,
        Argon,
        {"temperature": 100, "timestep": 10, "pressure": 200},
    ),
}


def prepared(name: str, seed: int) -> Atoms:
    """The structure on its reference. A liquid is melted first, at a fixed volume."""
    crystal, reference, settings = MATERIALS[name]
    atoms = crystal.copy()
    atoms.calc = reference()
    if name != "metal":
        hot = {"temperature_K": 3 * settings["temperature"], "rng": np.random.default_rng(seed)}
        Langevin(atoms, settings["timestep"] * units.fs, friction=0.05, fixcm=False, **hot).run(300)
    return atoms
