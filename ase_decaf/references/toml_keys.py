"""Catching misspelt keys in a reference's file. Many of ASE's adapters would drop them without a word."""

import inspect
import warnings
from typing import Any

from ase.calculators.dftd3 import dftd3_defaults

from ase_decaf.references.adapters import adapter_for
from ase_decaf.references.adapters.inputs import quoted, refuse_slips, require_known

# Classes with ``**kwargs`` that use no key beyond their arguments, their defaults and these.
_CLOSED = {
    **dict.fromkeys(["CP2K", "EMT", "LennardJones", "MorsePotential", "Siesta"], ()),
    "DFTD3": [*dftd3_defaults(), "func"],
    "TBLite": [f"{name}_solvation" for name in ("alpb", "cosmo", "cpcm", "gb", "gbe", "gbsa", "pcm")],
}


def check_parameters(kind: Any, code: str, parameters: dict[str, Any]) -> None:
    """Raise a ``ValueError`` for a parameter that the calculator of this class would not use."""
    if "directory" in parameters:
        raise ValueError("leave out the directory: each job and each task is given a folder of its own")
    if not adapter_for(code).known_keys(kind, parameters):
        _check_names(kind, code, parameters)
    for key in quoted(parameters):
        if adapter_for(code).takes_no_text(kind, key):
            raise ValueError(f"the value of {key} is in quotes, which makes it a text: take them away")


def _check_names(kind: Any, code: str, parameters: dict[str, Any]) -> None:
    signature = inspect.signature(kind).parameters.values()
    known = {x.name for x in signature if x.kind is not x.VAR_KEYWORD}
    known.update(getattr(kind, "default_parameters", None) or ())
    name = kind.__name__ if kind.__module__.startswith(("ase.", "tblite.")) else None
    if not any(x.kind is x.VAR_KEYWORD for x in signature):
        require_known(parameters, known, "parameter")
    elif name in _CLOSED:
        require_known(parameters, {*known, *_CLOSED[name], "label"}, "parameter")
    else:
        try:
            refuse_slips(parameters, " ".join(sorted(known)))
        except ValueError as error:
            if name == code:
                raise
            # Of any other class, a key that looks like a slip may be right, as model_path is for MACE.
            warnings.warn(f"{error} It is handed to the calculator as it stands.", stacklevel=2)
