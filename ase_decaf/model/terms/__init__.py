"""The terms of the energy, one to a file. docs/architecture.md shows how to add one."""

from ase_decaf.model.terms.bond import Bond
from ase_decaf.model.terms.constants import Constants
from ase_decaf.model.terms.coulomb import Coulomb
from ase_decaf.model.terms.many_body import ManyBody
from ase_decaf.model.terms.multipoles import Multipoles
from ase_decaf.model.terms.pair import Pair
from ase_decaf.model.terms.term import Term
from ase_decaf.model.terms.three_body import ThreeBody

ENERGY_TERMS: list[type[Term]] = [
    ManyBody,
    Bond,
    Multipoles,
    Coulomb,
    Pair,
    ThreeBody,
    Constants,
]
"""A new model is the sum of those that suit its labels. A saved model lists its own, and keeps to them."""
