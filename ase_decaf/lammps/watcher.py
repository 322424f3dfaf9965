"""With no reference: the model stays as it is, and its uncertainty is looked at now and then."""

import os
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.lammps.doubts import write_doubt
from ase_decaf.lammps.step import Outcome, Status, Step
from ase_decaf.learning.monitor import Monitor
from ase_decaf.model.lost import ModelLost
from ase_decaf.model.sparse import SparsePotential


class Watcher:
    """Doubtful structures go to the file ``doubtful``."""

    def __init__(
        self,
        potential: SparsePotential,
        monitor: Monitor,
        check_every: int,
        doubtful: str | os.PathLike[str] | None,
    ) -> None:
        self.potential = potential
        self._monitor = monitor
        self._check_every = check_every
        self._path = None if doubtful is None else Path(doubtful).expanduser().absolute()
        if self._path and check_every and not os.access(self._path.parent, os.W_OK):
            raise ValueError(f"doubtful structures cannot be written to {self._path.parent}")
        self._checked_step: int | None = None
        self._single = False
        self._end: int | None = None
        scope = potential.scope
        self.status = Status(
            monitor.limit(potential),
            scope.stress_problem,
            monitor.doubts,
            None,
            0,
            scope.count,
            potential.reach,
        )

    def check_elements(self, numbers: np.ndarray) -> None:
        """Raise a ``ValueError`` for one that the model has not learned."""
        for number in np.setdiff1d(numbers, self.potential.surface.descriptor.elements):
            has = ", ".join(self.potential.scope.elements)
            raise ValueError(
                f"the model does not know the element {chemical_symbols[number]!r}: it has {has}"
            )

    def expect(self, *, new_structure: bool, single: bool, end: int | None) -> None:
        """A command is about to need forces. A ``single`` structure is checked, as is the step ``end``."""
        self._single, self._end = single, end
        if new_structure:
            self._checked_step = None

    def answer(self, step: Step, number: int) -> Outcome:
        """Leave the model's results in ``step``, and check them if that is due."""
        every = self._check_every
        is_due = bool(every) and (self._single or number == self._end or number % every == 0)
        if number != self._checked_step:
            self._checked_step = None  # The same number may come again, after `reset_timestep`.
        checks = is_due and self._checked_step is None
        step.predict(self.potential, checks)
        return self._check(step, number) if checks else Outcome()

    def close(self) -> None:
        """It holds nothing open."""

    def _check(self, step: Step, number: int) -> Outcome:
        self._checked_step = number
        comm, stds = step.halo.comm, step.results["forces_std"]
        std = float(stds.max(initial=0.0) if comm is None else max(comm.allgather(stds.max(initial=0.0))))
        everywhere = np.broadcast_to(std, max(int(step.halo.total(np.array(len(stds)))), 1))
        verdict = self._monitor.watch(self.potential, Atoms(), {"forces_std": everywhere})
        if verdict.action == "go on":
            return Outcome()
        if self._path:
            write_doubt(self._path, step, {"step": number, "largest_std": std})
        found = f"at step {number} forces_std is {std:.3g} eV/Å"
        where = f", and the structure is in {self._path}" if self._path else ""
        limit, stops = self._monitor.stop_above, verdict.action == "stop"
        if stops and limit is None:
            message = (
                f"the model is lost, since {found}{where}. To go on, give the run a reference to learn from "
                "(--reference), or set stop_above=inf (--stop-above inf) to get an answer however unsure"
            )
            return Outcome(True, True, ModelLost(message, self._path))
        if (stops or self._monitor.doubts.doubtful == 1) and (comm is None or comm.rank == 0):
            outcome = f"above {limit:g}, so the run stops" if stops else f"above {self.status.threshold:g}"
            warnings.warn(f"{found}, {outcome}{where}", stacklevel=2)
        return Outcome(True, stops)
