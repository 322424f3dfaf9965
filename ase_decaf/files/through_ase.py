"""Calling ASE's readers, so that whatever goes wrong in them is a ``ValueError``."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, get_ioformat

UNKNOWN = "its format is not known from its name or its content"


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except UnknownFileTypeError:
        raise ValueError(UNKNOWN) from None
    except Exception as error:
        raise ValueError(f"ASE cannot read it ({type(error).__name__}: {error})") from None


@contextmanager
def on_disk(data: bytes, name: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / name
        copy.write_bytes(data)
        yield copy


def read_path(path: Path, kind: str, **options: Any) -> Iterator[Atoms]:
    name = str(path.absolute())  # ASE takes names that start with "mysql" or "postgres" for servers.
    with explained():
        if kind in ("db", "json", "aselmdb"):
            yield from _rows(name, kind)
        else:
            yield from ase.io.iread(
                name, ":", format=kind, parallel=False, do_not_split_by_at_sign=True, **options
            )


def read_text(text: str, kind: str, **options: Any) -> list[Atoms]:
    reader = get_ioformat(kind)
    if reader.acceptsfd and not reader.isbinary:
        with explained():
            return list(ase.io.iread(io.StringIO(text), ":", format=kind, parallel=False, **options))
    with on_disk(text.encode(), kind) as copy:
        return list(read_path(copy, kind, **options))


def read_in_place(text: str, path: Path, kind: str) -> list[Atoms]:
    """From ``path`` itself if it holds just this text, since some readers look at the files beside it."""
    return list(read_path(path, kind)) if path.read_bytes() == text.encode() else read_text(text, kind)


def _rows(name: str, kind: str) -> Iterator[Atoms]:
    """A database's rows with their keys and data in ``info``, which ``ase.io.read`` leaves out."""
    from ase.db import connect

    for row in connect(name, type=kind, use_lock_file=False, serial=True).select():
        atoms = row.toatoms()
        atoms.info.update(row.key_value_pairs)
        atoms.info.update(row.data)
        yield atoms
