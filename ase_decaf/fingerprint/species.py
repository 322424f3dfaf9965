"""The amplitude and width of each element's Gaussian.

An option is one value for every element, ``"paper"``, or a table by element that amends the paper's values.
"""

from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from ase.data import atomic_numbers, chemical_symbols

_Z = np.arange(len(chemical_symbols))


def symbol_of(element: Any) -> str:
    """The chemical symbol for a symbol or an atomic number."""
    if isinstance(element, str) and element in atomic_numbers:
        return str(element)
    if isinstance(element, Integral) and 0 <= int(element) < len(chemical_symbols):
        return chemical_symbols[int(element)]
    raise ValueError(f"{element!r} is not a chemical element")


def positive(option: str, value: Any) -> float:
    """``value`` as a float, if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{option} must be a positive number, not {value!r}")
    return float(value)


def checked_amplitude(value: Any) -> Any:
    """The option in a hashable form: a float, ``"paper"``, or sorted (symbol, float) pairs."""
    return _checked(value, lambda one: positive("amplitude", one))


def checked_width(value: Any) -> Any:
    """The option in a hashable form: (σ₀, slope), ``"paper"``, or sorted (symbol, (σ₀, slope)) pairs."""
    return _checked(value, _one_width)


def amplitude_table(option: Any) -> np.ndarray:
    """Amplitudes by atomic number. The paper has 0.75 for hydrogen and 1 for the rest."""
    return _table(option, np.where(_Z == 1, 0.75, 1.0))


def width_table(option: Any) -> np.ndarray:
    """Rows (σ₀ in Å, slope) by atomic number, for σ(r) = σ₀ + slope · r.

    The paper has σ₀ = 0.9, 1.2 and 1.5 Å for H, C and O, each with a slope of σ₀ / 6 Å. Between them σ₀ is
    linear in Z, and past oxygen it grows as 0.3 Å · ln Z, so that no two elements are alike.
    """
    base = np.interp(_Z, [0, 1, 6, 8], [0.8, 0.9, 1.2, 1.5]) + 0.3 * np.log(np.maximum(_Z, 8) / 8)
    return _table(option, np.column_stack([base, base / 6]))


def _one_width(value: Any) -> tuple[float, float]:
    parts = tuple(value) if isinstance(value, tuple | list | np.ndarray) else (value, 0.0)
    if len(parts) != 2:
        raise ValueError(f"width must be a number or a pair (width at r = 0, slope), not {value!r}")
    return positive("width", parts[0]), 0.0 if parts[1] == 0 else positive("the slope of width", parts[1])


def _is_table(value: Any) -> bool:
    pairs = value if isinstance(value, tuple | list) else ()
    return len(pairs) > 0 and all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs)


def _checked(value: Any, check: Callable[[Any], Any]) -> Any:
    if isinstance(value, str) and value == "paper":
        return value
    if isinstance(value, Mapping) or _is_table(value):
        return tuple(sorted((symbol_of(key), check(one)) for key, one in dict(value).items())) or "paper"
    return check(value)


def _table(option: Any, paper: np.ndarray) -> np.ndarray:
    if _is_table(option):
        for symbol, value in option:
            paper[atomic_numbers[symbol]] = value
    elif option != "paper":
        paper[:] = option
    return paper
