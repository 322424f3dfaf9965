"""Learning in rounds: walkers find what the model is unsure of, and workers label it in parallel."""

import operator
import os
import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning.learner import Learner
from ase_decaf.learning.model import Model
from ase_decaf.learning.schedule import checked_accuracy
from ase_decaf.learning.threshold import Setting, Threshold
from ase_decaf.model.force_field import ForceField
from ase_decaf.model.potential import Potential
from ase_decaf.references.baseline import Baseline, baseline_spec
from ase_decaf.references.making import maker_for
from ase_decaf.support.progress import Progress, silent
from ase_decaf.workflows.dynamics.integrators import Integrator
from ase_decaf.workflows.dynamics.settings import Settings
from ase_decaf.workflows.jobs import require_whole
from ase_decaf.workflows.parallel.executors import outcomes
from ase_decaf.workflows.parallel.labelling import checked_structures
from ase_decaf.workflows.parallel.pool import calculator_for, employing
from ase_decaf.workflows.scouting.batches import Batch, floor_above
from ase_decaf.workflows.scouting.walkers import Walk, Walker


@dataclass(frozen=True)
class Exploration:
    """What ``explore`` did."""

    model: Model  #: It has learned every label of the store, and saved there.
    converged: bool  #: Whether every walker made all its steps on this model without doubt.
    rounds: int  #: Batches labelled now.
    reference_calls: int  #: Calculations made now, failed ones included.
    failed: list[str]  #: Why, for each failed calculation.
    force_error: float | None = None  #: In eV/Å, as last measured for an ``accuracy``.


def explore(
    structures: Atoms | Iterable[Atoms],
    reference: Any,
    store: str | os.PathLike[str],
    *,
    walkers: int = 8,
    steps: int = 1000,
    temperature: float = 300.0,
    final_temperature: float | None = None,
    timestep: float = 0.5,
    ensemble: str = "nvt",
    pressure: float = 1.0,
    barostat: str = "isotropic",
    baseline: Any = None,
    threshold: Setting = "auto",
    batch: int = 16,
    rounds: int = 50,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Progress | None = None,
    same_reference: bool = False,
    accuracy: float | None = None,
    call_timeout: float | None = None,
) -> Exploration:
    """Grow the model in ``store`` until MD from ``structures`` meets nothing that it is unsure of.

    In a round, each of ``walkers`` runs ``steps`` Langevin steps of ``timestep`` (fs) at ``temperature`` (K)
    on the model alone. They start from the structures in turn, and there is at least one for each. Then
    ``batch`` structures are labelled and learned: diverse ones with a ``forces_std`` above ``threshold``,
    which is as for ``DECAF``, and evenly spaced ones. It ends when no walker doubts, or else after ``rounds``
    batches. ``final_temperature``, ``ensemble``, ``pressure`` and ``barostat`` are as for ``md``.
    ``baseline`` is a SPEC, or a calculator that can be pickled.

    With an ``accuracy`` (eV/Å), a round without doubt labels a batch of ordinary steps, until the mean force
    error on such a batch is that low, or is found to be out of reach.

    ``reference``, ``executor``, ``same_reference`` and ``call_timeout`` are as for ``label``, and the walkers
    run on the executor too.
    Their random numbers follow from ``seed`` and the number of labels: each round tests the
    model on new paths, and a rerun on a converged store asks the reference for nothing but the batch
    that measures an ``accuracy``.
    """
    require_whole(1, walkers=walkers, steps=steps, batch=batch, rounds=rounds)
    alarm = Threshold(threshold)
    accuracy = checked_accuracy(accuracy)
    if not 0 < alarm.least < np.inf:
        raise ValueError(f"the threshold must be finite and positive, got {threshold}")
    ramp = final_temperature, 0 if final_temperature is None else steps
    settings = Settings(ensemble, temperature, timestep, tuning.FRICTION, pressure, seed, barostat, *ramp)
    starts = checked_structures(structures)
    for atoms in starts:
        Integrator(atoms.copy(), settings)  # It refuses a structure that the ensemble cannot take.
    make_baseline = _baseline_maker(baseline, starts[0])
    crew = [
        Walker(starts[i % len(starts)], settings, steps, alarm, batch)
        for i in range(max(walkers, len(starts)))
    ]
    options = {"baseline": make_baseline(), "same_reference": same_reference, "call_timeout": call_timeout}
    with (
        calculator_for(reference, starts, store, **options) as calc,
        employing(calc, executor, starts[0], batch),
    ):
        learner = calc.learner
        for index, atoms in enumerate(starts):
            try:
                learner.check_labelling(atoms)
            except ValueError as error:
                raise ValueError(f"structure {index}: {error}") from None
        if learner.baseline.spec:  # The store's model may name one.
            make_baseline = partial(str, learner.baseline.spec)
        campaign = _Campaign(learner, make_baseline, executor, progress or silent)
        campaign.begin(starts, batch, seed)
        converged = campaign.run(crew, batch, rounds, alarm.is_auto, accuracy)
        failed = learner.labeller.reasons
        return Exploration(
            calc.model, converged, campaign.rounds, calc.reference_calls, failed, campaign.error
        )


class _Campaign:
    """The rounds of walking, labelling and learning."""

    def __init__(
        self,
        learner: Learner,
        make_baseline: Callable[[], Any],
        executor: Executor | None,
        progress: Progress,
    ) -> None:
        self._learner = learner
        self._make_baseline = make_baseline
        self._executor = executor
        self._progress = progress
        self._tests: list[tuple[int, float]] = []  # the count of labels, and the force error
        self.rounds = 0
        self.error: float | None = None

    def begin(self, starts: list[Atoms], size: int, seed: int) -> None:
        """Label the starts and rattled copies, if the labels are too few to walk on, or lack an element."""
        learner = self._learner
        learner.end_batch()
        learner.review()
        scope = learner.trainer.scope
        if scope.count >= tuning.FIRST_LABELS:
            starts = [atoms for atoms in starts if not scope.knows_forces(atoms)]
        if starts:
            size = int(np.clip(size, tuning.FIRST_LABELS, 2 * tuning.FIRST_LABELS))
            self._teach(Batch.around(starts, size, learner, seed))

    def run(self, crew: list[Walker], size: int, rounds: int, is_auto: bool, accuracy: float | None) -> bool:
        """Returns whether nothing is left to ask."""
        learner = self._learner
        while True:
            walk = self._walk(crew)
            is_sure = not (walk.doubts or walk.was_lost)
            if is_sure and accuracy is None:
                return True
            # If all the doubts are labelled already, the threshold is below the model's noise.
            is_stuck = walk.doubts and not any(learner.labeller.is_new(x.atoms) for x in walk.doubts)
            if self.rounds >= rounds or is_stuck:
                return False
            # An automatic threshold goes by the errors of the latest labels, so a third must be ordinary.
            batch = Batch.of(walk, size, size - is_auto * (size // 3), learner)
            count = learner.trainer.scope.count
            self._teach(batch)
            if accuracy is not None and is_sure and (errors := batch.errors(learner)):
                self.error = float(np.mean(errors))
                self._tests += enumerate(errors, count)
                if self.error <= accuracy or floor_above(accuracy, self._tests):
                    accuracy = None

    def _teach(self, batch: Batch) -> None:
        self.rounds += 1
        batch.teach(self._learner, self._report)

    def _walk(self, crew: list[Walker]) -> Walk:
        potential = self._learner.potential
        found: dict[int, Walk] = {}
        self._report("walking", 0.0)
        attempts = len(self._learner.labeller.labels) + self._learner.labeller.failures.total()
        tasks = [
            partial(_walk, walker, potential, self._make_baseline, (attempts, index))
            for index, walker in enumerate(crew)
        ]
        with closing(outcomes(self._executor, operator.call, tasks)) as arrivals:
            for index, outcome in arrivals:
                if isinstance(outcome, BaseException):
                    raise outcome
                found[index] = outcome
                unsure = sum(bool(walk.doubts) for walk in found.values())
                self._report(f"{unsure} of {len(found)} walkers unsure", len(found) / len(crew))
        return Walk.of([found[index] for index in sorted(found)])

    def _report(self, status: str, fraction: float) -> None:
        self._progress(f"round {self.rounds}: {status}", fraction)


def _walk(
    walker: Walker, potential: Potential, make_baseline: Callable[[], Any], stream: tuple[int, int]
) -> Walk:
    """On a worker, with a baseline of its own."""
    baseline = Baseline(make_baseline())
    if not baseline.fits(potential.scope.baseline):
        raise ValueError(f"a worker has the baseline {baseline.record}, not {potential.scope.baseline}")
    potential.scope.check_asked(walker.start)
    return walker.walk(ForceField(potential, baseline), stream)


def _baseline_maker(baseline: Any, atoms: Atoms) -> Callable[[], Any]:
    """What gives each worker the argument for its ``Baseline``."""
    if spec := baseline_spec(baseline):
        return partial(str, spec)
    if isinstance(baseline, str):
        return maker_for(baseline, atoms)
    try:
        return partial(pickle.loads, pickle.dumps(baseline))
    except Exception as error:
        raise ValueError(f"the baseline cannot be sent to workers ({error}): give a SPEC") from None
