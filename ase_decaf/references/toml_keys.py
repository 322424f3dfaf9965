"""Catching misspelt keys in a reference's file. Many of ASE's adapters would drop them without a word."""

import inspect
import re
from contextlib import suppress
from typing import Any

from ase_decaf.references.adapters import adapter_for
from ase_decaf.references.adapters.inputs import quoted, require_known
from ase_decaf.references.settings import source_of


def check_parameters(kind: Any, code: str, parameters: dict[str, Any]) -> None:
    """Raise a ``ValueError`` for a parameter that the calculator of this class would not use."""
    if "directory" in parameters:
        raise ValueError("leave out the directory: each job and each task is given a folder of its own")
    if not adapter_for(code).known_keys(kind, parameters):
        require_known(parameters, _arguments(kind) | _named_in_source(kind), "parameter")
    for key in quoted(parameters):
        if adapter_for(code).takes_no_text(kind, key):
            raise ValueError(f"the value of {key} is in quotes, which makes it a text: take them away")


def _arguments(kind: Any) -> set[str]:
    named = [x.name for x in inspect.signature(kind).parameters.values() if x.kind is not x.VAR_KEYWORD]
    return {*named, *(getattr(kind, "default_parameters", None) or ())}


def _named_in_source(kind: Any) -> set[str]:
    """The keys that a class with ``**kwargs`` may look up, which need not all have defaults."""
    if not any(x.kind is x.VAR_KEYWORD for x in inspect.signature(kind).parameters.values()):
        return set()
    names = {"label"}
    # A class may hand its arguments on to another in its module, as DFTD3 does.
    beside = [
        x for x in vars(inspect.getmodule(kind)).values() if getattr(x, "__module__", "") == kind.__module__
    ]
    base: Any
    for base in {*getattr(kind, "__mro__", [kind]), *filter(inspect.isclass, beside)}:
        if base.__module__ not in ("builtins", "abc", "ase.calculators.calculator", "ase.calculators.abc"):
            with suppress(TypeError, ValueError):
                names |= _arguments(base)
                found = re.findall(r"""['"](\w+)['"]|parameters\.(\w+)""", source_of(base))
                names |= {quoted or attribute for quoted, attribute in found}
    return names
