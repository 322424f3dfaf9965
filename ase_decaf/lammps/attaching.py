"""``attach``, with the checks of its arguments."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ase_decaf.lammps.potential import Attached
from ase_decaf.lammps.session import Session
from ase_decaf.learning import resuming
from ase_decaf.learning.model import Model
from ase_decaf.learning.monitor import Monitor
from ase_decaf.learning.threshold import Setting
from ase_decaf.model.sparse import SparsePotential
from ase_decaf.references.baseline import Baseline


def attach(
    lmp: Any,
    model: Model | str | os.PathLike[str],
    elements: Sequence[str] | str,
    *,
    check_every: int = 100,
    threshold: Setting = "auto",
    doubtful: str | os.PathLike[str] | None = "doubtful.xyz",
    stop_above: float | None = None,
) -> Attached:
    """Make ``model`` the potential of the session ``lmp``, whose box must exist. Call it on every rank.

    Args:
        model: A ``Model``, or the path of one or of a store. It learns nothing here.
        elements: The element of each of LAMMPS's atom types, in their order.
        check_every: The uncertainty is worked out every so many steps and at each ``run 0``, or with 0 never.
        threshold: In eV/Å, as for ``DECAF``. A step is doubtful if an atom's ``forces_std`` is above it.
        doubtful: The file to which doubtful structures are added, for ``label``. ``None`` writes none.
        stop_above: The run ends early at a check that finds a ``forces_std`` above so many eV/Å. By default
            the command raises ``ModelLost`` where the model is lost, as ``DECAF`` does.
    """
    if not isinstance(check_every, int | np.integer) or check_every < 0:
        raise ValueError(f"check_every must be a whole number of at least 0, got {check_every!r}")
    if stop_above is not None and not (stop_above > 0 and check_every):
        raise ValueError(f"stop_above must be a positive number, and needs checks: got {stop_above!r}")
    potential = usable_model(model).trainer.potential
    assert isinstance(potential, SparsePotential)
    monitor = Monitor(threshold, stop_above=stop_above)
    numbers = _numbers_of_types(potential, elements)
    session = Session.of(lmp)
    attached = Attached(lmp, session.comm, potential, monitor, numbers, int(check_every), doubtful)
    session.install(attached)
    return attached


def usable_model(model: Model | str | os.PathLike[str]) -> Model:
    """The model, loaded, or a ``ValueError`` if LAMMPS cannot run on it."""
    if not isinstance(model, Model):
        path = model
        model = resuming.load(model)
        if model.baseline is None:
            resuming.catch_up_with(model, path, Baseline(None))
    model.trainer.scope.require_labels()
    if model.baseline is not None:
        raise ValueError(
            f"the model is a difference from the baseline {model.baseline}, which cannot run in LAMMPS: "
            "fit its labels again with no baseline, or distil it with ase-decaf explore --reference MODEL"
        )
    if model.forces != "conservative":
        raise ValueError("the model has direct forces, and LAMMPS needs the conservative ones of the default")
    return model


def _numbers_of_types(potential: SparsePotential, elements: Sequence[str] | str) -> np.ndarray:
    symbols = elements.replace(",", " ").split() if isinstance(elements, str) else list(elements)
    known = potential.surface.descriptor.elements
    for symbol in symbols:
        if atomic_numbers.get(symbol) not in known:
            has = ", ".join(potential.scope.elements)
            raise ValueError(f"the model does not know the element {symbol!r}: it has {has}")
    return np.array([atomic_numbers[symbol] for symbol in symbols], int)
