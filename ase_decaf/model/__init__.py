"""Gaussian processes on fingerprints: fitting, prediction and the model file."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from ase_decaf.model.model import Model

__all__ = ["Model"]

__getattr__, __dir__, _ = lazy_loader.attach(__name__, submod_attrs={"model": ["Model"]})
