"""Units of a file's numbers. They are ASE's unless the user or the file states others; none is guessed."""

import re
from collections.abc import Collection, Mapping
from functools import cache
from typing import Any

import numpy as np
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
    "virial": _ENERGY,
    "length": _LENGTH,
    "forces": {f"{e}/{r}": _ENERGY[e] / _LENGTH[r] for r in _LENGTH for e in _ENERGY},
    "stress": {
        "eV/Ang^3": 1.0,
        "GPa": units.GPa,
        "MPa": 1e-3 * units.GPa,
        "Pa": units.Pascal,
        "kbar": 1e3 * units.bar,
        "bar": units.bar,
        "atm": 101325 * units.Pascal,
        "Hartree/Bohr^3": units.Hartree / units.Bohr**3,
        "Ry/Bohr^3": units.Rydberg / units.Bohr**3,
    },
    "dipole": {"e*Ang": 1.0, "Debye": units.Debye, "e*Bohr": units.Bohr},
}
_ATOMIC = {
    "energy": "Hartree",
    "virial": "Hartree",
    "length": "Bohr",
    "forces": "Hartree/Bohr",
    "stress": "Hartree/Bohr^3",
    "dipole": "e*Bohr",
}
_SYNONYMS = {
    **dict.fromkeys(("a", "å", "angstrom", "angstroms", "angstroem", "ångström"), "ang"),
    **dict.fromkeys(("ha", "eh", "hartrees"), "hartree"),
    "bohrs": "bohr",
    "mole": "mol",
    "rydberg": "ry",
    "d": "debye",
    "kb": "kbar",
}
# What a key such as ``force-unit`` may be about, once ``unit`` is taken from its name.
_SUBJECTS = {
    "forces": r"(^|_)(f|forces?|frc|grad(ients?)?)(_|$)",
    "virial": r"virial",
    "stress": r"stress",
    "dipole": r"dipole|^mu$",
    "energy": r"energ|^e$",
    "length": r"(^|_)(r|xyz|pos|box|cell)(_|$)|position|length|distance|coord|geometry|lattice",
}
_NO_LABELS = "time|temp|charge|mass|veloc|moment|mag|spin|hessian|polar|freq|dens|volume|angle"
_MARK = re.compile(r"(?:^|_)units?(?:_of)?(?:_|$)")


def parse_unit(quantity: str, name: str) -> float:
    """The size of a unit in eV, Å, eV/Å, eV/Å³ or e·Å."""
    if (known := _known(quantity, name)) is not None:
        return _TABLES[quantity][known]
    choices = "ENERGY/LENGTH, as in Hartree/Bohr" if quantity == "forces" else ", ".join(_TABLES[quantity])
    raise ValueError(f"unknown {quantity} unit {name!r}: use {choices}")


def is_unit(name: str) -> bool:
    return any(_known(quantity, name) for quantity in _TABLES)


def unit_name(quantity: str, size: float) -> str:
    return next(
        name for name, known in _TABLES[quantity].items() if np.isclose(known, size, rtol=1e-9, atol=0)
    )


def stated_units(
    info: Mapping[str, Any],
    given: Mapping[str, float],
    used: Mapping[str, str] | None = None,
    unused: Collection[str] = (),
) -> dict[str, float]:
    """The sizes that the user gave, and those that the structure itself states. The two must agree.

    ``used`` has the quantity under each key that is read as a label, and ``unused`` lists the other keys.
    """
    sizes = dict(given)
    used = {_snake(key.split(".")[-1]): quantity for key, quantity in (used or {}).items()}
    others = {_snake(key) for key in unused} - set(used) - set(_TABLES)

    def record(quantity: str, unit: str, statement: str) -> None:
        size = parse_unit(quantity, unit)
        if sizes.setdefault(quantity, size) != size:
            other = "given" if quantity in given else "that it states elsewhere"
            raise ValueError(f"it states {statement}, which is not the {quantity} unit {other}")

    for subject, unit, statement, listed in _statements(info):
        if not subject:
            for quantity, part in _overall(unit, statement, settled=bool(given)).items():
                record(quantity, part, statement)
        elif subject in others:
            continue
        elif about := used.get(subject) or _quantity(subject):
            record(about, unit, statement)
        elif not (given or listed or _is_ours(unit) or re.search(_NO_LABELS, subject)):
            raise ValueError(
                f"it says {statement}, but not of what: state each unit, with --energy-unit and the like"
            )
    for key, quantity in used.items():  # A name such as energy_hartree states a unit too.
        words = key.split("_")
        endings = ("/".join(words[start:]) for start in range(1, len(words)))
        if unit := next((end for end in endings if len(end) > 1 and _known(quantity, end)), ""):
            record(quantity, unit, f"the key {key}")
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
    """The size in Å of the length unit that a structure states for itself, or 1."""
    own: dict[str, str] = {}
    for subject, unit, statement, _ in _statements(info):
        if not subject and not _is_ours(unit):
            lengths = [word for word in re.split(r"[\s,;]+", unit) if _known("length", word)]
            if _is_atomic(unit) or not (lengths or is_unit(unit)):
                raise ValueError(
                    f"it says {statement}: write length_unit=Ang or length_unit=Bohr in its place"
                )
            own |= {"length_unit": lengths[0]} if lengths else {}
        elif _quantity(subject) == "length":
            own[f"{subject}_unit"] = unit
    return stated_units(own, {}).get("length", 1.0)


def scale_lengths(atoms: Atoms, factor: float) -> None:
    """Bring positions and cell to Å, and drop the statements of units that then no longer hold."""
    atoms.positions *= factor
    atoms.cell = atoms.cell.array * factor
    atoms.info = {key: value for key, value in atoms.info.items() if not _statements({key: value})}


def stress_from_kbar(values: np.ndarray) -> np.ndarray:
    """VASP's xx, yy, zz, xy, yz and zx, which are positive under compression, as ASE's stress."""
    return -0.1 * units.GPa * values[[0, 1, 2, 4, 5, 3]]


def _statements(info: Mapping[str, Any]) -> list[tuple[str, str, str, bool]]:
    """Each stated unit: what it is of, its name, the file's words, and whether it is one of a list."""
    found = []
    for key, value in info.items():
        if "unit" not in str(key).lower() or not _MARK.search(name := _snake(key)) or name == "unit_cell":
            continue
        subject = _MARK.sub("_", name).strip("_")
        if not subject and isinstance(value, str):
            value = dict(re.findall(r"""(\w+)["']?\s*[:=]\s*["']?([^\s,;"'}]+)""", value)) or value
        if not subject and isinstance(value, Mapping):
            found += [(_snake(of), str(unit), f"{key}={{{of}: {unit}}}", True) for of, unit in value.items()]
        elif isinstance(value, str) or _quantity(subject):
            found.append((subject, str(value), f"{key}={value}", False))
    return found


def _overall(unit: str, statement: str, settled: bool) -> dict[str, str]:
    """The units in a plain ``units=...``. Unless they are ASE's, they must include that of the energy."""
    if _is_ours(unit):
        return {"energy": "eV"} if "ev" in _words(unit) else {}
    parts = [unit] if _known("energy", unit) else re.split(r"[\s,;]+", unit.strip())
    found = {
        q: part for part in parts for q in ("energy", "length") if _known(q, part) and not _is_atomic(part)
    }
    if len(found) == len(parts) and ("energy" in found or settled):
        return found
    if not settled:
        raise ValueError(f"it says {statement}: state each unit, with --energy-unit and the like")
    return {}


def _quantity(subject: str) -> str | None:
    return next((quantity for quantity, pattern in _SUBJECTS.items() if re.search(pattern, subject)), None)


def _known(quantity: str, name: str) -> str | None:
    if _is_atomic(name):
        return _ATOMIC[quantity]
    return next(
        (known for known in _TABLES[quantity] if "".join(_words(known)) == "".join(_words(name))), None
    )


def _is_atomic(name: str) -> bool:
    return re.sub(r"[\W_]", "", name.lower()) in ("au", "atomic", "atomicunits")


def _is_ours(name: str) -> bool:
    return bool(_words(name)) and set(_words(name)) <= {"ev", "ang", "e", "3", "fs", "ase", "metal"}


def _snake(key: object) -> str:
    """``energy_unit`` for ``Energy-Unit`` or ``energyUnit``."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=Unit|units?$)", "_", str(key))).lower().strip("_")


@cache
def _words(name: str) -> tuple[str, ...]:
    name = re.sub(r"^a\.?u\.?(?= */)", "hartree", name.lower())  # as in au/bohr^3
    words = re.findall(r"[^\W\d_³]+|3", name.replace("³", "3"))
    return tuple(_SYNONYMS.get(word, word) for word in words if word != "per")
