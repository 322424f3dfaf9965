"""CP2K's output. A run of many steps keeps its positions, and often more, in files beside it."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.geometry import cellpar_to_cell
from scipy.linalg import orthogonal_procrustes

from ase_decaf.files import text as texts
from ase_decaf.files.datasets.xyz import parse_xyz
from ase_decaf.files.entry import CUT_SHORT, UNCONVERGED, Entry, computed, state_keys, unread
from ase_decaf.files.geometries.inputs import read_cp2k_restart
from ase_decaf.files.parsing import each_step, split_before
from ase_decaf.files.units import parse_unit
from ase_decaf.references.adapters.cp2k import CP2K
from ase_decaf.support.fortran import last, last_number, matrix, numbers, table

_ENERGY = r"ENERGY\| Total FORCE_EVAL .* energy [\[(](\S+)[\])]:? +(\S+)"
_FORCES = r"(?:ATOMIC FORCES in|FORCES\| Atomic forces) \[(\S+)\]"
_STRESS = r"(?:^ STRESS TENSOR|^ NUMERICAL STRESS TENSOR|STRESS\| \w+ stress tensor) \[(\S+)\]"
_LENGTHS = r"^ (?:MD\| Cell lengths |CELL LNTHS)\[bohr\] *=?(.*)"


def read_cp2k(text: str, path: Path) -> Iterator[Entry]:
    """Every energy that one run computed."""
    run = last(r"GLOBAL\| Run type +(\S+)", text)
    # Its replicas have outputs of their own.
    idle = "PROGRAM ENDED AT" in text and not re.search(_ENERGY, text)
    if run and (run[1] == "BAND" or idle and not run[1].startswith("ENERGY")):
        yield Entry(None, unread(f"a run of the type {run[1]}"))
        return
    job = _Cp2kRun(text, path)
    yield from each_step(job.steps, job.parse, job.finished)
    rest = job.steps[-1] if job.steps else text
    if not job.finished and (not job.steps or "SCF WAVEFUNCTION OPTIMIZATION" in rest):
        yield Entry(None, UNCONVERGED if CP2K.unconverged(rest) else CUT_SHORT)


class _Cp2kRun:
    def __init__(self, text: str, path: Path) -> None:
        self.header, *self.steps = split_before(_ENERGY, text)
        self.finished = "PROGRAM ENDED AT" in text
        self.before = self.header  # A step's SCF is printed before its energy.
        project = last(r"GLOBAL\| Project name +(\S+)", self.header)
        self.stem = path.with_name(Path(project[1]).name if project else path.stem)
        self.moves = len(self.steps) > 1 or bool(last(r"Run type +(MD|GEO_OPT|CELL_OPT)", self.header))
        self.cell_moves = bool(last(_LENGTHS, text) or last("Run type +CELL_OPT", self.header))
        self.isotropic = bool(last("Ensemble [Tt]ype +NP[TE]_I", self.header))
        self.snapshots: dict[float, list[Atoms]] = defaultdict(list)
        for atoms in self._trajectory("-pos-1.xyz"):
            self.snapshots[round(atoms.info["E"], 9)].append(atoms)
        self.forces = {(a.info["i"], a.info["E"]): a.positions for a in self._trajectory("-frc-1.xyz")}
        rows = [numbers(line) for line in self._beside("-1.cell").split("\n")[:-1] if "#" not in line]
        self.cells = {int(row[0]): row[2:11].reshape(3, 3) for row in rows if len(row) == 12}
        self.restart: Atoms | None = None
        if not re.search(r"CELL\| Vector a", self.header) and (restart := self._beside("-1.restart")):
            self.restart = read_cp2k_restart(restart)  # A low print level leaves out the cell and the charge.

    def _beside(self, ending: str) -> str:
        for compressed in "", *texts.COMPRESSED:
            if (file := Path(f"{self.stem}{ending}{compressed}")).is_file():
                return texts.read_plain_text(file)
        return ""

    def _trajectory(self, ending: str) -> list[Atoms]:
        text = self._beside(ending) if self.moves else ""
        text = text[: text.rfind("\n") + 1]
        try:
            found = parse_xyz(text, text, may_be_cut=True)
        except ValueError as error:
            raise ValueError(f"{self.stem.name}{ending} beside it: {error}") from None
        for atoms in found:
            atoms.info = {key: float(str(atoms.info.get(key, "nan")).rstrip(",")) for key in ("i", "E")}
        return found

    def parse(self, step: str) -> Entry:
        failure = UNCONVERGED if CP2K.unconverged(self.before) else None
        self.before = step
        line = re.search(_ENERGY, step)
        assert line is not None
        energy = float(numbers(line[2], 1)[0])
        # The energy ties a step to its snapshot, whatever was restarted, and however rarely it was written.
        near = (self.snapshots.get(round(energy + rounding, 9)) for rounding in (0, -2e-10, 2e-10))
        snapshot = next((alike.pop(0) for alike in near if alike), None)
        atoms = snapshot or (self._first_structure() if step is self.steps[0] else None)
        if atoms is None:
            wanted = f"{self.stem.name}-pos-1.xyz beside it" if self.moves else "it: use PRINT_LEVEL MEDIUM"
            return Entry(None, failure or f"its positions are not in {wanted}")
        periodic = self._periodic
        cell = self.cells.get(atoms.info.get("i", -1))
        cell = self._cell(step) if cell is None else cell
        if cell is None and any(periodic):
            return Entry(None, failure or f"its cell is not given: print {self.stem.name}-1.cell")

        forces = self.forces.get((atoms.info.get("i"), atoms.info.get("E")))
        if title := re.search(_FORCES, step):
            row = r"\d+ +\d+ +[A-Za-z]\S* +(.*)|FORCES\| +\d+ +(\S+ +\S+ +\S+) +\S+"
            forces = matrix([row[1] or row[2] for row in table(title, row, "forces", len(atoms))])
        if forces is not None:
            forces = forces * parse_unit("forces", title[1] if title else "a.u.")
        stress = None
        if title := re.search(_STRESS, step, re.MULTILINE):
            rows = table(title, r"(?:STRESS\|)? *[xyzXYZ] +([-\d*].*)", "stress", 3)
            tensor = -matrix([row[1] for row in rows]) * parse_unit("stress", title[1])
            stress = tensor.flat[[0, 4, 8, 5, 2, 1]]
        state = dict(self.restart.info) if self.restart else {}
        keys = (rf"DFT\| {name} +(\S+)" for name in ("Charge", "Multiplicity"))
        state |= state_keys(*(last_number(key, self.header) for key in keys))
        atoms = Atoms(atoms.numbers, atoms.positions, cell=cell, pbc=periodic, info=state)
        return computed(
            atoms, failure, energy=energy * parse_unit("energy", line[1]), forces=forces, stress=stress
        )

    def _first_structure(self) -> Atoms | None:
        title = last(r"(?i)MODULE QUICKSTEP: +ATOMIC COORDINATES IN (\S+)", self.header)
        if title is None:
            return None
        count = last_number(r"- Atoms: +(\d+)", self.header)
        row = r"\d+ +\d+ +\S+ +(\d+) +(\S+ +\S+ +\S+) +\S+ +\S+"
        rows = table(title, row, "positions", None if count is None else int(count))
        positions = matrix([row[2] for row in rows]) * parse_unit("length", title[1])
        return Atoms([int(row[1]) for row in rows], positions)

    @cached_property
    def _periodic(self) -> list[bool]:
        stated = re.findall(r"(?:CELL|POISSON)\| Periodicity +(\w+)", self.header)
        otherwise = self.restart.pbc if self.restart else [True] * 3
        return [
            bool(flag) and all(axis in s for s in stated) for axis, flag in zip("XYZ", otherwise, strict=True)
        ]

    def _cell(self, step: str) -> np.ndarray | None:
        cell = self._first_cell
        if not self.cell_moves or step is self.steps[0] and cell is not None:
            return cell if cell is not None or self.restart is None else self.restart.cell.array
        lengths = re.search(_LENGTHS, step, re.MULTILINE)
        if cell is None or lengths is None or not self.isotropic:
            return None  # Lengths and angles do not say how a flexible cell has turned.
        return cell * numbers(lengths[1], 3)[0] * units.Bohr / np.linalg.norm(cell[0])

    @cached_property
    def _first_cell(self) -> np.ndarray | None:
        """The vectors are printed to three decimals, and their lengths and angles to six."""
        vectors = re.findall(r" CELL\| Vector [abc] \[(\w+)\]:(.*)\|[abc]\| =(.*)", self.header)[-3:]
        if len(vectors) < 3:
            return None
        unit = parse_unit("length", vectors[0][0])
        rough = matrix([row[1] for row in vectors])
        lengths = matrix([row[2] for row in vectors], 1)[:, 0]
        angles = re.findall(r" CELL\| Angle .*\[degree\]:(.*)", self.header)[-3:]
        if len(angles) < 3:
            return rough * unit
        cell = cellpar_to_cell([*lengths, *matrix(angles, 1)[:, 0]])
        if np.abs(cell - rough).max() > 1e-3:
            cell = cell @ orthogonal_procrustes(cell, rough)[0]
        if np.abs(cell - rough).max() > 5e-3:
            raise ValueError("the vectors of its cell do not have the lengths and angles that it states")
        return cell * unit
