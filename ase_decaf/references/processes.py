"""Ending the external codes that this process has started, and no others."""

import os
import signal
import subprocess
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

_GRACE_SECONDS = 3  # An MPI launcher needs a moment to end its ranks on other nodes.


def programs_of(calculator: object, depth: int = 2) -> list[subprocess.Popen[bytes]]:
    """Those that it keeps running from one call to the next, as for CP2K or behind a socket."""
    if isinstance(calculator, subprocess.Popen):
        return [calculator]
    held = getattr(calculator, "__dict__", {}).values() if depth else ()
    return [program for value in list(held) for program in programs_of(value, depth - 1)]


def descendants(spare: Collection[int] = ()) -> set[int]:
    """The processes under this one, at any depth, but for those to ``spare`` and all under them."""
    parents, found, level = _parents(), set(), {os.getpid()}
    while level := {pid for pid, parent in parents.items() if parent in level and pid not in spare}:
        found |= level
    return found


def end_descendants(spare: Collection[int] = ()) -> None:
    """Ask them to end, and kill those that have not after a few seconds."""
    left = descendants(spare)
    _send(left, signal.SIGTERM)
    deadline = time.monotonic() + _GRACE_SECONDS
    while (left := (left & _parents().keys()) | descendants(spare)) and time.monotonic() < deadline:
        time.sleep(0.05)
    if left:
        _send(left, signal.SIGKILL)


def _send(pids: set[int], number: int) -> None:
    for pid in pids:
        with suppress(OSError):
            os.kill(pid, number)


def _parents() -> dict[int, int]:
    """The parent of each live process."""
    rows = []
    if Path("/proc/self/stat").exists():
        for path in Path("/proc").glob("[0-9]*"):
            with suppress(OSError, ValueError):
                state, parent = (path / "stat").read_bytes().rpartition(b")")[2].split()[:2]
                rows.append((int(path.name), int(parent), state))
    else:
        command = ["ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "state="]
        with suppress(OSError), subprocess.Popen(command, stdout=subprocess.PIPE) as listing:
            table = map(bytes.split, listing.communicate()[0].splitlines())
            rows = [(int(pid), int(parent), state) for pid, parent, state in table if int(pid) != listing.pid]
    return {pid: parent for pid, parent, state in rows if not state.startswith(b"Z")}
