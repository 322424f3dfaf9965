"""``attach``, with the checks of its arguments."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.calculator import DECAF
from ase_decaf.lammps.elements import numbers_of
from ase_decaf.lammps.potential import Attached
from ase_decaf.lammps.session import Session
from ase_decaf.lammps.teacher import Teacher
from ase_decaf.lammps.watcher import Watcher
from ase_decaf.learning import resuming
from ase_decaf.learning.model import Model
from ase_decaf.learning.monitor import Monitor
from ase_decaf.learning.threshold import Setting
from ase_decaf.model.sparse import SparsePotential
from ase_decaf.references.baseline import Baseline
from ase_decaf.references.making import made_by, maker_for
from ase_decaf.references.wrappers import close
from ase_decaf.workflows.parallel.pool import employing


def attach(
    lmp: Any,
    model: Model | str | os.PathLike[str] | None = None,
    elements: Sequence[str] | str | None = None,
    *,
    check_every: int = 100,
    threshold: Setting = "auto",
    doubtful: str | os.PathLike[str] | None = "doubtful.xyz",
    stop_above: float | None = None,
    reference: Any = None,
    store: str | os.PathLike[str] | None = None,
    max_atoms: int | None = None,
    accuracy: float | None = None,
    same_reference: bool = False,
    call_timeout: float | None = None,
    executor: Executor | None = None,
    report: Callable[[str], object] | None = None,
) -> Attached:
    """Make a model the potential of the session ``lmp``, whose box must exist. Call it on every rank.

    Args:
        model: A ``Model``, or the path of one or of a store. With a reference there need be none.
        elements: The element of each of LAMMPS's atom types, in their order. By default the masses tell.
        check_every: The uncertainty is worked out every so many steps and at each ``run 0``, or with 0 never.
            With a reference it is worked out at every step.
        threshold: In eV/Å, as for ``DECAF``. A step is doubtful if an atom's ``forces_std`` is above it.
        doubtful: With no reference, the file to which doubtful structures are added. ``None`` writes none.
        stop_above: The run ends early at a check that finds a ``forces_std`` above so many eV/Å. By default
            the command raises ``ModelLost`` where the model is lost, as ``DECAF`` does.
        reference: An ASE calculator or a SPEC, from which the model learns. Only the first rank uses it.
        executor: Its workers make the reference's calls, as for ``md``. Only the first rank needs one.
        report: A function such as ``print``, which the first rank gives a line before each call.

    ``store``, ``max_atoms``, ``accuracy``, ``same_reference`` and ``call_timeout`` are as for ``DECAF``.
    """
    if not isinstance(check_every, int | np.integer) or check_every < 0:
        raise ValueError(f"check_every must be a whole number of at least 0, got {check_every!r}")
    if stop_above is not None and not (stop_above > 0 and (check_every or reference is not None)):
        raise ValueError(f"stop_above must be a positive number, and needs checks: got {stop_above!r}")
    numbers = None if elements is None else numbers_of(elements)
    session = Session.of(lmp)
    keeper: Teacher | Watcher
    if reference is None:
        if max_atoms or accuracy or executor:
            raise ValueError("max_atoms, an accuracy and workers are for a reference, and none is given")
        if (model := model or store) is None:
            raise ValueError("LAMMPS needs a model to run on, or a reference to learn from")
        potential = usable_model(model).trainer.potential
        assert isinstance(potential, SparsePotential)
        keeper = Watcher(potential, Monitor(threshold, stop_above=stop_above), int(check_every), doubtful)
        keeper.check_elements(np.zeros(0, int) if numbers is None else numbers)
    else:
        if lmp.extract_setting("universe_size") > lmp.extract_setting("world_size"):
            raise ValueError("several partitions cannot learn in one store: give them a saved model")
        if session.model:
            session.model.close()
        make = partial(
            DECAF,
            model,
            threshold=threshold,
            store=store,
            same_reference=same_reference,
            accuracy=accuracy,
            call_timeout=call_timeout,
            max_atoms=max_atoms,
        )
        opening = partial(_learning, make, reference, store, executor, stop_above)
        keeper = Teacher(session.comm, opening, report or bool)
    attached = Attached(lmp, session.comm, keeper, numbers)
    with ExitStack() as unless_installed:
        unless_installed.callback(attached.close)
        session.install(attached)
        unless_installed.pop_all()
    return attached


@contextmanager
def _learning(
    make: Callable[..., DECAF],
    reference: Any,
    store: str | os.PathLike[str] | None,
    executor: Executor | None,
    stop_above: float | None,
) -> Iterator[DECAF]:
    """The calculator of the first rank."""
    like = Atoms("He", cell=[10, 10, 10], pbc=True)  # What is labelled is neutral, with no spin demanded.
    with ExitStack() as stack:
        if isinstance(reference, str | os.PathLike):
            folder = store and Path(store).expanduser() / "reference"
            reference = made_by(maker_for(os.fspath(reference), like), directory=folder)
            stack.callback(close, reference)
        calc = stack.enter_context(make(reference=reference))
        _check_kind(calc.model)
        calc.monitor.stop_above, calc.monitor.folder = stop_above, calc.store
        stack.enter_context(employing(calc, executor, like))
        yield calc


def usable_model(model: Model | str | os.PathLike[str]) -> Model:
    """The model, loaded, or a ``ValueError`` if LAMMPS cannot run on it."""
    if not isinstance(model, Model):
        path = model
        model = resuming.load(model)
        if model.baseline is None:
            resuming.catch_up_with(model, path, Baseline(None))
    model.trainer.scope.require_labels()
    _check_kind(model)
    return model


def _check_kind(model: Model) -> None:
    if model.baseline is not None:
        raise ValueError(
            f"the model is a difference from the baseline {model.baseline}, which cannot run in LAMMPS: "
            "fit its labels again with no baseline, or distil it with ase-decaf explore --reference MODEL"
        )
    if model.forces != "conservative":
        raise ValueError("the model has direct forces, and LAMMPS needs the conservative ones of the default")
