"""Choosing a batch from what walkers have met, and teaching it. ``md`` and ``explore`` both go by this."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import find_mic

from ase_decaf import tuning
from ase_decaf.fingerprint import Fingerprint
from ase_decaf.learning.calls import Stopped
from ase_decaf.learning.cutting import Cutting
from ase_decaf.learning.labeller import CallFailed
from ase_decaf.learning.learner import Learner
from ase_decaf.learning.resuming import unlearnable
from ase_decaf.learning.schedule import BudgetSpent, explain_floor, out_of_reach
from ase_decaf.model.samples import spaced
from ase_decaf.pieces.cutter import Piece
from ase_decaf.pieces.units import CannotCut
from ase_decaf.structures.labels import structure_key
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.scouting.walkers import Sight, Walk, at_rest


class Batch(NamedTuple):
    """It begins with evenly spaced steps, whose ``predicted`` forces are a fair test of the model.

    Of a large structure it has pieces, and the forces only of their first atoms, which the cut has kept.
    """

    structures: list[Atoms]
    predicted: Sequence[np.ndarray] = ()

    @classmethod
    def around(cls, starts: list[Atoms], size: int, learner: Learner, seed: int) -> "Batch":
        """For a model too young to walk on: a start of each formula, and then rattled copies of them."""
        if learner.is_too_large(starts[0]):
            return cls([piece.atoms for piece in Cutting(learner, starts[0]).first(size)])
        kinds = list({atoms.get_chemical_formula(): atoms for atoms in reversed(starts)}.values())
        structures = [at_rest(atoms) for atoms in kinds if learner.labeller.is_new(atoms)]
        rng = np.random.default_rng([seed, len(learner.labeller.labels), learner.labeller.failures.total()])
        for index in range(size - len(structures)):
            structures.append(at_rest(kinds[index % len(kinds)]))
            structures[-1].rattle(tuning.FIRST_RATTLE, rng=rng)
        return cls(structures)

    @classmethod
    def of(cls, walk: Walk, size: int, most_doubts: int, learner: Learner) -> "Batch":
        """Evenly spaced steps, and up to ``most_doubts`` that are unsure and unlike each other."""
        samples, doubts = (_fit_to_label(sights, learner) for sights in (walk.samples, walk.doubts))
        count = max(most_doubts, size - len(samples))
        chosen = [doubts[i] for i in diverse(*_features(doubts, learner), count)] if count else []
        others = [sight for sight in samples if not any(sight.atoms is each.atoms for each in chosen)]
        ordinary = spaced(others, size - len(chosen)) if size > len(chosen) else []
        pieces = list(_pieces(ordinary, learner, anywhere=True))
        predicted = [learner.predict(piece.atoms, False, False)["forces"][: piece.kept] for piece in pieces]
        pieces += _pieces(chosen, learner, anywhere=False)
        return cls([at_rest(piece.atoms) for piece in pieces], predicted)

    def teach(self, learner: Learner, report: Progress, stop: Callable[[], bool] = bool) -> None:
        """Label them side by side, and learn them in their order. One that fails is left out."""
        labeller = learner.labeller
        size = len(self.structures)

        def on_arrival() -> None:
            done = size - sum(map(labeller.is_new, self.structures))
            report(f"{done} of a batch of {size} labelled", done / max(size, 1))

        on_arrival()
        learner.fetch(self.structures, stop, on_arrival)
        for done, atoms in enumerate(self.structures):
            if stop():
                raise Stopped
            report(f"{done} of a batch of {size} learned", done / size)
            if (key := structure_key(atoms)) in labeller.arrived or not labeller.failures[key]:
                with suppress(CallFailed, BudgetSpent):
                    learner.label(atoms, 1)
        learner.end_batch()

    def errors(self, learner: Learner) -> list[float]:
        """Once it is taught: the mean force error that the model had on each ordinary step, in eV/Å."""
        labels = (learner.labeller.recall(structure_key(atoms)) for atoms in self.structures)
        pairs = zip(self.predicted, labels, strict=False)
        return [
            float(np.abs(forces - label["forces"][: len(forces)]).mean()) for forces, label in pairs if label
        ]


def floor_above(accuracy: float, tests: list[tuple[int, float]]) -> float | None:
    """``out_of_reach``, with a warning."""
    if floor := out_of_reach(accuracy, tests):
        warnings.warn(explain_floor(accuracy, floor), stacklevel=5)
    return floor


def diverse(stds: np.ndarray, numbers: np.ndarray, environments: np.ndarray, count: int) -> list[int]:
    """The least sure first; then, again and again, the largest uncertainty × distance from those taken.

    The distance is between the fingerprints of the least sure atoms. Other elements are infinitely far.
    """
    distances = np.full(len(stds), np.inf)
    left = list(range(len(stds)))
    taken: list[int] = []
    while left and len(taken) < count:
        taken.append(best := max(left, key=lambda i: (stds[i] * distances[i], stds[i])))
        left.remove(best)
        apart = np.linalg.norm(environments - environments[best], axis=1)
        distances = np.where(numbers == numbers[best], np.minimum(distances, apart), distances)
    return taken


def _pieces(sights: list[Sight], learner: Learner, anywhere: bool) -> Iterator[Piece]:
    """One of each. A scout that has strayed may have joined molecules into what cannot be cut."""
    for sight in sights:
        with suppress(CannotCut):
            cutting = Cutting(learner, sight.atoms)
            yield cutting.anywhere() if anywhere else cutting.about(sight.atom)


def _fit_to_label(sights: list[Sight], learner: Learner) -> list[Sight]:
    new = list({structure_key(x.atoms): x for x in sights if learner.labeller.is_new(x.atoms)}.values())
    small = [sight for sight in new if not learner.is_too_large(sight.atoms)]
    refused = {id(small[place]) for place in unlearnable(learner.model, [sight.atoms for sight in small])}
    return [sight for sight in new if id(sight) not in refused]


def _features(doubts: list[Sight], learner: Learner) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The uncertainty, the element and the mean fingerprint of each one's least sure atom."""
    fingerprint = Fingerprint(elements=learner.potential.scope.elements)

    def environment(sight: Sight) -> np.ndarray:
        atoms, centre = sight.atoms, sight.atom
        if learner.is_too_large(atoms):
            vectors = find_mic(atoms.positions - atoms.positions[centre], atoms.cell, atoms.pbc)[0]
            is_near = np.linalg.norm(vectors, axis=1) < fingerprint.cutoff
            atoms, centre = Atoms(atoms.numbers[is_near], vectors[is_near]), int(is_near[:centre].sum())
        rows = fingerprint.compute(atoms)
        own = rows.centers == centre
        return rows.weights[own] @ rows.values[own]

    numbers = [sight.atoms.numbers[sight.atom] for sight in doubts]
    return np.array([x.std for x in doubts]), np.array(numbers), np.array(list(map(environment, doubts)))
