"""Getting all the values of one structure out of an ASE calculator, in one calculation."""

import inspect
import logging
import os
import shutil
import tempfile
import weakref
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_changes
from ase.calculators.mixing import LinearCombinationCalculator

from ase_decaf.references.adapters import code_of, is_classical
from ase_decaf.references.memory import memory_of
from ase_decaf.references.reuse import can_reuse, reading_wavefunction
from ase_decaf.references.verdicts import Outputs, missing_flag
from ase_decaf.references.wrappers import is_a, members, parts_of

_log = logging.getLogger(__name__)
_LONGEST_CP2K_LABEL = 75
_OPTIONAL = ("free_energy", "stress", "dipole")
_GETTERS = {
    "forces": "get_forces",  # First: a code that has found the forces has the energy too.
    "energy": "get_potential_energy",
    "free_energy": "get_potential_energy",
    "stress": "get_stress",
    "dipole": "get_dipole_moment",
}


def calculate(calculator: Any, atoms: Atoms, dipole: bool) -> dict[str, Any]:
    """Energy and forces, and those of the free energy, the stress and the ``dipole`` that it gives."""
    stress = bool(atoms.pbc.any() and atoms.cell.rank == 3)
    return _calculate(
        calculator, atoms, ["energy", "forces", "free_energy", *["dipole"] * dipole, *["stress"] * stress]
    )


def response(calculator: Any, atoms: Atoms, name: str) -> Any:
    """After ``calculate``: a response to an electric field, if the calculator has it or lists it."""
    found, refused = (getattr(calculator, "results", None) or {}).get(name), memory_of(calculator).refused
    if found is None and name not in refused and offers(calculator, name):
        try:
            return calculator.get_property(name, atoms)
        except NotImplementedError:
            refused.add(name)
    return found


def forget(calculator: Any) -> None:
    """Leave nothing of the last calculation for the next one to return or to start from."""
    for member in members(calculator):
        memory_of(member).last = None
        # A calculator that keeps a density says so by a reset of its own. One of ASE's would delete files.
        if not getattr(getattr(member, "reset", None), "__module__", "ase.").startswith("ase."):
            with suppress(AttributeError):  # It may have nothing to reset yet.
                member.reset()
        if _takes_properties(member) and (member is calculator or not is_a(calculator, "SocketIOCalculator")):
            _clear(member, None)


def shorten_folder(code: Any) -> None:
    """CP2K stops at a path of over 80 characters, so it reaches a deep folder through a short link."""
    if code_of(code) == "CP2K" and len(code.label) > _LONGEST_CP2K_LABEL:
        short = tempfile.mkdtemp(prefix="decaf-", dir="/tmp" if len(tempfile.gettempdir()) > 40 else None)
        weakref.finalize(code, shutil.rmtree, short, ignore_errors=True)
        os.makedirs(code.directory, exist_ok=True)
        os.symlink(os.path.abspath(code.directory), f"{short}/to")
        code.directory = f"{short}/to"


def _calculate(calculator: Any, atoms: Atoms, wanted: list[str]) -> dict[str, Any]:
    # These wrappers ask each part for one property at a time. Parts that have been run answer from cache.
    primed = isinstance(calculator, LinearCombinationCalculator) or is_a(
        calculator, "DFTD3", "LoggingCalculator"
    )
    inner = [part for part in parts_of(calculator) if not is_a(part, "PureDFTD3")] if primed else []
    parts = [_calculate(part, atoms, wanted) for part in inner]
    memory = memory_of(calculator)
    wanted = [name for name in wanted if offers(calculator, name) and all(name in part for part in parts)]
    wanted = [name for name in wanted if name not in memory.refused or name not in _OPTIONAL]

    if not _takes_properties(calculator):
        values = _one_by_one(calculator, atoms, wanted)
    elif can_reuse(calculator, atoms):
        values = _from_last_wavefunction(calculator, atoms, wanted)
    else:
        values = _all_at_once(calculator, atoms, wanted, reuse=False)
    for name in wanted:
        if name not in values and name not in _OPTIONAL:
            raise RuntimeError(f"it returned no {name}")
    memory.last = atoms.copy() if code_of(calculator) else None

    if isinstance(calculator, LinearCombinationCalculator) and "energy" in values:
        # The sum itself offers no free energy if one of its parts has none.
        smearing = [part.get("free_energy", part["energy"]) - part["energy"] for part in parts]
        values.setdefault("free_energy", values["energy"] + np.dot(calculator.mixer.weights, smearing))
    if (
        "stress" in values
        and not np.any(values["stress"])
        and not all(map(is_classical, members(calculator)))
    ):
        del values["stress"]  # CP2K and socket clients send zeros for a stress that they did not compute.
    return values


def offers(calculator: Any, name: str) -> bool:
    """Whether the calculator says that it can give a property."""
    offered = getattr(calculator, "implemented_properties", None)
    if (
        name == "free_energy" or name not in _GETTERS
    ):  # A wrapper may claim every property, whatever is inside it.
        return all(
            name in (getattr(each, "implemented_properties", None) or ()) for each in members(calculator)
        )
    return name in offered if offered else hasattr(calculator, _GETTERS[name])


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


def _from_last_wavefunction(calculator: Any, atoms: Atoms, wanted: list[str]) -> dict[str, Any]:
    """It may not suit the new structure, for instance if that has less symmetry. Then start afresh."""
    outputs = Outputs(calculator)
    try:
        values = _all_at_once(calculator, atoms, wanted, reuse=True)
        if not outputs.unconverged():
            return values
    except Exception as error:
        _log.info("The last wavefunction was of no use (%s), so the calculation starts afresh", error)
    return _all_at_once(calculator, atoms, wanted, reuse=False)


def _all_at_once(calculator: Any, atoms: Atoms, wanted: list[str], reuse: bool) -> dict[str, Any]:
    """One request for all properties, since some adapters repeat the SCF for each.

    Unless it is to ``reuse`` its wavefunction, the calculator is told that everything has changed. A kept
    neighbour list would make the last digits depend on earlier structures, and a resumed run would part
    from an unbroken one.
    """
    # A socket calculator must see the true changes, to refuse those that its protocol cannot send.
    socket = bool(calculator.results) and hasattr(calculator, "supported_changes")
    changes = calculator.check_state(atoms) if socket else ["positions"] if reuse else list(all_changes)
    if not (socket or reuse) or getattr(calculator, "use_cache", False):
        _clear(calculator, atoms.copy() if getattr(calculator, "use_cache", False) else None)
    with suppress(AttributeError):
        calculator.results = {}
    required = [name for name in wanted if name not in _OPTIONAL]
    try:
        with reading_wavefunction(calculator) if reuse else nullcontext():
            calculator.calculate(atoms, list(wanted), changes)
    except (NotImplementedError, AttributeError) as error:
        finished = all(name in calculator.results for name in required)
        if required == wanted or not (finished or isinstance(error, NotImplementedError)):
            raise
        if not finished:
            calculator.calculate(atoms, required, changes)
        memory_of(calculator).refused |= set(wanted) - set(required) - set(calculator.results)
    results = calculator.results
    values = {name: results[name] for name in (*wanted, "free_energy") if results.get(name) is not None}
    lacking = [name for name in required if name not in values]
    if "forces" in lacking and (advice := missing_flag(calculator, "forces")):
        memory_of(calculator).refused.add("forces")
        raise RuntimeError(advice)
    if not lacking or code_of(calculator):  # A second launch of a code would give what the first did.
        return values
    # Some calculators work out one property a call, whatever they are asked for.
    lacking += [name for name in wanted if name == "free_energy" and name not in values]
    return values | _one_by_one(calculator, atoms, lacking)


def _one_by_one(calculator: Any, atoms: Atoms, wanted: list[str]) -> dict[str, Any]:
    values = {}
    for name in (name for name in _GETTERS if name in wanted):
        options = {"force_consistent": True} if name == "free_energy" else {}
        try:
            values[name] = getattr(calculator, _GETTERS[name])(atoms, **options)
        except NotImplementedError:
            if name not in _OPTIONAL:
                raise
            memory_of(calculator).refused.add(name)
    return {name: value for name, value in values.items() if value is not None}


def _clear(calculator: Any, atoms: Atoms | None) -> None:
    """Make a calculator forget its results, and take ``atoms`` as its structure."""
    if code_of(calculator) == "GPAW" and hasattr(calculator, "_dft"):
        calculator._dft = None  # noqa: SLF001  (its atoms and results are read-only, and it has no reset)
        return
    if isinstance(inspect.getattr_static(calculator, "results", None), property) and hasattr(
        calculator, "reset"
    ):
        with suppress(AttributeError):
            calculator.reset()
    for name, value in (("results", {}), ("atoms", atoms)):
        with suppress(AttributeError):  # Either may be read-only.
            setattr(calculator, name, value)
