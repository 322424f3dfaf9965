"""CASTEP's ``.castep`` file."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import UNCONVERGED, Entry, computed, refused, state_keys
from ase_decaf.files.outputs.steps import Marks, read_steps
from ase_decaf.files.units import parse_unit
from ase_decaf.references.adapters.castep import CASTEP, printed_energies
from ase_decaf.support.fortran import last_number, matrix, table

_CELL, _POSITIONS = r"Real Lattice *\((\w+)\)", "Fractional coordinates of atoms"
_MARKS = Marks(f"{_CELL}|{_POSITIONS}", r"^ *(?:Final|Current total) energy[, ]", "Finalisation time")
_TASKS = "single point|geometry opt|molecular dyn|band struc|optic|magnetic res|spectr"
# The correction for a finite basis first computes the structure at lower cut-offs.
_TRIAL = "Calculating total energy with cut-off"
_TRIALS = rf"{_TRIAL}.*\n(?:(?!.*(?:{_TRIAL}|{_MARKS.geometry}|dEtot/dlog)).*\n)*(?= *{_TRIAL})"
_HEADING = r" \*+ *\n(?:.*\n)?.*Cartesian components \((\S+)\)"


def read_castep(job: str) -> Iterator[Entry]:
    """Every SCF of one job."""
    ions = re.search(r"Total number of ions in cell *= *(\d+)", job)
    count = int(ions[1]) if ions else None
    state = state_keys(last_number(r"net charge of system +: +(\S+)", job) or None)

    def structure(text: str, known: Atoms | None) -> Atoms:
        """Of the cell and the positions, CASTEP prints only what can change."""
        atoms = Atoms(pbc=True, info=state) if known is None else known.copy()
        if title := re.search(_CELL, text):
            cell = matrix([row[0] for row in table(title, r"[-\d].*", "lattice vectors", 3)], 6)[:, :3]
            cell *= parse_unit("length", title[1])
            atoms.set_cell(cell, scale_atoms=bool((cell != atoms.cell.array).any()))
        elif title := re.search(_POSITIONS, text):
            rows = table(title, r"x +([A-Za-z]+)\S* +\d+ +(.*?) *x", "positions", count)
            symbols = [symbol_of(row[1]) for row in rows]
            places = matrix([row[2] for row in rows])
            atoms = Atoms(symbols, places @ atoms.cell.array, cell=atoms.cell, pbc=True, info=state)
        return atoms

    varies = len(re.findall(_CELL, job)) > 1
    # At constant pressure, the stress that follows the last step of MD has the opposite sign.
    job = re.sub(r"(?s)(Finished MD.*?)Stress Tensor", r"\1", job) if varies else job
    steps = read_steps(re.sub(_TRIALS, "", job), _MARKS, structure, _results)
    stated = re.search(r"type of calculation *: *(.*\S)", job)
    task = "transition state search" if "Starting Transition State Search" in job else stated and stated[1]
    idle = _MARKS.end in job and not re.search(_MARKS.scf, job, re.MULTILINE)  # It began from a .check file.
    if task and (idle or not re.search(_TASKS, task, re.IGNORECASE)):
        return iter([refused(f"a run of the type {task!r}", steps)])
    return steps


def _results(atoms: Atoms, text: str) -> Entry:
    forces = _forces(atoms, text)
    stress = None
    if title := re.search(f"Stress Tensor{_HEADING}", text):
        tensor = matrix([row[1] for row in table(title, r"\* +[xyz] +([-\d*].*?) *\*", "stress", 3)])
        stress = tensor.flat[[0, 4, 8, 5, 2, 1]] * parse_unit("stress", title[1])
    failure = UNCONVERGED if CASTEP.unconverged(text) else None
    energies = {
        key: size * parse_unit("energy", unit) for key, (size, unit) in printed_energies(text).items()
    }
    remarks = []
    if "forces_weight" in atoms.arrays:
        remarks.append("the true forces on its fixed atoms are not printed, so they get weight 0")
    return computed(atoms, failure, remarks, forces=forces, stress=stress, **energies)


def _forces(atoms: Atoms, text: str) -> np.ndarray | None:
    """The forces without constraints, if they are printed. Fixed atoms are noted on the structure."""
    titles = list(re.finditer(f"Forces{_HEADING}", text))
    tables = [[row[1] for row in table(x, r"\* +\S+ +\d+ +(.*?) *\*", "forces", len(atoms))] for x in titles]
    if not tables:
        return None
    tables.sort(key=lambda rows: "cons'd" in "".join(rows))
    forces = matrix([row.replace("(cons'd)", " ") for row in tables[0]])
    held = np.array([["(" in word for word in re.sub(r" +\(", "(", row).split()] for row in tables[-1]])
    if held.any():
        partly = [FixCartesian(i, mask) for i, mask in enumerate(held) if mask.any() and not mask.all()]
        atoms.constraints = [*partly, FixAtoms(mask=held.all(axis=1))]
    if "cons'd" in "".join(tables[0]):
        atoms.arrays["forces_weight"] = np.where(held.any(axis=1), 0.0, 1.0)
    return forces * parse_unit("forces", titles[0][1])
