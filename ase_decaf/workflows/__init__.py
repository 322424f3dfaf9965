"""Whole jobs, one function each. They load on first use, so that the command line starts quickly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ase_decaf.workflows.dynamics import md
    from ase_decaf.workflows.evaluation import evaluate
    from ase_decaf.workflows.exploration import explore
    from ase_decaf.workflows.files import read_labelled
    from ase_decaf.workflows.labelling import label
    from ase_decaf.workflows.references import make_reference
    from ase_decaf.workflows.relaxation import relax
    from ase_decaf.workflows.selection import select
    from ase_decaf.workflows.vibrations import vib

__all__ = ["evaluate", "explore", "label", "make_reference", "md", "read_labelled", "relax", "select", "vib"]

_HOMES = {
    "evaluate": "evaluation",
    "explore": "exploration",
    "label": "labelling",
    "make_reference": "references",
    "md": "dynamics",
    "read_labelled": "files",
    "relax": "relaxation",
    "select": "selection",
    "vib": "vibrations",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
