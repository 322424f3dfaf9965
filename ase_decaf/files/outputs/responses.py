"""Born charges and the dielectric tensor, from VASP and from Quantum ESPRESSO's ph.x.

Both codes print an atom's tensor with a row for each direction of the field or the polarisation, and a column
for each direction of the force or the displacement. That is ASE's order too.
"""

import re
from collections.abc import Iterable, Iterator

import numpy as np
from ase import Atoms, units

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.entry import CUT_SHORT, Entry, computed
from ase_decaf.structures.results import BORN, DIELECTRIC
from ase_decaf.support.fortran import last, matrix

_THREE = r"(.*)\n(.*)\n(.*)\n"


def of_outcar(text: str) -> dict[str, np.ndarray]:
    """The last of each that includes the local fields."""
    found = {}
    if table := last(
        r"BORN EFFECTIVE CHARGES(?!.*excluding).*\n *-+ *\n((?: *ion +[\d*]+ *\n(?:.*\n){3})+)", text
    ):
        found[BORN] = matrix(re.findall(r"(?m)^ *[123] +(.*)", table[1])).reshape(-1, 3, 3)
    if table := last(rf"STATIC DIELECTRIC TENSOR \(including(?!.*RPA).*\n *-+ *\n{_THREE}", text):
        found[DIELECTRIC] = matrix(table.groups())
    return found


def of_vasprun(text: str) -> dict[str, np.ndarray]:
    found = {}
    for name, pattern, shape in (
        (BORN, r'(?s)<array name="born_charges".*?</array>', (-1, 3, 3)),
        (DIELECTRIC, r'(?s)<varray name="(?:epsilon(?:_scf)?|dielectric_(?:dft|scf))".*?</varray>', (3, 3)),
    ):
        if table := last(pattern, text):
            found[name] = matrix(re.findall(r"<v\b[^>]*>([^<]*)</v>", table[0])).reshape(shape)
    return found


def with_responses(entries: Iterable[Entry], found: dict[str, np.ndarray], ibrion: str) -> Iterator[Entry]:
    """VASP prints them once, for the first structure. They are not taken from a run that moves on."""
    if BORN not in found:
        yield from entries
        return
    steps = list(entries)
    if steps and (first := steps[0].atoms) is not None and first.calc is not None:
        moves = any(x.atoms and not np.allclose(x.atoms.positions, first.positions, atol=1e-5) for x in steps)
        if moves and ibrion not in ("5", "6", "7", "8"):
            steps[0].remarks.append("the Born charges are not taken, since the run moves its atoms")
        elif len(found[BORN]) != len(first):
            steps[0].remarks.append("the table of Born charges is cut short, and is not taken")
        else:
            first.calc.results |= found
    yield from steps


def read_ph(job: str) -> Iterator[Entry]:
    """The structure of a run of ph.x, with its Born charges as they are before any sum rule is forced."""
    alat = re.search(r"celldm\(1\)= *(\S+)", job)
    axes = re.findall(r"a\([123]\) = \((.*?)\)", job)[:3]
    count = re.search(r"number of atoms/cell += +(\d+)", job)
    n = int(count[1]) if count else 0
    sites = re.findall(r"(?m)^ +\d+ +([A-Za-z]{1,2})\S* +\S+ +tau\(.*?\) = \((.*?)\)", job)[:n]
    rows = re.findall(r"(?m)^ +[EP][xyz] +\((.*?)\)", job.partition("Effective charges (d")[2])[: 3 * n]
    tensor = re.search(rf"Dielectric constant in cartesian axis *\n\s*\n{_THREE}", job)
    if not (alat and n and len(axes) == 3 and len(sites) == n and len(rows) == 3 * n):
        yield Entry(None, CUT_SHORT)
        return
    unit = float(alat[1]) * units.Bohr
    symbols, places = zip(*sites, strict=True)
    atoms = Atoms([symbol_of(x) for x in symbols], unit * matrix(places), cell=unit * matrix(axes), pbc=True)
    dielectric = matrix([row.strip(" ()") for row in tensor.groups()]) if tensor else None
    found = {BORN: matrix(rows).reshape(n, 3, 3), DIELECTRIC: dielectric}
    yield computed(atoms, failure=None, remarks=(), **found)
