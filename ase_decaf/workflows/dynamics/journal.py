"""The files of one MD run. The trajectory is its own checkpoint, so the two cannot disagree."""

import json
import os
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from ase import Atoms
from ase.io.trajectory import TrajectoryReader, TrajectoryWriter

from ase_decaf.learning.locks import take_lock
from ase_decaf.support.disk import remove_drafts, replacing, write_atomically
from ase_decaf.workflows.dynamics.log import (
    BIAS,
    COLUMNS,
    DIGEST,
    LOG,
    Digest,
    columns_of,
    line_of,
    trimmed_size,
)

TRAJECTORY, SETTINGS, RESTART, ERRORS = "md.traj", "md.json", "md.restart", "md.errors"
AHEAD = "md.ahead"
_DIGEST_EVERY = 100_000  # steps, so that a job that is killed leaves the next one little to read
_EMPTY = 56  # Bytes in the header of a trajectory with no snapshot.


class Journal:
    """Opens a run's folder for writing. ``last`` is the snapshot to go on from, or ``None`` for a new run."""

    def __init__(self, folder: Path, biased: bool = False) -> None:
        self.folder, self._columns = folder, (*COLUMNS, BIAS) if biased else COLUMNS
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            stack.callback(take_lock(folder / "md.lock", f"another run is writing to {folder}").release)
            for name in TRAJECTORY, SETTINGS, RESTART, ERRORS, AHEAD, DIGEST:
                remove_drafts(folder / name)
            self.last = self._recover()
            self._log = stack.enter_context(open(folder / LOG, "ab", buffering=0))
            self._trim_log()
            self._trajectory = TrajectoryWriter(folder / TRAJECTORY, "a" if self.last else "w")
            # The writer's own ``close`` would publish a snapshot that an error or a signal cut short.
            stack.callback(_close, self._trajectory.backend.fd)
            self._files = stack.pop_all()
        self._unsaved, self._undigested = False, 0

    @property
    def first(self) -> Atoms | None:
        """The snapshot with which the run began, if it has."""
        if self.last is None:
            return None
        with TrajectoryReader(self.folder / TRAJECTORY) as snapshots:
            return snapshots[0]

    def settings(self) -> dict[str, Any] | None:
        """What the run was started with, if it has begun."""
        if self.last is None:
            return None
        try:
            return dict(json.loads((self.folder / SETTINGS).read_bytes()))
        except (FileNotFoundError, ValueError):
            raise ValueError(self._damaged(SETTINGS)) from None

    def begin(self, settings: dict[str, Any]) -> None:
        """Start a new run with these."""
        for name in ERRORS, AHEAD:
            (self.folder / name).unlink(missing_ok=True)
        write_atomically(self.folder / SETTINGS, json.dumps(settings, indent=2) + "\n")

    def add(self, snapshot: Atoms, row: dict[str, float], keep: bool) -> None:
        """Log a step, and ``keep`` its snapshot in the trajectory. Resuming drops rows with no snapshot."""
        line = line_of(row, self._columns)
        try:
            while line:
                line = line[self._log.write(line) :]
            if keep:
                self._trajectory.write(snapshot)
        except OSError as error:
            reason = error.strerror or "the disk may be full"  # NumPy reports a short write with no cause.
            raise OSError(
                error.errno,
                f"could not write step {row['step']} ({reason}); rerun to resume",
                str(self.folder),
            ) from error
        self.last, self._unsaved, self._undigested = snapshot, not keep, self._undigested + 1
        if keep and self._undigested >= _DIGEST_EVERY:
            self.digest()

    def charge_last_row(self, calls: int, reference_seconds: float, seconds: float) -> None:
        """Let the last step have so many calls in all, and so much more time."""
        assert self.last is not None
        size = trimmed_size(self.folder / LOG, self.last.info["step"] - 1)[0]
        with open(self.folder / LOG, "rb+") as file:
            file.seek(size)
            cells = zip(self._columns, file.readline().strip().split(b","), strict=False)
            row = {name: float(cell) for name, cell in cells if cell} | {"reference_calls": calls}
            row["reference_seconds"] = row.get("reference_seconds", 0.0) + reference_seconds
            row["seconds"] = row.get("seconds", 0.0) + seconds
            file.seek(size)
            file.write(line_of(row, self._columns))
            file.truncate()

    def digest(self) -> Digest:
        """Of the log so far. It is saved for the next job, if the disk has room."""
        digest, self._undigested = Digest.of(self.folder), 0
        with suppress(OSError):
            digest.save(self.folder)
        return digest

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._files:
            if self._unsaved and self.last is not None:
                _write_snapshots(self.folder / RESTART, [self.last])
            os.fsync(self._log.fileno())
            os.fsync(self._trajectory.backend.fd.fileno())

    def _recover(self) -> Atoms | None:
        path, restart = self.folder / TRAJECTORY, self.folder / RESTART
        last = None
        if path.exists() and path.stat().st_size > _EMPTY:
            try:
                last = _last_snapshot(path)
            except Exception:
                raise ValueError(self._damaged(TRAJECTORY)) from None
        if last is None:
            restart.unlink(missing_ok=True)
        elif restart.exists():
            with suppress(Exception), TrajectoryReader(restart) as snapshots:
                last = max(last, snapshots[-1], key=lambda snapshot: snapshot.info["step"])
        return last

    def _trim_log(self) -> None:
        """End the log at the last snapshot. Rows that it has lost come back with their step and time."""
        size, logged = trimmed_size(self.folder / LOG, self.last.info["step"]) if self.last else (0, -1)
        self._log.truncate(size)
        if not size:
            self._log.write((",".join(self._columns) + "\n").encode())
        with open(self.folder / LOG, "rb") as file:
            self._columns = columns_of(file)
        if self.last is None or logged == (last := self.last.info["step"]):
            return
        warnings.warn(
            f"{self.folder / LOG} has been cut short: it lacks steps {logged + 1} to {last}. The trajectory "
            "has them, but the log, the plot and the count of reference calls will not",
            stacklevel=4,
        )
        timestep = self.last.info["time_fs"] / max(last, 1)
        self._log.writelines(
            line_of({"step": n, "time_fs": n * timestep}, self._columns) for n in range(logged + 1, last + 1)
        )

    def _damaged(self, name: str) -> str:
        return (
            f"{self.folder / name} is missing, damaged or not from this command: move "
            f"{self.folder / TRAJECTORY} away to start the dynamics again; the labels are kept"
        )


def _close(file: Any) -> None:
    with suppress(OSError):  # Whole snapshots are flushed already; on a full disk the rest fails again.
        file.close()


def _last_snapshot(path: Path) -> Atoms | None:
    """The last whole snapshot. Snapshots after it, which a power cut can leave, are removed."""
    with TrajectoryReader(path) as snapshots:
        count = whole = len(snapshots)
        while whole:
            with suppress(Exception):
                if "step" in snapshots[whole - 1].info:
                    break
            whole -= 1
        if count and not whole:
            raise ValueError("no snapshot of a run")
        if whole < count:
            _write_snapshots(path, snapshots[:whole])
        return snapshots[whole - 1] if whole else None


def _write_snapshots(path: Path, snapshots: Any) -> None:
    with replacing(path) as draft, TrajectoryWriter(draft) as writer:
        for snapshot in snapshots:
            writer.write(snapshot)
