"""On-the-fly Gaussian-process force fields for ASE, on DECAF fingerprints.

Importing the package registers the calculator with ASE as ``decaf``. ``Model`` and ``Fingerprint`` load
on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ase.calculators import calculator as _ase

from ase_decaf.calculator import DECAF

if TYPE_CHECKING:
    from ase_decaf.fingerprint import Fingerprint
    from ase_decaf.model import Model

__all__ = ["DECAF", "Fingerprint", "Model"]
__version__ = "0.1.0"

_HOMES = {"Fingerprint": "fingerprint", "Model": "model"}

if "decaf" not in _ase.external_calculators:
    _ase.register_calculator_class("decaf", DECAF)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
