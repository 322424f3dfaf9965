"""Elements from what a file has in their place: numbered types, masses, or the names of atoms."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

_RESIDUES = re.compile(
    "[NC]?(ALA|ARG|AS[HNP]|CY[MSX]|GL[HNUY]|HI[DEPS]|HS[DEP]|ILE|LEU|LY[NS]|MET|PHE|PRO|SER|THR|TRP|TYR|VAL)"
    r"|ACE|NME|[DR]?[ACGTU][35]?|HOH|WAT|SOL|TIP\d?|SPC"
)


def symbol_of(word: str) -> str:
    """``Cl`` for ``cl``, ``CL``, ``Cl2`` or ``17``."""
    if word.isdecimal() and 0 < int(word) < len(chemical_symbols):
        return chemical_symbols[int(word)]
    symbol = word.rstrip("0123456789").capitalize()
    if symbol not in atomic_numbers:
        raise ValueError(f"{word!r} is not a chemical element")
    return symbol


def parse_elements(elements: str | Sequence[str] | None) -> list[str]:
    """The user's list, which may be one string such as ``"Cu,Au"``."""
    words = re.findall(r"[^\s,]+", elements) if isinstance(elements, str) else list(elements or ())
    try:
        return [symbol_of(str(word)) for word in words]
    except ValueError as error:
        raise ValueError(f"--elements: {error}; write them as in Cu,Au") from None


def symbols_of_types(types: Iterable[float], elements: Sequence[str], first: int) -> list[str]:
    """The element of each atom, where the file numbers its types from ``first``."""
    types = list(types)
    present = sorted(set(types))
    if not all(float(kind).is_integer() and kind >= first for kind in present):
        raise ValueError(f"the types of its atoms must be whole numbers from {first} on")
    if not elements:
        listed = ", ".join(f"{kind:g}" for kind in present)
        raise ValueError(
            f"it gives numbered types ({listed}) and no elements: "
            f"list the elements in order from type {first}, as in --elements Cu,Au"
        )
    if present and present[-1] - first >= len(elements):
        raise ValueError(
            f"it has atoms of type {present[-1]:g}, but the elements {','.join(elements)} "
            f"only cover the types {first} to {first + len(elements) - 1}"
        )
    return [elements[int(kind) - first] for kind in types]


def symbol_of_mass(mass: float) -> str | None:
    """The one element that has this mass, to the digits given. 1.0 is a placeholder, and not hydrogen."""
    if abs(mass - 2.014) < 0.002:
        return "H"
    tolerance = 0.05 if round(mass, 1) == mass else max(0.011, 7e-4 * mass)
    close = np.flatnonzero(np.abs(atomic_masses[1:97] - mass) <= tolerance)
    return chemical_symbols[close[0] + 1] if len(close) == 1 and mass != 1 else None


def symbol_of_name(name: str, residue: str = "") -> str:
    """The element of an atom with a name such as ``CA``, ``HW1`` or ``CL``, where that is certain."""
    letters = re.sub(r"^\d*([A-Za-z]*).*", r"\1", name.strip())
    one, two = letters[:1].upper(), letters[:2].capitalize()
    readings = sorted({one, two} & set(chemical_symbols[1:99]))
    if len(readings) == 2:
        if letters == two or letters == residue.strip().rstrip("+-0123456789") == two.upper():
            return two
        if _RESIDUES.fullmatch(residue.strip()):
            return one
        if letters in ("CL", "BR", "FE", "SI", "ZN"):  # No scheme of names uses these for C, B, F or S.
            return two
    if len(readings) != 1:
        guesses = f": it may be {' or '.join(readings)}" if readings else ""
        raise ValueError(f"the name {name.strip()!r} does not tell the element of its atom{guesses}")
    return readings[0]
