"""The core potential that goes with a basis in PySCF. Importing this needs PySCF.

A valence basis has no functions for the inner electrons, which a potential must stand in for. PySCF keeps
the two apart, and computes with all the electrons if it is given the basis alone.
"""

import re
import warnings
from functools import cache

from ase.data import atomic_numbers
from pyscf import gto
from scipy.linalg import eigh

# Where PySCF files the potential under another name than the basis. Names are without their hyphens.
_FAMILIES = {
    r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z": r"\1",
    r"bfdv.z": "bfdpp",
    r"(?:aug)?ccp(?:wc)?v(.)zpp": r"ccpv\1zpp",
    r"(?:ma)?def2m?(?:sv|tzv|qzv)p{0,2}d?": "def2svp",
    r"qavgvszps": "ecpqvszp",
}

# The share of a bare nucleus's 1s energy that a basis must reach to count as holding all the electrons. Bases
# for all electrons reach 0.92 or more, or 0.70 for gold if they are contracted for relativity. Valence bases
# reach under 0.4, but for the lanthanides of def2 at 0.70.
_ALL_ELECTRON = 0.75


@cache
def core_potential(basis: str, symbol: str) -> str | None:
    """PySCF's name of the potential, or ``None`` if none is needed. A ``ValueError`` if it is not known."""
    name = re.sub(r"^unc|[-_ ]|@.*", "", basis.lower())
    if name.startswith("gth"):
        raise ValueError(
            f"the basis {basis!r} needs a GTH pseudopotential, which pyscf:XC/BASIS cannot choose: "
            "take another basis, or make the calculator with module:callable"
        )
    related = [
        match.expand(to) for pattern, to in _FAMILIES.items() if (match := re.fullmatch(pattern, name))
    ]
    for candidate in (basis, name, *related):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* may be available in")  # PySCF advertises a package.
                if gto.basis.load_ecp(candidate, symbol):
                    return candidate
        except (RuntimeError, OSError, TypeError):
            continue
    if _share_of_core(basis, symbol) < _ALL_ELECTRON:
        raise ValueError(
            f"the basis {basis!r} does not hold the inner electrons of {symbol}, and PySCF has no core "
            "potential for it: take another basis"
        )
    return None


def _share_of_core(basis: str, symbol: str) -> float:
    number = atomic_numbers[symbol]
    shells = [shell for shell in gto.format_basis({symbol: basis})[symbol] if shell[0] == 0]
    atom = gto.M(atom=[(symbol, (0, 0, 0))], basis={symbol: shells}, spin=number % 2, verbose=0)
    levels = eigh(atom.intor("int1e_kin") + atom.intor("int1e_nuc"), atom.intor("int1e_ovlp"))[0]
    return float(levels[0] / (-(number**2) / 2))
