"""Opening a model by its path, and bringing it level with the labels of a store."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_decaf.fingerprint.fingerprint import to_options
from ase_decaf.learning.model import Model, settled_baseline
from ase_decaf.learning.records import RESTORED
from ase_decaf.learning.screening import leave_out_mistakes
from ase_decaf.learning.store import LABELS, MODEL, read_labels
from ase_decaf.model.calibration import Miss
from ase_decaf.model.formats.archive import DamagedModel
from ase_decaf.references.baseline import Baseline
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.magnetism import Orders
from ase_decaf.structures.neighbours import check_separation
from ase_decaf.structures.provenance import Origin
from ase_decaf.structures.standing import is_set_aside, standing_of
from ase_decaf.structures.state import total_charge
from ase_decaf.support.progress import Progress, silent


def opened(given: Any, baseline: Baseline, store: Any = None) -> tuple[Model, Baseline]:
    """The model that a user has given, with the baseline to run under it. Nothing is written.

    The model of a store learns the labels that it lacks, unless that is the ``store`` about to be resumed.
    """
    is_path = isinstance(given, str | os.PathLike)
    if not (is_path or given is None or isinstance(given, Model)):
        raise ValueError(
            f"model must be a Model or a path, not {type(given).__name__}; a calculator goes in reference="
        )
    model = load(given) if is_path else given or Model()
    baseline = settled_baseline(model, baseline)
    if is_path:
        catch_up_with(model, given, baseline, unless=store)
    return model, baseline


def catch_up_with(model: Model, path: str | os.PathLike[str], baseline: Baseline, unless: Any = None) -> None:
    """Teach a model from this path the labels that it lacks, if that is of a store other than ``unless``."""
    folder = _store_behind(path)
    if folder and (unless is None or folder.resolve() != Path(unless).expanduser().resolve()):
        catch_up(model, read_labels(folder), baseline)


def load(path: str | os.PathLike[str]) -> Model:
    """The model in a file or in a store, as it was saved. A store that has only labels gives an empty one."""
    path = Path(path).expanduser()
    if not path.is_dir():
        return Model.load(path)
    return Model() if _store_behind(path) and not (path / MODEL).exists() else Model.load(path / MODEL)


def saved_model(
    path: Path, stored: list[Atoms], given: Model | None, baseline: Baseline | None
) -> Model | None:
    """The model of a store whose labels are ``stored``, or ``None`` if those are to be learned afresh.

    It must have the options and all the labels of any model ``given``, and suit any ``baseline`` of a job.
    """
    try:
        saved = Model.load(path)
    except (FileNotFoundError, DamagedModel):
        return None
    trainer = saved.trainer
    if not trainer.has_its_labels or (given and not _carries_on(saved, given)):
        return None
    if baseline and baseline.name is not None and not baseline.fits(trainer.scope.baseline):
        return None
    shared = [(atoms, known[0]) for atoms in stored if (known := trainer.labels.of(structure_key(atoms)))]
    if any(abs(total_charge(atoms) - total_charge(label.atoms)) > 1e-3 for atoms, label in shared):
        return None  # Format 1 could miss a charge that was set among the reference's parameters.
    if shared:  # The store says what made them, and may have been told of another name for it since.
        trainer.amend(reference=Origin.stamped_on(shared[0][0], []).reference or trainer.scope.reference)
    return saved


def catch_up(
    model: Model, stored: list[Atoms], baseline: Baseline, progress: Progress = silent, screens: bool = True
) -> dict[bytes, Miss]:
    """Teach a model those of a store's labels that it lacks. Returns how wrong it was about them.

    It first unlearns any that have been set aside. If it ``screens`` the new ones, as it must with no
    reference to ask, it leaves out those that the others contradict.
    """
    trainer = model.trainer
    set_aside = filter(is_set_aside, stored)
    if wrong := [x for atoms in set_aside for x in trainer.labels.of(structure_key(atoms)) if x.is_of(atoms)]:
        trainer.unlearn(wrong)
    trainer.amend(orders=with_orders(trainer.scope.orders, stored))
    new = lacking(model, stored, baseline)
    lesson = trainer.teach(new, progress)
    _warn_of_left_out(lesson.refused)
    if screens and new:
        leave_out_mistakes(trainer, stored, progress, "use ase-decaf overrule STORE --keep N")
    return lesson.misses


def as_label(model: Model, labelled: Atoms) -> Label:
    """A stored label, with the energy that the model keeps to."""
    label = Label.from_atoms(labelled, model.trainer.scope.energy)
    return replace(label, is_repeat=standing_of(labelled) == "repeat")


def with_orders(orders: Orders, stored: list[Atoms]) -> Orders:
    """With the magnetic orders of a store's labels. A restored label has lost its moments."""
    return orders.including(atoms for atoms in stored if RESTORED not in atoms.info)


def lacking(model: Model, stored: list[Atoms], baseline: Baseline) -> list[Label]:
    """Those of a store's labels that the model has not learned and can, as it should learn them."""
    labels = model.trainer.labels
    new = [atoms for atoms in stored if not (is_set_aside(atoms) or labels.of(structure_key(atoms)))]
    refused = unlearnable(model, new)
    _warn_of_left_out(list(refused.values()))
    kept = [atoms for place, atoms in enumerate(new) if place not in refused]
    return baseline.differences([(as_label(model, x), x) for x in kept], labels.scope)


def unlearnable(model: Model, structures: list[Atoms]) -> dict[int, str]:
    """If the model took these in turn: the places of those that it would refuse, and why."""
    kept: list[Atoms] = []
    refused = {}
    spans = [(0, len(structures))]
    while spans:
        start, stop = spans.pop()
        try:
            model.trainer.check_room(kept + structures[start:stop])
            for atoms in structures[start:stop]:
                check_separation(atoms)
            kept += structures[start:stop]
        except ValueError as error:
            if (middle := (start + stop) // 2) > start:
                spans += [(middle, stop), (start, middle)]
            else:
                refused[start] = str(error)
    return refused


def _store_behind(path: str | os.PathLike[str]) -> Path | None:
    """The store with labels that this path names, itself or by its model file."""
    path = Path(path).expanduser()
    folder = path.parent if path.name == MODEL and not path.is_dir() else path
    return folder if (folder / LABELS).is_file() else None


def _carries_on(saved: Model, given: Model) -> bool:
    if (saved.forces, to_options(saved.fingerprint)) != (given.forces, to_options(given.fingerprint)):
        return False
    return all(saved.trainer.labels.of(structure_key(x.atoms)) for x in given.trainer.labels.distinct)


def _warn_of_left_out(problems: list[str]) -> None:
    if problems:
        message = f"{len(problems)} label(s) stay in the store but cannot be learned, because {problems[0]}"
        warnings.warn(message, stacklevel=4)
