"""SDF and MOL files, in the layouts V2000 and V3000."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import Entry
from ase_decaf.support.fortran import matrix

_CHARGE_CODES = {1: 3, 2: 2, 3: 1, 5: -1, 6: -2, 7: -3}
_UNPAIRED = {2: 1, 3: 2}  # By the code of a radical: 1 is a singlet, 2 a doublet and 3 a triplet.
_ISOTOPES = {"D": 2, "T": 3}
_HYDROGEN_MASSES = {2: 2.0141, 3: 3.01605}
_VALENCES = {"C": 4, "N": 3, "O": 2}
_FIELD = r"^>.*<((?:PUBCHEM_)?(?:total[_ ])?charge|(?:spin[_ ])?multiplicity)>.*\n(.+)"


@dataclass
class _Molecule:
    names: list[str]
    places: list[str]
    bonds: list[tuple[int, ...]]
    """Each has its two atoms, counted from 1, and its order."""
    marks: dict[str, dict[int, int]] = field(default_factory=lambda: {"CHG": {}, "RAD": {}, "ISO": {}})


def read_sdf(text: str) -> Iterator[Entry]:
    for record in re.split(r"^\$\$\$\$.*\n?", text, flags=re.MULTILINE):
        # MOL files that were joined have nothing between them.
        for part in re.split(r"(?<=^M  END\n)(?=(?:.*\n){3}.*V[23]000)", record, flags=re.MULTILINE):
            if part.strip():
                yield _record(part)


def _record(text: str) -> Entry:
    lines = text.split("\n")
    start = next((i for i, line in enumerate(lines[:6]) if re.search(r"V[23]000\s*$", line)), 3)
    if start >= len(lines) or "V2000" in lines[start] and not re.search(r"^M\s+END", text, re.MULTILINE):
        raise ValueError("it has no line M  END, so the file is damaged or cut short")
    try:
        molecule = _v3000(text) if "V3000" in lines[start] else _v2000(lines[start:])
        return _entry(molecule, text, flat="2D" in "".join(lines[start - 2 : start - 1])[20:22])
    except (IndexError, KeyError):
        raise ValueError("its counts do not match its atoms and bonds") from None


def _v2000(lines: list[str]) -> _Molecule:
    def whole(line: str, count: int) -> tuple[int, ...]:
        fields = [line[3 * i : 3 * i + 3].strip() for i in range(count)]
        fields = fields if all(word.isdecimal() for word in fields) else line.split()[:count]
        if len(fields) < count or not all(word.isdecimal() for word in fields):
            raise ValueError(f"expected {count} whole numbers, found {line[:40]!r}")
        return tuple(map(int, fields))

    size, bonds = whole(lines[0], 2)
    rows = [re.fullmatch(r"(.*\d)\s+([A-Za-z]+)((?:\s+-?\d+)*)\s*", line) for line in lines[1 : 1 + size]]
    atoms = [row for row in rows if row]
    if len(atoms) != size:
        raise ValueError(f"only {len(atoms)} of its {size} atoms are readable")
    molecule = _Molecule([row[2] for row in atoms], [row[1] for row in atoms], [])
    molecule.bonds = [whole(lines[1 + size + i], 3) for i in range(bonds)]
    for line in lines[1 + size + bonds :]:
        if match := re.match(r"M\s+(CHG|RAD|ISO)\s+(\d+)(.*)", line):
            values = matrix([match[3]], 2 * int(match[2])).astype(int).reshape(-1, 2)
            molecule.marks[match[1]].update(values.tolist())
    if not (molecule.marks["CHG"] or molecule.marks["RAD"]):  # Such lines replace the older codes.
        codes = {i: int([*row[3].split(), "0", "0"][1]) for i, row in enumerate(atoms, 1)}
        molecule.marks["CHG"] = {i: _CHARGE_CODES[code] for i, code in codes.items() if code in _CHARGE_CODES}
        molecule.marks["RAD"] = {i: 2 for i, code in codes.items() if code == 4}
    return molecule


def _v3000(text: str) -> _Molecule:
    text = re.sub(r"M\s+V30 ", "", text.replace("-\nM  V30 ", ""))
    counts = re.search(r"COUNTS (\d+) (\d+)", text)
    blocks = [re.search(rf"BEGIN {name} *\n(.*?)END {name}", text, re.DOTALL) for name in ("ATOM", "BOND")]
    atoms, bonds = ([line.split() for line in block[1].splitlines()] if block else [] for block in blocks)
    if counts is None or (len(atoms), len(bonds)) != (int(counts[1]), int(counts[2])):
        raise ValueError("its counts do not match its atoms and bonds")
    place = {row[0]: i for i, row in enumerate(atoms, 1)}
    links = [(place[row[2]], place[row[3]], int(row[1])) for row in bonds]
    molecule = _Molecule([row[1] for row in atoms], [" ".join(row[2:5]) for row in atoms], list(links))
    for i, row in enumerate(atoms, 1):
        for key, value in re.findall(r"\b(CHG|RAD|MASS)=([-+]?\d+)", " ".join(row)):
            molecule.marks[key.replace("MASS", "ISO")][i] = int(value)
    return molecule


def _entry(molecule: _Molecule, text: str, flat: bool) -> Entry:
    names, marks = molecule.names, molecule.marks
    atoms = Atoms(["H" if name in _ISOTOPES else symbol_of(name) for name in names], matrix(molecule.places))
    entry = Entry(atoms)
    charges, unpaired, bonded = np.zeros((3, len(atoms)))
    for i, charge in marks["CHG"].items():
        charges[i - 1] = charge
    for i, code in marks["RAD"].items():
        unpaired[i - 1] = _UNPAIRED.get(code, 0)
    for first, second, order in molecule.bonds:
        bonded[[first - 1, second - 1]] += order if order < 4 else 1.5
    for i, mass in (
        {i: _ISOTOPES[n] for i, n in enumerate(names, 1) if n in _ISOTOPES} | marks["ISO"]
    ).items():
        atoms[i - 1].mass = _HYDROGEN_MASSES.get(mass, mass)

    for key, value in re.findall(_FIELD, text, re.MULTILINE | re.IGNORECASE):
        atoms.info["total_charge" if "charge" in key.lower() else "multiplicity"] = value.strip()
    if charges.any():
        atoms.set_initial_charges(charges)
    if charges.any() or "total_charge" not in atoms.info:
        atoms.info["charge"] = int(charges.sum())
    if marks["RAD"] and "multiplicity" not in atoms.info:
        atoms.info["spin"] = int(unpaired.sum())
        if np.count_nonzero(unpaired) > 1:
            entry.remarks.append("the spins of its radical centres are taken to be parallel")
    if flat and len(atoms) > 3 and not atoms.positions[:, 2].any():
        entry.remarks.append("it is marked as 2D, so its coordinates may be a drawing and not a geometry")
    lacking = [_VALENCES.get(name, 0) for name in atoms.symbols] - bonded - np.abs(charges) - unpaired
    if molecule.bonds and "H" not in atoms.symbols and lacking.max() >= 1 and not marks["RAD"]:
        entry.remarks.append(
            "it has open valences and no hydrogen: the atoms that it only implies are not added"
        )
    return entry
