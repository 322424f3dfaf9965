"""ORCA's output."""

import re
from collections.abc import Iterator

from ase import Atoms, units

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import CUT_SHORT, UNCONVERGED, Entry, computed, state_keys, unread
from ase_decaf.files.parsing import each_step, split_before
from ase_decaf.references.adapters.orca import ENERGY, EXCITED, ORCA, ground_state
from ase_decaf.support.fortran import last, last_number, matrix, table

_POSITIONS = r"CARTESIAN COORDINATES \(ANGSTROEM\)"
_GRADIENT = r"^ *(CARTESIAN GRADIENT|The final MP2 gradient).*"


def read_orca(text: str) -> Iterator[Entry]:
    """Every geometry of one run, which may hold several jobs."""
    header, *steps = split_before(_POSITIONS, text)
    finished = "ORCA TERMINATED NORMALLY" in text
    # The xTB methods print no settings, so there the echo of the input has to do.
    echoed = set(re.findall(r"(?im)^\| *\d+> *\* *[a-z]+ +([-+]?\d+) +(\d+)", header))
    state = state_keys(*map(int, echoed.pop())) if len(echoed) == 1 else {}
    unplaced = len(re.findall(ENERGY, header))
    on_root = False  # Whether the step before had the forces of an excited state.

    def update_state(part: str) -> None:
        charge = last_number(r"Total Charge +Charge +\.+ +(\S+)", part)
        state.update(state_keys(charge, last_number(r"Multiplicity +Mult +\.+ +(\S+)", part)))

    def parse(step: str) -> Entry:
        nonlocal unplaced, on_root
        energies = list(re.finditer(ENERGY, step))
        if len({energy[1] for energy in energies}) > 1:  # The others belong to structures that are not shown.
            unplaced += len(energies) - 1
            step = step[: step.index("\n", energies[0].end())] + "\n"
        update_state(step)
        entry = _step(step, state, on_root)
        on_root = bool(last(EXCITED, step) and last(_GRADIENT, step))
        if not (energies or finished) and entry.failure != UNCONVERGED:
            entry.failure = CUT_SHORT
        return entry

    update_state(header)
    yield from each_step(steps, parse, finished)
    yield from (Entry(None) for _ in range(unplaced))
    if not steps and not finished:
        yield Entry(None, CUT_SHORT)


def _step(text: str, state: dict[str, int], on_root: bool) -> Entry:
    title = re.search(_POSITIONS, text)
    assert title is not None
    rows = table(title, r"([A-Za-z]{1,2})(\S*) +(\S+ +\S+ +\S+)", "positions")
    if last_number(r"^Number of atoms +\.+ +(\d+)", text, len(rows)) != len(rows):
        raise ValueError("a row is missing from the table of positions")
    if any(":" in row[2] or row[1].upper() in ("DA", "X", "XX", "Q") for row in rows):
        return Entry(None, "it has ghost atoms, dummy atoms or point charges")
    atoms = Atoms([symbol_of(row[1]) for row in rows], matrix([row[3] for row in rows]), info=dict(state))
    failure = UNCONVERGED if ORCA.unconverged(text) else None
    if "ROCIS-calculation" in text:
        failure = unread("a ROCIS spectrum")
    if (energy := last_number(ENERGY, text)) is None:
        return computed(atoms, failure)

    forces = None
    # With excited states there are several gradients, and the first goes with the energy.
    if title := re.search(_GRADIENT, text, re.MULTILINE):
        rows = table(title, r"\d+ *(?:[A-Za-z]+ *)?:(.*)", "forces", len(atoms))
        forces = -matrix([row[1] for row in rows]) * units.Hartree / units.Bohr
    # The optimisation of an excited state ends with its energy alone, and that is no spectrum.
    if forces is None and not on_root:
        energy = ground_state(text, energy)
    charge = state.get("charge", last_number(r"Sum of atomic charges *: *(\S+)", text) or 0)
    dipole = ORCA.dipole(None, text, atoms, charge, has_forces=forces is not None or on_root)
    remarks = []
    if dipole is None and "Total Dipole Moment" in text:
        remarks.append("the dipole is not taken, as it is not of the energy's state and level of theory")
    return computed(atoms, failure, remarks, energy=energy * units.Hartree, forces=forces, dipole=dipole)
