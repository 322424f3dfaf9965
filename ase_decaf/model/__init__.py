"""Gaussian processes on fingerprints: fitting, prediction and the model file."""

from typing import TYPE_CHECKING

from ase_decaf.support.lazy import lazy_names

if TYPE_CHECKING:
    from ase_decaf.model.model import Model

__all__ = ["Model"]

__getattr__, __dir__ = lazy_names(__name__, {"Model": "model.model"})
