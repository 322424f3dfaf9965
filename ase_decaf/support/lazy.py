"""Extras, which are imported on first use."""

from importlib import import_module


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
