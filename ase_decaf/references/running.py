"""One label from one calculation, on any ASE calculator."""

import inspect
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

from ase import Atoms
from ase.calculators.calculator import all_changes
from ase.calculators.mixing import LinearCombinationCalculator

from ase_decaf.references.identity import check_charge
from ase_decaf.structures.labels import Label
from ase_decaf.structures.weights import set_weights

_OPTIONAL = ("stress", "dipole")
_GETTERS = {
    "forces": "get_forces",  # First: a code that has found the forces has the energy too.
    "energy": "get_potential_energy",
    "stress": "get_stress",
    "dipole": "get_dipole_moment",
}

# What a calculator lists among its properties but has turned out not to give.
_refused: "WeakKeyDictionary[Any, set[str]]" = WeakKeyDictionary()


class ReferenceFailed(RuntimeError):
    """The reference raised an error, did not converge, or gave values that cannot be a label."""


def run_reference(reference: Any, atoms: Atoms) -> Atoms:
    """Run one calculation, and return a labelled copy of ``atoms`` without constraints.

    The label has the energy (eV) and raw forces (n, 3; eV/Å). It also has the stress (6; eV/Å³) of a
    periodic structure or the dipole (3; e·Å) of an open one, if the reference gives it. The reference
    itself is used, never a copy. A structure whose charge is not the reference's is a ``ValueError``.
    """
    check_charge(reference, atoms)
    structure = _unconstrained(atoms)
    name = type(reference).__name__
    try:
        values = _calculate(reference, structure, _wanted(reference, atoms))
    except BaseException as error:
        _forget(reference)
        if not isinstance(error, Exception):
            raise
        kind = "" if type(error) in (ValueError, RuntimeError) else f"{type(error).__name__}: "
        raise ReferenceFailed(f"the reference {name} failed: {kind}{error}") from error

    found = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell.array, pbc=atoms.pbc, info=values)
    try:
        label = Label.from_atoms(found)
    except ValueError as error:
        _forget(reference)
        raise ReferenceFailed(f"the reference {name} gave no usable result: {error}") from None
    return Label(_unconstrained(atoms), label.values).to_atoms()


def _unconstrained(atoms: Atoms) -> Atoms:
    """A plain copy, less the labels and weights of an earlier calculation in ``info`` or ``arrays``."""
    copy = Atoms(atoms.numbers, cell=atoms.cell.array, pbc=atoms.pbc)
    copy.info = {key: value for key, value in atoms.info.items() if key not in _GETTERS}
    copy.arrays = {key: value.copy() for key, value in atoms.arrays.items() if key not in _GETTERS}
    set_weights(copy, {})
    return copy


def _wanted(reference: Any, atoms: Atoms) -> list[str]:
    offered = getattr(reference, "implemented_properties", None)
    if not offered:
        offered = [name for name, getter in _GETTERS.items() if hasattr(reference, getter)]
    wanted = ["energy", "forces"]
    if not atoms.pbc.any():
        wanted.append("dipole")
    elif atoms.cell.rank == 3:
        wanted.append("stress")
    return [name for name in wanted if name in offered]


def _calculate(calculator: Any, atoms: Atoms, wanted: list[str]) -> dict[str, Any]:
    if isinstance(calculator, LinearCombinationCalculator):
        # Its own ``calculate`` asks each part for one property at a time; primed parts answer from cache.
        parts = [_calculate(part, atoms, wanted) for part in calculator.mixer.calcs]
        wanted = [name for name in wanted if all(name in part for part in parts)]
    with suppress(TypeError):  # Not every calculator can be hashed.
        wanted = [name for name in wanted if name not in _refused.get(calculator, ())]

    if _takes_properties(calculator):
        values = _all_at_once(calculator, atoms, wanted)
    else:
        values = _one_by_one(calculator, atoms, wanted)

    converged = getattr(calculator, "converged", None)
    if converged is not None and not callable(converged) and not converged:
        raise RuntimeError("the calculation did not converge")
    for name in wanted:
        if name not in values and name not in _OPTIONAL:
            raise RuntimeError(f"it returned no {name}")
    return values


def _takes_properties(calculator: Any) -> bool:
    """Whether it has ASE's ``calculate(atoms, properties, system_changes)``, and not only getters."""
    if not all(hasattr(calculator, name) for name in ("calculate", "check_state", "results")):
        return False
    if getattr(calculator.calculate, "__qualname__", "") == "Calculator.calculate":
        return False
    try:
        inspect.signature(calculator.calculate).bind(None, None, None)
    except TypeError:
        return False
    return True


def _all_at_once(calculator: Any, atoms: Atoms, wanted: list[str]) -> dict[str, Any]:
    """One request for all properties, since some adapters repeat the SCF for each.

    The calculator is told that everything has changed. A kept neighbour list or wave function would make
    the last digits depend on earlier structures, and a resumed run would part from an unbroken one.
    """
    if calculator.results and hasattr(calculator, "supported_changes"):
        # A socket calculator must see the true changes, to refuse those that its protocol cannot send.
        changes = calculator.check_state(atoms)
    else:
        changes = list(all_changes)
        calculator.atoms = atoms.copy() if getattr(calculator, "use_cache", False) else None
    calculator.results = {}
    required = [name for name in wanted if name not in _OPTIONAL]
    try:
        calculator.calculate(atoms, list(wanted), changes)
    except (NotImplementedError, AttributeError) as error:
        finished = all(name in calculator.results for name in required)
        if required == wanted or not (finished or isinstance(error, NotImplementedError)):
            raise
        if not finished:
            calculator.calculate(atoms, required, changes)
        _note_refused(calculator, set(wanted) - set(required) - set(calculator.results))
    values = {name: calculator.results[name] for name in wanted if calculator.results.get(name) is not None}
    # Some calculators work out one property a call, whatever they are asked for.
    return values | _one_by_one(calculator, atoms, [name for name in required if name not in values])


def _one_by_one(calculator: Any, atoms: Atoms, wanted: list[str]) -> dict[str, Any]:
    values = {}
    for name in (name for name in _GETTERS if name in wanted):
        try:
            values[name] = getattr(calculator, _GETTERS[name])(atoms)
        except NotImplementedError:
            if name not in _OPTIONAL:
                raise
            _note_refused(calculator, [name])
    return {name: value for name, value in values.items() if value is not None}


def _note_refused(calculator: Any, names: Iterable[str]) -> None:
    with suppress(TypeError):
        _refused.setdefault(calculator, set()).update(names)


def _forget(calculator: Any) -> None:
    """Leave nothing of a failed calculation for the next one to return or to start from."""
    if isinstance(calculator, LinearCombinationCalculator):
        for part in calculator.mixer.calcs:
            _forget(part)
    if _takes_properties(calculator):
        calculator.results = {}
        calculator.atoms = None
