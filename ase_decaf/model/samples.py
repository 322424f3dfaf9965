"""Small samples of the training structures, for the choices that need not look at them all."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
from ase import Atoms

from ase_decaf import tuning

Item = TypeVar("Item")


def spaced(items: Sequence[Item], count: int) -> list[Item]:
    """At most ``count`` items, evenly spaced, ending with the last."""
    picks = np.linspace(len(items) - 1, 0, min(max(count, 1), len(items))).round().astype(int)
    return [items[i] for i in picks[::-1]]


def rattled(structures: Sequence[Atoms], count: int, rng: np.random.Generator) -> list[Atoms]:
    """``count`` disturbed copies, taken in turn from evenly spaced structures."""
    sources = spaced(structures, count)
    copies = [sources[i % len(sources)].copy() for i in range(count)]
    for atoms in copies:
        atoms.positions += tuning.RATTLE * rng.standard_normal(atoms.positions.shape)
    return copies


def affordable(structures: Sequence[Atoms], budget: Mapping[str, int]) -> int:
    """How many such structures hold the budget's ``atoms``, within its ``fewest`` and ``most``."""
    count = budget["atoms"] // np.mean([len(atoms) for atoms in structures])
    return int(np.clip(count, budget["fewest"], budget["most"]))
