"""Leaving mistakes out of a fit, where there is no reference to ask again."""

import warnings
from collections.abc import Sequence

from ase import Atoms

from ase_decaf import tuning
from ase_decaf.model.potential import Potential
from ase_decaf.model.sparse import SparsePotential
from ase_decaf.model.suspicion import Misfit, are_slight, unfitted
from ase_decaf.model.trainer import Trainer
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.standing import standing_of
from ase_decaf.support.progress import Progress

_MOST_ROUNDS = 3  # A gross mistake can hide lesser ones.


def leave_out_mistakes(
    trainer: Trainer, frames: Sequence[Atoms], progress: Progress, remedy: str
) -> list[int]:
    """Refit without those ``frames`` that the other labels contradict, and return their places.

    A label must be one that the model cannot fit, and also far from what a fit without it expects. The
    warning that names them ends with the ``remedy``.
    """
    if not isinstance(trainer.potential, SparsePotential):
        return []
    open_to_doubt = {structure_key(atoms) for atoms in frames if standing_of(atoms) is None}
    mistakes: list[Label] = []
    for _ in range(_MOST_ROUNDS):
        labels = trainer.labels
        suspects = unfitted(trainer.potential, labels.distinct, tuning.UNFITTED_RATIOS["fitted"])
        suspects = [x for x in suspects if structure_key(x.label.atoms) in open_to_doubt]
        suspects = suspects[: int(tuning.MOST_MISTAKES * len(labels.distinct))]
        if not suspects:
            break
        gone = [x.label for x in suspects]
        trial = trainer.without(gone, are_slight(trainer.potential, gone, labels.distinct), progress)
        found = [x.label for x in suspects if _is_unexpected(x, trial.potential)]
        if not found:
            break
        if len(found) == len(suspects):
            trainer.take_over(trial)
        else:
            trainer.fit(labels.without(found), progress)
        mistakes += found
        open_to_doubt -= {structure_key(x.label.atoms) for x in suspects}
    places = [place for place, atoms in enumerate(frames) if any(x.is_of(atoms) for x in mistakes)]
    if places:
        names = ", ".join(getattr(frames[place].calc, "source", str(place)) for place in places)
        warnings.warn(
            f"left out {len(places)} of {len(frames)} labels, which the others contradict as if their SCF "
            f"had ended in another state: {names}. To learn them too, {remedy}",
            stacklevel=4,
        )
    return places


def _is_unexpected(suspect: Misfit, without: Potential) -> bool:
    """Whether a fit without the label misses it in the way that made it suspect."""
    misfit = Misfit.of(without, suspect.label)
    return misfit is not None and bool((misfit.ratios > tuning.UNEXPECTED)[suspect.suspect].any())
