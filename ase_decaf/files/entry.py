"""What every reader yields: one entry for each structure of a file, whether it can be used or not."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

UNCONVERGED = "the SCF did not converge"
CUT_SHORT = "the job stopped before the step was complete"
NO_RESULT = "the output gives no result for it"
NO_POSITIONS = "the output does not give its positions"


@dataclass
class Entry:
    atoms: Atoms | None
    """``None`` where the file shows that there was a step, but not where its atoms were."""
    failure: str | None = None
    """Why its values are no labels. Its geometry may still be used."""
    remarks: list[str] = field(default_factory=list)
    """What the user should know of a structure that is used, such as a value that was not taken."""

    def __post_init__(self) -> None:
        if self.atoms is None and self.failure is None:
            self.failure = NO_POSITIONS


def unread(run: str) -> str:
    """The failure of every step of a kind of run, such as ``"a band structure"``."""
    return f"it is {run}, from which no label is taken: compute its structures as single points"


def refused(run: str, entries: Iterable[Entry]) -> Entry:
    """One entry for the whole of such a run. Its last structure may still be of use."""
    atoms = None
    with suppress(ValueError):
        for entry in entries:
            atoms = entry.atoms or atoms
    return Entry(atoms, unread(run))


def computed(atoms: Atoms, failure: str | None = None, remarks: Iterable[str] = (), **values: Any) -> Entry:
    """A structure with the values that were found for it, which are in ASE's units."""
    values = {name: value for name, value in values.items() if value is not None}
    if not all(np.isfinite(array).all() for array in (atoms.positions, atoms.cell.array, *values.values())):
        return Entry(None, failure or "its numbers overflowed or are NaN", list(remarks))
    atoms.calc = SinglePointCalculator(atoms, **values)
    return Entry(atoms, failure or (None if values else NO_RESULT), list(remarks))


def without_zero_stress(entry: Entry) -> Entry:
    """For formats that keep a place for the stress, and fill it with zeros where none was computed."""
    if entry.atoms is not None:
        for place in entry.atoms.info, getattr(entry.atoms.calc, "results", {}):
            for key in {"stress", "virial"} & set(place):
                if not np.any(place[key]):
                    del place[key]
                    entry.remarks.append("a stress of exact zeros is a placeholder, and is not taken")
    return entry


def state_keys(charge: float | None, multiplicity: float | None = None) -> dict[str, Any]:
    """The entries of ``info`` for as much of the electronic state as a file states."""
    state = {"charge": charge, "spin": None if multiplicity is None else abs(multiplicity) - 1}
    return {
        key: int(value) if float(value).is_integer() else value
        for key, value in state.items()
        if value is not None
    }
