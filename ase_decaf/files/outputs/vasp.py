"""VASP's OUTCAR, and the rules that it shares with vasprun.xml."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import CUT_SHORT, NO_RESULT, Entry, computed, state_keys, unread
from ase_decaf.files.outputs.responses import of_outcar, with_responses
from ase_decaf.files.parsing import each_step
from ase_decaf.files.through_ase import read_path
from ase_decaf.files.units import stress_from_kbar
from ase_decaf.references.adapters.vasp import VASP, other_run
from ase_decaf.support.fortran import last, last_number, matrix, numbers, table

PREDICTED = "VASP's machine-learned force field gave the values, and not DFT"
AT_NELM = "the SCF did not converge within NELM steps"
TRACE_ONLY = "the stress is not taken, as with ISIF=1 only its trace is valid"
ELEMENT = r" *(?:\S+ +)??([A-Z][a-z]?)(?![A-Za-z])"
"""The element in the name of a potential, such as ``PAW_PBE Zr_sv 04Jan2005``."""
_ENERGIES = r"FREE ENERGIE OF THE ION-ELECTRON SYSTEM(?:.*\n){1,3}.*TOTEN.*\n(?:\s*.*sigma->0.*\n)?"
_CELL = r"direct lattice vectors.*\n(.*)\n(.*)\n(.*)\n"
_ROW = r"[-+\d.*N][-+\d.*\sEeNa]*\d[-+\d.*\sEeNa]*"


def read_outcar(text: str, path: Path) -> Iterator[Entry]:
    """Every ionic step of a job. With ML_FF, a step that DFT computed appears once, with DFT's values."""
    held: Entry | None = None
    for part in _split_unmarked(text):
        job = _Outcar(part, path)
        steps = each_step(job.steps, job.parse, job.finished)
        for entry in with_responses(steps, of_outcar(part), job.settings.get("IBRION", "")):
            if held is not None and not _same_place(held, entry):
                yield held
            held = entry if entry.failure == PREDICTED else None
            if held is None:
                yield entry
    if held is not None:
        yield held


def _split_unmarked(text: str) -> list[str]:
    """Jobs that have lost the line with VASP's version still begin by listing their potentials."""
    starts = [0]
    for counts, again in pairwise(re.finditer("ions per type", text)):
        if (start := text.find("POTCAR:", counts.end(), again.start())) >= 0:
            starts.append(start)
    return [text[start:end] for start, end in pairwise([*starts, len(text)])]


def _same_place(predicted: Entry, entry: Entry) -> bool:
    if predicted.atoms is None or entry.atoms is None or entry.failure == PREDICTED:
        return False
    return np.array_equal(predicted.atoms.positions, entry.atoms.positions)


def _step_ends(text: str) -> list[int]:
    """A step ends with its energies. In VASP 4 its forces follow them, and it ends where the next begins."""
    ends = [match.end() for match in re.finditer(_ENERGIES, text)]
    starts = (found if (found := text.find("Iteration", end)) >= 0 else len(text) for end in ends)
    if ends and ends[0] <= text.find("TOTAL-FORCE") < (second := next(starts)):
        return [second, *starts]
    return ends


class _Outcar:
    def __init__(self, text: str, path: Path) -> None:
        ends = [0, *_step_ends(text)]
        self.steps = [text[start:end] for start, end in pairwise(ends)]
        rest = text[ends[-1] :]
        if not self.steps or re.search("Iteration|TOTAL-FORCE", rest):
            self.steps.append(rest)
        self.header = re.split("Iteration|TOTAL-FORCE", self.steps[0], maxsplit=1)[0]
        self.finished = "General timing" in text
        self.path = path
        self.settings = dict(re.findall(r"^ *([A-Z]+) *= *([\w.]+)", self.header, re.MULTILINE))
        self.cells = {match.groups() for match in re.finditer(_CELL, text[len(self.header) :])}

    def parse(self, step: str) -> Entry:
        energies = re.search(_ENERGIES, step)
        failure = run_failure(lambda tag: self.settings.get(tag, ""), first=step is self.steps[0])
        if energies is None or step is self.steps[-1] and not self.finished and "TOTAL-FORCE" not in step:
            return Entry(None, failure or (NO_RESULT if self.finished else CUT_SHORT))
        if "ML TOTEN" in energies[0]:
            failure = failure or PREDICTED
        elif VASP.unconverged(step, self.header):
            failure = failure or AT_NELM
        titles = list(re.finditer(r"POSITION +TOTAL-FORCE.*", step))
        if not titles:
            return Entry(None, failure or "the OUTCAR omits its positions, as NWRITE=0 does: use vasprun.xml")
        atoms = self.template.copy()
        tables = [self._forces(title, len(atoms)) for title in titles]
        if not np.array_equal(tables[0][:, :3], tables[-1][:, :3], equal_nan=True):
            raise ValueError("it has two tables of forces, and only one energy")
        cell = last(_CELL, step[: titles[-1].start()])
        cell = cell or (last(_CELL, self.header) if len(self.cells) < 2 else None)
        if cell is None:
            raise ValueError("its lattice vectors are missing")
        atoms.positions, atoms.cell = tables[-1][:, :3], matrix(cell.groups(), 6)[:, :3]
        free = last_number(r"TOTEN *= *(\S+) eV", energies[0])
        cold = last_number(r"energy\(sigma->0\) *= *(\S+)", energies[0])
        if free is None or cold is None:
            raise ValueError("its energies are missing")
        stress = None
        remarks = []
        if line := last(r"in kB (.*)", step):
            if not VASP.has_whole_stress({"isif": self.settings.get("ISIF")}):
                remarks.append(TRACE_ONLY)
            elif re.search(r"\*|\.\d+\.", line[1]):
                remarks.append("the stress overflowed its columns, and is not taken")
            else:
                stress = stress_from_kbar(numbers(line[1], 6))
        forces = tables[-1][:, 3:]
        return computed(atoms, failure, remarks, energy=cold, free_energy=free, forces=forces, stress=stress)

    @staticmethod
    def _forces(title: re.Match[str], count: int) -> np.ndarray:
        columns = 9 if "w/o" in title[0] else 6  # Some builds add the forces without dispersion.
        return matrix([row[0] for row in table(title, _ROW, "forces", count)], columns)[:, :6]

    @cached_property
    def template(self) -> Atoms:
        """The elements, state and constraints that all the job's steps share."""
        line = last(r"ions per type *=(.*)", self.header)
        if line is None:
            raise ValueError("the job's header does not give the ions per type")
        counts = numbers(line[1]).astype(int)
        symbols = np.repeat(self._elements(len(counts)), counts).tolist()
        if last_number(r"NIONS *= *(\d+)", self.header, len(symbols)) != len(symbols):
            raise ValueError("the ions per type do not add up to NIONS: use vasprun.xml")
        line = last(r"^ *ZVAL *=([ \d.]+)$", self.header)
        valences = np.array(re.findall(r"\d+\.\d\d", line[1]) if line else [], dtype=float)
        electrons, spin = (
            last_number(rf"{key} *= *(-?[\d.]+)", self.header) for key in ("NELECT", "NUPDOWN")
        )
        atoms = Atoms(symbols, pbc=True, info=state_of(counts, valences, electrons, spin))
        for beside in self.path.with_name("CONTCAR"), self.path.with_name("POSCAR"):
            with suppress(ValueError):
                if (start := next(read_path(beside, "vasp"))).get_chemical_symbols() == symbols:
                    atoms.constraints = start.constraints
                    break
        return atoms

    def _elements(self, count: int) -> list[str]:
        """VASP lists its potentials twice, and with most settings of NWRITE their titles as well."""
        listed, titles = (re.findall(key + ELEMENT, self.header) for key in ("POTCAR:", "TITEL *="))
        half = len(listed) // 2
        if half >= count and listed[:half] == listed[half:]:
            names = listed[:count]
        elif len(titles) >= count or len(listed) == count:
            names = (titles if len(titles) >= count else listed)[:count]
        else:
            raise ValueError(f"the job has {count} types of ion, but lists the potentials {listed}")
        return [symbol_of(name) for name in names]


def run_failure(setting: Callable[[str], str], first: bool) -> str | None:
    """Why a step is no label, if that follows from the kind of run. ``setting`` gives a tag's text, or ""."""
    if run := other_run(setting):
        return unread(run)
    if not first and (setting("IBRION") in ("7", "8") or "T" in setting("LCALCEPS").upper()):
        return "its values are the response to a perturbation"
    return None


def state_of(
    counts: Sequence[float] | np.ndarray, valences: np.ndarray, electrons: float | None, spin: float | None
) -> dict[str, Any]:
    charge = None
    # Valences are printed rounded, so the thirds of passivating hydrogen would look like a charge.
    if electrons is not None and len(valences) == len(counts) and not (valences % 0.25).any():
        charge = round(float(np.dot(counts, valences)) - electrons, 3) or None
    return state_keys(charge, None if spin is None or spin < 0 else spin + 1)
