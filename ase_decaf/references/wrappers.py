"""Calculators that hold other calculators: sums, dispersion corrections, sockets and their like."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ase import Atoms
from ase.calculators.genericfileio import GenericFileIOCalculator
from ase.calculators.mixing import LinearCombinationCalculator
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf.references.processes import descendants, programs_of


def is_a(calculator: Any, *names: str) -> bool:
    """``isinstance`` by the names of classes, which need not be imported for it."""
    return any(kind.__name__ in names for kind in type(calculator).__mro__)


def parts_of(calculator: Any) -> list[Any]:
    """The calculators directly inside this one."""
    if isinstance(calculator, LinearCombinationCalculator):
        return list(calculator.mixer.calcs)
    if is_a(calculator, "SocketIOCalculator"):
        return _behind_socket(calculator.launch_client)
    parts: list[Any] = []
    for _, value in sorted(getattr(calculator, "__dict__", {}).items()):
        for item in value if isinstance(value, list | tuple) else [value]:
            if _is_calculator(item) and not any(item is seen for seen in (calculator, *parts)):
                parts.append(item)
    return parts


def members(calculator: Any, within: tuple[Any, ...] = ()) -> Iterator[Any]:
    """The calculator and all that are inside it, at any depth."""
    if not any(calculator is outer for outer in within):
        yield calculator
        for part in parts_of(calculator):
            yield from members(part, (*within, calculator))


def codes_of(calculator: Any) -> list[Any]:
    """The calculators that are given the whole structure just as this one is, looking through ASE's wrappers.

    What a QM/MM scheme or somebody's own wrapper hands to its parts cannot be known, so those count as one.
    """
    module = type(calculator).__module__
    if module.startswith("ase.calculators.") and not module.endswith((".qmmm", ".combine_mm")):
        return [code for part in parts_of(calculator) for code in codes_of(part)] or [calculator]
    return [calculator]


def close(calculator: Any) -> None:
    """End the processes and free the sockets that a calculator holds. Its files stay."""
    for member in members(calculator):
        # A code that has died cannot be told to end, and the label is safe either way.
        # One whose socket is closed exits with an error, of which ASE warns.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            if callable(getattr(member, "close", None)):
                member.close()
            elif hasattr(member, "__exit__"):
                member.__exit__(None, None, None)


def close_dead(calculator: Any) -> None:
    """Close each part whose program has died. ASE then starts that again for the next calculation."""
    for member in members(calculator):
        if any(program.poll() is not None for program in programs_of(member)):
            if is_a(member, "CP2K"):
                member._shell.isready = False  # noqa: SLF001  (or it is told to exit, which fails)
            close(member)


def others_than(calculator: Any) -> set[int]:
    """The processes under this one that are none of the calculator's."""
    return descendants({program.pid for member in members(calculator) for program in programs_of(member)})


def _is_calculator(value: Any) -> bool:
    """An adapter may keep its last results as a ``SinglePointCalculator``, which is no part of it."""
    if isinstance(value, type | Atoms | SinglePointCalculator):
        return False
    return hasattr(type(value), "get_potential_energy") and not hasattr(type(value), "get_positions")


def _behind_socket(launcher: Any) -> list[Any]:
    if hasattr(launcher, "calc"):
        return [launcher.calc]
    if inspect.isfunction(launcher):  # ``Espresso(...).socketio()`` keeps its input only in a closure.
        held = inspect.getclosurevars(launcher).nonlocals
        if {"self", "profile", "directory", "parameters"} <= held.keys():
            given = {key: held[key] for key in ("profile", "directory", "parameters")}
            return [GenericFileIOCalculator(template=held["self"], **given)]
    return []
