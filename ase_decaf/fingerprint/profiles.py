"""Radial profiles: the density scaling Wc(r) and the weight w(r) of the distance integral.

A profile is a name, or a name followed by its parameters. With s = 1 − r/Rc:

- ``("tent", t)`` is s^t, t > 2;
- ``("bell", a, b)`` is (a s^b − b s^a) / (a − b), a > b > 2;
- ``("laplacian", l)`` is exp(−r/l), l > 0 in Å;
- ``("constant",)`` is 1 up to the cutoff.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

Profile = tuple[Any, ...]

_DEFAULTS = {"tent": (3.0,), "bell": (6.0, 4.0), "laplacian": (1.0,), "constant": ()}
_FORMS = {
    "tent": "('tent', t) with t > 2",
    "bell": "('bell', a, b) with a > b > 2",
    "laplacian": "('laplacian', l) with l > 0",
    "constant": "'constant', with no parameter",
}


def checked_profile(option: str, value: Any, names: Sequence[str]) -> Profile:
    """The profile with its parameters written out. ``option`` names it in errors."""
    parts = tuple(value) if isinstance(value, tuple | list) else (value,)
    if not parts or not isinstance(parts[0], str) or parts[0] not in names:
        raise ValueError(f"{option} must be one of {', '.join(map(repr, names))}, not {value!r}")
    name = parts[0]
    try:
        numbers = tuple(float(x) for x in parts[1:]) or _DEFAULTS[name]
    except (TypeError, ValueError):
        numbers = (np.nan,)
    descending = (np.inf, *numbers, 0.0 if name == "laplacian" else 2.0)
    if len(numbers) != len(_DEFAULTS[name]) or not (np.diff(descending) < 0).all():
        raise ValueError(f"{option} must be {_FORMS[name]}, not {value!r}")
    return (name, *numbers)


def polynomial_terms(profile: Profile) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients c and powers p such that the profile is Σ c (1 − r/Rc)^p inside the cutoff."""
    if profile[0] == "bell":
        _, a, b = profile
        return np.array([a, -b]) / (a - b), np.array([b, a])
    return np.ones(1), np.array([profile[1] if profile[0] == "tent" else 0.0])


def scaling(profile: Profile, r: np.ndarray, cutoff: float) -> np.ndarray:
    """The profile at distances ``r`` Å: 1 at the origin and 0 beyond the cutoff."""
    s = 1 - np.asarray(r, dtype=float) / cutoff
    coefficients, powers = polynomial_terms(profile)
    return np.where(s >= 0, np.maximum(s, 0)[..., None] ** powers @ coefficients, 0.0)


def integral_weight(profile: Profile, r: np.ndarray, cutoff: float) -> np.ndarray:
    """The profile at distances ``r`` Å, in Å⁻³, normalised so that its volume integral is 1."""
    if profile[0] == "laplacian":
        return np.exp(-np.asarray(r) / profile[1]) / (8 * np.pi * profile[1] ** 3)
    c, p = polynomial_terms(profile)
    return scaling(profile, r, cutoff) / (8 * np.pi * cutoff**3 * np.sum(c / ((p + 1) * (p + 2) * (p + 3))))
