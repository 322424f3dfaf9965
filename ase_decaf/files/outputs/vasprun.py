"""VASP's vasprun.xml. Only what a label needs is parsed, as VASP leaves the rest malformed at times."""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from ase import Atoms, units
from ase.constraints import FixAtoms, FixScaled

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import CUT_SHORT, NO_RESULT, Entry, computed
from ase_decaf.files.outputs.responses import of_vasprun, with_responses
from ase_decaf.files.outputs.vasp import AT_NELM, ELEMENT, PREDICTED, TRACE_ONLY, run_failure, state_of
from ase_decaf.references.adapters.vasp import VASP, settled
from ase_decaf.support.fortran import matrix, numbers

_KBAR = 0.1 * units.GPa


def read_vasprun(text: str) -> Iterator[Entry]:
    header, *steps = text.split("<calculation>")
    run = _Run(header)
    entries = _read_steps(run, steps, "</modeling>" in text)
    return with_responses(entries, of_vasprun(text), run.setting("IBRION"))


def _read_steps(run: "_Run", steps: list[str], finished: bool) -> Iterator[Entry]:
    yield from _predicted_steps(run.header)
    for step in steps:
        body, closed, after = step.partition("</calculation>")
        failure = run_failure(run.setting, first=step is steps[0])
        if not closed or "<scstep>" not in body:
            yield Entry(None, failure or (PREDICTED if closed else CUT_SHORT))
        else:
            yield run.parse(body, failure)
        yield from _predicted_steps(after)
    if not steps and ((failure := run_failure(run.setting, first=True)) or not finished):
        yield Entry(None, failure or CUT_SHORT)


def _predicted_steps(between: str) -> list[Entry]:
    """The force field's steps stand outside of any calculation."""
    if "</calculation>" in between:
        raise ValueError("its XML is damaged")
    return [Entry(None, PREDICTED) for _ in range(between.count('<varray name="forces"'))]


def _rows(name: str, text: str, count: int) -> list[str]:
    """Those of the first array of this name, or none if there is no such array."""
    array = re.search(rf'<varray name="{name}".*?</varray>', text, re.DOTALL)
    rows = re.findall(r"<v\b[^>]*>([^<]*)</v>", array[0]) if array else []
    if array and len(rows) != count:
        raise ValueError(f"it has {len(rows)} rows of {name}, not {count}")
    return rows


def _energies(name: str, text: str) -> list[str]:
    return re.findall(rf'name="e_{name}_energy" *>([^<]*)<', text)


class _Run:
    def __init__(self, header: str) -> None:
        self.header = header
        incar, _, used = header.partition("<parameters>")
        # A tag may stand again further down with another meaning, as NELM does for GW.
        tags = (re.findall(r'<i [^>]*name="(\w+)"[^>]*>([^<]*)<', part) for part in (used, incar))
        self.settings = dict(reversed([pair for part in tags for pair in part]))

    def setting(self, tag: str) -> str:
        return self.settings.get(tag, "").strip()

    def number(self, tag: str) -> float | None:
        value = float(numbers(self.setting(tag) or "nan", 1)[0])
        return value if np.isfinite(value) else None

    def parse(self, body: str, failure: str | None) -> Entry:
        # The cycles that follow the structure are those of a linear response.
        cycles, _, results = body.partition("<structure")
        atoms = self.template.copy()
        cell, places = _rows("basis", results, 3), _rows("positions", results, len(atoms))
        if not (cell and places):
            return Entry(None, failure)
        atoms.cell = matrix(cell)
        atoms.positions = matrix(places) @ atoms.cell.array
        final = _energies("fr", re.sub(r"(?s)<scstep>.*?</scstep>", "", results))
        if not final:
            return computed(atoms, failure or NO_RESULT)
        last_free, last_cold = (matrix(_energies(name, cycles)[-2:], 1)[:, 0] for name in ("fr", "0"))
        tolerance = self.number("EDIFF")
        calm = len(last_free) > 1 and tolerance is not None and settled(np.diff(last_free), tolerance)
        if cycles.count("<scstep>") >= (self.number("NELM") or np.inf) and not calm:
            failure = failure or AT_NELM
        # This energy includes pV. Only the cycles have the right entropy, and they lack any dispersion.
        free = numbers(final[0], 1)[0] - (self.number("PSTRESS") or 0) * _KBAR * atoms.cell.volume
        forces, stress = _rows("forces", results, len(atoms)), _rows("stress", results, 3)
        partial = bool(stress) and not VASP.has_whole_stress({"isif": self.setting("ISIF")})
        return computed(
            atoms,
            failure,
            [TRACE_ONLY] if partial else [],
            energy=free + last_cold[-1] - last_free[-1],
            free_energy=free,
            forces=matrix(forces) if forces else None,
            stress=-_KBAR * matrix(stress).flat[[0, 4, 8, 5, 2, 1]] if stress and not partial else None,
        )

    @cached_property
    def template(self) -> Atoms:
        """The elements, state and constraints that all the steps share."""
        listed = self.header.partition("<atominfo>")[2].partition("</atominfo>")[0]
        rows = [re.findall("<c>(.*?)</c>", row) for row in re.findall(r"(?s)<rc>(.*?)</rc>", listed)]
        types = [row for row in rows if len(row) == 5]
        # VASP writes Zr as "r" and Xe as "X", so the name of the potential goes first.
        named = {
            place: found[1] for place, row in enumerate(types, 1) if (found := re.match(ELEMENT, row[4]))
        }
        symbols = [symbol_of(named.get(int(row[1]), row[0].strip())) for row in rows if len(row) == 2]
        counts, valences = (matrix([row[column] for row in types], 1)[:, 0] for column in (0, 3))
        state = state_of(counts, valences, self.number("NELECT") if types else None, self.number("NUPDOWN"))
        flags = [row.split() for row in _rows("selective", self.header, len(symbols))]
        fixed = np.array(flags).reshape(-1, 3) == "F"
        held = [FixScaled(i, mask) for i, mask in enumerate(fixed) if mask.any() and not mask.all()]
        whole = [FixAtoms(mask=fixed.all(axis=1))] if fixed.all(axis=1).any() else []
        return Atoms(symbols, pbc=True, info=state, constraint=[*held, *whole])
