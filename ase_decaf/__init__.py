"""On-the-fly Gaussian-process force fields for ASE, on DECAF fingerprints.

Importing the package registers the calculator with ASE as ``decaf``. ``Model`` and ``Fingerprint`` load
on first use, so that the command line starts quickly.
"""

import sys
from typing import TYPE_CHECKING

import lazy_loader
from ase.calculators import calculator as _ase

from ase_decaf.calculator import DECAF

if TYPE_CHECKING:
    from ase_decaf.fingerprint import Fingerprint
    from ase_decaf.learning.model import Model

__all__ = ["DECAF", "Fingerprint", "Model"]
__version__ = "0.4.0"

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__,
    submod_attrs={"calculator": ["DECAF"], "fingerprint": ["Fingerprint"], "learning.model": ["Model"]},
)

sys.modules["ase_decaf.model.model"] = sys.modules[__name__]  # where old pickles look for Model

if "decaf" not in _ase.external_calculators:
    _ase.register_calculator_class("decaf", DECAF)
