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
from ase_decaf.learning import resuming
from ase_decaf.learning.store import Store
from ase_decaf.learning.threshold import Setting, Threshold
from ase_decaf.model import Model
from ase_decaf.model.baseline import Baseline
from ase_decaf.model.model import core_of
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.references.specs import built_in, maker_for
from ase_decaf.structures.labels import structure_key
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.dynamics.integrators import Integrator, Settings
from ase_decaf.workflows.jobs import require_whole
from ase_decaf.workflows.parallel.executors import outcomes
from ase_decaf.workflows.parallel.labelling import by_structure, checked_structures, claim, label_into
from ase_decaf.workflows.parallel.tasks import Recipe
from ase_decaf.workflows.parallel.walkers import Doubt, Walker, diverse

_FAILURES_IN_A_ROW = 6  # A reference that has worked may fail on a small batch by chance.


@dataclass(frozen=True)
class Exploration:
    """What ``explore`` did."""

    model: Model  #: It has learned every label of the store, and saved there.
    converged: bool  #: Whether every walker made all its steps on this model without doubt.
    rounds: int  #: Batches labelled now.
    reference_calls: int  #: Calculations made now, failed ones included.
    failed: list[str]  #: Why, for each failed calculation.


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
) -> Exploration:
    """Grow the model in ``store`` until MD from ``structures`` meets nothing that it is unsure of.

    In a round, each of ``walkers`` runs ``steps`` Langevin steps of ``timestep`` (fs) at ``temperature`` (K)
    on the model alone. They start from the structures in turn, and there is at least one for each. Up to
    ``batch`` diverse structures with a ``forces_std`` above ``threshold``, which is as for ``DECAF``, are
    then labelled and learned. It ends when no walker doubts, or else after ``rounds`` batches.
    ``final_temperature``, ``ensemble``, ``pressure`` and ``barostat`` are as for ``md``. ``baseline`` is a
    SPEC, or a calculator that can be pickled.

    ``reference``, ``executor`` and ``same_reference`` are as for ``label``, and the walkers run on the
    executor too. Their random numbers follow from ``seed`` and the number of labels: each round tests the
    model on new paths, and a rerun on a converged store asks the reference for nothing.
    """
    require_whole(1, walkers=walkers, steps=steps, batch=batch, rounds=rounds)
    if not 0 < Threshold(threshold).least < np.inf:
        raise ValueError(f"the threshold must be finite and positive, got {threshold}")
    ramp = final_temperature, 0 if final_temperature is None else steps
    settings = Settings(
        ensemble, temperature, timestep, tuning.WALKER_FRICTION, pressure, seed, barostat, *ramp
    )
    starts = checked_structures(structures)
    for atoms in starts:
        Integrator(atoms.copy(), settings)  # It refuses a structure that the ensemble cannot take.
    recipe, make_baseline = Recipe(reference, starts), _baseline_maker(baseline, starts[0])
    crew = [
        Walker(starts[i % len(starts)], settings, steps, threshold, batch, make_baseline)
        for i in range(max(walkers, len(starts)))
    ]
    with Store(store) as opened:
        claim(opened, recipe, starts, executor, same_reference)
        campaign = _Campaign(opened, recipe, Baseline(make_baseline()), executor, progress)
        if first := _first_batch(starts, list(campaign.labels.values()), seed):
            campaign.label(first)
        campaign.learn()
        while (doubts := campaign.walk(crew)) and campaign.rounds < rounds:
            new = [doubt for doubt in doubts if structure_key(doubt.atoms) not in campaign.tried]
            if not new:  # The doubt is about labelled structures: the threshold is below the model's noise.
                break
            campaign.label([doubt.atoms for doubt in diverse(new, batch)])
            campaign.learn()
        return Exploration(campaign.model, not doubts, campaign.rounds, campaign.calls, campaign.failed)


class _Campaign:
    """The three stages of a round, on an open store."""

    def __init__(
        self,
        store: Store,
        recipe: Recipe,
        baseline: Baseline,
        executor: Executor | None,
        progress: Progress | None,
    ) -> None:
        self.store, self.recipe, self.executor, self.progress = store, recipe, executor, progress
        self.rounds = self.calls = self._fruitless = 0
        self.failed: list[str] = []
        self.labels = by_structure(store)
        self.tried, self._offered = (
            set(self.labels),
            0,
        )  # The model has been offered the first so many labels.
        saved = resuming.saved_model(store.model_path, list(self.labels.values()))
        self.model = (
            saved if saved and (baseline.name is None or resuming.suits(saved, baseline)) else Model()
        )
        self.baseline = resuming.settled_baseline(self.model, baseline)

    def label(self, structures: list[Atoms]) -> None:
        self.rounds += 1
        done = label_into(self.store, self.labels, self.recipe, structures, self.executor, self._report)
        self.calls += done.reference_calls
        self.failed += done.failed.values()
        self.tried |= {structure_key(atoms) for atoms in structures}
        self._fruitless = (
            self._fruitless + len(done.failed) if len(done.failed) == done.reference_calls else 0
        )
        if done.failed and self._fruitless >= (_FAILURES_IN_A_ROW if self.labels else 2):
            raise ReferenceFailed(
                f"all {done.reference_calls} calculations of a batch failed, as here: {self.failed[-1]}"
            )

    def learn(self) -> None:
        """Teach the model the labels that it lacks, one by one unless a fit would be quicker."""
        core, stored = core_of(self.model), list(self.labels.values())
        new, self._offered = resuming.lacking(self.model, stored[self._offered :], self.baseline), len(stored)
        at_once = 0 if core.labels.all else tuning.FIRST_LABELS
        if len(new) > max(tuning.EXPLORED_ONE_BY_ONE, len(core.labels.all)):
            at_once = len(new)
        if new[:at_once]:
            labels = core.labels.extended(new[:at_once])
            core.fit(labels, lambda _, part: self._report(f"fitting {len(labels.all)} labels", part))
        for done, label in enumerate(new[at_once:], at_once):
            self._report(f"learning label {len(core.labels.all) + 1}", done / len(new))
            core.learn(label)
        if new or not core.labels.all:
            self.model.save(self.store.model_path)

    def walk(self, crew: list[Walker]) -> list[Doubt]:
        file = self.store.model_path.read_bytes()
        found: dict[int, list[Doubt]] = {}
        self._report("walking", 0.0)
        labels = len(core_of(self.model).labels.all)
        tasks = [partial(walker.walk, file, (labels, index)) for index, walker in enumerate(crew)]
        with closing(outcomes(self.executor, operator.call, tasks)) as arrivals:
            for index, outcome in arrivals:
                if isinstance(outcome, BaseException):
                    raise outcome
                found[index] = outcome
                unsure = sum(map(bool, found.values()))
                self._report(f"{unsure} of {len(found)} walkers unsure", len(found) / len(crew))
        return [doubt for index in sorted(found) for doubt in found[index]]

    def _report(self, status: str, fraction: float) -> None:
        if self.progress:
            self.progress(f"round {self.rounds}: {status}", fraction)


def _baseline_maker(baseline: Any, atoms: Atoms) -> Callable[[], Any]:
    """What gives each worker the argument for its ``DECAF``."""
    if isinstance(baseline, str) and not built_in(baseline):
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
