"""Learning inside LAMMPS. The first rank has the reference and the store, and the others follow its orders.

It all happens within the call for a step's forces, so LAMMPS never moves an atom on a model that is lost.
"""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, cast

import numpy as np
from ase import Atoms, parallel

from ase_decaf import tuning
from ase_decaf.calculator import DECAF
from ase_decaf.lammps.step import Outcome, Status, Step
from ase_decaf.learning.piecewise import Scene
from ase_decaf.model.sparse import SparsePotential
from ase_decaf.structures.results import Results

_LAUNCHERS = r"PMIX?_\w+|HYDRA_\w+|MPI_LOCAL\w+|OMPI_(COMM_WORLD_\w+|UNIVERSE_SIZE|MCA_(ess|orte|pmix)\w*)"
_SPIN, _NAP = 0.05, 0.005  # seconds that a rank waits as MPI does, and that it then sleeps at a time


class Teacher:
    """``opening`` gives the calculator, on the first rank alone. Every rank must make the teacher at once."""

    potential: SparsePotential
    status: Status

    def __init__(
        self, comm: Any, opening: Callable[[], AbstractContextManager[DECAF]], report: Callable[[str], object]
    ) -> None:
        self._report = report
        self._comm = comm
        self._stack = ExitStack()
        self._calc: DECAF | None = None
        self._sample: tuple[bytes, Atoms] | None = None  # a composition, and a structure that had it
        self._sent: object = None
        self.is_held = False  # during finite differences, which need one surface
        failure = None
        if comm is None or comm.rank == 0:
            try:
                with _alone():
                    self._calc = self._stack.enter_context(opening())
            except Exception as error:
                failure = error
        if failure := self._passed(failure):
            raise failure
        if self._calc is None:
            self._serve(None)
        else:
            self._order("end", self._calc)

    def check_elements(self, numbers: np.ndarray) -> None:
        """Any can be learned."""

    def answer(self, step: Step, number: int) -> Outcome:
        """Leave in ``step`` the results of a model that has learned what it had to."""
        calls = self.status.calls
        if self.is_held:
            step.predict(self.potential, False)
        elif self._calc is None:
            step.composition()
            self._serve(step)
        else:
            self._lead(step, number, self._calc)
        return Outcome(is_doubtful=self.status.calls > calls)

    def close(self) -> None:
        """Save the model, and release the store and the workers."""
        with _alone():
            self._stack.close()

    def _lead(self, step: Step, number: int, calc: DECAF) -> None:
        composition = step.composition()

        def whole() -> Atoms:
            self._order("gather", calc)
            return step.whole()

        def predict() -> Results:
            self._order("predict", calc)
            step.predict(self.potential, True)
            return step.doubt()

        with _alone():
            if self._sample is None or self._sample[0] != composition:
                self._sample = composition, whole()
            calc.monitor.ledger.step += 1
            calc.monitor.tally = lambda: self._report(
                f"Step {number} waits for reference call {calc.reference_calls + 1}"
            )
            calc.learner.end_batch()
            calc.learner.review()
            calc.policy.by_pieces(Scene(self._sample[1], whole, predict))
        self._order("end", calc)

    def _order(self, what: str, calc: DECAF) -> None:
        """With the potential, if the other ranks have an older one."""
        self.potential = cast(SparsePotential, calc.learner.potential)
        news = None if self.potential is self._sent else self.potential
        self._sent = self.potential
        if what == "end":
            self.status = _status_of(calc)
        self._passed((what, news, self.status if what == "end" else None))

    def _serve(self, step: Step | None) -> None:
        while True:
            what, news, status = self._passed(None)
            self.potential = news or self.potential
            if step is None or what == "end":
                self.status = status
                return
            if what == "gather":
                step.whole()
            else:
                step.predict(self.potential, True)
                step.doubt()

    def _passed(self, message: Any) -> Any:
        """From the first rank to all. They sleep while it works, since the reference needs their cores."""
        if self._comm is None:
            return message
        request, began = self._comm.Ibarrier(), time.monotonic()
        while not request.Test():
            if time.monotonic() > began + _SPIN:
                time.sleep(_NAP)
        return self._comm.bcast(message)


def _status_of(calc: DECAF) -> Status:
    potential = calc.learner.potential
    problem = None
    if "stress" not in potential.scope.properties:
        is_offered = "stress" in getattr(calc.reference, "implemented_properties", ["stress"])
        lack = calc.learner.labeller.stress_advice or (None if is_offered else "use one that does")
        problem = lack and f"the reference gives no stress: {lack}"
    reach = max(potential.cutoff, tuning.LONGEST_CUTOFF, tuning.COULOMB_CUTOFF)
    counts = calc.reference_calls, potential.scope.count
    return Status(calc.threshold, problem, calc.doubts, calc.errors, *counts, reach)


@contextmanager
def _alone() -> Iterator[None]:
    """Within it, neither ASE nor a program that is started takes itself for one of LAMMPS's ranks."""
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if re.fullmatch(_LAUNCHERS, name)}
    world: Any = parallel.world
    comm, world.comm = world.comm, parallel.DummyMPI()
    try:
        yield
    finally:
        world.comm = comm
        os.environ.update(hidden)
