"""The steps of dynamics that may go without an uncertainty of their own.

The uncertainty costs two or three times as much as the forces, and in condensed matter it changes by a few
per cent in a step. So while it lies well below the threshold, it stands for the next few steps too.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple, Self, cast

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.structures.results import Results
from ase_decaf.structures.state import is_moving

_DOUBTS = ("forces_std", "energy_std", "stress_std")
_LARGEST = 1e9  # It stands for infinity in the state, which JSON could not hold.


class _Place(NamedTuple):
    kinds: bytes
    vectors: np.ndarray  # (n_atoms + 3, 3) Å: the positions and the cell

    @classmethod
    def of(cls, atoms: Atoms) -> Self | None:
        """Only a periodic structure in motion has one."""
        if not (atoms.pbc.any() and is_moving(atoms)):
            return None
        return cls(
            atoms.numbers.tobytes() + atoms.pbc.tobytes(), np.concatenate([atoms.positions, atoms.cell.array])
        )

    def leads_to(self, other: Self | None) -> bool:
        """Whether the other may be the next step of dynamics."""
        if other is None or other.kinds != self.kinds:
            return False
        return bool(((other.vectors - self.vectors) ** 2).sum(axis=1).max() < tuning.LONGEST_STEP**2)


class Respite:
    """It follows the structures that the model answers. ``basis`` is whatever else its verdict rests on."""

    def __init__(self) -> None:
        self._last: _Place | None = None
        self._basis: list[float] = []
        self._doubts: Results = {}
        self._quiet = self._left = 0  # steps since the last label or jump, and those that may yet be spared

    @property
    def applies(self) -> bool:
        """Whether the last structure was of the kind that may be spared."""
        return self._last is not None

    def spares(self, atoms: Atoms, basis: Sequence[float]) -> bool:
        """Note the next structure, and tell whether the last uncertainty stands for it."""
        basis = [min(x, _LARGEST) for x in basis]
        last, self._last = self._last, _Place.of(atoms)
        goes_on = basis == self._basis and last is not None and last.leads_to(self._last)
        self._quiet, self._left = (self._quiet + 1, self._left - 1) if goes_on else (0, -1)
        self._basis = basis
        return self._left >= 0

    def grant(self, results: Results, nearness: float, strict: bool) -> None:
        """After a step whose doubt came to this share, ``nearness``, of what calls the reference."""
        steps = -np.log(max(nearness, 1e-9)) / np.log(tuning.DOUBT_GROWTH["fixed" if strict else "auto"])
        self._left = int(min(steps, tuning.RESPITE_SHARE * self._quiet, tuning.LONGEST_RESPITE))
        self._doubts = cast(Results, {key: deepcopy(x) for key, x in results.items() if key in _DOUBTS})

    def complete(self, results: Results) -> None:
        """Add the uncertainty that stands."""
        results.update(deepcopy(self._doubts))

    def state(self) -> list[float] | None:
        """What a run must keep beside its last structure, to resume as if unbroken."""
        if self._last is None:
            return None
        return [self._quiet, self._left, float(np.max(self._doubts.get("forces_std", 0.0))), *self._basis]

    def restore(self, atoms: Atoms, state: Sequence[float] | None) -> None:
        """Undo ``state``. Until the next uncertainty, every atom gets that of the worst."""
        self._last = None if state is None else _Place.of(atoms)
        if state is not None:
            quiet, left, worst, *self._basis = state
            self._quiet, self._left = int(quiet), int(left)
            self._doubts = {"forces_std": np.full(len(atoms), worst)}
