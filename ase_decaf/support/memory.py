"""The memory that a fit may take. It is the same on every machine, unless the user sets it."""

import math
import os

from ase_decaf import tuning

VARIABLE = "ASE_DECAF_MEMORY"
ADVICE = f"With more memory, raise the limit by --memory GB, or by the environment variable {VARIABLE}"


def memory_limit() -> float:
    """In bytes."""
    text = os.environ.get(VARIABLE, "").strip()
    return 1e9 * gigabytes(text, VARIABLE) if text else tuning.MEMORY_LIMIT


def gigabytes(text: str, name: str) -> float:
    """The number in ``32``, ``32G`` or ``32 GB``. An error calls the setting by its ``name``."""
    try:
        if 0 < (number := float(text.strip().upper().removesuffix("B").removesuffix("G"))) < math.inf:
            return number
    except ValueError:
        pass
    raise ValueError(f"{name} must be a positive number of GB, such as 32, and not {text!r}")
