"""What is imported on first use: names, so that the command line starts quickly, and extras."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_names(
    package: str, homes: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's ``__getattr__`` and ``__dir__``. ``homes`` has each name's module in ``ase_decaf``."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"ase_decaf.{homes[name]}"), name)

    return find, lambda: sorted({*vars(sys.modules[package]), *homes})


def require(module: str, extra: str, package: str | None = None) -> None:
    """Import a module that belongs to an extra, or say how to install it."""
    try:
        import_module(module)
    except ImportError as error:
        package = package or module
        raise ImportError(
            f"{extra} needs {package} ({error}). Install it with `pip install {package}`, "
            f'or from the ase-decaf source folder with `pip install ".[{extra}]"`'
        ) from None
