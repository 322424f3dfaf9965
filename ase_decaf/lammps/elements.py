"""The element of each of LAMMPS's atom types."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase.data import atomic_masses, atomic_numbers

_NATURAL = np.array([*range(1, 84), 90, 92])  # Heavier elements have masses that are nearly alike.
_SLACK = 0.06  # in the mass. Argon and calcium, the nearest two, differ by 0.13.


def numbers_of(elements: Sequence[str] | str) -> np.ndarray:
    """From symbols, in a list or in one text."""
    symbols = elements.replace(",", " ").split() if isinstance(elements, str) else list(elements)
    for symbol in symbols:
        if not atomic_numbers.get(symbol):
            raise ValueError(f"{symbol!r} is not the symbol of an element")
    return np.array([atomic_numbers[symbol] for symbol in symbols], int)


def numbers_by_mass(lmp: Any) -> np.ndarray:
    """For a session that has not been told its elements."""
    advice = "give the element of each atom type, as in --elements O,H"
    if (masses := lmp.numpy.extract_atom("mass")) is None:
        raise ValueError(f"the atom types have no masses to tell their elements by: {advice}")
    numbers = []
    for kind, mass in enumerate(masses[1 : lmp.extract_setting("ntypes") + 1], 1):
        misses = np.abs(atomic_masses[_NATURAL] - mass)
        if not misses.min() < _SLACK or mass == 1.0:  # That is what a script has where the mass is no matter.
            raise ValueError(f"atom type {kind} has the mass {mass:g}, which is no element's: {advice}")
        numbers.append(_NATURAL[misses.argmin()])
    return np.array(numbers, int)
