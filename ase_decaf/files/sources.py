"""The entries of a file or a folder in any format, as they stand in it."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ase.io.formats import filetype, string2index

from ase_decaf.files import formats
from ase_decaf.files import text as texts
from ase_decaf.files.datasets.deepmd import find_systems, read_deepmd
from ase_decaf.files.datasets.npz import parse_npz
from ase_decaf.files.datasets.xyz import looks_like_xyz, parse_xyz
from ase_decaf.files.elements import parse_elements
from ase_decaf.files.entry import Entry
from ase_decaf.files.through_ase import explained, on_disk, read_path
from ase_decaf.learning.store import HEADER, LABELS, read_labels
from ase_decaf.support.decoding import NOT_TEXT, decode

Units = Literal["usual", "own", "none"]
"""ASE's unless others are stated; fixed by the format and already converted; or only what is stated."""


class Source(NamedTuple):
    path: Path
    kind: str
    units: Units
    entries: list[Entry]
    chosen: range
    """The places of the entries that ``@`` selects."""


def split_index(name: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """``run.xyz@::10`` as a path and ASE's index, unless a file has that very name."""
    name = os.path.expanduser(name)
    match = re.fullmatch(r"(.+)@(-?\d+|(?:-?\d+)?:(?:-?\d+)?(?::(?:-?\d+)?)?)", name)
    return (Path(match[1]), match[2]) if match and not os.path.exists(name) else (Path(name), None)


def is_store(path: Path) -> bool:
    return (path / HEADER).exists() or (path / LABELS).exists()


def read_source(name: str | os.PathLike[str], elements: str | Sequence[str] | None = None) -> Source:
    """Read a file or a folder. A ``ValueError`` starts with the path."""
    path, index = split_index(name)
    symbols = parse_elements(elements)
    try:
        if not path.exists():
            raise ValueError("no such file")
        kind, units, entries = _read_folder(path, symbols) if path.is_dir() else _read_file(path, symbols)
        if not entries:
            raise ValueError("it holds no structure")
        return Source(path, kind, units, entries, _choose(len(entries), index))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _choose(n: int, index: str | None) -> range:
    wanted: Any = string2index(index or ":")
    chosen = range(n)[wanted if isinstance(wanted, slice) else slice(wanted, wanted + 1 or None)]
    if not chosen:
        raise ValueError(f"@{index} selects none of its {n} frames")
    return chosen


def _read_folder(path: Path, elements: list[str]) -> tuple[str, Units, list[Entry]]:
    if is_store(path):
        return "store", "own", [Entry(atoms) for atoms in read_labels(path)]
    if (path / "metadata.json").exists() or path.name == "states":
        kind = filetype(str(path.absolute()))
        return kind, "usual", _collect(map(Entry, read_path(path, kind)))
    if not find_systems(path):
        raise ValueError(f"the folder is not a store, which has {HEADER}, nor DeePMD's, which has type.raw")
    return "deepmd", "usual", _collect(read_deepmd(path, elements))


def _read_file(path: Path, elements: list[str]) -> tuple[str, Units, list[Entry]]:
    raw = path.read_bytes()
    data = texts.decompress(raw)
    name = path.stem if path.suffix.lower() in texts.COMPRESSED else path.name
    suffix = Path(name).suffix.lower()
    if suffix == ".npz":
        return "npz", "none", [Entry(atoms) for atoms in parse_npz(data)]
    if data.startswith(b"PK\x03\x04"):
        raise ValueError("it is a zip archive or a saved model, not a file of structures")

    written = None if suffix in (".traj", ".db") else decode(data)
    text = written if written is None or suffix in (".json", ".cjson") else texts.plain(written)
    if text is None and suffix in (".xyz", ".extxyz"):
        raise ValueError(NOT_TEXT)
    if text is not None and (suffix in (".xyz", ".extxyz") or looks_like_xyz(text) or not text.strip()):
        if re.search(r"-(frc|vel)-\d+\.xyz$", name) and re.match(r".*\n *i = ", text):
            raise ValueError("it holds CP2K's forces or velocities, and no positions: name the run's output")
        return "extxyz", "usual", _collect(map(Entry, parse_xyz(written or "", text)), text)
    kind = None if text is None else formats.detect(text, suffix)
    with ExitStack() as stack:
        if kind is None:
            if text is not None and suffix != ".xml" and "\0" not in text:
                data = text.encode()
            # Some of ASE's readers look at the files beside the one that they are given.
            plain = path if data == raw else stack.enter_context(on_disk(data, name))
            with explained():
                kind = filetype(str(plain.absolute()))
        read = formats.reader(kind, path, elements)
        if read is None:
            entries: Iterable[Entry] = map(Entry, read_path(plain, kind))
        elif text is None:
            raise ValueError(NOT_TEXT)
        else:
            entries = read(text)
        found = _collect(entries, "" if text is None or kind in formats.OUTPUTS else text)
        return kind, "own" if formats.has_own_units(kind, text or "") else "usual", found


def _collect(found: Iterable[Entry], text: str = "") -> list[Entry]:
    """An error names its frame. Any ``text`` that they come from must not stop within its last number."""
    entries: list[Entry] = []
    try:
        for entry in found:
            entries.append(entry)  # One by one, to know at which frame an error arose.
    except ValueError as error:
        raise ValueError(f"frame {len(entries)}: {error}") from None
    except (LookupError, TypeError) as error:
        raise ValueError(f"frame {len(entries)}: it is damaged ({type(error).__name__}: {error})") from None
    try:
        texts.check_last_number(text)
    except ValueError as error:
        raise ValueError(f"frame {max(len(entries) - 1, 0)}: {error}") from None
    return entries
