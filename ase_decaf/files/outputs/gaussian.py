"""Gaussian's log. Everything ends in the axes of the input, wherever the log gives them."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units

from ase_decaf.files.entry import CUT_SHORT, UNCONVERGED, Entry, computed, state_keys
from ase_decaf.files.parsing import each_step, split_before
from ase_decaf.references.adapters.axes import superpose
from ase_decaf.references.adapters.gaussian import (
    FORCES,
    GAUSSIAN,
    INPUT,
    SCF,
    STANDARD,
    Orientation,
    orientation,
)
from ase_decaf.support.fortran import matrix, table

_FIRST_ATOM = r"----- *\n +1 +-?\d+ +\d+(?: +-?\d+\.\d+){3} *\n"
_TITLE = r"(?i)orientation:?|: *\n *-+ *\n *Center +Atomic(?! +Forces)"
_FORCE = r"(?:\d+ +)?(-?\d+) +([-\d*].*[.*].*)"
_ECHO = (
    r"^ *[A-Za-z\d][^\s,]*[ ,]+(?:-?\d[ ,]+)?(-?\d*\.\d*)[ ,]+(-?\d*\.\d*)[ ,]+(-?\d*\.\d*)(?: +[HML].*| *)$"
)
# The methods that take several SCFs to reach one energy.
_IN_STAGES = "Counterpoise|ONIOM|[Ss]tability|criterion not met|QCSCF|Quadratic Conv|fragment|PCM|Brueckner"


def read_gaussian(text: str) -> Iterator[Entry]:
    """Every step of every link of one run."""
    text = re.sub(r"^ 1[\\|]1[\\|](?:.*\S.*\n)*?.*@ *$", "", text, flags=re.MULTILINE)  # The archive entries.
    pieces = re.split(r"(Normal termination|Error termination)", text)
    state: dict[str, int] = {}
    for part, end in zip(pieces[0::2], [*pieces[1::2], ""], strict=True):
        # Later lines of this form are for fragments.
        if stated := re.search(r"Charge *= *(-?\d+) +Multiplicity *= *(\d+)", part):
            state = state_keys(int(stated[1]), int(stated[2]))
        link = _Link(part, state, finished=end.startswith("Normal"))
        yield from each_step(link.steps, link.parse, link.finished)
        if stated and not link.steps and not link.finished:
            yield Entry(None, CUT_SHORT)
        for _ in range(link.unplaced):
            yield Entry(None)


class _Link:
    def __init__(self, text: str, state: dict[str, int], finished: bool) -> None:
        if len(re.findall(_FIRST_ATOM, text)) > len(re.findall(_TITLE, text)):
            raise ValueError("a table of positions has lost the title that says which axes it is in")
        self.header, *pieces = split_before(f"{INPUT}|{STANDARD}", text)
        geometries: list[str] = []
        for piece in pieces:
            awaited = geometries and not re.search(f"{STANDARD}|{SCF}", geometries[-1], re.MULTILINE)
            if awaited and re.search(STANDARD, piece):
                geometries[-1] += piece
            else:
                geometries.append(piece)
        self.steps: list[str] = []
        for piece in geometries:
            if self._repeats(piece):
                self.steps[-1] += piece
            else:
                self.steps.append(piece)
        self.state = state
        self.finished = finished
        self.unplaced = len(re.findall("SCF Done", self.header))
        self.size: int | None = None

    def _repeats(self, piece: str) -> bool:
        """An optimisation ends by printing its last geometry again, and only then that geometry's dipole."""
        if not self.steps or re.search(SCF, piece, re.MULTILINE):
            return False
        block = re.search(r"orientation:.*\n(?:.*\n){4}(?: +\d.*\n)+ -", piece)
        return block is not None and block[0] in self.steps[-1]

    def parse(self, step: str) -> Entry:
        given, standard = (orientation(re.search(title, step)) for title in (INPUT, STANDARD))
        shown = given or standard
        assert shown is not None
        self.size = self.size or len(shown.numbers)
        if any(len(each.numbers) != self.size for each in (given, standard) if each is not None):
            raise ValueError("its tables of positions have different numbers of atoms")
        is_last = step is self.steps[-1]
        if given is None and step is self.steps[0]:
            given = self._echoed(shown)
        step = self._without_unplaced(step)
        title = re.search(FORCES, step)
        if title:  # Numerical frequencies go on with displaced structures, which are not printed.
            self.unplaced += len(re.findall("SCF Done", step[title.end() :]))
        remarks: list[str] = []
        forces = self._forces(step) if title and not shown.has_ghosts else None
        if forces is not None and given is None and "Axes restored to original set" in step:
            rotated = re.search(r"Forces in standard orientation", step)
            forces = self._forces(step[rotated.end() :], first=True) if rotated else None
            if forces is None:
                remarks.append(
                    "the forces are not taken, as the log omits their axes: use Geom=PrintInputOrient"
                )
        shown = given or shown
        cell = np.vstack([shown.lattice, np.zeros((3 - len(shown.lattice), 3))])
        atoms = Atoms(shown.numbers, shown.positions, cell=cell, pbc=cell.any(axis=1), info=dict(self.state))
        energy = GAUSSIAN.energies(step).get("energy")
        charge = self.state.get("charge", 0)
        dipole = None if energy is None else GAUSSIAN.dipole(None, step, atoms, charge, remarks)
        failure = None
        if GAUSSIAN.unconverged(step):
            failure = UNCONVERGED
        elif is_last and not self.finished and title is None:
            failure = CUT_SHORT  # The energy so far may be only the first stage of the method.
        elif shown.has_ghosts:
            failure = "it was computed with ghost atoms"
        return computed(atoms, failure, remarks, energy=energy, forces=forces, dipole=dipole)

    def _without_unplaced(self, step: str) -> str:
        """Another SCF energy before the forces is that of a structure, or a field, that is not shown."""
        before = re.split(FORCES, step, maxsplit=1)[0]
        found = list(re.finditer(r"SCF Done: +E\(\S+\) *= *(\S+\.\d{6})", before))
        if len({energy[1] for energy in found}) < 2 or re.search(_IN_STAGES, before):
            return step
        self.unplaced += step.count("SCF Done", found[1].start())
        return step[: found[1].start()]

    def _echoed(self, standard: Orientation) -> Orientation | None:
        """The log of a large molecule has no input orientation, but it repeats the input's coordinates."""
        rows = re.findall(_ECHO, self.header.partition("Multiplicity")[2], re.MULTILINE)
        echoed = matrix([" ".join(row) for row in rows[: len(standard.numbers)]])
        if len(standard.lattice) or (motion := superpose(standard.positions, echoed)) is None:
            return None
        return standard._replace(positions=standard.positions @ motion[0] + motion[1])

    def _forces(self, text: str, first: bool = False) -> np.ndarray | None:
        titles = list(re.finditer(FORCES, text.partition("SCF Done")[0] if first else text))
        if not titles:
            return None
        skip = not first and "Forces in standard orientation" in text[: titles[0].start()]
        if skip and len(titles) < 2:
            raise ValueError("the forces in the axes of the input are missing")
        rows = [row[2] for row in table(titles[skip], _FORCE, "forces") if int(row[1]) > 0]
        if len(rows) != self.size:
            raise ValueError(f"the table of forces has {len(rows)} rows, not {self.size}")
        return matrix(rows) * units.Hartree / units.Bohr
