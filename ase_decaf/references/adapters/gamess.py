"""GAMESS (US)."""

import re

import numpy as np
from ase import Atoms, units

from ase_decaf.references.adapters.adapter import Adapter, Flag
from ase_decaf.support.fortran import last, numbers

SCF = r"^ *FINAL .* ENERGY IS"
# Each of these improves on what was printed before it.
ENERGY = (
    rf"(?:{SCF}|^ *E\(MP2\) *=|THE FOLLOWING METHOD AND ENERGY.*\n.*="
    r"|PROPERTIES\.\.\.FOR(?:.*\n){1,20}? *TOTAL ENERGY =) *(\S+)"
)
DIPOLE = r"\(BOHR\) +CHARGE *\n(.*)\(A\.U\.\) *\n +DX +DY +DZ.*\n(.*)"


class _Gamess(Adapter):
    def dipole(self, printed: np.ndarray | None, text: str, atoms: Atoms, charge: float) -> np.ndarray | None:
        """The one that follows the last energy. It is about a point, by default the centre of mass."""
        ground, excited = by_state(text)
        energy = last(ENERGY, ground)
        moments = energy and re.search(DIPOLE, ground[energy.end() :])
        if not moments or "GRADIENT OF THE ENERGY" in excited:
            return None
        return numbers(moments[2], 4)[:3] * units.Debye + charge * numbers(moments[1], 4)[:3] * units.Bohr


def by_state(text: str) -> tuple[str, str]:
    """What follows the SCF: the part for the ground state, and that for an excited one."""
    start = re.search(SCF, text, re.MULTILINE)
    ground, _, excited = text[start.start() if start else 0 :].partition("EXCITED STATE")
    return ground, excited


GAMESS = _Gamess(
    charge=("contrl.icharg",),
    multiplicity=("contrl.mult",),
    moments="fix",
    incidental="maxit|mwords|memddi|timlim|dirscf|diis|soscf|damp|userscr|runtyp",
    moves="runtyp=(optimize|sadpoint|irc)",
    flags={"forces": Flag(r"\A(?![\s\S]*runtyp=energy)", "leave out runtyp, or set it to gradient")},
    output="{prefix}.log",
    failed="SCF IS UNCONVERGED|SCF DID NOT CONVERGE",
    open_keys=True,
    usual_keys="contrl system basis guess tddft ccinp ciinp userscr",
    no_cell=r"\A",
)
