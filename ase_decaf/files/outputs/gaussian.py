"""Gaussian's log.

Gaussian turns a molecule into its *standard orientation* to compute. It prints the dipole in those axes, and
the forces in the axes of the input. Here everything ends in the input's axes, wherever the log gives them.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from ase_decaf.files.entry import CUT_SHORT, UNCONVERGED, Entry, computed, state_keys
from ase_decaf.files.outputs.axes import superpose
from ase_decaf.files.parsing import each_step, last, last_number, matrix, numbers, split_before, table

_INPUT, _STANDARD = r"(?:Input|Z-Matrix) orientation:", r"Standard orientation:"
_ATOM = r"(\d+) +(-?\d+) +(?:(-?\d+) +)?(\S+\.\S+ +\S+ +\S+)"
_FIRST_ATOM = r"----- *\n +1 +-?\d+ +\d+(?: +-?\d+\.\d+){3} *\n"
_TITLE = r"(?i)orientation:?|: *\n *-+ *\n *Center +Atomic(?! +Forces)"
_FORCE = r"(?:\d+ +)?(-?\d+) +([-\d*].*[.*].*)"
_FORCES = r"Center +Atomic +Forces \(Hartrees/Bohr\)"
_ECHO = (
    r"^ *[A-Za-z\d][^\s,]*[ ,]+(?:-?\d[ ,]+)?(-?\d*\.\d*)[ ,]+(-?\d*\.\d*)[ ,]+(-?\d*\.\d*)(?: +[HML].*| *)$"
)
_SCF = r"(?:SCF Done: +E\(\S+\) *=|^ *Energy=|Recovered energy=) *(\S+)"
# Each of these improves on what was printed before it, so the last is the energy of the job.
_BEYOND_SCF = (
    r"(?:EUMP[23] *=|E2\(\S+\) *= *\S+ +E\(\S+\) *=|ROHF-MBPT\(2\) Energy:\s+E\(2\)= *\S+ +E\(MP2\)="
    r"|UMP4\(\w+\)=|^ *DEMP5 *= *\S+ +MP5 *=|amplitudes converged\. E\((?:Corr|CI)\)=|^ *(?:CCSD|QCISD)\(T\)="
    r"|DE\(Corr\)= *\S+ +E\(CORR\)=(?=.*Delta)|DE\(CI\)= *\S+ +E\(CI\)="
    r"|Counterpoise corrected energy *=|ONIOM: extrapolated energy *=) *(\S+)"
)
# The methods that take several SCFs to reach one energy.
_IN_STAGES = "Counterpoise|ONIOM|[Ss]tability|criterion not met|QCSCF|Quadratic Conv|fragment|PCM|Brueckner"
_EXCITED = r"Total Energy, E\((?:TD|CIS)\S*\) *= *(\S+)"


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


class _Orientation(NamedTuple):
    numbers: np.ndarray
    positions: np.ndarray
    lattice: np.ndarray
    has_ghosts: bool


def _orientation(title: re.Match[str] | None) -> _Orientation | None:
    if title is None:
        return None
    rows = table(title, _ATOM, "positions")
    if [int(row[1]) for row in rows] != list(range(1, len(rows) + 1)):
        raise ValueError("a row is missing from the table of positions")
    kinds, places = np.array([int(row[2]) for row in rows]), matrix([row[4] for row in rows])
    real = (kinds > 0) & np.array([row[3] != "1000" for row in rows])
    return _Orientation(kinds[real], places[real], places[kinds == -2], bool((~real & (kinds > 0)).any()))


class _Link:
    def __init__(self, text: str, state: dict[str, int], finished: bool) -> None:
        if len(re.findall(_FIRST_ATOM, text)) > len(re.findall(_TITLE, text)):
            raise ValueError("a table of positions has lost the title that says which axes it is in")
        self.header, *pieces = split_before(f"{_INPUT}|{_STANDARD}", text)
        geometries: list[str] = []
        for piece in pieces:
            awaited = geometries and not re.search(f"{_STANDARD}|{_SCF}", geometries[-1], re.MULTILINE)
            if awaited and re.search(_STANDARD, piece):
                geometries[-1] += piece
            else:
                geometries.append(piece)
        self.steps: list[str] = []
        for piece in geometries:
            if self._repeats(piece):
                self.steps[-1] += piece
            else:
                self.steps.append(piece)
        self.state, self.finished = state, finished
        self.unplaced = len(re.findall("SCF Done", self.header))
        self.size: int | None = None

    def _repeats(self, piece: str) -> bool:
        """An optimisation ends by printing its last geometry again, and only then that geometry's dipole."""
        if not self.steps or re.search(_SCF, piece, re.MULTILINE):
            return False
        block = re.search(r"orientation:.*\n(?:.*\n){4}(?: +\d.*\n)+ -", piece)
        return block is not None and block[0] in self.steps[-1]

    def parse(self, step: str) -> Entry:
        given, standard = (_orientation(re.search(title, step)) for title in (_INPUT, _STANDARD))
        shown = given or standard
        assert shown is not None
        self.size = self.size or len(shown.numbers)
        if any(len(each.numbers) != self.size for each in (given, standard) if each is not None):
            raise ValueError("its tables of positions have different numbers of atoms")
        is_last = step is self.steps[-1]
        if given is None and step is self.steps[0]:
            given = self._echoed(shown)
        step = self._without_unplaced(step)
        title = re.search(_FORCES, step)
        before = step[: title.start()] if title else step
        if title:  # Numerical frequencies go on with displaced structures, which are not printed.
            self.unplaced += len(re.findall("SCF Done", step[title.end() :]))
        remarks = []
        forces = self._forces(step) if title and not shown.has_ghosts else None
        if forces is not None and given is None and "Axes restored to original set" in step:
            rotated = re.search(r"Forces in standard orientation", step)
            forces = self._forces(step[rotated.end() :], first=True) if rotated else None
            if forces is None:
                remarks.append(
                    "the forces are not taken, as the log omits their axes: use Geom=PrintInputOrient"
                )
        shown = given or shown
        energy = last_number(_BEYOND_SCF, before, last_number(_SCF, before))
        if title:
            energy = last_number(_EXCITED, before, energy)
        dipole = None
        if energy is not None and (printed := _dipole(step, before, title is not None, remarks)):
            dipole = self._in_axes_of(shown, printed[0], _orientation(last(_STANDARD, step[: printed[1]])))

        cell = np.vstack([shown.lattice, np.zeros((3 - len(shown.lattice), 3))])
        atoms = Atoms(shown.numbers, shown.positions, cell=cell, pbc=cell.any(axis=1), info=dict(self.state))
        failure = None
        cycles = before.split("SCF Done")
        if "Convergence failure" in step or "Convergence criterion not met" in cycles[-2:][0]:
            failure = UNCONVERGED
        elif is_last and not self.finished and title is None:
            failure = CUT_SHORT  # The energy so far may be only the first stage of the method.
        elif shown.has_ghosts:
            failure = "it was computed with ghost atoms"
        energy = None if energy is None else energy * units.Hartree
        entry = computed(atoms, failure, energy=energy, forces=forces, dipole=dipole)
        entry.remarks += remarks
        return entry

    def _without_unplaced(self, step: str) -> str:
        """Another SCF energy before the forces is that of a structure, or a field, that is not shown."""
        before = re.split(_FORCES, step, maxsplit=1)[0]
        found = list(re.finditer(r"SCF Done: +E\(\S+\) *= *(\S+\.\d{6})", before))
        if len({energy[1] for energy in found}) < 2 or re.search(_IN_STAGES, before):
            return step
        self.unplaced += step.count("SCF Done", found[1].start())
        return step[: found[1].start()]

    def _echoed(self, standard: _Orientation) -> _Orientation | None:
        """The log of a large molecule has no input orientation, but it repeats the input's coordinates."""
        rows = re.findall(_ECHO, self.header.partition("Multiplicity")[2], re.MULTILINE)
        echoed = matrix([" ".join(row) for row in rows[: len(standard.numbers)]])
        if len(standard.lattice) or (motion := superpose(standard.positions, echoed)) is None:
            return None
        return standard._replace(positions=standard.positions @ motion[0] + motion[1])

    def _forces(self, text: str, first: bool = False) -> np.ndarray | None:
        titles = list(re.finditer(_FORCES, text.partition("SCF Done")[0] if first else text))
        if not titles:
            return None
        skip = not first and "Forces in standard orientation" in text[: titles[0].start()]
        if skip and len(titles) < 2:
            raise ValueError("the forces in the axes of the input are missing")
        rows = [row[2] for row in table(titles[skip], _FORCE, "forces") if int(row[1]) > 0]
        if len(rows) != self.size:
            raise ValueError(f"the table of forces has {len(rows)} rows, not {self.size}")
        return matrix(rows) * units.Hartree / units.Bohr

    def _in_axes_of(
        self, shown: _Orientation, dipole: np.ndarray, standard: _Orientation | None
    ) -> np.ndarray:
        """An ion's dipole also depends on the origin, which the standard orientation moves."""
        if standard is None or np.array_equal(standard.positions, shown.positions):
            return dipole
        if (motion := superpose(standard.positions, shown.positions)) is None:
            raise ValueError("its input and standard orientations are not the same structure")
        return dipole @ motion[0] + self.state.get("charge", 0) * motion[1]


def _dipole(step: str, before: str, has_forces: bool, remarks: list[str]) -> tuple[np.ndarray, int] | None:
    """The dipole, and where in the step it is printed. One that precedes the SCF is the last step's."""
    scf = re.search(_SCF, step, re.MULTILINE)
    displaced = step.find("SCF Done", len(before))
    text = step if displaced < 0 else step[:displaced]
    if scf is None or re.search("Counterpoise corrected|ONIOM: extrapolated", before):
        return None
    if match := last(r"^ Dipole +=(.*)", text):  # It comes with the forces, and is of their level of theory.
        return numbers(match[1], 3) * units.Bohr, match.start()
    match = last(r"Dipole moment \(.*Debye\): *\n +X=(.*)Y=(.*)Z=(.*)Tot=", text)
    if match is None or match.start() < scf.start():
        return None
    if problem := foreign_density(text[: match.start()], before, has_forces):
        remarks.append(f"the dipole is not taken, as {problem}")
        return None
    return numbers(" ".join(match.groups()), 3) * units.Debye, match.start()


def foreign_density(analysis: str, energies: str, has_forces: bool) -> str | None:
    """Why the last population ``analysis`` is not of the state and the level of the label's energy, if so.

    That energy is an excited state's only if the forces are. Otherwise the job is a spectrum.
    """
    density = last(r"Population analysis using the (.*) [Dd]ensity", analysis)
    excited = last(_EXCITED, energies) is not None
    if density and density[1] == "SCF" and (last(_BEYOND_SCF, energies) or excited and has_forces):
        return "it is the SCF's and the energy is not: use Density=Current"
    if density and density[1] != "SCF" and excited and not has_forces:
        return "it is an excited state's and the energy is not"
    return None
