"""NWChem's output for molecules. ASE reads its plane-wave runs."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units
from ase.data import atomic_numbers

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import CUT_SHORT, UNCONVERGED, Entry, computed, state_keys
from ase_decaf.files.parsing import each_step, last, last_number, matrix, split_before, table

_GEOMETRY = r"Output coordinates in (\S+) \(scale by +(\S+) to convert to a\.u\.\)"
_EXCITED = r"Excited state energy = +(\S+)"
_ENERGIES = (  # The highest level of theory first.
    r"Total CCSD\(T\) energy: +(\S+)",
    r"total energy / hartree += +(\S+)",
    r"Total CCSD energy: +(\S+)",
    _EXCITED,
    r"Total MP2 energy:? +(\S+)",
    r"Total (?:DFT|SCF) energy = +(\S+)",
)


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
        failure = UNCONVERGED if re.search("failed to converge|SCF not converged", step) else None
        if step is steps[-1] and not finished and forces is None:
            failure = failure or CUT_SHORT
        if atoms is None or len(re.findall(_ENERGIES[-1], step)) > 1:
            return Entry(None, failure)
        # Without the forces of an excited state it is a spectrum, and the label is the ground state's.
        levels = [key for key in _ENERGIES if key != _EXCITED or "TDDFT ENERGY GRADIENTS" in step]
        energy = next((found for key in levels if (found := last_number(key, step)) is not None), None)
        if displaced:  # The gradient is the first structure's, and the energy the last displacement's.
            return computed(Atoms(atoms.numbers, atoms.positions, info=dict(state)), failure, forces=forces)
        dipole = None
        moments = r"^ +1 +1 0 0 +(\S+).*\n +1 +0 1 0 +(\S+).*\n +1 +0 0 1 +(\S+)"
        if (line := last(moments, step)) and not any(re.search(key, step) for key in levels[:-1]):
            dipole = matrix([" ".join(line.groups())])[0] * units.Bohr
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
