"""The rules for each quantum code, which hold both when it is the reference and when its output is read.

``adapter.py`` says what must be known of a code, and the files beside this folder act on that.
"""

from typing import Any

from ase_decaf.references.adapters.adapter import Adapter
from ase_decaf.references.adapters.castep import CASTEP
from ase_decaf.references.adapters.cp2k import CP2K
from ase_decaf.references.adapters.dftb import DFTB
from ase_decaf.references.adapters.elk import ELK
from ase_decaf.references.adapters.espresso import ESPRESSO
from ase_decaf.references.adapters.gamess import GAMESS
from ase_decaf.references.adapters.gaussian import GAUSSIAN
from ase_decaf.references.adapters.nwchem import NWCHEM
from ase_decaf.references.adapters.orca import ORCA
from ase_decaf.references.adapters.others import OTHERS
from ase_decaf.references.adapters.vasp import VASP

ADAPTERS: dict[str, Adapter] = OTHERS | {
    "Castep": CASTEP,
    "CP2K": CP2K,
    "Dftb": DFTB,
    "ELK": ELK,
    "Espresso": ESPRESSO,
    "GAMESSUS": GAMESS,
    "Gaussian": GAUSSIAN,
    "NWChem": NWCHEM,
    "ORCA": ORCA,
    "Vasp": VASP,
}
"""By the name of the calculator's class."""

_UNLISTED = Adapter()

# ASE's calculators that have no electrons, by their module: charge and spin mean nothing to them.
_CLASSICAL = {
    *("acn", "amber", "combine_mm", "counterions", "dftd3", "eam", "emt", "ff", "gromacs", "gulp"),
    *("harmonic", "idealgas", "kim", "lammpslib", "lammpsrun", "lj", "morse", "tersoff", "tip3p", "tip4p"),
}


def code_class(calculator: Any) -> tuple[str, type] | None:
    """The name under which a calculator's code is listed, and the class of its that is the adapter."""
    for kind in type(calculator).__mro__:
        if kind.__module__.startswith("gpaw.") and kind.__name__ == "ASECalculator":
            return "GPAW", kind
        if kind.__name__ in ADAPTERS and kind.__module__.startswith(("ase.", "gpaw.", "tblite.")):
            return kind.__name__, kind
        if kind.__name__ == "GenericFileIOCalculator":  # Made from a bare template, as for a socket.
            names = [name for name in ADAPTERS if name.lower() == calculator.template.name]
            return (names[0], kind) if names else None
    return None


def code_of(calculator: Any) -> str:
    """The calculator's name in ``ADAPTERS``, or the empty string."""
    found = code_class(calculator)
    return found[0] if found else ""


def adapter_for(code: str) -> Adapter:
    """The rules for a name in ``ADAPTERS``, and empty ones for any other."""
    return ADAPTERS.get(code, _UNLISTED)


def name_of(calculator: Any) -> str:
    """What a person calls it: the name of its class, or of its code where the class does not tell."""
    name = type(calculator).__name__
    return code_of(calculator) or name if name in ("ASECalculator", "GenericFileIOCalculator") else name


def is_classical(calculator: Any) -> bool:
    """Whether it is one of ASE's own force fields. A subclass may do anything, and is not."""
    package, _, module = type(calculator).__module__.partition(".calculators.")
    return package == "ase" and module.split(".")[0] in _CLASSICAL
