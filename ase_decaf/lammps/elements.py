"""The element of each of LAMMPS's atom types."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ase_decaf.files.elements import symbol_of_mass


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
    symbols = []
    for kind, mass in enumerate(masses[1 : lmp.extract_setting("ntypes") + 1].tolist(), 1):
        if (symbol := symbol_of_mass(mass)) is None:
            raise ValueError(f"atom type {kind} has the mass {mass:g}, which is no element's: {advice}")
        symbols.append(symbol)
    return numbers_of(symbols)
