"""Units of a file's numbers. They are ASE's unless the user or the file states others; none is guessed."""

import re
from collections.abc import Mapping
from typing import Any

from ase import Atoms, units

_ENERGY = {
    "eV": 1.0,
    "meV": 1e-3,
    "kcal/mol": units.kcal / units.mol,
    "kJ/mol": units.kJ / units.mol,
    "Hartree": units.Hartree,
    "Ry": units.Rydberg,
}
_LENGTH = {"Ang": 1.0, "Bohr": units.Bohr, "nm": units.nm}
_TABLES = {
    "energy": _ENERGY,
    "length": _LENGTH,
    "forces": {f"{e}/{r}": _ENERGY[e] / _LENGTH[r] for r in _LENGTH for e in _ENERGY},
    "stress": {
        "eV/Ang^3": 1.0,
        "GPa": units.GPa,
        "kbar": 1e3 * units.bar,
        "bar": units.bar,
        "Hartree/Bohr^3": units.Hartree / units.Bohr**3,
        "Ry/Bohr^3": units.Rydberg / units.Bohr**3,
    },
    "dipole": {"e*Ang": 1.0, "Debye": units.Debye, "e*Bohr": units.Bohr},
}
_SYNONYMS = {
    **dict.fromkeys(("a", "å", "angstrom", "angstroms", "ångström"), "ang"),
    **dict.fromkeys(("ha", "eh", "hartrees"), "hartree"),
    "rydberg": "ry",
    "d": "debye",
}
_IN_FILES = {
    "energy": r"(energy|e)_units?",
    "length": r"(length|distance|pos|positions?|r)_units?",
    "forces": r"(forces?|f)_units?",
    "stress": r"stress_units?",
    "dipole": r"dipole_units?",
}


def parse_unit(quantity: str, name: str) -> float:
    """The size of a unit in eV, Å, eV/Å, eV/Å³ or e·Å."""
    for known, size in _TABLES[quantity].items():
        if _words(known) == _words(name):
            return size
    choices = "ENERGY/LENGTH, as in Hartree/Bohr" if quantity == "forces" else ", ".join(_TABLES[quantity])
    raise ValueError(f"unknown {quantity} unit {name!r}: use {choices}")


def stated_units(info: Mapping[str, Any], given: Mapping[str, float]) -> dict[str, float]:
    """The sizes that the user gave, and those that the frame itself states. The two must agree."""
    sizes = dict(given)
    for key, value in info.items():
        for quantity, pattern in _IN_FILES.items():
            if re.fullmatch(pattern, str(key).lower()):
                size = parse_unit(quantity, str(value))
                if sizes.setdefault(quantity, size) != size:
                    raise ValueError(f"it states {key}={value}, which is not the {quantity} unit given")
        vague = str(key).lower() in ("unit", "units") and not set(_words(str(value))) <= {"ev", "ang", "e"}
        if vague and not given:
            raise ValueError(f"it says {key}={value}: state each unit, with --energy-unit and the like")
    return sizes


def label_factor(name: str, sizes: Mapping[str, float]) -> float:
    """What takes the energy, forces, stress, virial or dipole of a file to ASE's units."""
    if name in sizes:
        return sizes[name]
    energy, length = sizes.get("energy", 1.0), sizes.get("length", 1.0)
    if name in ("energy", "virial"):
        return energy
    # Codes that work in atomic units write positions in Å and forces per Bohr as often as not.
    atomic = energy in (units.Hartree, units.Rydberg) and "length" not in sizes
    if name == "forces" and not atomic:
        return energy / length
    if (energy, length) != (1.0, 1.0):
        raise ValueError(
            f"the unit of its {name} does not follow from the others: state it with --{name}-unit"
        )
    return 1.0


def length_factor(info: Mapping[str, Any]) -> float:
    """The size in Å of the length unit that a frame states for itself, or 1."""
    own = {key: value for key, value in info.items() if re.fullmatch(_IN_FILES["length"], str(key).lower())}
    return stated_units(own, {}).get("length", 1.0)


def scale_lengths(atoms: Atoms, factor: float) -> None:
    """Bring positions and cell to Å, and drop the statements of units that then no longer hold."""
    atoms.positions *= factor
    atoms.cell = atoms.cell.array * factor
    atoms.info = {
        key: value for key, value in atoms.info.items() if not re.search("(^|_)units?$", str(key).lower())
    }


def _words(name: str) -> list[str]:
    words = re.findall(r"[^\W\d³]+|3", name.lower().replace("³", "3"))
    return [_SYNONYMS.get(word, word) for word in words]
