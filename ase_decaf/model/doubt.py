"""The raw uncertainty of the default model: the spread of the draws, the noise, and unfamiliar atoms."""

from collections.abc import Mapping

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.structures.results import Property, Results

_ALIKE = 1e-5  # eV. Atoms whose energies agree so well are equivalent, up to the digits of a file.


def force_doubt(draws: np.ndarray, noises: Mapping[Property, float], novel: np.ndarray) -> np.ndarray:
    """(n_atoms,) eV/Å. ``novel`` is each atom's force deviation for being unfamiliar."""
    variance = np.einsum("sia,sia->i", draws, draws) / len(draws) + 3 * noises.get("forces", 0.0)
    return np.sqrt(variance + novel**2)


def add_doubt(results: Results, atoms: Atoms, noises: Mapping[Property, float], novel: np.ndarray) -> None:
    """Complete the results of the heads."""
    results["forces_std"], n = force_doubt(results["deviations"], noises, novel), len(atoms)
    results["unfamiliar"] = novel
    volume = atoms.get_volume() if "stress_std" in results else 0.0
    pairs = _equivalent_pairs(results["energies"])
    energy, virial = removable_doubt(results, volume, novel.sum())
    results["energy_std"] = float(np.sqrt(energy**2 + pairs * noises.get("energy", 0.0)))
    results["removable"] = np.array([energy, virial.max()]) / n
    if volume:
        noise = noises.get("stress", tuning.LEVERS[1] ** 2 * noises.get("forces", 0.0))
        results["stress_std"] = np.sqrt(virial**2 + pairs * noise) / volume


def removable_doubt(results: Results, volume: float, unfamiliar: float) -> tuple[float, np.ndarray]:
    """Of the energy and the virial, in eV: from the draws, and from the ``unfamiliar`` atoms' forces."""
    energy = np.hypot(results["energy_std"], tuning.LEVERS[0] * unfamiliar)
    if not volume:
        return energy, np.zeros(6)
    return energy, np.hypot(volume * results["stress_std"], tuning.LEVERS[1] * unfamiliar)


def _equivalent_pairs(energies: np.ndarray) -> int:
    """The noise is each atom's own, and equivalent atoms share theirs: N in a liquid, and N² in a crystal."""
    ordered = np.sort(energies)
    return int((ordered.searchsorted(ordered + _ALIKE) - ordered.searchsorted(ordered - _ALIKE)).sum())
