"""Writing files so that a reader finds all of the old content or all of the new, whatever happens."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the name of a draft to write. If the block ends well, it is synced and becomes ``path``."""
    draft = path.with_name(f".{path.name}.{uuid4().hex}.new")
    try:
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def write_atomically(path: Path, text: str) -> None:
    """Replace a small text file."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def append_at(path: Path, size: int, data: bytes) -> int:
    """Put ``data`` on the disk after the file's first ``size`` bytes, or nothing. Returns the new size."""
    try:
        with open(path, "ab") as file:
            file.truncate(size)  # Also in case an earlier failure could not be taken back.
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        with suppress(OSError):
            os.truncate(path, size)
        raise
    if not size:
        sync_folder(path.parent)
    return size + len(data)


def remove_drafts(path: Path) -> None:
    """Delete what killed writers of ``path`` left behind. Only its one present writer may call this."""
    for draft in path.parent.glob(f".{path.name}.*new"):
        draft.unlink(missing_ok=True)


def sync_folder(path: Path) -> None:
    """Put a folder's list of files on the disk, so that a new name survives a power cut."""
    with suppress(OSError):  # Windows and some network file systems cannot.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
