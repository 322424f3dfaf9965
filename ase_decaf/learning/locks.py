"""The lock that gives a folder's files one writer, also on a file system that has no locks of its own."""

import tempfile
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout


class StoreBusy(ValueError):
    """Another writer has the store open."""


def take_lock(path: Path, busy: str) -> BaseFileLock:
    """Lock the file, or raise ``StoreBusy`` with the message ``busy``.

    The operating system's lock ends with the process, however that ends. Where there is none, the lock is a
    file that exists while it is held, and a job killed on another node leaves that behind.
    """
    native = _has_flock(path.parent)
    kind, name = (FileLock, path) if native else (SoftFileLock, path.with_name(f"{path.name}.held"))
    lock = kind(name, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        if not native:
            held = " and ".join(map(str, sorted(path.parent.glob("*lock.held"))))
            busy += (
                ". This file system has no locks, so a job that was killed cannot be told from one that is "
                f"running. If no job is running, delete {held}, and run again: nothing is lost"
            )
        raise StoreBusy(busy) from None
    return lock


def _has_flock(folder: Path) -> bool:
    with suppress(ImportError), tempfile.TemporaryFile(dir=folder) as probe:  # Windows has locks of its own.
        import fcntl

        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
