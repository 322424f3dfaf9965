"""Whether a label is believed. One that has been looked into says so in its ``info``."""

from typing import Literal

from ase import Atoms

STANDING = "decaf_standing"

Standing = Literal["doubted", "wrong", "confirmed", "repeat", "mean"]
"""*Doubted* labels await a second calculation. A *repeat* is one that bore another label out, and a *mean*
comes from two calculations on either side of its structure. The user's word also makes one *confirmed*."""
SET_ASIDE = "doubted", "wrong"


def standing_of(atoms: Atoms) -> str | None:
    """``None`` for an ordinary label."""
    return atoms.info.get(STANDING)


def is_set_aside(atoms: Atoms) -> bool:
    """Whether no model is to learn the label."""
    return standing_of(atoms) in SET_ASIDE
