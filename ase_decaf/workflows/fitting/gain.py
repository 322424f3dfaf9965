"""What a baseline has gained: two fits to the same labels, one with it and one without."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ase_decaf import tuning
from ase_decaf.learning.model import Model
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.samples import affordable, spaced
from ase_decaf.model.trainer import Trainer
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Values


class Gain(NamedTuple):
    """The errors are of a force component, in eV/Å, on ``tested`` labels that the fits left out."""

    fitted: int
    tested: int
    error: float
    error_alone: float


def baseline_gain(model: Model) -> Gain | None:
    """From the labels, which keep the baseline's values, so nothing is run. ``None`` if they are too few."""
    labels = [_of_surface(label) for label in model.trainer.labels.distinct if "forces" in label.baseline]
    if len(labels) < tuning.GAIN["fewest"]:
        return None
    labels = spaced(labels, affordable([label.atoms for label in labels], tuning.GAIN))
    held = np.arange(len(labels))[::-1] % 4 == 0
    known = {z for label, out in zip(labels, held, strict=True) if not out for z in label.atoms.numbers}
    held &= [known.issuperset(label.atoms.numbers) for label in labels]
    if not held.any():
        return None

    def error(of: list[Label]) -> float:
        trial = Trainer(model.forces, model.fingerprint)
        trial.fit(LabelSet(of[i] for i in np.flatnonzero(~held)))
        return float(np.mean([trial.potential.force_error(of[i]) for i in np.flatnonzero(held)]))

    return Gain(int((~held).sum()), int(held.sum()), error(labels), error([x.whole() for x in labels]))


def describe_gain(model: Model, seconds: float | None) -> str:
    """For the summary of a job, in which one call of the baseline took so many ``seconds``."""
    text = f"The baseline {model.baseline} has weight {model.trainer.potential.baseline_weight:z.2f}."
    if (gain := baseline_gain(model)) is None:
        return text
    text += (
        f" In a fit to {gain.fitted} of the labels, the force error on {gain.tested} more is "
        f"{1e3 * gain.error:.3g} meV/Å with it, and {1e3 * gain.error_alone:.3g} without."
    )
    if gain.error > tuning.WORTHWHILE * gain.error_alone:
        cost = f" of {1e3 * seconds:,.0f} ms a step" if seconds and seconds > 1e-3 else ""
        text += f" It is not worth its cost{cost}: the same labels do about as well with no baseline."
    return text


def _of_surface(label: Label) -> Label:
    """Without dipole and Born charges, which would only make the fits slower."""

    def kept(entries: Values) -> Values:
        return {name: entries[name] for name in Surface.properties if name in entries}

    return replace(
        label, values=kept(label.values), weights=kept(label.weights), baseline=kept(label.baseline)
    )
