"""A calculator as stores and models of format 1 recorded it. They are compared with this, so it is frozen."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from ase.calculators.mixing import LinearCombinationCalculator

from ase_decaf.references.settings import INCIDENTAL, pyscf_settings


def recorded_identity(reference: Any) -> dict[str, Any]:
    """``class`` and ``settings``, with ``charge`` and ``spin`` where they were parameters by those names."""
    identity: dict[str, Any] = {"class": type(reference).__name__}
    if isinstance(reference, LinearCombinationCalculator):
        parts = [recorded_identity(part) for part in reference.mixer.calcs]
        state = {key: part[key] for part in reversed(parts) for key in ("charge", "spin") if key in part}
        return (
            identity
            | state
            | {"settings": {"parts": parts, "weights": _plain(list(reference.mixer.weights))}}
        )
    defaults = _plain(getattr(reference, "default_parameters", None)) or {}
    given = _plain(getattr(reference, "parameters", None))
    given = (given if isinstance(given, dict) else {}) | _plain(pyscf_settings(reference))
    if isinstance(given.get("charge"), Real):
        identity["charge"] = given.pop("charge")
    for key, offset in (("spin", 0), ("uhf", 0), ("multiplicity", 1), ("mult", 1)):
        if isinstance(given.get(key), Real) and not isinstance(given[key], bool):
            identity["spin"] = given.pop(key) - offset
    defaults.pop("method", None)
    return identity | {"settings": {key: value for key, value in given.items() if value != defaults.get(key)}}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items() if str(key).lower() not in INCIDENTAL}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return type(value).__name__
