"""The frames of a file in any format, as they stand in it."""

import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import ase.io
from ase import Atoms
from ase.io.formats import UnknownFileTypeError, filetype

from ase_decaf.files import text as texts
from ase_decaf.files.npz import parse_npz
from ase_decaf.files.xyz import looks_like_xyz, parse_xyz
from ase_decaf.learning.store import HEADER, LABELS, read_labels


class Source(NamedTuple):
    path: Path
    frames: dict[int, Atoms]  # By their place in the file.
    has_units: bool  # False where the format has no units of its own.


def split_index(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """``run.xyz@::10`` as a path and ASE's index, unless a file has that very name."""
    name = os.path.expanduser(name)
    match = re.fullmatch(r"(.+)@(-?\d+|(?:-?\d+)?:(?:-?\d+)?(?::(?:-?\d+)?)?)", name)
    return (Path(match[1]), match[2]) if match and not os.path.exists(name) else (Path(name), None)


def read_frames(name: str | os.PathLike[str]) -> Source:
    """Read a file or a store, or the part of it after ``@``. A ``ValueError`` starts with the path."""
    path, index = split_index(name)
    try:
        frames, has_units = _read(path)
        if not frames:
            raise ValueError("it holds no structure")
        chosen = _choose(len(frames), index)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return Source(path, {i: frames[i] for i in chosen}, has_units)


def _choose(n: int, index: str | None) -> range:
    parts = [int(part) if part else None for part in (index or ":").split(":")]
    first = parts[0]
    chosen = (
        range(n)[slice(*parts)] if len(parts) > 1 or first is None else range(n)[first : first + 1 or None]
    )
    if not chosen:
        raise ValueError(f"@{index} selects none of its {n} frames")
    return chosen


def _read(path: Path) -> tuple[list[Atoms], bool]:
    if not path.exists():
        raise ValueError("no such file")
    if path.is_dir():
        is_store = (path / HEADER).exists() or (path / LABELS).exists()
        return read_labels(path) if is_store else _read_with_ase(path), True
    raw = path.read_bytes()
    data = texts.decompress(raw)
    name = re.sub(r"\.(gz|bz2|xz)$", "", path.name, flags=re.IGNORECASE)
    suffix = Path(name).suffix.lower()
    if suffix == ".npz":
        return parse_npz(data), False
    if data.startswith(b"PK\x03\x04"):
        raise ValueError("it is a zip archive or a saved model, not a file of structures")

    text = None if suffix in (".traj", ".db") else texts.decode(data)
    if text is not None:
        if suffix in (".xyz", ".extxyz") or looks_like_xyz(text) or not text.strip():
            return parse_xyz(text), True
        if suffix in (".vasp", ".poscar") or "POSCAR" in name or "CONTCAR" in name:
            text = _tidy_poscar(text)
        if suffix != ".xml" and "\0" not in text:
            data = text.encode()
    if data == raw:  # Some readers look at the files beside it.
        return _read_with_ase(path), True
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / name
        copy.write_bytes(data)
        return _read_with_ase(copy), True


def _tidy_poscar(text: str) -> str:
    lines = text.split("\n")
    lines[5:6] = [line.title() for line in lines[5:6]]  # The line of element symbols.
    return "\n".join(lines)


def _read_with_ase(path: Path) -> list[Atoms]:
    name = str(path.absolute())  # ASE takes names that start with "mysql" or "postgres" for servers.
    frames: list[Atoms] = []
    try:
        kind = filetype(name)
        if kind in ("db", "json", "aselmdb"):
            found = _rows(name, kind)
        else:
            found = ase.io.iread(name, ":", format=kind, parallel=False, do_not_split_by_at_sign=True)
        for atoms in found:
            frames.append(atoms)  # One by one, to know at which frame an error arose.
    except UnknownFileTypeError:
        raise ValueError("its format is not known from its name or its content") from None
    except Exception as error:
        raise ValueError(
            f"frame {len(frames)}: ASE cannot read it ({type(error).__name__}: {error})"
        ) from None
    return frames


def _rows(name: str, kind: str) -> Iterator[Atoms]:
    """A database's rows with their keys and data in ``info``, which ``ase.io.read`` leaves out."""
    from ase.db import connect

    for row in connect(name, type=kind, use_lock_file=False, serial=True).select():
        atoms = row.toatoms()
        atoms.info.update(row.key_value_pairs)
        atoms.info.update(row.data)
        yield atoms
