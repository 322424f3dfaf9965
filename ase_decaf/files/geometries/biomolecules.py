"""PDB and GROMACS files, which name their atoms and may not say which elements they are."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms

from ase_decaf.files.elements import symbol_of, symbol_of_name
from ase_decaf.files.entry import Entry
from ase_decaf.files.through_ase import read_text
from ase_decaf.support.fortran import numbers


def read_pdb(text: str) -> Iterator[Entry]:
    """Every model. A cell holds for the models that follow it, up to the end of its file."""
    cell = ""
    rows: list[str] = []
    size, is_open = None, False
    for line in [*text.split("\n"), "END"]:
        if line.startswith(("ATOM  ", "HETATM")):
            rows.append(line)
        elif line.startswith(("END", "MODEL", "CRYST1")):
            if rows:
                if is_open and size not in (None, len(rows)) and not line.startswith("ENDMDL"):
                    raise ValueError(f"it ends after {len(rows)} atoms, and the model before had {size}")
                yield Entry(_model(rows, cell))
                rows, size = [], len(rows)
            is_open = line.startswith("MODEL") or is_open and line.startswith("CRYST1")
            if line.startswith("CRYST1") or line.strip() == "END":
                cell = line if line.startswith("CRYST1") else ""


def _model(rows: list[str], cell: str) -> Atoms:
    if cell and numbers(cell[6:33], 3).max() <= 1:  # The format's way to say that there is no cell.
        cell = ""
    if (group := cell[55:66].strip()).replace(" ", "") not in ("", "P1", "1"):
        raise ValueError(
            f"it holds only the asymmetric unit of the space group {group}: "
            "expand it to P 1, or delete the line CRYST1 to have the molecule alone"
        )
    for row in rows:
        if len(row) < 54:
            raise ValueError(f"the line of an atom is cut short: {row!r}")
    if len({row[16] for row in rows} - {" "}) > 1:
        raise ValueError("it is disordered, with alternate locations for some atoms: keep one of them")
    aligned = any(row[12] == " " for row in rows)
    lines = [f"{row[:76]:76}{_element(row, aligned):>2}" for row in rows]
    (atoms,) = read_text("\n".join([cell, *lines, "END", ""]), "proteindatabank")
    charges = [re.fullmatch(r"(\d)([-+])|([-+])(\d)", row[78:80]) for row in rows]
    if any(charges):
        atoms.set_initial_charges([int((m[2] or m[3]) + (m[1] or m[4])) if m else 0 for m in charges])
        atoms.info["charge"] = int(atoms.get_initial_charges().sum())
    if "D" in (heavy := [row[76:78].strip() for row in rows]):
        atoms.set_masses([2.0141 if name == "D" else None for name in heavy])
    return atoms


def _element(row: str, aligned: bool) -> str:
    stated, name = row[76:78].strip(), row[12:16]
    if stated.isalpha():
        return "H" if stated == "D" else symbol_of(stated)
    try:
        return symbol_of_name(name, row[17:21])
    except ValueError:
        if not aligned or name[3] != " " and name[0] != " ":
            raise
        return symbol_of(name[:2].strip(" 0123456789"))  # The format puts the symbol in these two columns.


def read_gro(text: str) -> Iterator[Entry]:
    lines = text.rstrip().split("\n")
    while lines:
        if len(lines) < 2 or not lines[1].strip().isdecimal():
            raise ValueError("its second line should be the number of atoms")
        record, lines = lines[: int(lines[1]) + 3], lines[int(lines[1]) + 3 :]
        if len(record) != int(record[1]) + 3 or len(numbers(record[-1])) not in (3, 9):
            raise ValueError("it does not end with its box, so it is damaged or cut short")
        if any(row[24:25] != "." or row[32:33] != "." for row in record[2:-1]):
            raise ValueError("its positions are not in the usual columns, with three decimals")
        symbols = [symbol_of_name(row[10:15], row[5:10]) for row in record[2:-1]]
        named = [
            f"{row[:10]}{symbol:>5}{row[15:]}" for row, symbol in zip(record[2:-1], symbols, strict=True)
        ]
        (atoms,) = read_text("\n".join([*record[:2], *named, record[-1], ""]), "gromacs")
        atoms.pbc = np.any(atoms.cell.array)
        yield Entry(atoms)
