"""The formal charge of each unit, by which a piece of a salt is kept neutral."""

from itertools import product

import numpy as np
from ase.data import atomic_numbers

from ase_decaf.pieces.units import Units

_USUAL = {
    -4: "C",
    -3: "N P As Sb",
    -2: "O S Se Te",
    -1: "F Cl Br I",
    0: "He Ne Ar Kr Xe Rn",
    1: "Li Na K Rb Cs Ag",
    2: "Be Mg Ca Sr Ba Zn Cd",
    3: "B Al Ga In Sc Y La",
    4: "Si Ge Zr Hf",
}
_VALENCES = {atomic_numbers[symbol]: charge for charge, row in _USUAL.items() for symbol in row.split()}
_OPEN = np.nan  # the valence of any other metal, which is whatever makes the whole neutral
_MOST_KINDS = 8  # Rarer kinds of unit count as neutral, since every choice for the others is tried.
_DEFECTS = 0.05  # the share of the charges that vacancies may leave without a counter-ion


def formal_charges(numbers: np.ndarray, units: Units) -> np.ndarray:
    """(n_units,) e. Of the choices that leave the whole neutral, it is the one with the most ions.

    An alloy, a metal with adsorbates and a liquid of molecules have no such choice, and get zeros.
    """
    elements, columns = np.unique(numbers, return_inverse=True)
    formulas = np.zeros((len(units.sizes), len(elements)), int)
    np.add.at(formulas, (units.of_atom, columns), 1)
    kinds, kind_of, counts = np.unique(formulas, axis=0, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_MOST_KINDS]
    options = [_options(np.repeat(elements, x)) if k in common else [0.0] for k, x in enumerate(kinds)]
    choices = np.array(list(product(*options)))
    is_open = np.isnan(choices)
    needed = -(np.nan_to_num(choices) @ counts) / np.maximum(is_open @ counts, 1)
    needed = np.where(np.abs(needed - needed.round()) < 2 * _DEFECTS, needed.round(), needed)
    choices = np.where(is_open, needed[:, None], choices)
    excess = np.abs(choices @ counts)
    is_sound = (excess <= _DEFECTS * np.abs(choices) @ counts) & (~is_open.any(axis=1) | (needed >= 1))
    merits = np.where(is_sound, (choices != 0) @ counts - excess / 2, -np.inf)
    return choices[merits.argmax()][kind_of.ravel()]


def _options(numbers: np.ndarray) -> list[float]:
    """For a unit of these atoms."""
    if len(numbers) == 1:
        return [0, 1, -1] if numbers[0] == 1 else [0, _VALENCES.get(numbers[0], _OPEN)]
    is_oxoanion = np.isin(numbers, (8, 9)).sum() >= 3 and np.count_nonzero(numbers == 1) <= 1
    if numbers.sum() % 2:  # An ion has an even count of electrons.
        return [0, -1, -3] if is_oxoanion else [0, 1, -1]
    return [0, -2, -4] if is_oxoanion else [0]
