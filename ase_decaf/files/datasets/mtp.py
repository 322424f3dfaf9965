"""The ``.cfg`` files of MLIP, the package of moment tensor potentials (MTP)."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from ase import Atoms

from ase_decaf.files.elements import symbols_of_types
from ase_decaf.files.entry import UNCONVERGED, Entry, without_zero_stress
from ase_decaf.support.fortran import matrix

_VOIGT = ("xx", "yy", "zz", "yz", "xz", "xy")


def read_mtp(text: str, elements: Sequence[str]) -> Iterator[Entry]:
    for record in re.split("BEGIN_CFG", text)[1:]:
        body, closed, rest = record.partition("END_CFG")
        if not closed:
            raise ValueError("it has no END_CFG, so the file is damaged or cut short")
        yield _configuration(body, elements)
        if re.sub("#.*", "", rest).strip():
            raise ValueError(f"expected BEGIN_CFG, found {rest.strip()[:40]!r}")


def _sections(body: str) -> dict[str, tuple[list[str], list[str]]]:
    """Under each keyword, the other words of its line, and the lines of numbers that follow."""
    sections: dict[str, tuple[list[str], list[str]]] = {}
    rows: list[str] = []
    for line in filter(None, map(str.strip, body.split("\n"))):
        if not line[0].isalpha() or line.lower().startswith(("nan", "inf")):
            rows.append(line)
            continue
        keyword, *words = line.lower().replace(":", " ").split()
        if keyword != "feature" and keyword in sections:
            raise ValueError(f"it has the section {line.split()[0]} twice")
        sections[keyword] = words, (rows := [])
    return sections


def _configuration(body: str, elements: Sequence[str]) -> Entry:
    sections = _sections(body)

    def values(keyword: str, count: int, columns: int) -> np.ndarray:
        rows = sections.get(keyword.lower(), ([], []))[1]
        if len(rows) != count:
            raise ValueError(f"the section {keyword} has {len(rows)} rows, not {count}")
        return matrix(rows, columns)

    names = sections.get("atomdata", ([], []))[0]
    table = values("AtomData", int(values("Size", 1, 1)[0, 0]), len(names))

    def columns(*wanted: str) -> np.ndarray | None:
        return table[:, [names.index(name) for name in wanted]] if set(wanted) <= set(names) else None

    types, places = columns("type"), columns("cartes_x", "cartes_y", "cartes_z")
    cell = np.zeros((3, 3))
    if "supercell" in sections:
        periodic = min(3, len(sections["supercell"][1]))
        cell[:periodic] = values("Supercell", periodic, 3)
    if places is None and (scaled := columns("direct_x", "direct_y", "direct_z")) is not None:
        places = scaled @ cell
    if types is None or places is None:
        raise ValueError(f"AtomData needs the types and the positions, but has the columns {' '.join(names)}")
    atoms = Atoms(symbols_of_types(types[:, 0], elements, first=0), places, cell=cell, pbc=cell.any(axis=1))
    entry = Entry(atoms, UNCONVERGED if re.search(r"EFS_by\s+\S*not_converged", body) else None)
    if (forces := columns("fx", "fy", "fz")) is not None:
        atoms.arrays["forces"] = forces
    if "energy" in sections:
        atoms.info["energy"] = values("Energy", 1, 1)[0, 0]
    if "plusstress" in sections:  # Despite its name it is the virial, in eV.
        order = sections["plusstress"][0] or list(_VOIGT)
        if sorted(order) != sorted(_VOIGT):
            raise ValueError(f"PlusStress has the columns {' '.join(order)}, not {' '.join(_VOIGT)}")
        if atoms.cell.rank < 3 and atoms.pbc.any():
            raise ValueError("it has a stress, but fewer than three vectors under Supercell")
        atoms.info["virial"] = values("PlusStress", 1, 6)[0, [order.index(name) for name in _VOIGT]]
    elif "stress" in sections:
        entry.remarks.append("the section Stress is not taken, as only PlusStress has a known sign")
    return without_zero_stress(entry)
