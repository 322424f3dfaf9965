"""The one checkpoint of the jobs that choose their own labels: what was decided, and what was asked.

A job that resumes runs again from its start. Its labels come from the store, but the model has learned them
since, and would now decide otherwise. So each decision is put on the disk before the reference call that it
leads to, and is read back in place of being made again. docs/formats.md describes the file.
"""

import json
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ase.io import jsonio

from ase_decaf.structures.results import Results
from ase_decaf.support.disk import append_at

_LABEL = "label"


class Checkpoint:
    """It follows the file if that is of a job in ``names``, which had a label of any ``start``.

    It does so as far as each label's key and energy are what ``recall`` still gives.
    """

    def __init__(
        self, path: Path, names: list[str], start: bytes | None, recall: Callable[[bytes], Results | None]
    ) -> None:
        self._path, self._size, self._head = path, 0, json.dumps({"job": names[0]}).encode()
        self._ahead: deque[tuple[str, Any, int]] = deque()  # names, values and sizes in bytes
        self.earlier: dict[str, Any] = {}  # Earlier releases kept their state in the first line.
        with suppress(OSError, ValueError, LookupError, TypeError):  # Damage costs only calls.
            head, *lines = path.read_bytes().split(b"\n")
            if (header := dict(json.loads(head))).pop("job") in names:
                self.earlier, self._size = header, len(head)
                for line in lines:
                    name, value = jsonio.decode(line.decode(), always_array=False)
                    if name == _LABEL and (recall(bytes.fromhex(value[0])) or {}).get("energy") != value[1]:
                        break
                    self._ahead.append((name, value, 1 + len(line)))
        if start and start.hex() not in self.labels_ahead:
            self._ahead.clear()

    @property
    def labels_ahead(self) -> list[str]:
        """The keys of those that the job has still to pass, on its way to where it stopped."""
        return [value[0] for name, value, _ in self._ahead if name == _LABEL]

    def entry(self, name: str, make: Callable[[], Any]) -> Any:
        """The next value, if it has this name. Otherwise it is made, and replaces all the rest."""
        if self._ahead and self._ahead[0][0] == name:
            _, value, size = self._ahead.popleft()
            self._size += size
            return value
        self._ahead.clear()
        line = jsonio.encode([name, value := make()]).encode()
        self._size = append_at(self._path, self._size, (b"" if self._size else self._head) + b"\n" + line)
        return value

    def optional(self, name: str, value: Any, usual: Any) -> Any:
        """The same for a value that is written only if it is not the ``usual`` one."""
        is_written = self._ahead[0][0] == name if self._ahead else value != usual
        return self.entry(name, lambda: value) if is_written else usual

    def note_label(self, key: bytes, energy: float) -> None:
        """If it is not the one that came next before, no later decision holds."""
        if self.labels_ahead[:1] != [key.hex()]:
            self._ahead.clear()
        self.entry(_LABEL, lambda: [key.hex(), energy])
