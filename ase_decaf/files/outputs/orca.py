"""ORCA's output."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import CUT_SHORT, UNCONVERGED, Entry, computed, state_keys
from ase_decaf.files.parsing import each_step, last, last_number, matrix, numbers, split_before, table

_POSITIONS = r"CARTESIAN COORDINATES \(ANGSTROEM\)"
_ENERGY = r"FINAL SINGLE POINT ENERGY(?: \(.*?\))? +(-?\d\S*)"
_ORIGIN = r"(?:origin for moment calculation is .*=|Position of electric origin *\.\.\.)(.*)"
_FAILED = r"SCF NOT CONVERGED|not fully converged|wavefunction IS NOT (?:YET|FULLY) CONVERGED"


def read_orca(text: str) -> Iterator[Entry]:
    """Every geometry of one run, which may hold several jobs."""
    header, *steps = split_before(_POSITIONS, text)
    finished = "ORCA TERMINATED NORMALLY" in text
    # The xTB methods print no settings, so there the echo of the input has to do.
    echoed = set(
        re.findall(r"^\| *\d+> *\* *[a-z]+ +([-+]?\d+) +(\d+)", header, re.MULTILINE | re.IGNORECASE)
    )
    state = state_keys(*map(int, echoed.pop())) if len(echoed) == 1 else {}
    unplaced = len(re.findall(_ENERGY, header))

    def update_state(part: str) -> None:
        charge = last_number(r"Total Charge +Charge +\.+ +(\S+)", part)
        state.update(state_keys(charge, last_number(r"Multiplicity +Mult +\.+ +(\S+)", part)))

    def parse(step: str) -> Entry:
        nonlocal unplaced
        energies = list(re.finditer(_ENERGY, step))
        if len({energy[1] for energy in energies}) > 1:  # The others belong to structures that are not shown.
            unplaced += len(energies) - 1
            step = step[: step.index("\n", energies[0].end())] + "\n"
        update_state(step)
        entry = _step(step, state)
        if not (energies or finished) and entry.failure != UNCONVERGED:
            entry.failure = CUT_SHORT
        return entry

    update_state(header)
    yield from each_step(steps, parse, finished)
    yield from (Entry(None) for _ in range(unplaced))
    if not steps and not finished:
        yield Entry(None, CUT_SHORT)


def _step(text: str, state: dict[str, int]) -> Entry:
    title = re.search(_POSITIONS, text)
    assert title is not None
    rows = table(title, r"([A-Za-z]{1,2})(\S*) +(\S+ +\S+ +\S+)", "positions")
    if last_number(r"^Number of atoms +\.+ +(\d+)", text, len(rows)) != len(rows):
        raise ValueError("a row is missing from the table of positions")
    if any(":" in row[2] or row[1].upper() in ("DA", "X", "XX", "Q") for row in rows):
        return Entry(None, "it has ghost atoms, dummy atoms or point charges")
    atoms = Atoms([symbol_of(row[1]) for row in rows], matrix([row[3] for row in rows]), info=dict(state))
    failure = UNCONVERGED if re.search(_FAILED, text) else None
    if (energy := last_number(_ENERGY, text)) is None:
        return computed(atoms, failure)

    forces = None
    # With excited states there are several gradients, and the first goes with the energy.
    if title := re.search(r"^ *(CARTESIAN GRADIENT|The final MP2 gradient).*", text, re.MULTILINE):
        rows = table(title, r"\d+ *(?:[A-Za-z]+ *)?:(.*)", "forces", len(atoms))
        forces = -matrix([row[1] for row in rows]) * units.Hartree / units.Bohr
    dipole = None
    if line := last(r"Total Dipole Moment *:(.*)", text):
        origin = atoms.get_center_of_mass()  # ORCA's default
        if stated := last(_ORIGIN, text):
            origin = numbers(re.sub("[(),]", " ", stated[1]), 3) * units.Bohr
        charge = state.get("charge", last_number(r"Sum of atomic charges *: *(\S+)", text) or 0)
        dipole = numbers(line[1], 3) * units.Bohr + charge * np.asarray(origin)
    return computed(atoms, failure, energy=energy * units.Hartree, forces=forces, dipole=dipole)
