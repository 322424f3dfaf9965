"""Telling news from a mistake, by a second calculation.

News is smooth and a mistake is not. So a label that is far from what the model expected is compared with a
calculation on a structure very near, from a fresh SCF. Two that agree are true. So is one that the model
expected, and then the first was a mistake. docs/unattended.md describes this for users.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf import tuning
from ase_decaf.learning.labeller import CallFailed, Labeller
from ase_decaf.model.suspicion import Misfit, fit_no_surface, unfitted
from ase_decaf.model.trainer import Trainer
from ase_decaf.references.running import BaselineFailed, ReferenceFailed, unlabelled
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.standing import Standing, is_set_aside, standing_of

_MOST_ANSWERS = 5  # about one structure. If no two of them agree, none is believed.
_SWITCHING = (
    "the reference keeps switching between states: {}. Fix the spin or the occupations in its input, or give "
    "it a better starting guess"
)


class Inquiry:
    """``as_label`` makes of a labelled structure what the ``trainer`` would learn of it."""

    def __init__(self, labeller: Labeller, trainer: Trainer, as_label: Callable[[Atoms], Label]) -> None:
        self._labeller = labeller
        self._trainer = trainer
        self._as_label = as_label

    def vetted(self, labelled: Atoms) -> list[Atoms]:
        """The true labels that come of a new one: itself, or those next to it that prove it wrong."""
        if standing_of(labelled) == "wrong":
            return []
        misfit = self._misfit(labelled)
        if misfit is None or not (misfit.suspect.any() or is_set_aside(labelled)):
            return [labelled]
        self._labeller.mark([(labelled, "doubted")])
        return self._settle(labelled, misfit, is_learned=False)

    def review(self, learn: Callable[[Atoms], object], retracted: list[bytes]) -> None:
        """Look into the labels that the model cannot fit, the worst first, until one proves true.

        A mistake is unlearned, and its key is added to ``retracted``. The true labels go to ``learn``.
        """
        while found := self._worst_fitted():
            labelled, misfit = found
            try:
                true = self._settle(labelled, misfit, is_learned=True)
            finally:  # The job may have to stop, and its model is still to be sound.
                if is_mistake := is_set_aside(labelled):
                    retracted.append(structure_key(labelled))
                    self._trainer.unlearn(self._trainer.labels.of(retracted[-1]))
            for atoms in true:
                learn(atoms)
            if not is_mistake:
                break
        mistakes = sum(standing_of(x) == "wrong" for x in self._labeller.labels.values())
        trainer = self._trainer
        if mistakes >= tuning.SOME_MISTAKES and fit_no_surface(trainer.potential, trainer.labels.distinct):
            raise ReferenceFailed(_SWITCHING.format("no one surface fits its answers") + ", in a new store")

    def mean_at(self, atoms: Atoms) -> list[Atoms]:
        """A label for a structure on which the reference fails, and then the true ones next to it."""
        neighbours = nearby(atoms, tuning.VERY_NEAR)
        answers: list[Atoms] = []
        while len(answers) < 2 * _MOST_ANSWERS:
            sides = next(neighbours), next(neighbours)
            with suppress(CallFailed):
                for side in sides:
                    answers.append(self._labeller.label(side, standing="doubted"))
                first, second = answers[-2:]
                if "wrong" not in map(standing_of, (first, second)) and self._agree(first, second):
                    open_ones = [x for x in answers if standing_of(x) == "doubted"]
                    self._labeller.mark(
                        [(x, "repeat" if self._agree(first, x) else "wrong") for x in open_ones]
                    )
                    mean = self._labeller.keep(_mean(atoms, first, second), "mean")
                    return [mean, *(x for x in answers if not is_set_aside(x))]
        raise ReferenceFailed(_SWITCHING.format("it gives other answers each time for nearly one structure"))

    def _agree(self, first: Atoms, second: Atoms) -> bool:
        """They are taken to, if the model cannot yet predict them."""
        one, other = self._misfit(first), self._misfit(second)
        return one is None or other is None or one.agrees_with(other)

    def _worst_fitted(self) -> tuple[Atoms, Misfit] | None:
        """Of those that have not been looked into, and that this reference has made."""
        trainer = self._trainer
        for worst in unfitted(
            trainer.potential, trainer.labels.distinct, tuning.UNFITTED_RATIOS["on the fly"]
        ):
            labelled = self._labeller.labels.get(structure_key(worst.label.atoms))
            if labelled and standing_of(labelled) is None and (misfit := self._misfit(labelled)):
                return labelled, misfit._replace(suspect=worst.suspect)
        return None

    def _settle(self, labelled: Atoms, misfit: Misfit, is_learned: bool) -> list[Atoms]:
        """Give it a standing, and return the true ones of its answers. The first is the one to learn."""
        answers = [(labelled, misfit)]
        votes = 3 if misfit.is_gross else 2  # A reference may fall into one wrong state twice running.
        true: list[Atoms] = []
        neighbours = nearby(labelled, tuning.VERY_NEAR)
        while not true and len(answers) < _MOST_ANSWERS:
            other, new = self._next_answer(neighbours)
            answers.append((other, new))
            alike = [atoms for atoms, old in answers if old.agrees_with(new, misfit)]
            if len(alike) >= votes or not (is_learned or new.suspect.any()):
                true = alike
        found = [atoms for atoms, _ in answers]
        if true and true[0] is labelled and misfit.is_gross and not is_learned:
            controls = self._controls()
            if len(controls) > 1 and not controls[-1][1]:  # The reference is in another state by now.
                true = []
            true += [atoms for atoms, agrees in controls if agrees]
            found += [atoms for atoms, agrees in controls if agrees or not true]
        standings: list[tuple[Atoms, Standing]] = []
        for atoms in found:
            place = next((i for i, each in enumerate(true) if each is atoms), None)
            standings.append((atoms, "wrong" if place is None else "repeat" if place else "confirmed"))
        self._labeller.mark(standings)
        self._report([atoms for atoms, standing in standings if standing == "wrong"])
        return true

    def _controls(self) -> list[tuple[Atoms, bool]]:
        """New answers next to the last two labels that were learned, until one agrees with its label."""
        controls: list[tuple[Atoms, bool]] = []
        for label in self._trainer.labels.distinct[:-3:-1]:
            old = self._labeller.labels.get(structure_key(label.atoms))
            if old is None or (misfit := self._misfit(old)) is None:
                break
            places = (x for x in nearby(old, tuning.VERY_NEAR) if not self._labeller.knows(structure_key(x)))
            other, new = self._next_answer(places)
            controls.append((other, misfit.agrees_with(new, misfit._replace(suspect=np.zeros(3, bool)))))
            if controls[-1][1]:
                break
        return controls

    def _next_answer(self, structures: Iterator[Atoms]) -> tuple[Atoms, Misfit]:
        """From the first on which neither reference nor baseline fails. Many failures end the job."""
        for atoms in structures:
            with suppress(CallFailed):
                labelled = self._labeller.label(atoms, standing="doubted")
                if misfit := self._misfit(labelled):
                    return labelled, misfit
                break
        raise CallFailed("a surprising label could not be checked, since the baseline fails next to it")

    def _misfit(self, labelled: Atoms) -> Misfit | None:
        with suppress(BaselineFailed):
            return Misfit.of(self._trainer.potential, self._as_label(labelled))
        return None

    def _report(self, mistakes: list[Atoms]) -> None:
        """Warn of them, and raise ``ReferenceFailed`` if they have become common."""
        if not mistakes:
            return
        labeller = self._labeller
        warnings.warn(
            f"{labeller.describe(mistakes)} set aside: the reference gave other values for nearly the same "
            "structure, as if its SCF had ended in another state",
            stacklevel=2,
        )
        latest = list(labeller.labels.values())[-tuning.SWITCHING_AMONG :]
        if (wrong := sum(standing_of(x) == "wrong" for x in latest)) >= tuning.SWITCHING:
            raise ReferenceFailed(
                _SWITCHING.format(f"{wrong} of its last {len(latest)} answers are set aside")
            )


def nearby(atoms: Atoms, distance: float) -> Iterator[Atoms]:
    """Copies moved by about so many Å in each coordinate, in opposite pairs. They are always the same."""
    for pair in count():
        rng = np.random.default_rng([pair, *structure_key(atoms)])
        shift = distance * rng.standard_normal(atoms.positions.shape)
        for sign in 1, -1:
            moved = unlabelled(atoms)
            moved.positions += sign * shift
            yield moved


def _mean(atoms: Atoms, first: Atoms, second: Atoms) -> Atoms:
    """The energies get back what the curvature takes from their mean, which the forces tell."""
    one, other = first.calc.results, second.calc.results
    results = {name: (one[name] + other[name]) / 2 for name in one.keys() & other.keys()}
    curvature = np.vdot(one["forces"] - other["forces"], first.positions - atoms.positions) / 4
    for name in results.keys() & {"energy", "free_energy"}:
        results[name] += curvature
    labelled = unlabelled(atoms)
    labelled.calc = SinglePointCalculator(labelled, **results)
    return labelled
