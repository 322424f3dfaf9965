"""Doubt about atoms that lie far from the inducing points.

The posterior can only express doubt about functions that the basis holds, and those all fade far from the
inducing points. Without this term a wholly unfamiliar atom would look certain.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.model.heads.head import Head
from ase_decaf.model.samples import affordable, rattled, spaced
from ase_decaf.model.surroundings import Surroundings

_LEAST_USUAL_NOVELTY = 1e-3
"""Keeps the ratio finite for an element whose surveyed atoms all sit on inducing points."""


class Novelty:
    """``usual`` tells, by atomic number, how far from the inducing points a familiar atom may lie."""

    def __init__(self, usual: np.ndarray) -> None:
        self.usual = usual

    @classmethod
    def survey(cls, surface: Head | None, structures: Sequence[Atoms], heaviest: int) -> Self:
        """From some of the training structures, one of each formula, and a few rattled copies."""
        novelty = cls(np.full(heaviest + 1, _LEAST_USUAL_NOVELTY))
        if surface is not None:
            formulas = list({atoms.get_chemical_formula(): atoms for atoms in structures}.values())
            sample = spaced(structures, affordable(structures, tuning.SURVEY))
            sample += spaced(formulas, tuning.SURVEY["most"])
            for atoms in sample + rattled(structures, tuning.SURVEY["fewest"], np.random.default_rng(3)):
                novelty.include(atoms.numbers, distances_of(surface, atoms))
        return novelty

    def include(self, numbers: np.ndarray, distances: np.ndarray) -> None:
        """Let atoms that lie so far out count as familiar."""
        np.maximum.at(self.usual, numbers, tuning.NOVELTY_MARGIN * distances)

    def std(self, numbers: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """The force uncertainty, (n_atoms,) eV/Å, of atoms that lie so far out. It is 0 for familiar ones."""
        return tuning.NOVELTY_STD * np.maximum(distances / self.usual[numbers] - 1, 0.0)


def distances_of(surface: Head, atoms: Atoms) -> np.ndarray:
    """(n_atoms,): how far each atom lies from the inducing points."""
    return surface.predict(Surroundings(surface.descriptor, atoms), True)["novelty"]
