"""VASP's OUTCAR and vasprun.xml."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import CUT_SHORT, NO_RESULT, Entry, computed, state_keys
from ase_decaf.files.parsing import each_step, last, last_number, matrix, numbers, table
from ase_decaf.files.through_ase import read_path, read_text
from ase_decaf.files.units import stress_from_kbar

_PREDICTED = "VASP's machine-learned force field gave the values, and not DFT"
_AT_NELM = "the SCF did not converge within NELM steps"
_ENERGIES = r"FREE ENERGIE OF THE ION-ELECTRON SYSTEM(?:.*\n){1,3}.*TOTEN.*\n(?:\s*.*sigma->0.*\n)?"
_ITERATION = r"Iteration *[\d*]+ *\( *(\d+)\)"
_CELL = r"direct lattice vectors.*\n(.*)\n(.*)\n(.*)\n"
_ROW = r"[-+\d.*N][-+\d.*\sEeNa]*\d[-+\d.*\sEeNa]*"


def read_outcar(text: str, path: Path) -> Iterator[Entry]:
    """Every ionic step of a job. With ML_FF, a step that DFT computed appears once, with DFT's values."""
    held: Entry | None = None
    for part in _split_unmarked(text):
        job = _Job(part, path)
        for entry in each_step(job.steps, job.parse, finished="General timing" in part):
            if held is not None and not _same_place(held, entry):
                yield held
            held = entry if entry.failure == _PREDICTED else None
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
    if predicted.atoms is None or entry.atoms is None or entry.failure == _PREDICTED:
        return False
    return np.array_equal(predicted.atoms.positions, entry.atoms.positions)


class _Job:
    def __init__(self, text: str, path: Path) -> None:
        ends = [0, *(match.end() for match in re.finditer(_ENERGIES, text))]
        self.steps = [text[start:end] for start, end in pairwise(ends)]
        rest = text[ends[-1] :]
        if not self.steps or re.search("Iteration|TOTAL-FORCE", rest):
            self.steps.append(rest)
        self.header = re.split("Iteration|TOTAL-FORCE", self.steps[0], maxsplit=1)[0]
        self.finished = "General timing" in rest
        self.path = path
        self.template: Atoms | None = None
        self.limit = last_number(r"NELM *= *(\d+)", self.header, np.inf)
        self.tolerance = last_number(r"EDIFF *= *([\d.]+(?:[Ee][-+]?\d+)?)", self.header)
        self.fixed_density = (last_number(r"ICHARG *= *(\d+)", self.header) or 0) >= 10
        self.cells = {match.groups() for match in re.finditer(_CELL, text[len(self.header) :])}

    def parse(self, step: str) -> Entry:
        energies = re.search(_ENERGIES, step)
        if energies is None:
            return Entry(None, NO_RESULT if self.finished else CUT_SHORT)
        failure = _PREDICTED if "ML TOTEN" in energies[0] else self._failure(step)
        titles = list(re.finditer(r"POSITION +TOTAL-FORCE.*", step))
        if not titles:
            return Entry(None, failure or "the OUTCAR omits its positions, as NWRITE=0 does: use vasprun.xml")
        if self.template is None:
            self.template = self._template()
        atoms = self.template.copy()
        tables = [self._forces(title, len(atoms)) for title in titles]
        if not np.array_equal(tables[0][:, :3], tables[-1][:, :3], equal_nan=True):
            raise ValueError("it has two tables of forces, and only one energy")
        cell = last(_CELL, step) or (last(_CELL, self.header) if len(self.cells) < 2 else None)
        if cell is None:
            raise ValueError("its lattice vectors are missing")
        atoms.positions, atoms.cell = tables[-1][:, :3], matrix(cell.groups(), 6)[:, :3]
        free = last_number(r"TOTEN *= *(\S+) eV", energies[0])
        cold = last_number(r"energy\(sigma->0\) *= *(\S+)", energies[0])
        if free is None or cold is None:
            raise ValueError("its energies are missing")
        stress, remarks = None, []
        if line := last(r"in kB (.*)", step):
            if re.search(r"\*|\.\d+\.", line[1]):
                remarks.append("the stress overflowed its columns, and is not taken")
            else:
                stress = stress_from_kbar(numbers(line[1], 6))
        entry = computed(
            atoms, failure, energy=cold, free_energy=free, forces=tables[-1][:, 3:], stress=stress
        )
        entry.remarks += remarks
        return entry

    @staticmethod
    def _forces(title: re.Match[str], count: int) -> np.ndarray:
        columns = 9 if "w/o" in title[0] else 6  # Some builds add the forces without dispersion.
        return matrix([row[0] for row in table(title, _ROW, "forces", count)], columns)[:, :6]

    def _failure(self, step: str) -> str | None:
        if self.fixed_density:
            return "the density was held fixed by ICHARG, so it is not self-consistent"
        if re.search("EDIFF was not reached|aborting loop because hard stop", step):
            return _AT_NELM
        if self.limit is None or (last_number(_ITERATION, step) or 0) < self.limit:
            return None
        # VASP 5 says that EDIFF is reached even when it gives up, so the last changes decide.
        changes = last(r"total energy-change \(2\. order\) *:(.*)\((.*)\)", step)
        if changes and self.tolerance is not None:
            with suppress(ValueError):
                return None if _settled(numbers(" ".join(changes.groups()), 2), self.tolerance) else _AT_NELM
        return None if "EDIFF is reached" in step and " vasp.6" in self.header else _AT_NELM

    def _template(self) -> Atoms:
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
        atoms = Atoms(symbols, pbc=True, info=_state(counts, valences, electrons, spin))
        for beside in self.path.with_name("CONTCAR"), self.path.with_name("POSCAR"):
            with suppress(ValueError):
                if (start := next(read_path(beside, "vasp"))).get_chemical_symbols() == symbols:
                    atoms.constraints = start.constraints
                    break
        return atoms

    def _elements(self, count: int) -> list[str]:
        """VASP lists its potentials twice, and with most settings of NWRITE their titles as well."""
        name = r" *(?:\S+ +)??([A-Z][a-z]?)(?![A-Za-z])"
        listed, titles = (re.findall(key + name, self.header) for key in ("POTCAR:", "TITEL *="))
        half = len(listed) // 2
        if half >= count and listed[:half] == listed[half:]:
            names = listed[:count]
        elif len(titles) >= count or len(listed) == count:
            names = (titles if len(titles) >= count else listed)[:count]
        else:
            raise ValueError(f"the job has {count} types of ion, but lists the potentials {listed}")
        return [symbol_of(name) for name in names]


def _settled(changes: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(changes).max() < (tolerance or 1e-6))  # EDIFF=0 asks for all NELM steps.


def _state(
    counts: Sequence[float] | np.ndarray, valences: np.ndarray, electrons: float | None, spin: float | None
) -> dict[str, Any]:
    charge = None
    # Valences are printed rounded, so the thirds of passivating hydrogen would look like a charge.
    if electrons is not None and len(valences) == len(counts) and not (valences % 0.25).any():
        charge = round(float(np.dot(counts, valences)) - electrons, 3) or None
    return state_keys(charge, None if spin is None or spin < 0 else spin + 1)


def read_vasprun(text: str) -> Iterator[Entry]:
    """Every ionic step. ASE reads those that are whole, and that DFT computed."""
    header, *steps = re.split("<calculation>", re.sub(r"^.*?(?=<modeling>)", "", text, flags=re.DOTALL))
    whole = [step.partition("</calculation>") for step in steps]
    usable = [body for body, closed, _ in whole if closed and "<scstep>" in body]
    document = header + "".join(f"<calculation>{body}</calculation>" for body in usable) + "</modeling>"
    found = iter(read_text(document, "vasp-xml") if usable else [])

    def setting(name: str) -> float | None:
        match = re.search(rf'name="{name}" *> *([^<]+)<', header.partition("<parameters>")[2] or header)
        return None if match is None else float(numbers(match[1], 1)[0])

    types = matrix(re.findall(r"<rc><c>( *\d+)</c><c>.*?</c><c>.*?</c><c>.*?</c>", header), 1)[:, 0]
    valences = matrix(re.findall(r"<rc><c> *\d+</c><c>.*?</c><c>.*?</c><c>(.*?)</c>", header), 1)[:, 0]
    state = _state(types, valences, setting("NELECT") if len(types) else None, setting("NUPDOWN"))
    limit, tolerance = setting("NELM") or np.inf, setting("EDIFF")
    yield from _predicted_steps(header)
    for body, closed, after in whole:
        if not closed or "<scstep>" not in body:
            yield Entry(None, _PREDICTED if closed else CUT_SHORT)
            continue
        atoms = next(found, None)
        if atoms is None or atoms.calc is None:
            raise ValueError("its XML is damaged")
        for name, count in dict(positions=len(atoms), forces=len(atoms), basis=3, stress=3).items():
            rows = re.search(rf'<varray name="{name}" *>(.*?)</varray>', body, re.DOTALL)
            if rows and rows[1].count("<v") != count:
                raise ValueError(f"it has {rows[1].count('<v')} rows of {name}, not {count}")
        cycles = re.findall(r'<scstep>.*?"e_fr_energy">([^<]*)<', body, re.DOTALL)
        changes = np.diff(matrix(cycles[-2:], 1)[:, 0])
        settled = len(changes) and tolerance is not None and _settled(changes, tolerance)
        atoms.info.update(state)
        values = {key: atoms.calc.results.get(key) for key in ("energy", "free_energy", "forces", "stress")}
        yield computed(atoms, None if body.count("<scstep>") < limit or settled else _AT_NELM, **values)
        yield from _predicted_steps(after)
    if not steps and "</modeling>" not in text:
        yield Entry(None, CUT_SHORT)


def _predicted_steps(between: str) -> list[Entry]:
    """The force field's steps stand outside of any calculation."""
    if "</calculation>" in between:
        raise ValueError("its XML is damaged")
    return [Entry(None, _PREDICTED) for _ in range(between.count('<varray name="forces"'))]
