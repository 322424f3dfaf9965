"""Charge and spin: the state that a calculator will use, and whether it is the one asked for."""

import re
import warnings
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.references.adapters import ADAPTERS, code_class, code_of, is_classical, name_of
from ase_decaf.references.adapters.adapter import Adapter, Question
from ase_decaf.references.adapters.inputs import flattened, input_has
from ase_decaf.references.memory import attach, request_of
from ase_decaf.references.settings import input_of, settings_of, source_of
from ase_decaf.references.wrappers import codes_of, members
from ase_decaf.structures.state import (
    demands_spin,
    parity_problem,
    spread_moments,
    stated_charge,
    stated_spin,
)

# The usual names, for a calculator that is not in the table.
_UNLISTED = Adapter(charge=("charge",), multiplicity=("multiplicity", "mult"), unpaired=("spin", "uhf"))
_READING = {"charge": r"initial_charges|info.*charge", "spin": r"initial_mag|info.*(spin|mult)"}


def state_keys(calculator: Any) -> dict[str, tuple[str, int]]:
    """Each key that can fix the state: whether it is for the charge or the spin, and what to take off it."""
    adapter = ADAPTERS.get(code_of(calculator), _UNLISTED)
    kinds = (
        (adapter.charge, ("charge", 0)),
        (adapter.unpaired, ("spin", 0)),
        (adapter.multiplicity, ("spin", 1)),
    )
    return {key.lower(): meaning for keys, meaning in kinds for key in keys}


def fixed_state(calculator: Any) -> dict[str, float]:
    """The ``charge`` and the ``spin`` that the calculator uses whatever the structure says, if any."""
    state: dict[str, float] = {}
    for code in reversed(codes_of(calculator)):
        request, given = request_of(code), dict(flattened(settings_of(code)))
        state |= {key: value for key in ("charge", "spin") if (value := getattr(request, key)) is not None}
        for key, (what, offset) in state_keys(code).items():
            value = _number(given.get(key))
            if value is not None and (what == "charge" or value >= offset):  # VASP's -1 fixes nothing.
                state[what] = value - offset
    return state


def question_for(code: Any, atoms: Atoms) -> Question:
    """The structure, with the charge and the spin that the code's parameters or else the structure demand."""
    state = fixed_state(code)
    spin = state.get("spin", stated_spin(atoms) if demands_spin(atoms) else None)
    return Question(atoms, state.get("charge", stated_charge(atoms)), spin)


def label_spin(reference: Any, atoms: Atoms) -> float | None:
    """The unpaired electrons of the reference's answer, or ``None`` if it has no electrons."""
    if all(map(is_classical, codes_of(reference))):
        return None
    state = fixed_state(reference)
    return state.get("spin", stated_spin(atoms) - bool(parity_problem(atoms, state.get("charge"))))


def check_charge(reference: Any, atoms: Atoms) -> None:
    """Raise a ``ValueError`` if the reference would use another charge than the structure states."""
    stated = stated_charge(atoms)
    for code in codes_of(reference) if stated is not None else []:
        used, adapter = fixed_state(code).get("charge"), _adapter(code, "charge")
        if used is None and adapter is not None:
            used = round(float(atoms.get_initial_charges().sum()), 6) if adapter.reads_charges else 0
        if used is not None and stated is not None and abs(used - stated) > 1e-3:
            raise _ignored(code, "charge", stated, used, adapter.charge if adapter else ())


def check_spin(reference: Any, atoms: Atoms) -> None:
    """The same for the spin, which must also be one that the structure's electrons can have."""
    for code in codes_of(reference) if demands_spin(atoms) or atoms.has("initial_magmoms") else []:
        state, adapter, stated = fixed_state(code), _adapter(code, "spin"), stated_spin(atoms)
        used = state.get("spin")
        if problem := parity_problem(atoms, state.get("charge")):
            if used is not None or adapter is not None:
                raise ValueError(problem)
            if not is_classical(code):  # It may itself read the entry as a multiplicity.
                warnings.warn(problem, stacklevel=2)
        if used is None and adapter is not None and adapter.moments == "ignored":
            if not demands_spin(atoms) and atoms.pbc.any():
                continue
            odd = (atoms.numbers.sum() - state.get("charge", 0)) % 2
            used = odd if stated or not atoms.pbc.any() else 0
        elif not demands_spin(atoms):  # Moments are a guess, which a parameter may overrule.
            continue
        if used is not None and abs(used - stated) > 1e-3:
            raise _ignored(
                code, "spin", stated, used, adapter.multiplicity + adapter.unpaired if adapter else ()
            )


def pass_on_state(reference: Any, atoms: Atoms) -> None:
    """Give ``atoms`` the initial charges and moments from which the reference's adapter finds the state."""
    for code in members(reference):
        request = request_of(code)
        if request.charge is not None and abs(atoms.get_initial_charges().sum() - request.charge) > 1e-6:
            atoms.set_initial_charges([request.charge] + [0] * (len(atoms) - 1))
        if code_of(code) == "Psi4" and code is reference:  # Moments make its adapter forget the multiplicity.
            atoms.set_initial_magnetic_moments(None)
        elif request.spin is not None:
            spread_moments(atoms, request.spin)
        elif code_of(code) and ADAPTERS[code_of(code)].moments != "ignored":
            spin = stated_spin(atoms)
            if abs(spin - round(spin)) < 1e-3 and (
                demands_spin(atoms) or ADAPTERS[code_of(code)].moments == "fix"
            ):
                spread_moments(atoms, round(spin))


def spin_to_confirm(code: Any, atoms: Atoms) -> float | None:
    """The spin that was demanded of a code which only starts from it, and may end in another."""
    adapter, request = _adapter(code, "spin"), request_of(code)
    if adapter is None or adapter.moments != "guess" or not (demands_spin(atoms) or request.spin):
        return None
    if request.spin is None and "spin" in fixed_state(code):
        return None
    return (request.spin or stated_spin(atoms)) if atoms.get_initial_magnetic_moments().any() else None


def deliver(calculator: Any, what: str, value: int) -> bool:
    """See to it that a calculator which was made without this charge or spin uses it. False if it cannot."""
    delivered = False
    for code in codes_of(calculator):
        adapter, fixed = _adapter(code, what), fixed_state(code).get(what)
        if fixed is not None:
            if fixed != value:
                return False
        elif adapter is not None:
            if not (adapter.reads_charges if what == "charge" else adapter.moments != "ignored"):
                return False
            attach(code, replace(request_of(code), **{what: value}))  # type: ignore[arg-type]
        elif not (_reads_structure(code, what) or code_of(code)):
            continue
        delivered = True
    return delivered


def _adapter(code: Any, what: str) -> Adapter | None:
    """The code's entry in the table, unless something that cannot be followed here sets its state."""
    adapter = ADAPTERS.get(code_of(code))
    if adapter is None or _reads_structure(code, what):
        return None
    hidden = adapter.hidden_state or (adapter.hidden_charge if what == "charge" else "")
    return None if hidden and input_has(input_of(code), hidden) else adapter


def _reads_structure(code: Any, what: str) -> bool:
    """Whether somebody's own class may take the state from the structure. Only its source can show that."""
    listed = code_class(code)
    for kind in type(code).__mro__:
        if kind.__module__.startswith(("ase.", "builtins")) or (listed and kind is listed[1]):
            break
        if re.search(_READING[what], source_of(kind)):
            return True
    return False


def _ignored(code: Any, what: str, stated: float, used: float, keys: tuple[str, ...]) -> ValueError:
    where = f" (its parameter is {keys[0]})" if keys else ""
    return ValueError(
        f"the structure has {what} {stated:g}, but the reference {name_of(code)} would compute it "
        f"with {what} {used:g}: give both the same {what}{where}"
    )


def _number(value: Any) -> float | None:
    """Some adapters keep numbers as text."""
    if isinstance(value, str) and re.fullmatch(r"[+-]?\d+(\.\d*)?", value.strip()):
        return float(value)
    return value if isinstance(value, Real) and not isinstance(value, bool | np.bool_) else None  # type: ignore[return-value]
