"""LAMMPS's text dumps and data files. ASE reads the numbers, and the elements are settled here."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import atomic_numbers

from ase_decaf.files.elements import symbol_of, symbol_of_mass, symbols_of_types
from ase_decaf.files.entry import Entry
from ase_decaf.files.parsing import split_before, split_jobs
from ase_decaf.files.through_ase import read_text
from ase_decaf.support.fortran import numbers

DATA_HEADER = r"^[ \t]*\d+[ \t]+atoms[ \t]*(?:#.*)?$"
DUMP_UNITS = r"ITEM: UNITS\s+(\w+)"


def read_dump(text: str, elements: Sequence[str]) -> Iterator[Entry]:
    style, *records = split_before("ITEM: TIMESTEP", text)
    units = _units(DUMP_UNITS, style, "metal")
    for record in records:
        record, _, following = record.partition("ITEM: UNITS")
        yield Entry(_snapshot(record, elements, units))
        units = _units(DUMP_UNITS, "ITEM: UNITS" + following, units)


def _units(pattern: str, text: str, otherwise: str) -> str:
    stated = re.search(pattern, text)
    if stated and stated[1] == "lj":
        raise ValueError("it is in reduced Lennard-Jones units, which have no size in eV and Å")
    return stated[1] if stated else otherwise


def _snapshot(record: str, elements: Sequence[str], units: str) -> Atoms:
    head = re.search(
        r"ITEM: NUMBER OF ATOMS\s+(\d+)\s+ITEM: BOX BOUNDS.*\n(?:.*\n){3}ITEM: ATOMS(.*)\n", record
    )
    if head is None:
        raise ValueError("its heading is damaged or cut short")
    names = head[2].split()
    rows = [
        line.split() for line in record[head.end() :].partition("ITEM: TIME\n")[0].split("\n") if line.strip()
    ]
    if len(rows) != int(head[1]) or any(len(row) != len(names) for row in rows):
        raise ValueError(
            f"it should have {head[1]} atoms with {len(names)} columns each, so it is damaged or cut short"
        )
    if "id" in names:
        rows.sort(key=lambda row: numbers(row[names.index("id")], 1)[0])
    columns = dict(zip(names, zip(*rows, strict=True), strict=False))
    symbols = _dump_symbols(columns, elements)
    kept = [name for name in names if name not in ("element", "typelabel", "mass", "type")]
    lines = [" ".join(words) for words in zip(symbols, *(columns[name] for name in kept), strict=True)]
    tidied = f"{record[: head.start(2)]} element {' '.join(kept)}\n" + "\n".join(lines) + "\n"
    (atoms,) = read_text(tidied, "lammps-dump-text", units=units)
    if atoms.calc is not None:  # ASE adds an energy of 0.
        atoms.calc = SinglePointCalculator(atoms, forces=atoms.calc.results["forces"])
    return _with_whole_charge(atoms)


def _dump_symbols(columns: dict[str, tuple[str, ...]], elements: Sequence[str]) -> list[str]:
    named, types = columns.get("element") or columns.get("typelabel"), columns.get("type", ())
    if types and not types[0].isdecimal():
        named, types = named or types, ()
    # Until it is told the elements, LAMMPS calls every type C.
    if named and set(named) == {"C"} and types and (elements or len(set(types)) > 1):
        named = None
    given = symbols_of_types(numbers(" ".join(types)), elements, first=1) if types and elements else None
    if named and (given is None or all(name.capitalize() in atomic_numbers for name in named)):
        symbols = [symbol_of(name) for name in named]
        if given not in (None, symbols):
            raise ValueError(f"it names other elements than --elements {','.join(elements)} gives its types")
        return symbols
    weighed = {mass: symbol_of_mass(numbers(mass, 1)[0]) for mass in set(columns.get("mass", ()))}
    if given is None and weighed and all(weighed.values()):
        return [str(weighed[mass]) for mass in columns["mass"]]
    if not types:
        raise ValueError("it has no column of elements, of types, or of the masses of elements")
    return given or symbols_of_types(numbers(" ".join(types)), elements, first=1)


def read_data(text: str, elements: Sequence[str]) -> Iterator[Entry]:
    """Elements come from ``elements``, or else from the masses, the types' labels or the masses' remarks."""
    for record in split_jobs(r"^.*\n\s*" + DATA_HEADER[1:], text):
        yield Entry(_data_file(record, elements))


def _section(title: str, text: str) -> list[tuple[list[str], str]]:
    """The words and the remark of each line."""
    body = re.search(
        rf"^[ \t]*{title}[ \t]*(?:#.*)?\n\s*\n((?:[ \t]*[^\s#].*\n)+)", text + "\n", re.MULTILINE
    )
    lines = [line.partition("#") for line in body[1].splitlines()] if body else []
    return [(line[0].split(), line[2].strip()) for line in lines]


def _data_file(text: str, elements: Sequence[str]) -> Atoms:
    count, rows = re.search(DATA_HEADER, text, re.MULTILINE), _section("Atoms", text)
    if count is None or len(rows) != int(count[0].split()[0]) or len({len(row[0]) for row in rows}) != 1:
        raise ValueError(
            "its section Atoms does not match the number of atoms, so it is damaged or cut short"
        )
    if not all(re.search(rf"{axis}lo\s+{axis}hi|{vector}vec", text) for axis, vector in ("xa", "yb", "zc")):
        raise ValueError("the bounds of its box are missing")
    # ASE's own sorting would leave the types' labels behind.
    options: dict[str, Any] = {"sort_by_id": False, "units": _units(r"\A.*units = (\w+)", text, "metal")}
    if len(rows[0][0]) in (6, 9) and not re.search(r"^\s*Atoms[ \t]*#[ \t]*\w", text, re.MULTILINE):
        options["atom_style"] = "charge" if any("." in row[0][2] for row in rows) else "molecular"
    labels = {words[0]: words[1] for words, _ in _section("Atom Type Labels", text) if len(words) > 1}
    numbered = {label: kind for kind, label in labels.items()}
    masses = {
        numbered.get(words[0], words[0]): (words[1:], remark) for words, remark in _section("Masses", text)
    }
    stripped = re.sub(r"^[ \t]*Masses.*\n\s*\n(?:[ \t]*[^\s#].*\n)+", "", text + "\n", flags=re.MULTILINE)
    types = range(1, 1 + max(map(int, ["0", *re.findall(r"(\d+)\s+atom types", text), *labels])))
    (atoms,) = read_text(stripped, "lammps-data", Z_of_type={kind: kind for kind in types}, **options)
    atoms = atoms[np.argsort(atoms.arrays["id"])]
    kinds = atoms.numbers.copy()
    velocities = atoms.get_velocities() if atoms.has("momenta") else None

    weights = {int(kind): float(numbers(" ".join(words), 1)[0]) for kind, (words, _) in masses.items()}
    stated = {}
    for kind in set(kinds.tolist()):
        names = labels.get(str(kind), ""), *masses.get(str(kind), ([], ""))[1].split()[:1]
        # A force field's type CA is a carbon, so the mass is asked first.
        weighed = symbol_of_mass(weights[kind]) if kind in weights else None
        stated[kind] = weighed or next((name for name in names if name in atomic_numbers), None)
    if elements or not all(stated.values()):
        atoms.symbols = symbols_of_types(kinds, elements, first=1)
    else:
        atoms.symbols = [stated[kind] for kind in kinds]
    if all(
        weights.get(kind, 1) != 1 and stated[kind] == name
        for kind, name in zip(kinds, atoms.symbols, strict=True)
    ):
        atoms.set_masses([weights[kind] for kind in kinds])
    if velocities is not None:
        atoms.set_velocities(velocities)
    return _with_whole_charge(atoms)


def _with_whole_charge(atoms: Atoms) -> Atoms:
    """A force field's partial charges are rounded, so their sum misses the total by a little."""
    total = float(np.sum(atoms.arrays.get("initial_charges", np.nan)))
    if np.isfinite(total) and abs(total - round(total)) < 0.05:
        atoms.info["charge"] = round(total)
    return atoms
