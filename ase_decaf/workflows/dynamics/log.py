"""``md.csv``, which has a row for every step, and its digest, whose size does not grow with the steps."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from ase_decaf.model.lost import Doubts
from ase_decaf.support.disk import write_atomically

LOG, DIGEST = "md.csv", "md.digest"
COLUMNS: tuple[str, ...] = (
    "step",
    "time_fs",
    "potential_eV",
    "kinetic_eV",
    "temperature_K",
    "volume_A3",
    "pressure_bar",
    "uncertainty_eV_A",
    "threshold_eV_A",
    "checked_error_eV_A",
    "reference_calls",
    "reference_seconds",
    "seconds",
)
BIAS = "bias_eV"  # one more column, in a run with PLUMED
_CHUNK, _MOST_BINS = 1 << 21, 1024  # bytes read at once, and about the pixels across a plot


def read_log(folder: Path) -> dict[str, np.ndarray]:
    """Each column of a run's log, (n_steps + 1,), with NaN where a value does not apply."""
    with open(folder / LOG, "rb") as file:
        names = columns_of(file)
        table = np.vstack([np.zeros((0, len(names))), *(_parsed(chunk) for chunk in _chunks(file))])
    return dict(zip(names, table.T, strict=True))


def columns_of(file: BinaryIO) -> tuple[str, ...]:
    """From the first line."""
    return (*COLUMNS, BIAS) if BIAS.encode() in file.readline() else COLUMNS


def line_of(row: dict[str, float], columns: tuple[str, ...] = COLUMNS) -> bytes:
    """A row as it is written."""
    return (",".join(f"{row[name]:.12g}" if name in row else "" for name in columns) + "\n").encode()


def trimmed_size(path: Path, last_step: int) -> tuple[int, int]:
    """The bytes of the log up to the row of this step, and the last step in them. Only its end is read."""
    with open(path, "rb") as file:
        end = file.seek(0, io.SEEK_END)
        while end:
            start = file.seek(max(end - _CHUNK, 0))
            chunk = file.read(end - start)
            for row in reversed(list(re.finditer(rb"(?<=\n)(\d+),[^\n\0]*\n", chunk))):
                if int(row[1]) <= last_step:
                    return start + row.end(), int(row[1])
            end = min(start + chunk.find(b"\n") + 1, end - 1) if start else 0
    return 0, -1


@dataclass
class Digest:
    """What the summary and the plot need of the first ``size`` bytes of a log.

    The rows are pooled in bins of ``width`` steps, which doubles as the run grows.
    """

    size: int = 0
    ending: str = ""  # of those bytes, to tell whether the log is still the same
    width: int = 1
    bins: list = field(default_factory=list)  # (n_bins, n_columns, 4): count, sum, least and greatest
    calls: list = field(default_factory=list)  # the whole rows of the steps that called the reference
    last: list = field(default_factory=list)  # and the last row
    doubts: dict = field(default_factory=dict)  # the fields of ``Doubts``

    @classmethod
    def of(cls, folder: Path) -> Self:
        """Level with the log. Only the rows that the saved digest lacks are read."""
        digest = cls()
        with open(folder / LOG, "rb") as file:
            with suppress(OSError, ValueError, TypeError, KeyError):
                state = json.loads((folder / DIGEST).read_bytes())
                saved = cls(doubts=state.pop("doubts"), **state)  # One that lacks them is made again.
                file.seek(saved.size - len(saved.ending))
                if file.read(len(saved.ending)) == saved.ending.encode():
                    digest = saved
            file.seek(digest.size)
            digest.size += 0 if digest.size else len(file.readline())
            for chunk in _chunks(file):
                digest.add(chunk)
        return digest

    def save(self, folder: Path) -> None:
        """Replace the file."""
        write_atomically(folder / DIGEST, json.dumps(asdict(self)))

    def add(self, chunk: bytes) -> None:
        """Take in the next whole rows."""
        table = _parsed(chunk)[:, : len(COLUMNS)]
        self.size, self.ending = self.size + len(chunk), chunk[-200:].decode("ascii")
        self.calls += table[table[:, COLUMNS.index("reference_calls")] > 0].tolist()
        self.last = table[-1].tolist()
        self._count_doubts(dict(zip(COLUMNS, table.T, strict=True)))
        new = np.stack([np.isfinite(table), np.nan_to_num(table, posinf=0.0), table, table], axis=2)
        bins = np.concatenate([np.reshape(self.bins, (-1, len(COLUMNS), 4)), new])
        while table[-1, 0] >= _MOST_BINS * self.width:
            self.width *= 2
        starts = np.flatnonzero(np.diff(bins[:, 0, 2] // self.width, prepend=-1))
        pooling = np.add, np.add, np.fmin, np.fmax
        self.bins = np.stack(
            [how.reduceat(bins[..., q], starts) for q, how in enumerate(pooling)], 2
        ).tolist()

    def binned(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A column's mean, least and greatest value in each bin; NaN where it has none."""
        count, total, low, high = self._column(name)
        return total / np.where(count > 0, count, np.nan), low, high

    def total(self, name: str) -> float:
        """A column's sum."""
        return float(self._column(name)[1].sum())

    def at_calls(self, name: str) -> np.ndarray:
        """A column at the steps that called the reference."""
        return np.reshape(self.calls, (-1, len(COLUMNS)))[:, COLUMNS.index(name)]

    def seconds_of_calls(self, failed: list[int]) -> np.ndarray:
        """For each call, the mean of those at its step. The steps at which one ``failed`` are left out."""
        seconds, counts = self.at_calls("reference_seconds"), self.at_calls("reference_calls")
        timed = (seconds > 0) & ~np.isin(self.at_calls("step"), failed)
        return np.repeat((seconds / counts)[timed], counts[timed].astype(int))

    def at_end(self, name: str) -> float:
        """A column at the last step, or 0 if there is none."""
        return self.last[COLUMNS.index(name)] if self.last else 0.0

    def _count_doubts(self, rows: dict[str, np.ndarray]) -> None:
        answered = np.isfinite(rows["uncertainty_eV_A"]) & np.isnan(rows["checked_error_eV_A"])
        doubts = Doubts(**self.doubts)
        doubts.add(rows["uncertainty_eV_A"][answered], rows["threshold_eV_A"][answered])
        self.doubts = asdict(doubts)

    def _column(self, name: str) -> np.ndarray:
        return np.reshape(self.bins, (-1, len(COLUMNS), 4))[:, COLUMNS.index(name)].T


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    """Whole rows. A last one that is still being written is left out."""
    while chunk := file.read(_CHUNK) + file.readline():
        if whole := chunk[: chunk.rfind(b"\n") + 1]:
            yield whole
        if len(whole) < len(chunk):
            return


def _parsed(chunk: bytes) -> np.ndarray:
    filled = chunk.replace(b",,", b",nan,").replace(b",,", b",nan,").replace(b",\n", b",nan\n")
    return np.loadtxt(io.BytesIO(filled), delimiter=",", ndmin=2)
