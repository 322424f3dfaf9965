"""The terms of the energy, one to a file. docs/architecture.md shows how to add one."""

from ase_decaf.model.terms.constants import Constants
from ase_decaf.model.terms.many_body import ManyBody
from ase_decaf.model.terms.pair import Pair
from ase_decaf.model.terms.term import Term
from ase_decaf.model.terms.three_body import ThreeBody

ENERGY_TERMS: list[type[Term]] = [
    ManyBody,
    Pair,
    ThreeBody,
    Constants,
]
"""A new model is the sum of these. A saved model lists the ones that it has, and keeps to them."""
