"""Learning in rounds: walkers find what the model is unsure of, and workers label it in parallel."""

import operator
import os
import pickle
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning import resuming
from ase_decaf.learning.inquiry import Inquiry
from ase_decaf.learning.labeller import CallFailed, Labeller
from ase_decaf.learning.model import Model, settled_baseline
from ase_decaf.learning.schedule import checked_accuracy, explain_floor, out_of_reach
from ase_decaf.learning.store import Store
from ase_decaf.learning.threshold import Setting, Threshold
from ase_decaf.model.samples import spaced
from ase_decaf.references.baseline import Baseline, baseline_spec
from ase_decaf.references.making import maker_for
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.dynamics.integrators import Integrator
from ase_decaf.workflows.dynamics.settings import Settings
from ase_decaf.workflows.jobs import require_whole
from ase_decaf.workflows.parallel.executors import outcomes
from ase_decaf.workflows.parallel.labelling import checked_structures, claim, label_into
from ase_decaf.workflows.parallel.tasks import Recipe
from ase_decaf.workflows.parallel.walkers import Doubt, Walk, Walker, diverse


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
    on the model alone. They start from the structures in turn, and there is at least one for each. Up to
    ``batch`` diverse structures with a ``forces_std`` above ``threshold``, which is as for ``DECAF``, are
    then labelled and learned. It ends when no walker doubts, or else after ``rounds`` batches.
    ``final_temperature``, ``ensemble``, ``pressure`` and ``barostat`` are as for ``md``. ``baseline`` is a
    SPEC, or a calculator that can be pickled.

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
    recipe = Recipe(reference, starts, call_timeout)
    make_baseline = _baseline_maker(baseline, starts[0])
    crew = [
        Walker(starts[i % len(starts)], settings, steps, threshold, batch)
        for i in range(max(walkers, len(starts)))
    ]
    with Store(store) as opened:
        labels = claim(opened, recipe, starts, executor, same_reference)
        campaign = _Campaign(opened, labels, recipe, make_baseline, executor, progress)
        if first := _first_batch(starts, list(campaign.labels.values()), seed):
            campaign.label(first)
        campaign.learn()
        converged = campaign.run(crew, batch, rounds, alarm.is_auto, accuracy)
        counts = campaign.rounds, campaign.calls, campaign.failed
        return Exploration(campaign.model, converged, *counts, campaign.force_error)


class _Campaign:
    """The three stages of a round, on an open store."""

    def __init__(
        self,
        store: Store,
        labels: dict[bytes, Atoms],
        recipe: Recipe,
        make_baseline: Callable[[], Any],
        executor: Executor | None,
        progress: Progress | None,
    ) -> None:
        self.store = store
        self.recipe = recipe
        self.executor = executor
        self.progress = progress
        self.rounds = self.calls = self._fruitless = 0
        self.failed: list[str] = []
        self.force_error: float | None = None
        self._checks: list[tuple[int, float]] = []  # the count of labels, and the force error
        self.labels = labels
        self._labeller = Labeller(None)  # for the second calculations
        self._labeller.open(store)
        self._labeller.labels = labels
        self._labeller.worker = partial(recipe.run_on, executor)
        self.tried = {*labels, *self._labeller.failures}
        self._offered = 0  # The model has been offered the first so many labels.
        baseline = Baseline(make_baseline())
        baseline.refuse_model(store.model_path)
        self.model = resuming.saved_model(store.model_path, list(labels.values()), None, baseline) or Model()
        self.baseline = settled_baseline(self.model, baseline, store.model_path)
        self._make_baseline = partial(str, self.baseline.spec) if self.baseline.spec else make_baseline

    def run(self, crew: list[Walker], batch: int, rounds: int, is_auto: bool, accuracy: float | None) -> bool:
        """Walk, label and learn in turn. Returns whether nothing is left to ask."""
        while True:
            doubts, samples = self.walk(crew)
            if not doubts and accuracy is None:
                return True
            if self.rounds >= rounds:
                return False
            new = [doubt for doubt in doubts if structure_key(doubt.atoms) not in self.tried]
            if doubts and not new:  # They are labelled already: the threshold is below the model's noise.
                return False
            self.label(_next_batch(new, samples, batch, is_auto) if doubts else spaced(samples, batch))
            if not doubts and accuracy is not None and self._has_reached(accuracy):
                accuracy = None
            self.learn()

    def _has_reached(self, accuracy: float) -> bool:
        """Test the model on the labels that it lacks. Returns whether they are accurate, or never will be."""
        trainer = self.model.trainer
        errors = [trainer.potential.force_error(label) for label in self._lacking()]
        if not errors:
            return False
        self.force_error = float(np.mean(errors))
        self._checks += enumerate(errors, trainer.scope.count)
        if self.force_error > accuracy and (floor := out_of_reach(accuracy, self._checks)):
            warnings.warn(explain_floor(accuracy, floor), stacklevel=4)
            return True
        return self.force_error <= accuracy

    def _lacking(self) -> list[Label]:
        return resuming.lacking(self.model, list(self.labels.values())[self._offered :], self.baseline)

    def label(self, structures: list[Atoms]) -> None:
        self.rounds += 1
        done = label_into(self.store, self.labels, self.recipe, structures, self.executor, self._report)
        self.calls += done.reference_calls
        self.failed += done.failed.values()
        self.tried |= {structure_key(atoms) for atoms in structures}
        self._fruitless = (
            self._fruitless + len(done.failed) if len(done.failed) == done.reference_calls else 0
        )
        if done.failed and self._fruitless >= (tuning.FAILURES_IN_A_ROW if self.labels else 2):
            raise ReferenceFailed(
                f"all {done.reference_calls} calculations of a batch failed, as here: {self.failed[-1]}"
            )

    def learn(self) -> None:
        """Teach the model the labels that it lacks. A new model begins with a fit to the first batch."""
        trainer = self.model.trainer
        before = trainer.scope.count
        stored = list(self.labels.values())[self._offered :]
        if not before and (
            first := resuming.lacking(self.model, stored[: tuning.FIRST_LABELS], self.baseline)
        ):
            trainer.fit(LabelSet(first), lambda _, done: self._report(f"fitting {len(first)} labels", done))
        resuming.catch_up(self.model, stored, self.baseline, self._report, screens=False)
        if not before or trainer.scope.count != before:
            self._review()
            self.model.save(self.store.model_path)
        self._offered = len(self.labels)

    def _review(self) -> None:
        """Find any wrong labels of a batch before a walker runs on them."""
        trainer = self.model.trainer

        def as_label(labelled: Atoms) -> Label:
            return self.baseline.difference(resuming.as_label(self.model, labelled), labelled, trainer.scope)

        def learn(labelled: Atoms) -> None:
            resuming.catch_up(self.model, [labelled], self.baseline, screens=False)

        before = self._labeller.calls
        with suppress(CallFailed):
            Inquiry(self._labeller, trainer, as_label).review(learn, [])
        self.calls += self._labeller.calls - before

    def walk(self, crew: list[Walker]) -> Walk:
        potential = self.model.trainer.potential
        found: dict[int, Walk] = {}
        self._report("walking", 0.0)
        tasks = [
            partial(walker.walk, potential, self._make_baseline, (potential.scope.count, index))
            for index, walker in enumerate(crew)
        ]
        with closing(outcomes(self.executor, operator.call, tasks)) as arrivals:
            for index, outcome in arrivals:
                if isinstance(outcome, BaseException):
                    raise outcome
                found[index] = outcome
                unsure = sum(bool(walk.doubts) for walk in found.values())
                self._report(f"{unsure} of {len(found)} walkers unsure", len(found) / len(crew))
        walks = [found[index] for index in sorted(found)]
        return Walk([x for walk in walks for x in walk.doubts], [x for walk in walks for x in walk.samples])

    def _report(self, status: str, fraction: float) -> None:
        if self.progress:
            self.progress(f"round {self.rounds}: {status}", fraction)


def _next_batch(doubts: list[Doubt], samples: list[Atoms], size: int, is_auto: bool) -> list[Atoms]:
    """An automatic threshold goes by the errors of the latest labels, so a third of them must be ordinary."""
    ordinary = min(size // 3, (len(doubts) + 1) // 2) if is_auto else 0
    chosen = [doubt.atoms for doubt in diverse(doubts, size - ordinary)]
    return chosen + spaced(samples, ordinary) if ordinary else chosen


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


def _first_batch(starts: list[Atoms], labels: list[Atoms], seed: int) -> list[Atoms]:
    """Starts and rattled copies of them, if the labels are too few to walk on, or lack an element."""
    known = {number for atoms in labels for number in atoms.numbers}
    if len(labels) >= tuning.FIRST_LABELS:
        starts = [atoms for atoms in starts if not known.issuperset(atoms.numbers)]
    # Every kind is represented, however many starts there are.
    kinds = list({atoms.get_chemical_formula(): atoms for atoms in reversed(starts)}.values())
    rng = np.random.default_rng(seed)
    batch = []
    for index in range(max(tuning.FIRST_LABELS, len(kinds)) if kinds else 0):
        atoms = kinds[index % len(kinds)].copy()
        if index >= len(kinds):
            atoms.rattle(tuning.FIRST_RATTLE, rng=rng)
        batch.append(atoms)
    return batch
