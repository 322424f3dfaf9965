"""Whole jobs, one function each. They load on first use, so that the command line starts quickly."""

from typing import TYPE_CHECKING

from ase_decaf.support.lazy import lazy_names

if TYPE_CHECKING:
    from ase_decaf.files import read_labelled
    from ase_decaf.model.calculators import make_reference
    from ase_decaf.model.lost import ModelLost
    from ase_decaf.references.running import ReferenceFailed
    from ase_decaf.workflows.crystals.run import phonons
    from ase_decaf.workflows.dynamics.run import md
    from ase_decaf.workflows.elasticity.run import elastic
    from ase_decaf.workflows.fitting.evaluation import evaluate
    from ase_decaf.workflows.fitting.selection import select
    from ase_decaf.workflows.ipi import IPIClient
    from ase_decaf.workflows.parallel.exploration import explore
    from ase_decaf.workflows.parallel.labelling import label
    from ase_decaf.workflows.parallel.screening import relax_many
    from ase_decaf.workflows.reactions.run import neb
    from ase_decaf.workflows.relaxation.run import relax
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
    "phonons",
    "read_labelled",
    "relax",
    "relax_many",
    "select",
    "vib",
]

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "IPIClient": "workflows.ipi",
        "ModelLost": "model.lost",
        "ReferenceFailed": "references.running",
        "elastic": "workflows.elasticity.run",
        "evaluate": "workflows.fitting.evaluation",
        "explore": "workflows.parallel.exploration",
        "label": "workflows.parallel.labelling",
        "make_reference": "model.calculators",
        "md": "workflows.dynamics.run",
        "neb": "workflows.reactions.run",
        "phonons": "workflows.crystals.run",
        "read_labelled": "files",
        "relax": "workflows.relaxation.run",
        "relax_many": "workflows.parallel.screening",
        "select": "workflows.fitting.selection",
        "vib": "workflows.vibrations.run",
    },
)
