"""Whole jobs, one function each. A job loads on first use."""

from typing import TYPE_CHECKING

import lazy_loader

from ase_decaf.files import read_labelled
from ase_decaf.model.lost import ModelLost
from ase_decaf.references.making import make_reference
from ase_decaf.references.running import ReferenceFailed

if TYPE_CHECKING:
    from ase_decaf.workflows.crystals.run import phonons
    from ase_decaf.workflows.dynamics.run import md
    from ase_decaf.workflows.elasticity.run import elastic
    from ase_decaf.workflows.fitting.evaluation import evaluate
    from ase_decaf.workflows.fitting.selection import select
    from ase_decaf.workflows.ipi import IPIClient
    from ase_decaf.workflows.overruling import overrule
    from ase_decaf.workflows.parallel.labelling import label
    from ase_decaf.workflows.parallel.screening import relax_many
    from ase_decaf.workflows.reactions.run import neb
    from ase_decaf.workflows.relaxation.run import relax
    from ase_decaf.workflows.scouting.exploration import explore
    from ase_decaf.workflows.vibrations.run import vib

__all__ = [
    "IPIClient",
    "ModelLost",
    "ReferenceFailed",
    "elastic",
    "evaluate",
    "explore",
    "label",
    "make_reference",
    "md",
    "neb",
    "overrule",
    "phonons",
    "read_labelled",
    "relax",
    "relax_many",
    "select",
    "vib",
]

__getattr__, _, _ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "crystals.run": ["phonons"],
        "dynamics.run": ["md"],
        "elasticity.run": ["elastic"],
        "fitting.evaluation": ["evaluate"],
        "fitting.selection": ["select"],
        "ipi": ["IPIClient"],
        "overruling": ["overrule"],
        "scouting.exploration": ["explore"],
        "parallel.labelling": ["label"],
        "parallel.screening": ["relax_many"],
        "reactions.run": ["neb"],
        "relaxation.run": ["relax"],
        "vibrations.run": ["vib"],
    },
)
__dir__ = __all__.copy
