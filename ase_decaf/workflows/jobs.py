"""What the jobs need: a calculator, a folder, sound numbers, and one way to the model and the reference."""

import json
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import wraps
from numbers import Real
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from ase import Atoms

from ase_decaf.calculator import DECAF
from ase_decaf.references.adapters import name_of
from ase_decaf.references.identity import identify
from ase_decaf.structures.extent import unboxed
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.results import BORN, DIELECTRIC, Results, Values
from ase_decaf.workflows.checkpoint import Checkpoint
from ase_decaf.workflows.parallel.pool import employing

T = TypeVar("T")
P = ParamSpec("P")


class Retracted(Exception):
    """A label that the job has built on has turned out to be wrong."""


def as_job(job: Callable[P, T]) -> Callable[P, T]:
    """Give a job's calls to the workers of its argument ``executor``.

    It begins again if a label is retracted. Its other labels are known by then, and cost no call.
    """

    @wraps(job)
    def run(*given: P.args, **named: P.kwargs) -> T:
        found = (x for x in (*given, *named.values()) if isinstance(x, Atoms) and isinstance(x.calc, DECAF))
        if (atoms := next(found, None)) is None:
            return job(*given, **named)  # It says what is wrong.
        calc = atoms.calc
        before = calc.reference_calls
        with employing(calc, cast(Executor | None, named.get("executor")), atoms):
            while True:
                with suppress(Retracted):
                    result: Any = job(*given, **named)
                    return replace(result, reference_calls=calc.reference_calls - before)

    return run


class Job:
    """All that ``relax``, ``vib``, ``neb``, ``phonons`` and ``elastic`` see of their calculator.

    They choose their labels themselves, so no threshold has a say. Whatever they take from the model that
    leads to a reference call must pass through ``decide``. A job that was killed then repeats no call.
    """

    def __init__(self, calc: DECAF, output: str | os.PathLike[str] | None) -> None:
        self.calc = calc
        self.can_ask = calc.policy.can_ask
        self.folder = calc.monitor.folder = output_folder(calc, output)
        self._learner = calc.learner
        self._labeller = calc.learner.labeller
        self._calls_before = calc.reference_calls
        self.has_baseline = self._learner.baseline.name is not None
        self.stress_advice = self._labeller.stress_advice
        self._checkpoint: Checkpoint | None = None
        self._used: set[bytes] = set()
        self._retracted_before = len(self._learner.retracted)

    @property
    def calls(self) -> int:
        """The reference calls since the job began."""
        return self.calc.reference_calls - self._calls_before

    @property
    def n_learned(self) -> int:
        """The model's labels. It has none while the baseline has failed on them all."""
        return self._learner.trainer.scope.count

    @property
    def knows_stress(self) -> bool:
        """Whether some label has one."""
        return "stress" in self._learner.trainer.scope.properties

    def knows_forces(self, atoms: Atoms) -> bool:
        """Whether the model has labels of all these elements."""
        return self._learner.trainer.scope.knows_forces(atoms)

    def ask(self, atoms: Atoms) -> Results:
        """The reference's results, which the model learns. A structure that is a label costs no call.

        If it fails there or is wrong, they are the mean of two calculations on either side.
        """
        if self._labeller.is_new(atoms):
            self._learner.end_batch()
        self.calc.policy.ask(atoms, "the job has chosen this structure")  # This goes round a failure.
        results = self.calc.ask(atoms)
        if self._used.intersection(self._learner.retracted[self._retracted_before :]):
            raise Retracted
        self._used.add(structure_key(atoms))
        if self._checkpoint:
            self._checkpoint.note_label(structure_key(atoms), results["energy"])
        return results

    def room(self) -> int:
        """How many calls can run at once. A job that is catching up is told what it was told before."""
        size = self._labeller.workers.size
        return self._checkpoint.optional("workers", size, 1) if self._checkpoint else size

    def order(self, structures: list[Atoms]) -> None:
        """Have these labelled side by side. The model learns each only when ``ask`` comes to it."""
        if len(structures) > 1 and self._labeller.workers.size > 1:
            self._learner.fetch(structures)

    def is_label(self, atoms: Atoms) -> bool:
        """Whether the reference has answered for this structure already."""
        return self._labeller.knows(structure_key(atoms))

    def is_fair_test(self, atoms: Atoms) -> bool:
        """Whether a label of this structure would be new to the model."""
        return not (self.is_label(atoms) or self._learner.trainer.labels.of(structure_key(atoms)))

    def predict(self, atoms: Atoms, uncertainty: bool = False) -> Results:
        """The model's results, with the baseline's added."""
        return self._learner.predict(atoms, uncertainty, False)

    def vouch(self, atoms: Atoms) -> None:
        """With no reference, warn or stop as the calculator does if the model is unsure of a result."""
        if not self.can_ask:
            self.calc.get_forces(atoms)

    def predict_all(self, atoms: Atoms, baseline: Values) -> Results:
        """The same with the uncertainty and the dipole, where the baseline's values are at hand."""
        return self._learner.predict(atoms, True, True, baseline)

    def baseline_of(self, atoms: Atoms) -> Values:
        """Those, which are empty if there is no baseline."""
        return self._learner.force_field.baseline_of(atoms)

    def born_charges(self, atoms: Atoms) -> np.ndarray | None:
        """The model's, if it has learned them."""
        return self._learner.potential.born_charges(atoms, False).get(BORN)

    def response(self, atoms: Atoms) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Born charges and dielectric tensor: the reference's if it lists both, or else the model's."""
        if self.can_ask and BORN in (found := self._labeller.response(atoms)):
            return found[BORN], found.get(DIELECTRIC)
        return self.born_charges(atoms), None

    def dipole_problem(self, atoms: Atoms) -> str | None:
        """Why the dipole that the reference lists is not valid for a structure with vacuum in its cell."""
        return self._labeller.dipole_problem(atoms)

    def energy_of(self, results: Any) -> float:
        """Of the two energies in some results, the one that the model learns."""
        return self._learner.on_surface(results)

    def spin_of(self, atoms: Atoms) -> float:
        """The unpaired electrons that the reference uses."""
        return self._learner.trainer.scope.state_of(unboxed(atoms))[1]

    def require_stress(self, job: str) -> None:
        """Raise a ``ValueError`` if it is plain before any call that there will be no stress."""
        offered = getattr(self.calc.reference, "implemented_properties", None)
        if not self.can_ask:
            require_stress(self.calc, job)
        elif offered and "stress" not in offered:
            raise ValueError(f"{job} needs the stress, which {name_of(self.calc.reference)} does not give")

    @contextmanager
    def checkpointed(self, name: str, task: list[Any], start: Atoms | None) -> Iterator[dict[str, Any]]:
        """Keep the decisions in the folder's file ``name``. It yields any state of an earlier release there.

        Those in the file are followed if they were for the same ``task``, and led to a label of any
        ``start``.
        """
        if self.folder and self.can_ask:
            # Earlier releases named the reference too. Now its energies in the file tell it.
            named = {key: x for key, x in identify(self.calc.reference).items() if key != "as_read"}
            names = [json.dumps(task), json.dumps([*task, named])]
            self._checkpoint = Checkpoint(
                self.folder / name,
                names,
                None if start is None else structure_key(start),
                self._labeller.recall,
            )
        try:
            yield self._checkpoint.earlier if self._checkpoint else {}
        finally:
            self._checkpoint = None

    @property
    def is_catching_up(self) -> bool:
        """Whether an earlier run got further than this. No limit or goal should stop the job before there."""
        return bool(self._checkpoint and self._checkpoint.labels_ahead)

    def decide(self, name: str, work: Callable[[], T]) -> T:
        """What ``work`` gives or gave at this point: numbers, arrays or lists of them. It may not ``ask``."""
        return self._checkpoint.entry(name, work) if self._checkpoint else work()


def decaf_of(atoms: Atoms) -> DECAF:
    """The calculator of the atoms, which must be a ``DECAF``."""
    if not isinstance(atoms, Atoms) or not isinstance(atoms.calc, DECAF):
        raise ValueError(
            "this needs Atoms with a DECAF calculator: set atoms.calc = DECAF(reference=...) first"
        )
    return atoms.calc


def output_folder(calc: DECAF, output: str | os.PathLike[str] | None) -> Path | None:
    """The folder for a job's files, created. The store is left to results that the reference has checked."""
    output = output or (calc.store if calc.policy.can_ask else None)
    if output is None:
        return None
    folder = Path(output).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def require_stress(calc: DECAF, job: str) -> None:
    """Raise a ``ValueError`` if the model would give a stress that its labels have not determined."""
    if problem := calc.learner.potential.scope.stress_problem:
        raise ValueError(f"{job} needs the stress, but {problem}")


def require_positive(**values: float) -> None:
    """Raise a ``ValueError`` that names a value which is not a finite number above 0."""
    for name, value in values.items():
        if not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise ValueError(f"{name} must be a positive number, got {value!r}")


def require_whole(least: int, **values: int) -> None:
    """Raise a ``ValueError`` that names a value which is not a whole number of at least ``least``."""
    for name, value in values.items():
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
