"""NWChem."""

import re

import numpy as np
from ase import Atoms

from ase_decaf.references.adapters.adapter import SPIN_WORDS, Adapter, Flag

_EXCITED = r"Excited state energy = +(\S+)"
_ENERGIES = (  # The highest level of theory first.
    r"Total CCSD\(T\) energy: +(\S+)",
    r"total energy / hartree += +(\S+)",
    r"Total CCSD energy: +(\S+)",
    _EXCITED,
    r"Total MP2 energy:? +(\S+)",
    r"Total (?:DFT|SCF) energy = +(\S+)",
)
_KEYS = (
    *("basis", "basispar", "xc", "theory", "task", "charge", "center", "autosym", "autoz", "symmetry"),
    *("geompar", "kpts", "set", "memory", "perm", "scratch", "restart_kw", "pretasks", "echo", "label"),
    *("dft", "scf", "mp2", "rimp2", "ccsd", "tce", "tddft", "mcscf", "nwpw", "cosmo", "ecp", "relativistic"),
    *("property", "bq", "print"),
)
# The tasks with plane waves are the only ones that use a cell. ASE takes the first theory that is named.
_PLANE_WAVES = (
    r"[\s\S]*^theory=(pspw|band|paw)|(?![\s\S]*^theory=)([\s\S]*^xc=(pspw|band|paw)$"
    r"|(?![\s\S]*^(tce|ccsd|tddft|scf|dft|(direct_|ri)?mp2)[.=])[\s\S]*^(nwpw|kpts)[.=])"
)


class _NWChem(Adapter):
    def dipole(self, printed: np.ndarray, text: str, atoms: Atoms, charge: float) -> np.ndarray | None:
        """It is about the origin, and is the SCF's whatever the method."""
        return None if any(re.search(key, text) for key in levels(text)[:-1]) else printed


def levels(text: str) -> list[str]:
    """The patterns of the energies, with the SCF's last. An excited state counts only with its forces."""
    return [key for key in _ENERGIES if key != _EXCITED or "TDDFT ENERGY GRADIENTS" in text]


NWCHEM = _NWChem(
    charge=("charge",),
    multiplicity=("dft.mult", "nwpw.mult"),
    unpaired=("scf.nopen",),
    moments="fix",
    hidden_state=rf"^scf\.{SPIN_WORDS}",
    incidental="perm|restart_kw|task|iterations|vectors|direct|noio|print|noprint|damp|ncydp|lshift|diis"
    "|loop|echo|pretasks",
    all_keys=_KEYS,
    moves="^task=(optimize|saddle|dynamics|qmd)",
    flags={"forces": Flag(r"\A(?![\s\S]*^task=(?!gradient))", "leave out task, or set it to gradient")},
    output="{prefix}.nwo",
    failed="failed to converge|SCF not converged|arrived at the Maximum iteration",
    recovered="tolerance ok|ENERGY GRADIENTS",
    no_cell=rf"\A(?!{_PLANE_WAVES})",
)
