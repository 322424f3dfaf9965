"""``md.ahead``: what a run has settled about the steps ahead, and the calls that it has yet to make.

A batch is in the file from before its first call until it is learned. A job that resumes therefore labels the
very same structures, and only those that the store lacks.
"""

import math
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.io import jsonio

from ase_decaf.support.disk import write_atomically
from ase_decaf.workflows.dynamics.journal import AHEAD
from ase_decaf.workflows.scouting.walkers import at_rest

Entry = dict[str, Any]
"""A structure's ``cell`` and ``positions``. A piece also has its other ``arrays``.

A check also has its ``step``, the model's results, and the count of atoms that they are ``kept`` for.
"""


@dataclass
class Plan:
    """Errors are the mean of a force component, in eV/Å."""

    task: list[Any] = field(default_factory=list)  # the steps, budget, accuracy and laxity that it is for
    is_scouting: bool = False
    first_labels: int = 0  # the model's, when scouting began
    is_safe: bool = False  # whether the last scouts came through without being lost
    batch: list[Entry] = field(default_factory=list)  # of scouting, while it is being labelled
    predicted: list[np.ndarray] = field(default_factory=list)  # the forces of its ordinary steps
    labels: int = 0  # of the model that predicted them
    tests: list[tuple[int, float]] = field(default_factory=list)  # such counts, each with a step's error
    error: float | None = None  # on the latest of those steps
    next_leg: float = (
        math.inf
    )  # the step from which to scout again, if the run can only be seen a little ahead
    scouted: tuple[int, int] | None = None  # the step at which scouting ended, and the calls made by then
    spacing: float = math.inf  # steps between two checks
    next_check: float = math.inf
    checks: list[Entry] = field(default_factory=list)  # that wait for their batch

    @classmethod
    def read(cls, folder: Path) -> Self:
        """An empty one if the run has none."""
        try:
            return cls(**jsonio.decode((folder / AHEAD).read_text(encoding="utf-8"), always_array=False))
        except FileNotFoundError:
            return cls()
        except (ValueError, TypeError):
            warnings.warn(f"{folder / AHEAD} is damaged, so the run looks ahead afresh", stacklevel=4)
            return cls()

    def write(self, folder: Path) -> None:
        """Replace the file."""
        write_atomically(folder / AHEAD, jsonio.encode(asdict(self)))


def entry_of(atoms: Atoms, like: Atoms) -> Entry:
    """What differs between a step of a run, or a piece of one, and the run's own atoms."""
    entry: Entry = {"cell": atoms.cell.array.copy(), "positions": atoms.positions.copy()}
    if len(atoms) < len(like):
        entry["arrays"] = {name: array for name, array in atoms.arrays.items() if name != "positions"}
    return entry


def structure_of(entry: Entry, like: Atoms) -> Atoms:
    """Undo ``entry_of``."""
    if "arrays" in entry:
        like = Atoms(entry["arrays"]["numbers"], pbc=True)
        like.arrays |= entry["arrays"]
    atoms = at_rest(like)
    atoms.cell, atoms.positions = entry["cell"], entry["positions"]
    return atoms
