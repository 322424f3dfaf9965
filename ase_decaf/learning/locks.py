"""The lock that gives a folder's files one writer, also on a file system that has no locks of its own."""

import warnings
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout, lock_descriptor


class StoreBusy(ValueError):
    """Another writer has the store open."""


def take_lock(path: Path, busy: str) -> BaseFileLock:
    """Lock ``path`` with the ending ``.held``, or raise ``StoreBusy`` with the message ``busy``.

    The operating system's lock ends with the process, however that ends. Where there is none, filelock takes
    the file's existence for the lock, and a job killed on another node leaves that behind. So ``path`` itself
    will not do: earlier releases locked it, and left it in every folder.
    """
    with suppress(OSError), open(path, "rb+") as earlier:
        if not lock_descriptor(earlier.fileno(), blocking=False):
            raise StoreBusy(busy)
    lock = FileLock(f"{path}.held", thread_local=False)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "flock not supported")
            lock.acquire(timeout=0)
    except Timeout:
        if hasattr(lock, "pid"):  # Only a soft lock has one.
            held = " and ".join(map(str, sorted(path.parent.glob("*lock.held"))))
            busy += (
                ". This file system has no locks, so a job that was killed cannot be told from one that is "
                f"running. If no job is running, delete {held}, and run again: nothing is lost"
            )
        raise StoreBusy(busy) from None
    except OSError as error:
        message = f"cannot be locked ({error.strerror}): use a folder where files can be written and locked"
        raise OSError(error.errno, message, str(path.parent)) from None
    return lock
