"""Gaussian.

It turns a molecule into its *standard orientation* to compute. It prints the dipole in those axes, and the
forces in the axes of the input.
"""

import re
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units

from ase_decaf.references.adapters.adapter import Adapter, Results
from ase_decaf.references.adapters.axes import superpose
from ase_decaf.support.fortran import last, last_number, matrix, numbers, table

INPUT, STANDARD = r"(?:Input|Z-Matrix) orientation:", r"Standard orientation:"
FORCES = r"Center +Atomic +Forces \(Hartrees/Bohr\)"
SCF = r"(?:SCF Done: +E\(\S+\) *=|^ *Energy=|Recovered energy=) *(\S+)"
_ATOM = r"(\d+) +(-?\d+) +(?:(-?\d+) +)?(\S+\.\S+ +\S+ +\S+)"
# Each of these improves on what was printed before it, so the last is the energy of the job.
_BEYOND_SCF = (
    r"(?:EUMP[23] *=|E2\(\S+\) *= *\S+ +E\(\S+\) *=|ROHF-MBPT\(2\) Energy:\s+E\(2\)= *\S+ +E\(MP2\)="
    r"|UMP4\(\w+\)=|^ *DEMP5 *= *\S+ +MP5 *=|amplitudes converged\. E\((?:Corr|CI)\)=|^ *(?:CCSD|QCISD)\(T\)="
    r"|DE\(Corr\)= *\S+ +E\(CORR\)=(?=.*Delta)|DE\(CI\)= *\S+ +E\(CI\)="
    r"|Counterpoise corrected energy *=|ONIOM: extrapolated energy *=) *(\S+)"
)
_EXCITED = r"Total Energy, E\((?:TD|CIS)\S*\) *= *(\S+)"


class Orientation(NamedTuple):
    """One table of positions."""

    numbers: np.ndarray
    positions: np.ndarray
    lattice: np.ndarray
    has_ghosts: bool


class _Gaussian(Adapter):
    def unconverged(self, text: str) -> bool:
        """Of several SCFs, as in a test of stability, the last one counts."""
        cycles = _before_forces(text)[0].split("SCF Done")
        return super().unconverged(text) and bool(
            "Convergence failure" in text or re.search(self.failed, "".join(cycles[-2:]))
        )

    def structure(self, calculator: Any, text: str, asked: Atoms) -> Atoms | None:
        """The log of a large molecule has only the standard orientation, but its forces are turned back."""
        found = super().structure(calculator, text, asked)
        if found is None or re.search(INPUT, text) or "Axes restored to original set" not in text:
            return found
        if (motion := superpose(found.positions, asked.positions)) is None:
            return found
        positions, cell = found.positions @ motion[0] + motion[1], found.cell.array @ motion[0]
        return Atoms(found.numbers, positions, cell=cell, pbc=found.pbc)

    def energies(self, text: str) -> Results:
        """ASE passes over the energy of an excited state, though the forces are that state's."""
        before, has_forces = _before_forces(text)
        energy = last_number(_BEYOND_SCF, before, last_number(SCF, before))
        energy = last_number(_EXCITED, before, energy) if has_forces else energy
        return {} if energy is None else {"energy": energy * units.Hartree}

    def dipole(
        self,
        printed: np.ndarray | None,
        text: str,
        atoms: Atoms,
        charge: float,
        remarks: list[str] | None = None,
    ) -> np.ndarray | None:
        """An ion's dipole also depends on the origin, which the standard orientation moves."""
        if (found := _printed_dipole(text, [] if remarks is None else remarks)) is None:
            return None
        dipole, standard = found[0], orientation(last(STANDARD, text[: found[1]]))
        if standard is None or np.array_equal(standard.positions, atoms.positions):
            return dipole
        if (motion := superpose(standard.positions, atoms.positions)) is None:
            raise ValueError("its input and standard orientations are not the same structure")
        return dipole @ motion[0] + charge * motion[1]


def orientation(title: re.Match[str] | None) -> Orientation | None:
    """The table under this title."""
    if title is None:
        return None
    rows = table(title, _ATOM, "positions")
    if [int(row[1]) for row in rows] != list(range(1, len(rows) + 1)):
        raise ValueError("a row is missing from the table of positions")
    kinds, places = np.array([int(row[2]) for row in rows]), matrix([row[4] for row in rows])
    real = (kinds > 0) & np.array([row[3] != "1000" for row in rows])
    return Orientation(kinds[real], places[real], places[kinds == -2], bool((~real & (kinds > 0)).any()))


def _before_forces(step: str) -> tuple[str, bool]:
    title = re.search(FORCES, step)
    return step[: title.start()] if title else step, title is not None


def _printed_dipole(step: str, remarks: list[str]) -> tuple[np.ndarray, int] | None:
    """The dipole, and where in the step it is printed. One that precedes the SCF is the last step's."""
    before, has_forces = _before_forces(step)
    scf = re.search(SCF, step, re.MULTILINE)
    displaced = step.find("SCF Done", len(before))
    text = step if displaced < 0 else step[:displaced]
    if scf is None or re.search("Counterpoise corrected|ONIOM: extrapolated", before):
        return None
    if match := last(r"^ Dipole +=(.*)", text):  # It comes with the forces, and is of their level of theory.
        return numbers(match[1], 3) * units.Bohr, match.start()
    match = last(r"Dipole moment \(.*Debye\): *\n +X=(.*)Y=(.*)Z=(.*)Tot=", text)
    if match is None or match.start() < scf.start():
        return None
    if problem := _foreign_density(text[: match.start()], before, has_forces):
        remarks.append(f"the dipole is not taken, as {problem}")
        return None
    return numbers(" ".join(match.groups()), 3) * units.Debye, match.start()


def _foreign_density(analysis: str, energies: str, has_forces: bool) -> str | None:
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


GAUSSIAN = _Gaussian(
    charge=("charge",),
    reads_charges=True,
    multiplicity=("mult",),
    moments="fix",
    field_input=r"^field=|\bfield ?[=(]",
    incidental="cpu|gpucpu|oldchk|rwf|save|nosave|lindaworkers|output_type|force|pop",
    incidental_text=r"\b(maxcyc\w*=\d+|[xy]?qc)\b,?",
    file_keys=("basisfile",),
    open_keys=True,
    moves=r"^(opt|irc)=|^extra=.*\b(opt|irc)\b",
    output="{prefix}.log",
    failed="Convergence criterion not met|Convergence failure",
    recovered=r"Quadratic Convergence|a\.u\. after",
)
