"""What a worker keeps from one task to the next: a calculator in a folder of its own, and its times."""

import inspect
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any
from uuid import UUID

from ase_decaf.references.clock import Clock
from ase_decaf.references.making import made_by
from ase_decaf.references.wrappers import close, members

_idle: list["Bench"] = []
_lock = threading.Lock()


class Bench:
    """For the tasks of one ``job``."""

    def __init__(self, job: UUID, clock: Clock) -> None:
        self.job = job
        self.clock = deepcopy(clock)
        self.calculator: Any = None
        self.folder = Path()
        self._removal: Finalize | None = None

    def equip(self, make: Callable[..., Any]) -> None:
        """Make a calculator in a new folder, if it has none."""
        if self._removal is None:
            self.folder = Path(tempfile.mkdtemp(prefix="ase-decaf-"))
            self._removal = Finalize(self, shutil.rmtree, (self.folder, True), exitpriority=0)
            self.calculator = made_in(make, self.folder)

    def clear(self) -> None:
        """Close the calculator, and delete its files."""
        close(self.calculator)
        if self._removal is not None:
            self._removal()
        self.calculator = self._removal = None

    def abandon(self) -> Path | None:
        """The same after a failure, but any files stay. Returns their folder."""
        kept = self.folder if any(self.folder.iterdir()) else None
        if kept and self._removal:
            self._removal.cancel()
        self.clear()
        return kept


@contextmanager
def borrowed(job: UUID, clock: Clock, keeps: bool) -> Iterator[Bench]:
    """An idle bench of this job, or a new one. Those that other jobs have left are cleared."""
    with _lock:
        own = [bench for bench in _idle if bench.job == job]
        left = [bench for bench in _idle if bench.job != job]
        bench = own.pop() if own else Bench(job, clock)
        _idle[:] = own
    for other in left:
        other.clear()
    try:
        yield bench
    except BaseException:
        bench.clear()
        raise
    if not keeps:
        bench.clear()
    with _lock:
        _idle.append(bench)


def clear_benches() -> None:
    """All in this process that are idle."""
    with _lock:
        while _idle:
            _idle.pop().clear()


def made_in(make: Callable[..., Any], folder: Path) -> Any:
    """A new calculator, whose files go to this folder."""
    named = "directory" in inspect.signature(make).parameters
    calculator = made_by(make, **({"directory": str(folder)} if named else {}))
    if not hasattr(calculator, "get_potential_energy"):
        raise ValueError(f"the reference's function returned {calculator!r}, not an ASE calculator")
    for index, member in enumerate(members(calculator)):
        if hasattr(member, "directory") and not Path(member.directory).is_relative_to(folder):
            member.directory = folder / f"part-{index}" if index > 1 else folder
    return calculator
