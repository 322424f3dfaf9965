"""``md.calls``: a line for each reference call of a run, with its step, and one more if it scouts or fails.

A line is on the disk before its call begins. So the count stays true through a kill or a full disk.
"""

import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from ase_decaf.support.disk import append_at

CALLS = "md.calls"


class Tally:
    """``calls`` counts them by step, and ``scouting`` those that scout. ``failed`` has failures' steps."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / CALLS
        self.calls: Counter[int] = Counter()
        self.failed: list[int] = []
        self.scouting = 0
        self._size = 0
        with suppress(FileNotFoundError):
            data = self._path.read_bytes()
            self._size = data.rfind(b"\n") + 1
            self.calls = Counter(map(int, re.findall(rb"(?m)^(\d+)\n", data)))
            self.failed = list(map(int, re.findall(rb"(?m)^(\d+) failed\n", data)))
            self.scouting = data.count(b" scouting\n")

    def begin_run(self) -> None:
        """Drop the calls of any earlier run. One that was killed within its first step is this same run."""
        if self.calls.keys() - {0}:
            self._path.unlink()
            self.calls.clear()
            self.failed.clear()
            self.scouting = self._size = 0

    def add_call(self, step: int, scouts: bool) -> None:
        """Before the call."""
        self._size = append_at(self._path, self._size, b"%d\n" % step + b"%d scouting\n" % step * scouts)
        self.calls[step] += 1
        self.scouting += scouts

    def add_failure(self, step: int) -> None:
        """After it."""
        self.failed.append(step)
        self._size = append_at(self._path, self._size, b"%d failed\n" % step)
