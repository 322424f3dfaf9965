"""Recognising a finite-difference Hessian, during which the surface must not change."""

import numpy as np
from ase import Atoms

_LONGEST = 0.11  # Å: no finite difference is larger


class Stencil:
    """Follows structures that each differ from one centre in a single coordinate, as ASE's ``Vibrations`` makes.

    ``exact`` tells whether the reference answered at the centre, and so must answer all around it.
    """

    def __init__(self) -> None:
        self._centre: tuple[np.ndarray, bytes] | None = None
        self.exact = False

    def holds(self, atoms: Atoms) -> bool:
        """Whether this structure is one more displacement from the centre."""
        if self._centre is None or self._centre[1] != _rest(atoms):
            return False
        shifts = np.abs(atoms.positions - self._centre[0]).ravel()
        moved = np.flatnonzero(shifts > 1e-10)
        return len(moved) == 1 and _is_round(shifts[moved[0]])

    def centre_on(self, atoms: Atoms, exact: bool) -> None:
        """Take a structure that was no displacement as the new centre."""
        self._centre, self.exact = (atoms.positions.copy(), _rest(atoms)), exact


def _rest(atoms: Atoms) -> bytes:
    return atoms.numbers.tobytes() + atoms.cell.array.tobytes()


def _is_round(shift: float) -> bool:
    """A chosen step is a round number. One atom's motion along an axis, in dynamics or a relaxation, is not."""
    return shift < _LONGEST and abs(shift - float(f"{shift:.3g}")) < 1e-11
