"""NWChem's output for molecules. ASE reads its plane-wave runs."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import CUT_SHORT, UNCONVERGED, Entry, computed, state_keys
from ase_decaf.files.parsing import each_step, split_before
from ase_decaf.references.adapters.nwchem import NWCHEM, levels
from ase_decaf.support.fortran import last, last_number, matrix, table

_GEOMETRY = r"Output coordinates in (\S+) \(scale by +(\S+) to convert to a\.u\.\)"


def read_nwchem(text: str) -> Iterator[Entry]:
    """Every SCF calculation whose geometry is printed."""
    header, *steps = split_before(r"NWChem (?:SCF|DFT) Module", text)
    finished = "Total times" in text
    geometry = last(_GEOMETRY, header)
    previous: Atoms | None = None
    state: dict[str, int] = {}

    def parse(step: str) -> Entry:
        nonlocal geometry, previous
        shown, geometry = geometry, last(_GEOMETRY, step)
        charge = last_number(r"^ *[Cc]harge +[=:] +(\S+)", step)
        unpaired = last_number(r"^ *open shells += +(\d+)", step)
        if electrons := re.search(r"alpha electrons *= *(\d+)\s+beta +electrons *= *(\d+)", step):
            unpaired = int(electrons[1]) - int(electrons[2])
        spin = last_number(r"Spin multiplicity: *(\S+)", step, None if unpaired is None else unpaired + 1)
        state.update(state_keys(charge, spin))
        # A new task keeps the geometry, but the line search of an optimisation moves it without a word.
        atoms = _structure(shown) if shown else previous
        displaced = atoms is None and "Numerical Gradients" in text
        forces = None
        if title := last(r"ENERGY GRADIENTS", step):
            rows = table(title, r"\d+ +([A-Za-z]\S*) +(.*)", "forces")
            values = matrix([row[2] for row in rows], 6)
            forces = -values[:, 3:] * units.Hartree / units.Bohr
            if atoms is not None and len(atoms) != len(rows):
                raise ValueError(f"the table of forces has {len(rows)} rows, not {len(atoms)}")
            atoms = Atoms([_element(row[1]) for row in rows], values[:, :3] * units.Bohr)
        previous = atoms if "NWChem Input Module" in step else None
        failure = UNCONVERGED if re.search(NWCHEM.failed, step) else None
        if step is steps[-1] and not finished and forces is None:
            failure = failure or CUT_SHORT
        if atoms is None or len(re.findall(levels(step)[-1], step)) > 1:
            return Entry(None, failure)
        energy = next((found for key in levels(step) if (found := last_number(key, step)) is not None), None)
        if displaced:  # The gradient is the first structure's, and the energy the last displacement's.
            return computed(Atoms(atoms.numbers, atoms.positions, info=dict(state)), failure, forces=forces)
        dipole = None
        moments = r"^ +1 +1 0 0 +(\S+).*\n +1 +0 1 0 +(\S+).*\n +1 +0 0 1 +(\S+)"
        if line := last(moments, step):
            printed = matrix([" ".join(line.groups())])[0] * units.Bohr
            dipole = NWCHEM.dipole(printed, step, atoms, state.get("charge", 0))
        atoms = Atoms(atoms.numbers, atoms.positions, info=dict(state))
        energy = None if energy is None else energy * units.Hartree
        return computed(atoms, failure, energy=energy, forces=forces, dipole=dipole)

    yield from each_step(steps, parse, finished)
    if not steps and not finished:
        yield Entry(None, CUT_SHORT)


def _structure(title: re.Match[str]) -> Atoms:
    rows = table(title, r"(\d+) +(\S+) +\S+ +(\S+ +\S+ +\S+)", "positions")
    if int(rows[-1][1]) != len(rows):
        raise ValueError("a row is missing from the table of positions")
    scale = 1.0 if title[1].startswith("ang") else float(title[2]) * units.Bohr
    return Atoms([_element(row[2]) for row in rows], scale * np.array(matrix([row[3] for row in rows])))


def _element(tag: str) -> str:
    """A tag is an element's symbol followed by anything."""
    if tag.lower().startswith("bq"):
        raise ValueError("it has ghost atoms or point charges")
    return symbol_of(tag[:2] if tag[:2].capitalize() in atomic_numbers else tag[:1])
