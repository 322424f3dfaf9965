"""One label from one calculation, on any ASE calculator: the answer to what was asked, or an error."""

from typing import Any

from ase import Atoms

from ase_decaf.references.adapters import name_of
from ase_decaf.references.calling import calculate, forget, shorten_folder
from ase_decaf.references.electrons import check_charge, check_spin, pass_on_state
from ase_decaf.references.identity import same_afterwards
from ase_decaf.references.launching import watching
from ase_decaf.references.verdicts import Outputs, check_cell, check_geometry, check_input, missing_flag
from ase_decaf.references.wrappers import codes_of
from ase_decaf.structures.labels import Label
from ase_decaf.structures.provenance import ORIGIN
from ase_decaf.structures.results import PROPERTIES
from ase_decaf.structures.weights import set_weights

_EARLIER = (*PROPERTIES, "free_energy", "unlearned_free_energy", ORIGIN)


class ReferenceFailed(RuntimeError):
    """The reference raised an error, did not converge, or gave values that cannot be a label."""


class BaselineFailed(ReferenceFailed):
    """The same for a baseline. Where there is a reference, that answers instead."""


def run_reference(reference: Any, atoms: Atoms) -> Atoms:
    """Run one calculation, and return a labelled copy of ``atoms`` without constraints.

    The label has the energy (eV) and raw forces (n, 3; eV/Å), and the free energy if that is another. It also
    has the stress (6; eV/Å³) of a periodic structure or the dipole (3; e·Å) of an open one, if the reference
    gives it. The reference itself is used, never a copy. A structure whose charge or spin is not the
    reference's is a ``ValueError``.
    """
    check_state(reference, atoms)
    with same_afterwards(reference):
        return _run(reference, atoms, "reference")


def run_baseline(baseline: Any, atoms: Atoms) -> Atoms:
    """The same for a baseline, which runs at every step and is free to take no notice of the spin."""
    check_charge(baseline, atoms)
    return _run(baseline, atoms, "baseline")


def check_state(reference: Any, atoms: Atoms) -> None:
    """Raise a ``ValueError`` if the reference would use another charge or spin than the structure's."""
    check_charge(reference, atoms)
    check_spin(reference, atoms)


def _run(calculator: Any, atoms: Atoms, role: str) -> Atoms:
    name = f"the {role} {name_of(calculator)}"
    failure = BaselineFailed if role == "baseline" else ReferenceFailed
    try:
        values = _checked_values(calculator, atoms)
    except BaseException as error:
        forget(calculator)
        if not isinstance(error, Exception):
            raise
        kind = "" if type(error) in (ValueError, RuntimeError) else f"{type(error).__name__}: "
        raise failure(f"{name} failed: {kind}{error}") from error

    found = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell.array, pbc=atoms.pbc, info=values)
    try:
        label = Label.from_atoms(found, "energy")
    except ValueError as error:
        forget(calculator)
        raise failure(f"{name} gave no usable result: {error}") from None
    labelled = Label(_unconstrained(atoms), label.values).to_atoms()
    if label.origin.energy:
        labelled.calc.results["free_energy"] = float(Label.from_atoms(found).values["energy"])
    return labelled


def _checked_values(calculator: Any, atoms: Atoms) -> dict[str, Any]:
    check_input(calculator)
    if advice := missing_flag(calculator, "forces", for_certain=True):
        raise RuntimeError(advice)
    given = _unconstrained(atoms)
    pass_on_state(calculator, given)
    for code in codes_of(calculator):
        check_cell(code, given)
        shorten_folder(code)
    outputs = Outputs(calculator)
    try:
        with watching(calculator):
            values = calculate(calculator, given)
    except Exception as error:
        if outputs.unconverged():
            raise RuntimeError(f"the calculation did not converge{outputs.where()}") from error
        if outputs.where():
            raise RuntimeError(f"{str(error) or type(error).__name__}{outputs.where()}") from error
        raise
    outputs.check(given)
    check_geometry(calculator, atoms, given)
    return values


def _unconstrained(atoms: Atoms) -> Atoms:
    """A plain copy, less the labels and weights of an earlier calculation in ``info`` or ``arrays``."""
    copy = Atoms(atoms.numbers, cell=atoms.cell.array, pbc=atoms.pbc)
    copy.info = {key: value for key, value in atoms.info.items() if key not in _EARLIER}
    copy.arrays = {key: value.copy() for key, value in atoms.arrays.items() if key not in _EARLIER}
    set_weights(copy, {})
    return copy
