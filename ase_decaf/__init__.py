"""On-the-fly Gaussian-process force fields for ASE, on DECAF fingerprints.

The public names load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ase_decaf.calculator import DECAF
    from ase_decaf.fingerprint import Fingerprint
    from ase_decaf.model import Model

__all__ = ["DECAF", "Fingerprint", "Model"]
__version__ = "0.1.0"

_HOMES = {"DECAF": "calculator", "Fingerprint": "fingerprint", "Model": "model"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
