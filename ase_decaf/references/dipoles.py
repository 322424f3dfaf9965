"""The dipole of a periodic structure with vacuum: when a code's is valid, and how to make it so."""

from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.references.adapters import adapter_for, code_of, name_of
from ase_decaf.references.adapters.inputs import input_has
from ase_decaf.references.calling import offers
from ase_decaf.references.electrons import question_for
from ase_decaf.references.settings import input_of
from ase_decaf.references.wrappers import members
from ase_decaf.structures.extent import NO_BULK_DIPOLE, Extent
from ase_decaf.structures.state import total_charge

_PLACED = "^external[.=]"  # a potential that is fixed in the cell


def why_no_dipole(calculator: Any, atoms: Atoms) -> str | None:
    """Why the calculator's dipole of a periodic structure is missing or not valid. Else ``None``."""
    if not atoms.pbc.any():
        return None
    extent, codes = Extent.of(atoms), [code for code in members(calculator) if code_of(code)]
    if extent.is_bulk:
        return NO_BULK_DIPOLE
    if total_charge(atoms) or any(question_for(code, atoms).charge for code in codes):
        return "the dipole of a charged periodic structure is not valid, since each code has its own origin"
    across = np.flatnonzero(np.linalg.norm(atoms.cell.complete() @ extent.across, axis=1) > 1e-3).tolist()
    for code in codes:
        if gap := adapter_for(code_of(code)).dipole_gap(input_of(code), across):
            return f"the reference gives no valid dipole: {gap}"
        if input_has(input_of(code), _PLACED) and not np.allclose(extent.centred, extent.positions):
            return "the reference's dipole is not valid near a face of the cell: centre the structure"
    return None if offers(calculator, "dipole") else f"{name_of(calculator)} gives no dipole"


def placed_for_dipole(calculator: Any, atoms: Atoms) -> np.ndarray:
    """The positions to give it. Most codes cut the cell at its faces, so those must lie in the vacuum."""
    if any(adapter_for(code_of(code)).own_cut for code in members(calculator)):
        return atoms.positions
    return Extent.of(atoms).centred
