"""The steps of dynamics that may go without an uncertainty of their own.

The uncertainty costs two or three times as much as the forces, and in condensed matter it changes by a few
per cent in a step. So while it lies well below the threshold, it stands for the next few steps too.
"""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.structures.results import Results


class Respite:
    """It follows the structures that the model answers. ``basis`` is whatever else its verdict rests on."""

    def __init__(self) -> None:
        self._last: Atoms | None = None
        self._basis: list[float] = []
        self._doubts: Results = {}
        self._quiet = self._left = 0  # steps since the last label or jump, and those that may yet be spared

    def spares(self, atoms: Atoms, basis: Sequence[float]) -> bool:
        """Note the next structure, and tell whether the last uncertainty stands for it."""
        goes_on = self._basis == list(basis) and self._last is not None and _is_step(self._last, atoms)
        self._quiet, self._left = (self._quiet + 1, self._left - 1) if goes_on else (0, -1)
        moving = atoms.pbc.any() and atoms.has("momenta") and atoms.arrays["momenta"].any()
        self._last, self._basis = atoms.copy() if moving else None, list(basis)
        return moving and self._left >= 0

    def grant(self, results: Results, nearness: float, strict: bool) -> None:
        """After a step whose doubt came to this share, ``nearness``, of what calls the reference."""
        steps = -np.log(max(nearness, 1e-9)) / np.log(tuning.DOUBT_GROWTH["fixed" if strict else "auto"])
        self._left = int(min(steps, tuning.RESPITE_SHARE * self._quiet, tuning.LONGEST_RESPITE))
        self._doubts = {"forces_std": results["forces_std"].copy()}
        if "energy_std" in results:
            self._doubts["energy_std"] = results["energy_std"]
        if "stress_std" in results:
            self._doubts["stress_std"] = results["stress_std"].copy()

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
        self._last = None if state is None else atoms.copy()
        if state is not None:
            quiet, left, worst, *self._basis = state
            self._quiet, self._left = int(quiet), int(left)
            self._doubts = {"forces_std": np.full(len(atoms), worst)}


def _is_step(before: Atoms, atoms: Atoms) -> bool:
    if not (np.array_equal(before.numbers, atoms.numbers) and np.array_equal(before.pbc, atoms.pbc)):
        return False
    moves = np.vstack([atoms.positions - before.positions, atoms.cell.array - before.cell.array])
    return bool((moves**2).sum(axis=1).max() < tuning.LONGEST_STEP**2)
