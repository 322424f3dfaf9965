"""Starting a calculation from the wavefunction of the one before, in the codes that must be told to.

VASP, ORCA and some others find their own files, which ``launching.py`` watches over, and ``pyscf:`` keeps its
density. Only what this calculator has itself just computed is reused, so that files which a killed job left
half written are never read.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.references.adapters import code_of
from ase_decaf.references.adapters.inputs import input_has
from ase_decaf.references.memory import memory_of, request_of
from ase_decaf.references.settings import settings_of

_OWN_CHOICE = {
    "Espresso": r"starting(wfc|pot)=|restart_mode=|disk_io=(none|nowf|minimal)",
    "NWChem": r"vectors|^restart_kw=|^pretasks=|^nwpw\.|^theory=(?!dft|scf)",
}


def can_reuse(calculator: Any, atoms: Atoms) -> bool:
    """Whether its code is to be told to start from its last wavefunction."""
    code = code_of(calculator)
    return (
        code in (*_OWN_CHOICE, "CP2K", "GPAW")
        and same_system(calculator, atoms)
        and not input_has(settings_of(calculator), _OWN_CHOICE.get(code, ""))
    )


def same_system(calculator: Any, atoms: Atoms) -> bool:
    """Whether only the positions have changed. With another cell, some codes would keep the old grid."""
    last = memory_of(calculator).last
    return (
        last is not None
        and request_of(calculator).reuse
        and np.array_equal(last.numbers, atoms.numbers)
        and np.array_equal(last.cell.array, atoms.cell.array)
        and np.array_equal(last.pbc, atoms.pbc)
        and np.array_equal(last.get_initial_magnetic_moments(), atoms.get_initial_magnetic_moments())
    )


@contextmanager
def reading_wavefunction(calculator: Any) -> Iterator[None]:
    """For one calculation, give a file-based code the keywords that make it read its last wavefunction."""
    code = code_of(calculator)
    if code not in _OWN_CHOICE:
        yield
        return
    own, calculator.parameters = calculator.parameters, deepcopy(calculator.parameters)
    try:
        if code == "Espresso":
            calculator.parameters["input_data"] = {**(own.get("input_data") or {}), "startingwfc": "file"}
        else:
            block = own.get("theory") or ("scf" if "scf" in own or own.get("xc") == "scf" else "dft")
            if block in own or "theory" in own or not own.keys() & {"mp2", "ccsd", "tce", "tddft"}:
                calculator.parameters.setdefault(block, {})["vectors"] = f"input {calculator.prefix}.movecs"
        yield
    finally:
        calculator.parameters = own
