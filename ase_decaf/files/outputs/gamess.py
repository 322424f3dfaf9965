"""The output of GAMESS (US), for runs that keep to one structure."""

import re
from collections.abc import Iterator

from ase import Atoms, units

from ase_decaf.files.entry import UNCONVERGED, Entry, computed, state_keys, unread
from ase_decaf.files.outputs.steps import Marks, read_steps
from ase_decaf.references.adapters.gamess import DIPOLE, ENERGY, GAMESS, SCF, by_state
from ase_decaf.support.fortran import last, last_number, matrix, numbers, table

_POSITIONS = r"ATOM +ATOMIC +COORDINATES \(BOHR\)"
_RUNS = ("ENERGY", "GRADIENT", "HESSIAN", "RAMAN", "NMR", "TDHF", "TDHFX")


def read_gamess(job: str) -> Iterator[Entry]:
    """The first SCF of one job, with what is built on it."""
    run = re.search(r"RUNTYP=(\w+)", job)
    if run and run[1].upper() not in _RUNS or re.search(r"NSERCH= *[1-9]", job):
        yield Entry(None, unread(f"a run of RUNTYP={run[1] if run else 'OPTIMIZE'}"))
        return
    keys = "CHARGE OF MOLECULE", "SPIN MULTIPLICITY"
    state = state_keys(*(last_number(rf"^ *{key} += +(\S+)", job) for key in keys))

    def structure(text: str, known: Atoms | None) -> Atoms:
        """An atom's name is free text, and its nuclear charge tells the element."""
        title = re.search(_POSITIONS, text)
        assert title is not None
        rows = matrix([row[1] for row in table(title, r".*? (-?\d+\.\d(?: +\S+){3})", "positions")], 4)
        if not ((rows[:, 0] >= 1) & (rows[:, 0] % 1 == 0)).all():
            raise ValueError("it has ghost atoms or point charges")
        return Atoms(rows[:, 0].astype(int), rows[:, 1:] * units.Bohr, info=state)

    yield from read_steps(job, Marks(_POSITIONS, SCF, "TERMINATED NORMALLY"), structure, _results)


def _results(atoms: Atoms, text: str) -> Entry:
    failure = UNCONVERGED if GAMESS.unconverged(text) else None
    ground, excited = by_state(text)
    energy = last(ENERGY, ground)
    if energy is None:
        return computed(atoms, failure)
    forces = None
    remarks = []
    if title := re.search("GRADIENT OF THE ENERGY", ground):
        rows = table(title, r"\d+ .*?((?: +\S+){3})", "forces", len(atoms))
        forces = -matrix([row[1] for row in rows]) * units.Hartree / units.Bohr
    elif "GRADIENT OF THE ENERGY" in excited:
        remarks.append("the forces are not taken, as they are an excited state's and the energy is not")
    dipole = GAMESS.dipole(None, ground, atoms, atoms.info.get("charge", 0))
    if dipole is None and re.search(DIPOLE, ground):
        remarks.append("the dipole is not taken, as it is the SCF's and the energy is not")
    hartrees = numbers(energy[1], 1)[0]
    return computed(atoms, failure, remarks, energy=hartrees * units.Hartree, forces=forces, dipole=dipole)
