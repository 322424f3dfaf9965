"""The account of one reading: which entries were left out, and what is worth knowing of the rest."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from ase import Atoms

from ase_decaf.files.sources import Source

_SHOWN = 5  # frames


class Account:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.left_out: dict[str, list[int]] = defaultdict(list)
        self.remarks: dict[str, list[int]] = defaultdict(list)

    def usable(self, as_labels: bool) -> dict[int, Atoms]:
        """The chosen structures by their places. A failed calculation still has a geometry."""
        found = {}
        for index in self.source.chosen:
            entry = self.source.entries[index]
            if entry.atoms is None or as_labels and entry.failure:
                self.left_out[str(entry.failure)].append(index)
                continue
            found[index] = entry.atoms
            for remark in entry.remarks:
                self.remarks[remark].append(index)
        return found

    @contextmanager
    def at(self, index: int) -> Iterator[None]:
        """Put the file and the frame before the cause of any error."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.source.path}: frame {index}: {error}") from None

    def report(self) -> None:
        """Warn of what was left out or remarked on, and refuse a file of which nothing is left."""
        path, total = self.source.path, len(self.source.chosen)
        count = sum(map(len, self.left_out.values()))
        reasons = "; ".join(f"{listed(frames)}: {reason}" for reason, frames in self.left_out.items())
        if count == total:
            raise ValueError(f"{path}: {reasons}; that leaves nothing to use")
        if count:
            warnings.warn(f"{path}: left out {count} of {total} frames; {reasons}", stacklevel=3)
        for remark, frames in self.remarks.items():
            warnings.warn(f"{path}: {listed(frames)}: {remark}", stacklevel=3)


def listed(frames: list[int]) -> str:
    if len(frames) == 1:
        return f"frame {frames[0]}"
    more = ", ..." if len(frames) > _SHOWN else ""
    return f"{len(frames)} frames ({', '.join(map(str, frames[:_SHOWN]))}{more})"
