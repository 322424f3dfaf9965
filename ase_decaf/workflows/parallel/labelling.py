"""Run the reference over many structures in parallel, into a store."""

import os
import warnings
from collections.abc import Generator, Iterable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from ase import Atoms

from ase_decaf.learning.calls import Order
from ase_decaf.learning.failures import keep_failure
from ase_decaf.learning.labeller import by_structure
from ase_decaf.learning.model import Model
from ase_decaf.learning.resuming import unlearnable, with_orders
from ase_decaf.learning.store import Store, read_labels
from ase_decaf.references.clock import Clock
from ase_decaf.references.ordering import Listed
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.structures.checks import check_structure
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.magnetism import Orders
from ase_decaf.structures.standing import is_set_aside
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.parallel.executors import outcomes
from ase_decaf.workflows.parallel.tasks import Recipe, maker_of


@dataclass(frozen=True)
class Labelling:
    """What ``label`` did."""

    frames: list[Atoms]  #: The labelled structures in the order given, without those that failed.
    reference_calls: int  #: Calculations made now, failed ones included.
    failed: dict[int, str]  #: Why, by the structure's index.


def label(
    structures: Iterable[Atoms],
    reference: Any,
    store: str | os.PathLike[str],
    *,
    executor: Executor | None = None,
    progress: Progress | None = None,
    same_reference: bool = False,
    call_timeout: float | None = None,
) -> Labelling:
    """Label those of ``structures`` that ``store`` lacks. Each label is stored as it arrives.

    ``reference`` is a SPEC (see ``make_reference``), a function or class that returns a calculator, or a
    calculator that can be pickled. Every task gets a new one, in a temporary folder of its own.
    ``executor`` is any ``concurrent.futures.Executor``, such as Dask's ``client.get_executor()``; with
    none the structures are done here, in turn. A failed calculation does not end the batch: its structure
    is kept in the store's ``failed`` folder, and a rerun tries it again. ``same_reference`` vouches that the
    reference has the level of theory of the store's labels, although its settings look different.
    ``call_timeout`` is as for ``DECAF``.
    """
    structures = checked_structures(structures)
    # Unrelated structures gain nothing from each other's densities, which may lead an SCF astray.
    recipe = Recipe(maker_of(reference, structures), Clock(call_timeout), keeps=False)
    with Store(store) as opened:
        labels, advice = _claim(opened, recipe, structures, executor, same_reference)
        keys = [structure_key(atoms) for atoms in structures]
        missing = {
            key: atoms
            for key, atoms in zip(keys, structures, strict=True)
            if key not in labels or is_set_aside(labels[key])
        }
        reasons = {}
        with closing(_arrivals(executor, recipe, list(missing.values()), advice)) as arrivals:
            for done, (atoms, result) in enumerate(arrivals, 1):
                if isinstance(result, Atoms):
                    opened.append(result)
                    labels[structure_key(atoms)] = opened.with_origin(result)
                else:
                    kept = keep_failure(opened.path, atoms, str(result))
                    reasons[structure_key(atoms)] = f"{result}; the structure is in {kept}"
                if progress:
                    status = f"{done - len(reasons)} of {len(missing)} labelled, {len(reasons)} failed"
                    progress(status, done / len(missing))
    return Labelling(
        frames=[labels[key] for key in keys if key not in reasons],
        reference_calls=len(missing),
        failed={index: reasons[key] for index, key in enumerate(keys) if key in reasons},
    )


def checked_structures(structures: Atoms | Iterable[Atoms]) -> list[Atoms]:
    """Copies without calculators, or a ``ValueError`` that names the first bad structure."""
    if isinstance(structures, str | os.PathLike):
        raise ValueError(f"expected Atoms, got the name {structures!r}: read it with ase.io.read(name, ':')")
    copies = []
    for index, atoms in enumerate([structures] if isinstance(structures, Atoms) else structures):
        try:
            if not isinstance(atoms, Atoms):
                raise ValueError(f"expected Atoms, got {type(atoms).__name__}")
            check_structure(atoms)
        except ValueError as error:
            raise ValueError(f"structure {index}: {error}") from None
        copies.append(atoms.copy())
    if not copies:
        raise ValueError("there are no structures")
    return copies


def _claim(
    store: Store, recipe: Recipe, structures: list[Atoms], executor: Executor | None, same: bool
) -> tuple[dict[bytes, Atoms], str | None]:
    """Refuse, before any work, a reference that cannot be made, and what the store or a model won't take.

    Returns the store's labels by ``structure_key``, and any advice on a flag that the input seems to lack.
    """
    [(_, found)] = outcomes(executor, recipe.identify, structures[:1])
    if isinstance(found, BaseException):
        raise found
    identity, notes, advice, lists = found
    for note in notes:
        warnings.warn(note, stacklevel=3)
    store.claim(identity, same)
    labels = by_structure(read_labels(store.path))
    _require_learnable(labels, structures)
    _require_one_order(list(labels.values()), structures, lists)
    for atoms in structures:
        store.check(atoms)
    return labels, advice


def _require_learnable(labels: dict[bytes, Atoms], structures: list[Atoms]) -> None:
    new = {index: atoms for index, atoms in enumerate(structures) if structure_key(atoms) not in labels}
    if new:
        refused = unlearnable(Model(), [*labels.values(), *new.values()])
        for place, index in enumerate(new, len(labels)):
            if place in refused:
                raise ValueError(f"structure {index}: {refused[place]}")


def _require_one_order(labels: list[Atoms], structures: list[Atoms], lists: list[Listed]) -> None:
    """Of the magnetic moments, and of the atoms where the reference has ``lists`` that go by it."""
    orders = with_orders(Orders(), labels)
    kinds = {atoms.numbers.tobytes(): atoms for atoms in labels}
    for index, atoms in enumerate(structures):
        try:
            orders.check(atoms)
            for setting in lists:
                setting.check(atoms, kinds.values())
        except ValueError as error:
            raise ValueError(f"structure {index}: {error}") from None
        orders = orders.including([atoms])
        kinds[atoms.numbers.tobytes()] = atoms


def _arrivals(
    executor: Executor | None, recipe: Recipe, structures: list[Atoms], advice: str | None
) -> Generator[tuple[Atoms, Atoms | ReferenceFailed], None, None]:
    """With ``advice`` on a flag that the input seems to lack, one structure goes first and settles that."""
    for group in [structures[:1], structures[1:]] if advice else [structures]:
        with closing(outcomes(executor, recipe.run, list(map(Order, group)), recipe.clock)) as arrivals:
            for index, outcome in arrivals:
                result = recipe.received(outcome).result
                if advice and isinstance(result, ReferenceFailed):
                    raise result if advice in str(result) else ReferenceFailed(f"{result}. {advice}")
                advice = None
                yield group[index], result
