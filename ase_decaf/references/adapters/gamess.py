"""GAMESS (US)."""

import numpy as np
from ase import Atoms, units

from ase_decaf.references.adapters.adapter import Adapter, Flag
from ase_decaf.support.fortran import last, numbers


class _Gamess(Adapter):
    def dipole(self, printed: np.ndarray, text: str, atoms: Atoms, charge: float) -> np.ndarray | None:
        """The output gives the point that it is about, which by default is the centre of mass."""
        if point := last(r"POINT +\d+ +X +Y +Z \(BOHR\) +CHARGE *\n((?: +\S+){3}).*\n +DX", text):
            return printed + charge * numbers(point[1], 3) * units.Bohr
        return super().dipole(printed, text, atoms, charge)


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
    dipole_origin="centre of mass",
)
