"""The steps of a code that prints each structure, and then what it computes for it."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ase import Atoms

from ase_decaf.files.entry import CUT_SHORT, Entry
from ase_decaf.files.parsing import split_before

Update = Callable[[str, Atoms | None], Atoms | None]
"""The new structure, from the text under a geometry's title and the structure so far."""


class Marks(NamedTuple):
    """The patterns of a geometry's title, of the end of an SCF, and of the end of the job."""

    geometry: str
    scf: str
    end: str


def read_steps(
    job: str, marks: Marks, structure: Update, results: Callable[[Atoms, str], Entry]
) -> Iterator[Entry]:
    """An entry for each SCF. Only the first after a structure is known to belong to that structure."""
    for atoms, text, stopped in _steps(job, marks, structure):
        before, *scfs = split_before(marks.scf, text)
        stopped = stopped and len(scfs) < 2
        if not scfs:
            yield Entry(atoms, CUT_SHORT)
            continue
        try:
            entry = Entry(None) if atoms is None else results(atoms.copy(), before + scfs[0])
        except ValueError:
            if not stopped:
                raise
            entry = Entry(None, CUT_SHORT)
        if stopped and entry.atoms is not None and "forces" not in entry.atoms.calc.results:
            entry.failure = entry.failure or CUT_SHORT  # A correction to the energy may be still to come.
        yield entry
        yield from (Entry(None) for _ in scfs[1:])


def _steps(job: str, marks: Marks, structure: Update) -> Iterator[tuple[Atoms | None, str, bool]]:
    """Each structure that was computed, its text, and whether the job stopped within that text."""
    finished = re.search(marks.end, job) is not None
    text, *pieces = split_before(marks.geometry, job)
    atoms = held = None
    for piece in pieces:
        is_cut = not finished and piece is pieces[-1]
        try:
            atoms = structure(piece, atoms)
        except ValueError:
            if not is_cut:
                raise
            atoms = None
        if re.search(marks.scf, piece, re.MULTILINE) or is_cut and atoms != held:
            if re.search(marks.scf, text, re.MULTILINE):
                yield held, text, False
            held, text = atoms, piece
        elif atoms == held:  # A relaxation ends with its last structure again, and then its forces.
            text += piece
    if not finished or re.search(marks.scf, text, re.MULTILINE):
        yield held, text, not finished
