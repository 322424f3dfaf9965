"""What tells one reference from another: its class, level of theory, charge and spin."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from ase.calculators.mixing import LinearCombinationCalculator

from ase_decaf.references.adapters import adapter_for, code_of, is_classical, name_of
from ase_decaf.references.adapters.inputs import Settings, content_of
from ase_decaf.references.electrons import fixed_state, state_keys
from ase_decaf.references.format_1 import recorded_identity
from ase_decaf.references.memory import memory_of
from ase_decaf.references.networks import task_of
from ase_decaf.references.settings import constructor_settings, input_of, plain, settings_of, theory_only
from ase_decaf.references.wrappers import codes_of, is_a, parts_of
from ase_decaf.structures.provenance import Identity

# These change how a code is reached, and not what it computes.
_TRANSPARENT = ("SocketIOCalculator", "LoggingCalculator", "CheckpointCalculator")
# A constructor's arguments for output and for the structure of the moment.
_NO_SETTINGS = ("atoms", "output", "comm", "results")


def identify(reference: Any) -> Identity:
    """``class`` and ``settings`` of a calculator, with ``charge`` and ``spin`` if it fixes them. JSON-able.

    Most settings left at their defaults are omitted, and ``spin`` is the number of unpaired electrons.
    """
    identity = _as_it_stands(reference)
    known = memory_of(reference).identities
    return known[0] if known and known[1] == identity else identity


@contextmanager
def same_afterwards(reference: Any) -> Iterator[None]:
    """Around a calculation. What an adapter writes into its own parameters does not make it another."""
    before = identify(reference)
    try:
        yield
    finally:
        memory_of(reference).identities = before, _as_it_stands(reference)


def from_format_1(recorded: Mapping[str, Any]) -> Identity:
    """The identity that a store of format 1 has recorded, less what is now known to be incidental."""
    name = recorded["class"]
    settings = dict(recorded.get("settings", {}))
    if "parts" in settings:
        settings["parts"] = [from_format_1(part) for part in settings["parts"]]
    settings = theory_only(name, adapter_for(name).in_one_form(settings))
    return cast(Identity, {**recorded, "settings": settings, "partial": True})


def warn_if_blank(reference: Any) -> None:
    """Say so if a change to this reference, or to one inside it, could not be noticed."""
    for code in codes_of(reference):
        shows = settings_of(code) or _identity(code, settings_of)["settings"]
        if not (shows or code_of(code) or is_classical(code)):
            warnings.warn(
                f"the reference {name_of(code)} shows no settings, so a change in its level of theory "
                "cannot be noticed: put what defines it in the calculator's `parameters` dictionary",
                stacklevel=4,
            )


def _as_it_stands(reference: Any) -> Identity:
    """Records of every release have the settings, so what the code reads beyond them is kept beside them."""
    shown, read = _identity(reference, settings_of), _identity(reference, input_of)
    partial = from_format_1(recorded_identity(reference))
    more = {"as_partial": partial} if partial != {**shown, "partial": True} else {}
    return cast(Identity, {**shown, **more, **({"as_read": read} if read != shown else {})})


def _identity(calculator: Any, view: Callable[[Any], Settings], within: tuple[Any, ...] = ()) -> Identity:
    inner = [part for part in parts_of(calculator) if not any(part is outer for outer in within)]
    parts = [_identity(part, view, (*within, calculator)) for part in inner]
    if len(parts) == 1 and is_a(calculator, *_TRANSPARENT):
        return parts[0]
    code = code_of(calculator)
    defaults = plain(getattr(calculator, "default_parameters", None))
    defaults = {k: v for k, v in defaults.items() if k != "method"} if isinstance(defaults, dict) else {}
    given = view(calculator)
    if isinstance(calculator, LinearCombinationCalculator):
        given["weights"] = plain(list(calculator.mixer.weights))
    elif not (given or code or is_a(calculator, *_TRANSPARENT)):
        given = {key: x for key, x in constructor_settings(calculator).items() if key not in _NO_SETTINGS}
    state = fixed_state(calculator)
    for key, (what, _) in state_keys(calculator).items():
        if what in state:
            _remove(given, key.split("."))
    given = {key: value for key, value in given.items() if value != defaults.get(key)}
    settings = theory_only(code, given) | _libraries(code, calculator)
    if view is input_of:
        settings |= task_of(calculator)
    identity = {"class": name_of(calculator), "settings": ({"parts": parts} if parts else {}) | settings}
    return cast(Identity, identity | state)


def _remove(settings: dict[str, Any], path: list[str]) -> None:
    for key in [key for key in settings if key.lower() == path[0]]:
        if len(path) > 1 and isinstance(settings[key], dict):
            _remove(settings[key], path[1:])
        elif len(path) == 1 and not isinstance(settings[key], bool):
            del settings[key]


def _libraries(code: str, calculator: Any) -> dict[str, Any]:
    """The pseudopotentials or basis sets that a profile points to."""
    profile = getattr(calculator, "profile", None)
    if code == "Espresso":  # Libraries for different functionals use the same names, so the content counts.
        given = settings_of(calculator)
        folder = Path(given["input_data"].get("pseudo_dir", getattr(profile, "pseudo_dir", "")))
        folder = Path(calculator.directory, folder)
        names = given.get("pseudopotentials") or {}
        return {"pseudopotentials": {symbol: _content(folder / name) for symbol, name in names.items()}}
    names = getattr(type(profile), "configvars", None) or ()
    return {name: plain(value) for name in sorted(names) if (value := getattr(profile, name, None))}


def _content(path: Path) -> str:
    content = content_of(path)
    return f"{path.name} {content}" if content else f"{path.parent.name}/{path.name}"
