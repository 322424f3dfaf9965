"""Gaussian processes on fingerprints: fitting, prediction and the model file."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ase_decaf.model.model import Model

__all__ = ["Model"]


def __getattr__(name: str) -> Any:
    """``Model`` loads on first use, so that reading labels does not compile anything."""
    if name != "Model":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ase_decaf.model.model import Model

    return Model
