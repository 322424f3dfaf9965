"""The enthalpy, entropy and free energy of a molecule as an ideal gas of rigid, harmonic molecules."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from ase import Atoms, units
from ase.thermochemistry import IdealGasThermo
from scipy.spatial.transform import Rotation

_ALIKE = 0.05  # Å within which a rotation must put each atom on a like one. A relaxation leaves less.


@dataclass(frozen=True)
class Thermochemistry:
    """For one molecule. Both energies are in eV, and include the electronic and the zero-point energy."""

    temperature: float
    """In K."""
    pressure: float
    """In bar."""
    symmetry_number: int
    enthalpy: float
    entropy: float
    """In eV/K."""
    free_energy: float


def ideal_gas(
    atoms: Atoms, frequencies: np.ndarray, energy: float, unpaired: float, temperature: float, pressure: float
) -> Thermochemistry:
    """From all the molecule's frequencies in cm⁻¹. Imaginary ones are left out, as for a transition state."""
    linear = len(frequencies) == 3 * len(atoms) - 5
    sigma = symmetry_number(atoms, linear)
    gas = IdealGasThermo(
        list(frequencies[frequencies > 0] * units.invcm),
        "linear" if linear else "nonlinear",
        potentialenergy=energy,
        atoms=Atoms(atoms.numbers, atoms.positions, masses=atoms.get_masses()),
        symmetrynumber=sigma,
        spin=unpaired / 2,
        vib_selection="all",
    )
    enthalpy = float(gas.get_enthalpy(temperature, verbose=False))
    entropy = float(gas.get_entropy(temperature, 1e5 * pressure, verbose=False))
    return Thermochemistry(temperature, pressure, sigma, enthalpy, entropy, enthalpy - temperature * entropy)


def symmetry_number(atoms: Atoms, linear: bool) -> int:
    """The number of rotations that turn the molecule into itself. Isotopes count as different atoms."""
    arms, masses = atoms.positions - atoms.get_center_of_mass(), atoms.get_masses()
    like = (atoms.numbers[:, None] == atoms.numbers) & (np.abs(masses[:, None] - masses) < 0.1)

    def is_symmetry(turned: np.ndarray) -> bool:
        return bool(((np.linalg.norm(turned[:, None] - arms, axis=2) < _ALIKE) & like).any(axis=1).all())

    if linear:
        return 1 + is_symmetry(-arms)
    # A rotation is fixed by where it takes two atoms that are not in line with the centre.
    radii = np.linalg.norm(arms, axis=1)
    first = int(radii.argmax())
    second = int(np.linalg.norm(np.cross(arms[first], arms), axis=1).argmax())
    apart, count = np.linalg.norm(arms[first] - arms[second]), 0
    places = (np.flatnonzero(like[i] & (np.abs(radii - radii[i]) < _ALIKE)) for i in (first, second))
    for i, j in product(*places):
        if i != j and abs(np.linalg.norm(arms[i] - arms[j]) - apart) < 2 * _ALIKE:
            count += is_symmetry(Rotation.align_vectors(arms[[i, j]], arms[[first, second]])[0].apply(arms))
    return count
