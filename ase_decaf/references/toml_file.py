"""A reference from a TOML file, which names an ASE calculator and gives its parameters."""

import inspect
import os
import tomllib
from copy import deepcopy
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, Self

from ase.calculators import names
from ase.calculators.calculator import BadConfiguration, StandardProfile, get_calculator_class
from ase.calculators.genericfileio import BaseProfile, GenericFileIOCalculator
from ase.config import cfg

from ase_decaf.references.adapters import ADAPTERS, adapter_for
from ase_decaf.references.adapters.inputs import hint_at_quotes, require_known
from ase_decaf.references.electrons import deliver, fixed_state
from ase_decaf.references.memory import attach, request_of
from ase_decaf.references.networks import TASK_KEYS, require_task
from ase_decaf.references.toml_keys import check_parameters
from ase_decaf.references.verdicts import check_input, missing_flag
from ase_decaf.references.wrappers import close, codes_of
from ase_decaf.support.decoding import NOT_TEXT, decode

_PATHS = ("_dir", "_directory", "_path", "_paths")


@dataclass(frozen=True)
class ReferenceFile:
    """The content of the file, so that it can be sent to a worker which cannot see the file."""

    path: Path
    table: dict[str, Any]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """A file that is missing or is not TOML is a ``ValueError``."""
        path = Path(path).expanduser().absolute()
        try:
            text = decode(path.read_bytes())
            if text is None:
                raise ValueError(NOT_TEXT)
            return cls(path, tomllib.loads(text))
        except OSError as error:
            raise ValueError(f"cannot read the reference's file {path}: {error.strerror}") from None
        except ValueError as error:
            raise ValueError(f"{path} is not valid TOML: {error}") from None

    def make(self, charge: int = 0, spin: int = 0, directory: str | os.PathLike[str] | None = None) -> Any:
        """The calculator, with this charge and spin, and its files in ``directory``."""
        folder = Path(directory or ".").absolute()
        folder.mkdir(parents=True, exist_ok=True)
        calculator = None
        try:
            calculator = self._build(deepcopy(self.table), charge, spin, folder)
            for what, value in ("charge", charge), ("spin", spin):
                if value and not deliver(calculator, what, value):
                    fixed = fixed_state(calculator).get(what)
                    why = f"it has no parameter for a {what}" if fixed is None else f"the file has {fixed:g}"
                    raise ValueError(f"the calculator cannot be given the {what} {value}: {why}")
            check_input(calculator)
            if advice := missing_flag(calculator, "forces"):
                raise ValueError(advice)
        except Exception as error:
            close(calculator)
            kind = "" if type(error) in (ValueError, RuntimeError) else f"{type(error).__name__}: "
            hint = hint_at_quotes(self.table.get("parameters", {})) if isinstance(error, TypeError) else ""
            raise ValueError(f"{self.path}: {kind}{error}{hint}") from error
        return calculator

    def _build(self, table: dict[str, Any], charge: int, spin: int, folder: Path) -> Any:
        require_known(table, ("calculator", "reuse", "profile", "parameters"), "key")
        name = table.get("calculator")
        reuse = table.get("reuse", True)
        parameters = table.get("parameters", {})
        profile = table.get("profile", {})
        if not isinstance(name, str):
            raise ValueError('it must name an ASE calculator, as in calculator = "espresso"')
        if not (isinstance(reuse, bool) and isinstance(parameters, dict) and isinstance(profile, dict)):
            raise ValueError("reuse is true or false, and [profile] and [parameters] are tables")
        kind = _calculator_class(name)
        code = next((x.__name__ for x in getattr(kind, "__mro__", [kind]) if x.__name__ in ADAPTERS), "")
        check_parameters(kind, code, parameters)
        parameters = {**adapter_for(code).strict, **parameters}
        _put_state(code, parameters, charge, spin)
        for key, value in parameters.items():
            if isinstance(value, dict) and "calculator" in value:  # As the DFT code inside DFTD3.
                parameters[key] = self._build(value, charge, spin, folder)
        options = self._located(parameters) | _profile(kind, name, self._located(profile))
        try:
            calculator = kind(**_working_in(kind, code, folder) | options)
        except BadConfiguration as error:
            raise ValueError(
                f"ASE has no command for {name}: give it under [profile] in this file, or in the section "
                f"[{name}] of ASE's own configuration, ~/.config/ase/config.ini"
            ) from error
        for key in TASK_KEYS:
            require_task(calculator, parameters.get(key))
        for each in codes_of(calculator):
            if getattr(each, "directory", None) == ".":
                each.directory = str(folder)
            if not reuse:
                attach(each, replace(request_of(each), reuse=False))
        return calculator

    def _located(self, table: dict[str, Any]) -> dict[str, Any]:
        """With folders counted from the file's own, since the code runs in another."""

        def locate(value: Any) -> Any:
            if isinstance(value, list):
                return [locate(item) for item in value]
            return os.path.normpath(self.path.parent / os.path.expanduser(os.path.expandvars(value)))

        located = {}
        for key, value in table.items():
            if isinstance(value, dict):
                value = self._located(value)
            elif key.endswith(_PATHS) and isinstance(value, str | list):
                value = locate(value)
            elif key == "command" and str(value).startswith(("./", "../")):
                value = f"{self.path.parent}/{value}"
            located[key] = value
        return located


def _calculator_class(name: str) -> Any:
    module, colon, attribute = {"tblite": "tblite.ase:TBLite"}.get(name.lower(), name).partition(":")
    if not colon:
        require_known([name.lower()], [*names.names, "tblite"], "calculator")
    try:
        return getattr(import_module(module), attribute) if colon else get_calculator_class(name.lower())
    except (ImportError, AttributeError) as error:
        raise ValueError(f"the calculator {name} cannot be loaded: {error}") from None


def _put_state(code: str, parameters: dict[str, Any], charge: int, spin: int) -> None:
    """Write the charge and the spin where this code takes them, unless the file has its own."""
    adapter = adapter_for(code)
    entries: dict[str, Any] = {adapter.charge[0]: charge} if charge and adapter.charge else {}
    if spin and adapter.moments != "fix":  # Those others are given the spin through the moments.
        entries |= {key: spin + 1 for key in adapter.multiplicity[:1]} | dict.fromkeys(
            adapter.unpaired[:1], spin
        )
        entries |= adapter.open_shell
        if code == "GPAW" and "occupations" in parameters:
            entries["occupations.fixmagmom"] = True
    for key, value in entries.items():
        *tables, last = key.split(".")
        place = parameters
        for name in tables:
            place = place.setdefault(name, {})
        # Quantum ESPRESSO's keywords may be in their sections.
        sections = [item for item in place.values() if isinstance(item, dict)] if code == "Espresso" else []
        if not any(last in each for each in sections):
            place.setdefault(last, value)


def _profile(kind: Any, name: str, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments that say how the code is started. With none, ASE looks in its own configuration."""
    if not given:
        return {}
    if isinstance(kind, type) and issubclass(kind, GenericFileIOCalculator):
        found = vars(inspect.getmodule(kind)).values()
        profile: Any = next(x for x in found if isinstance(x, type) and BaseProfile in x.__mro__[1:])
        known = ["command", *profile.configvars]
        require_known(given, known, "key in [profile]")
        configured = dict(cfg.parser[name.lower()]) if cfg.parser.has_section(name.lower()) else {}
        return {"profile": profile(**{key: configured[key] for key in known if key in configured} | given)}
    rules = getattr(kind, "fileio_rules", None)
    require_known(given, ["command", *(rules.configspec if rules else ())], "key in [profile]")
    if rules and "PREFIX" not in given.get("command", "PREFIX"):
        return {"profile": StandardProfile(given["command"], rules.load_config(given))}
    return given


def _working_in(kind: Any, code: str, folder: Path) -> dict[str, Any]:
    """The arguments that keep the code's files, and its chatter, in the folder."""
    if code == "GPAW":
        return {"txt": str(folder / "gpaw.txt")}
    parameters = inspect.signature(kind).parameters
    if "directory" in parameters or (code and any(x.kind is x.VAR_KEYWORD for x in parameters.values())):
        return {"directory": str(folder)} | ({"verbosity": 0} if code == "TBLite" else {})
    return {}
