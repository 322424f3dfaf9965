"""One label from one calculation, on any ASE calculator: the answer to what was asked, or an error."""

import warnings
from typing import Any

from ase import Atoms

from ase_decaf.references.adapters import name_of
from ase_decaf.references.adapters.inputs import hint_at_quotes
from ase_decaf.references.calling import calculate, forget, response, shorten_folder
from ase_decaf.references.dipoles import placed_for_dipole, why_no_dipole
from ase_decaf.references.electrons import check_charge, check_spin, pass_on_state
from ase_decaf.references.identity import same_afterwards
from ase_decaf.references.launching import watching
from ase_decaf.references.memory import memory_of
from ase_decaf.references.settings import settings_of
from ase_decaf.references.verdicts import Outputs, check_cell, check_geometry, check_input, missing_flag
from ase_decaf.references.wrappers import codes_of
from ase_decaf.structures.labels import BORN_KEYS, Label, bare_structure
from ase_decaf.structures.provenance import ORIGIN
from ase_decaf.structures.results import BORN, DIELECTRIC, PROPERTIES
from ase_decaf.structures.standing import STANDING
from ase_decaf.structures.weights import set_weights

_EARLIER = (*PROPERTIES, *BORN_KEYS, "free_energy", "unlearned_free_energy", ORIGIN, STANDING)


class ReferenceFailed(RuntimeError):
    """The reference raised an error, did not converge, or gave values that cannot be a label."""


class BaselineFailed(ReferenceFailed):
    """The same for a baseline. Where there is a reference, that answers instead."""


def run_reference(reference: Any, atoms: Atoms, born: bool = False) -> Atoms:
    """Run one calculation, and return a labelled copy of ``atoms`` without constraints.

    The label has the energy (eV) and raw forces (n, 3; eV/Å), and the free energy if that is another. It also
    has the stress (6; eV/Å³) and the dipole (3; e·Å) where the reference gives them and they are valid. It
    has Born charges and a dielectric tensor if the calculation has made them, and with ``born`` they are
    asked for. The reference itself is used, never a copy.
    A structure whose charge or spin is not the reference's is a ``ValueError``.
    """
    check_state(reference, atoms)
    with same_afterwards(reference):
        labelled = _run(reference, atoms, "reference")
        has_them = (getattr(reference, "results", None) or {}).get(BORN) is not None
        if (born or has_them) and BORN not in memory_of(reference).refused:
            labelled.calc.results |= _responses(reference, atoms)
        return labelled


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
        hint = hint_at_quotes(settings_of(calculator)) if isinstance(error, TypeError) else ""
        raise failure(f"{name} failed: {kind}{error}{hint}") from error

    found = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell.array, pbc=atoms.pbc, info=values)
    try:
        label = Label.from_atoms(found, "energy")
    except ValueError as error:
        forget(calculator)
        raise failure(f"{name} gave no usable result: {error}") from None
    labelled = Label(unlabelled(atoms), label.values).to_atoms()
    if label.origin.energy:
        labelled.calc.results["free_energy"] = float(Label.from_atoms(found).values["energy"])
    return labelled


def _checked_values(calculator: Any, atoms: Atoms) -> dict[str, Any]:
    check_input(calculator)
    if advice := missing_flag(calculator, "forces", for_certain=True):
        raise RuntimeError(advice)
    given = _given(calculator, atoms)
    for code in codes_of(calculator):
        check_cell(code, given)
        shorten_folder(code)
    outputs = Outputs(calculator)
    try:
        with watching(calculator):
            values = calculate(calculator, given, dipole=not why_no_dipole(calculator, atoms))
    except Exception as error:
        if outputs.unconverged():
            raise RuntimeError(f"the calculation did not converge{outputs.where()}") from error
        if outputs.where():
            raise RuntimeError(f"{str(error) or type(error).__name__}{outputs.where()}") from error
        raise
    outputs.check(given)
    check_geometry(calculator, atoms, given)
    return values


def _responses(reference: Any, atoms: Atoms) -> dict[str, Any]:
    """The Born charges and the dielectric tensor. If they fail, the rest of the label is not lost."""
    given, found = _given(reference, atoms), {}
    try:
        if (charges := response(reference, given, BORN)) is not None:
            bare = bare_structure(atoms)
            bare.info[BORN] = charges
            found[BORN] = Label.from_atoms(bare).values[BORN]
            found[DIELECTRIC] = response(reference, given, DIELECTRIC)
    except Exception as error:
        memory_of(reference).refused.add(BORN)
        warnings.warn(
            f"the reference's Born charges are not used, and not asked for again: {error}", stacklevel=4
        )
    return {name: value for name, value in found.items() if value is not None}


def _given(calculator: Any, atoms: Atoms) -> Atoms:
    """The structure as the calculator gets it."""
    given = unlabelled(atoms)
    pass_on_state(calculator, given)
    if given.pbc.any() and not why_no_dipole(calculator, atoms):
        given.positions = placed_for_dipole(calculator, given)
    return given


def unlabelled(atoms: Atoms) -> Atoms:
    """A copy with no constraints, and nothing of an earlier calculation in ``info`` or ``arrays``."""
    copy = Atoms(atoms.numbers, cell=atoms.cell.array, pbc=atoms.pbc)
    copy.info = {key: value for key, value in atoms.info.items() if key not in _EARLIER}
    copy.arrays = {key: value.copy() for key, value in atoms.arrays.items() if key not in _EARLIER}
    set_weights(copy, {})
    return copy
