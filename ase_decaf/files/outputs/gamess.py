"""The output of GAMESS (US), for runs that keep to one structure."""

import re
from collections.abc import Iterator

from ase import Atoms, units

from ase_decaf.files.entry import UNCONVERGED, Entry, computed, state_keys, unread
from ase_decaf.files.outputs.steps import Marks, read_steps
from ase_decaf.files.parsing import last, last_number, matrix, numbers, table

_POSITIONS, _SCF = r"ATOM +ATOMIC +COORDINATES \(BOHR\)", r"^ *FINAL .* ENERGY IS"
_RUNS = ("ENERGY", "GRADIENT", "HESSIAN", "RAMAN", "NMR", "TDHF", "TDHFX")
# Each of these improves on what was printed before it.
_ENERGY = (
    rf"(?:{_SCF}|^ *E\(MP2\) *=|THE FOLLOWING METHOD AND ENERGY.*\n.*="
    r"|PROPERTIES\.\.\.FOR(?:.*\n){1,20}? *TOTAL ENERGY =) *(\S+)"
)
_DIPOLE = r"\(BOHR\) +CHARGE *\n(.*)\(A\.U\.\) *\n +DX +DY +DZ.*\n(.*)"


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

    yield from read_steps(job, Marks(_POSITIONS, _SCF, "TERMINATED NORMALLY"), structure, _results)


def _results(atoms: Atoms, text: str) -> Entry:
    failure = UNCONVERGED if re.search("SCF IS UNCONVERGED|SCF DID NOT CONVERGE", text) else None
    start = re.search(_SCF, text, re.MULTILINE)
    ground, _, excited = text[start.start() if start else 0 :].partition("EXCITED STATE")
    energy = last(_ENERGY, ground)
    if energy is None:
        return computed(atoms, failure)
    forces, dipole, remarks = None, None, []
    if title := re.search("GRADIENT OF THE ENERGY", ground):
        rows = table(title, r"\d+ .*?((?: +\S+){3})", "forces", len(atoms))
        forces = -matrix([row[1] for row in rows]) * units.Hartree / units.Bohr
    elif "GRADIENT OF THE ENERGY" in excited:
        remarks.append("the forces are not taken, as they are an excited state's and the energy is not")
    if moments := re.search(_DIPOLE, ground[energy.end() :]):
        origin = numbers(moments[1], 4)[:3] * units.Bohr  # By default it is the centre of mass.
        dipole = numbers(moments[2], 4)[:3] * units.Debye + atoms.info.get("charge", 0) * origin
    elif re.search(_DIPOLE, ground):
        remarks.append("the dipole is not taken, as it is the SCF's and the energy is not")
    entry = computed(
        atoms, failure, energy=numbers(energy[1], 1)[0] * units.Hartree, forces=forces, dipole=dipole
    )
    entry.remarks += remarks
    return entry
