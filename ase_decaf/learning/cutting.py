"""Pieces for a learner: what cannot be cut is refused first, and the model so far heals the faces."""

from contextlib import suppress
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning.inquiry import nearby
from ase_decaf.learning.learner import Learner
from ase_decaf.pieces.cutter import Cutter, Piece
from ase_decaf.pieces.units import CannotCut
from ase_decaf.references.any_cell import check_for_pieces
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.magnetism import Order
from ase_decaf.structures.scope import composition_of
from ase_decaf.structures.state import demands_spin, stated_spin, total_charge


class Cutting:
    """Of one structure. The same labels and failures give the same pieces, so a resumed run repeats none.

    A structure that is small enough is its own piece.
    """

    def __init__(self, learner: Learner, whole: Atoms) -> None:
        self.whole = whole
        self._learner = learner
        labeller = learner.labeller
        self._rng = np.random.default_rng(
            [len(labeller.labels), labeller.failures.total(), *structure_key(whole)]
        )
        self._cutter = None
        if learner.max_atoms and learner.is_too_large(whole):
            if composition_of(whole) not in learner.cuttable:
                _check(whole, labeller.reference, learner.max_atoms)
                learner.cuttable.add(composition_of(whole))
            self._cutter = Cutter(whole, learner.max_atoms)

    def about(self, centre: int) -> Piece:
        """The piece about this atom."""
        if self._cutter is None:
            return self._itself()
        scope = self._learner.potential.scope
        if scope.count >= tuning.FIRST_LABELS and scope.knows_forces(self.whole):
            with suppress(BaselineFailed):
                return self._cutter.cut(centre, self._rng, self._forces)
        return self._cutter.cut(centre, self._rng)

    def anywhere(self) -> Piece:
        """About an atom that is drawn by lot."""
        return self.about(int(self._rng.integers(len(self.whole))))

    def first(self, count: int) -> list[Piece]:
        """For a model too young to say where it is unsure: about each element it lacks, then anywhere."""
        numbers = self.whole.numbers
        lacking = sorted(set(numbers.tolist()) - self._learner.potential.scope.force_numbers)
        pieces = [self.about(int(self._rng.choice(np.flatnonzero(numbers == each)))) for each in lacking]
        return pieces + [self.anywhere() for _ in range(count - len(pieces))]

    def least_sure(self, forces_std: np.ndarray, limit: float, count: int) -> list[Piece]:
        """About the least sure atom, and then others above ``limit`` that lie apart, up to ``count``."""
        left = forces_std.copy()
        pieces: list[Piece] = []
        while not pieces or (len(pieces) < count and left.max() > limit):
            pieces.append(self.about(int(left.argmax())))
            left[pieces[-1].index] = 0.0
        return pieces

    def _forces(self, atoms: Atoms) -> np.ndarray:
        return self._learner.predict(atoms, False, False)["forces"]

    def _itself(self) -> Piece:
        """Or a structure next to it, if the reference has failed there or been wrong."""
        labeller = self._learner.labeller
        atoms = self.whole
        if not labeller.knows(structure_key(atoms)):
            atoms = next(filter(labeller.is_new, chain([atoms], nearby(atoms, tuning.NEAR))))
        return Piece(atoms, np.arange(len(atoms)), np.inf, len(atoms))


def checked_max_atoms(max_atoms: int | None) -> int | None:
    """The most atoms that the reference may be asked about, or ``None``."""
    if max_atoms is not None and (not isinstance(max_atoms, Integral) or max_atoms < 2):
        raise ValueError(f"max_atoms must be a whole number of at least 2, or None, got {max_atoms!r}")
    return max_atoms and int(max_atoms)


def _check(whole: Atoms, reference: Any, max_atoms: int) -> None:
    """Raise a plain ``ValueError``, which no job passes over, for what cannot be learned from pieces."""
    problem = None
    if charge := total_charge(whole):
        problem = f"it has a net charge of {charge:g}, and a piece is neutral"
    elif demands_spin(whole) and stated_spin(whole):
        problem = f"it has {stated_spin(whole):g} unpaired electrons, and nothing tells which piece has them"
    elif Order.of(whole).pattern:
        problem = "it has opposed magnetic moments, whose order a cut would break"
    if problem:
        raise ValueError(f"the structure cannot be cut into pieces (max_atoms), because {problem}")
    try:
        cutter = Cutter(next(nearby(whole, tuning.NEAR)), max_atoms)  # A perfect crystal would fit any cell.
    except CannotCut as error:
        raise ValueError(str(error)) from None
    check_for_pieces(reference, whole, cutter.is_molecular)
    cutter.check()
