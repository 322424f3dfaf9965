"""One job of an output that ASE reads, with its failed and unfinished steps marked."""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.files.entry import CUT_SHORT, NO_RESULT, UNCONVERGED, Entry, computed, refused
from ase_decaf.files.parsing import split_before
from ase_decaf.files.through_ase import read_text
from ase_decaf.structures.extent import Extent, is_molecule
from ase_decaf.structures.results import BORN, PROPERTIES

_TAKEN = {*PROPERTIES, "free_energy"} - {BORN}


@dataclass(frozen=True)
class Code:
    kind: str
    """ASE's name for the format."""
    end: str
    """What a job prints when it finishes."""
    failed: Callable[[str, str], object]
    """Whether an SCF failed, from the text of its step and of its job."""
    energy: str
    """The pattern of an SCF's energy. The energies are counted, since ASE passes over some in silence."""
    unread: dict[str, str] = field(default_factory=dict)
    """The kinds of run that give no label, each under the pattern that shows it."""
    tidy: Callable[[str], str] = lambda job: job
    """The text as ASE should see it, without what no label needs and ASE may stumble over."""
    step: str | None = None
    """The line that starts each step."""
    starts_with_step: bool = False
    """Whether the text before the first such line is a step too."""
    one_by_one: bool = False
    """Whether ASE gets each step by itself, since it would stop at the first that failed."""
    positions_last: bool = False
    """Whether a step may print its positions after its forces, so that forces do not show it to be whole."""
    state: Callable[[str], dict[str, Any]] = lambda job: {}
    mend: Callable[[Atoms, str], None] = lambda atoms, step: None
    """Correct what ASE read, from the text of the step."""
    options: dict[str, Any] = field(default_factory=dict)


def read_job(code: Code, job: str) -> Iterator[Entry]:
    job = code.tidy(job)
    count = 0
    if run := next((name for mark, name in code.unread.items() if re.search(mark, job, re.MULTILINE)), None):
        yield refused(run, _read_steps(code, job))
        return
    for entry in _read_steps(code, job):
        count += 1
        yield entry
    energies = set(re.findall(code.energy, job, re.MULTILINE)) - {""}
    yield from (Entry(None) for _ in range(count, len(energies)))


def _read_steps(code: Code, job: str) -> Iterator[Entry]:
    finished = re.search(code.end, job) is not None
    header, *steps = split_before(code.step, job) if code.step else ["", job]
    if code.starts_with_step:
        header, steps = "", [header, *steps]
    found, count = _read_whole_steps(code, header, steps, finished)
    state = code.state(job)
    # Some codes start more SCF loops than they have steps. A failure then counts against all it may touch.
    aligned = len(found) == count
    failed_early = code.failed("".join(steps[:-1]), job)
    failure = None
    for place, atoms in enumerate(found):
        is_last = atoms is found[-1]
        step = steps[place] if aligned else job if is_last or failed_early else ""
        results = getattr(atoms.calc, "results", {})
        if aligned and "energy" in results:
            try:
                code.mend(atoms, step)
            except ValueError:
                if finished or not is_last:
                    raise
                results = {}
        failure = UNCONVERGED if code.failed(step, job) else None
        is_whole = np.shape(results.get("forces", ())) == (len(atoms), 3) and not code.positions_last
        if is_last and not (finished or is_whole):
            failure, results = failure or CUT_SHORT, {}
        atoms.info.update(state)
        entry = computed(atoms, failure, remarks=(), **{key: results.get(key) for key in _TAKEN})
        if atoms.pbc.any() and "dipole" in results and is_molecule(atoms) and not _lies_inside(atoms):
            atoms.calc.results.pop("dipole", None)
            entry.remarks.append("the dipole is not taken, since the molecule is at a face of the cell")
        # A relaxation ends by printing its geometry once more.
        if not (entry.failure == NO_RESULT and finished and place and is_last):
            yield entry
    if count < len(steps) or not (finished or failure or aligned and found):
        yield Entry(None, UNCONVERGED if steps and code.failed(steps[-1], job) else CUT_SHORT)


def _lies_inside(atoms: Atoms) -> bool:
    extent = Extent.of(atoms)
    shift = atoms.cell.scaled_positions(extent.centred - extent.positions)
    return np.allclose(shift, shift.round())


def _read_whole_steps(code: Code, header: str, steps: list[str], finished: bool) -> tuple[list[Atoms], int]:
    """What ASE finds, and in how many of the steps. A last step that was never completed may defeat it."""

    def read(count: int) -> tuple[list[Atoms], int]:
        parts = steps[:count] if code.one_by_one or not count else ["".join(steps[:count])]
        texts = (header + part for part in parts)
        # ASE's plans for its readers are not the user's.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return [atoms for text in texts for atoms in read_text(text, code.kind, **code.options)], count

    try:
        return read(len(steps))
    except ValueError:
        if finished and not code.failed(steps[-1], header + "".join(steps)):
            raise
        return read(len(steps) - 1)
