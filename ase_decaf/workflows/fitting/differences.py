"""A fit to the labels' difference from any baseline. ``Model`` itself takes only the built-in ones."""

from collections.abc import Sequence
from typing import Any

from ase import Atoms

from ase_decaf.model.baseline import Baseline
from ase_decaf.model.model import Model, adopt_baseline, checked_labels, core_of
from ase_decaf.support.progress import Progress


def fit_difference(model: Model, frames: Sequence[Atoms], baseline: Any, progress: Progress) -> Model:
    """Fit a new ``model``. ``baseline`` is a built-in SPEC, a calculator or ``None``."""
    under = Baseline(baseline)
    adopt_baseline(model, under)
    core_of(model).fit(under.lowered_set(frames, checked_labels(frames, False), progress), progress)
    return model
