"""ONETEP's output. Its cell, its elements and its first positions are in the echo of the input."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import UNCONVERGED, Entry, computed, refused, state_keys
from ase_decaf.files.outputs.steps import Marks, read_steps
from ase_decaf.references.adapters import ADAPTERS
from ase_decaf.support.fortran import last_number, matrix, numbers, table

_ECHO, _TABLE = r"(?i:^ *%block +positions_?(abs|frac))", "Absolute co-ordinates of atoms"
_FAILED = ADAPTERS["Onetep"].failed
_MARKS = Marks(f"{_ECHO}|{_TABLE}", f"NGWF optimisation converged|{_FAILED}", "Job completed")
_HASHED = "the output hides its positions, as ONETEP does unless %BLOCK POSITIONS_ABS is in capitals"


def read_onetep(job: str) -> Iterator[Entry]:
    """Every SCF of a single point or a relaxation."""

    def setting(key: str) -> str:
        found = re.search(rf"(?im)^ *{key}\b[ :=]+([^#!\n]*)", job)
        return found[1].strip().upper() if found else ""

    vectors, unit = _block("lattice_?cart", job)
    if not vectors:
        yield Entry(None, "the output does not give its cell as a block lattice_cart")
        return
    if len(vectors) != 3:
        raise ValueError(f"its cell has {len(vectors)} vectors, not 3")
    cell = matrix(vectors) * unit
    elements = dict(row.split()[:2] for row in _block("species", job)[0])
    cut_off = setting("coulomb_cutoff_type") in ("SPHERE", "CYLINDER")
    isolated = cut_off or "T" in setting("is_implicit_solvent")
    pbc = [side == "P" for side in setting("ion_ion_bc").split()] or not isolated
    state = state_keys(last_number(r"(?i)^ *charge *[:= ] *([-+]?[\d.]+) *$", job))
    totals = re.search(r"Totals *: +(\d+)", job)
    count = int(totals[1]) if totals else None

    def structure(text: str, known: Atoms | None) -> Atoms | None:
        if title := re.search(_TABLE, text):
            rows = [f"{x[1]} {x[2]}" for x in table(title, r"x +(\S+) +\d+ +(.*?) *x", "positions", count)]
            scale = units.Bohr * np.eye(3)
        else:
            rows, length = _block("positions_?(?:abs|frac)", text)
            scale = cell if "frac" in text.partition("\n")[0].lower() else length * np.eye(3)
            if not rows or "Hash" in rows[0]:
                return None
        names, places = zip(*(row.split(maxsplit=1) for row in rows), strict=True)
        symbols = [symbol_of(elements.get(name, name)) for name in names]
        return Atoms(symbols, matrix(places) @ scale, cell=cell, pbc=pbc, info=state)

    steps = read_steps(job, _MARKS, structure, _results)
    if setting("task") not in ("", "SINGLEPOINT", "GEOMETRYOPTIMIZATION"):
        yield refused(f"a run of the task {setting('task')}", steps)
    elif "T" in setting("is_auto_solvation"):
        yield refused("a run both in vacuum and in a solvent", steps)
    elif "Hash =" in job and _TABLE not in job:
        yield Entry(None, _HASHED)
    else:
        yield from steps


def _block(name: str, text: str) -> tuple[list[str], float]:
    """The rows of a block of the input, and the size in Å of their unit of length."""
    block = re.search(rf"(?ims)^ *%block +{name}\b.*?\n(.*?)^ *%endblock", text)
    lines = re.sub("[#!].*", "", block[1] if block else "").split("\n")
    rows = [line.strip() for line in lines if line.strip()]
    if rows and len(rows[0].split()) == 1:
        return rows[1:], 1.0 if "ang" in rows[0].lower() else units.Bohr
    return rows, units.Bohr


def _results(atoms: Atoms, text: str) -> Entry:
    if re.search(_FAILED, text):
        return computed(atoms, UNCONVERGED)
    text = text.partition("NGWF optimisation converged")[2]
    total = re.search(r"\| *Total *: *(\S+) *\|", text)
    forces = None
    if title := re.search(r"\* Forces \*", text):  # The first table is the one without constraints.
        rows = table(title, r"\* +\S+ +\d+ +(.*?) *\*", "forces", len(atoms))
        forces = matrix([row[1] for row in rows]) * units.Hartree / units.Bohr
    return computed(atoms, energy=total and numbers(total[1], 1)[0] * units.Hartree, forces=forces)
