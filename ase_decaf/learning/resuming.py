"""Bringing a model level with the labels of a store."""

import warnings
from contextlib import suppress
from pathlib import Path

from ase import Atoms

from ase_decaf import tuning
from ase_decaf.fingerprint.fingerprint import to_options
from ase_decaf.learning.records import RESTORED
from ase_decaf.model.baseline import Baseline
from ase_decaf.model.formats.archive import DamagedModel
from ase_decaf.model.inference.sizes import TooLarge
from ase_decaf.model.model import Model, adopt_baseline, core_of, own_baseline
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.magnetism import Orders
from ase_decaf.structures.neighbours import check_separation
from ase_decaf.structures.provenance import Origin
from ase_decaf.structures.state import total_charge
from ase_decaf.support.progress import silent


def catch_up(model: Model, stored: list[Atoms], baseline: Baseline) -> bool:
    """Teach a model those of a store's labels that it lacks. Returns whether there were any."""
    note_orders(core_of(model).labels.orders, stored)
    missing = lacking(model, stored, baseline)
    teach(model, missing)
    return bool(missing)


def note_orders(orders: Orders, stored: list[Atoms]) -> None:
    """Note the magnetic orders of a store's labels. A restored label has lost its moments."""
    for atoms in stored:
        if RESTORED not in atoms.info:
            orders.note(atoms)


def saved_model(path: Path, stored: list[Atoms]) -> Model | None:
    """The model of a store whose labels, with their origins, are ``stored``; ``None`` if it is of no use."""
    try:
        saved = Model.load(path)
    except (FileNotFoundError, DamagedModel):
        return None
    labels = core_of(saved).labels
    shared = [(atoms, known[0]) for atoms in stored if (known := labels.of(structure_key(atoms)))]
    if any(abs(total_charge(atoms) - total_charge(label.atoms)) > 1e-3 for atoms, label in shared):
        return None  # Format 1 could miss a charge that was set among the reference's parameters.
    if shared:  # The store says what made them, and may have been told of another name for it since.
        labels.reference = Origin.stamped_on(shared[0][0], []).reference or labels.reference
    return saved


def carries_on(saved: Model, given: Model) -> bool:
    """Whether the store's model has the options of the one given, and all its labels."""
    mine, its = core_of(given), core_of(saved)
    same = (its.forces, to_options(its.fingerprint)) == (mine.forces, to_options(mine.fingerprint))
    return same and all(its.labels.of(structure_key(label.atoms)) for label in mine.labels.distinct)


def settled_baseline(model: Model, given: Baseline, file: Path | None = None) -> Baseline:
    """The baseline to run under this model. A new model records it, and one that has another is an error.

    ``file`` is the model's, if it is a store's.
    """
    core = core_of(model)
    if given.name is None:
        given = own_baseline(model) if own_baseline(model).spec else Baseline.like(core.baseline, core.labels)
    given.prepare()
    if not core.labels.all:
        adopt_baseline(model, given)
    elif core.baseline is None and given.name is not None:
        raise ValueError(f"the model was learned without a baseline, so {given.name} cannot be added to it")
    elif not given.fits(core):
        needed = _with_weights(core.baseline, core.baseline_weights)
        instead = f", not {_with_weights(given.name, given.weights)}" if given.name else ""
        afresh = f". To do without, delete {file}, and the labels are fitted afresh" if file else ""
        raise ValueError(
            f"the model learned the difference from a baseline, and needs baseline={needed}{instead}{afresh}"
        )
    elif given.weights:  # They may have another name or place by now.
        adopt_baseline(model, given)
    return own_baseline(model) if own_baseline(model).spec else given


def suits(saved: Model, given: Baseline) -> bool:
    """Whether a job must go on with a store's model. With another baseline it fits the labels afresh."""
    return given.name is None or given.fits(core_of(saved))


def lacking(model: Model, stored: list[Atoms], baseline: Baseline) -> list[Label]:
    """Those of a store's labels that the model has not learned and can, as it should learn them."""
    labels = core_of(model).labels
    new = [atoms for atoms in stored if not labels.of(structure_key(atoms))]
    refused = unlearnable(model, new)
    _warn_of_left_out(list(refused.values()))
    pairs = [(as_label(model, atoms), atoms) for place, atoms in enumerate(new) if place not in refused]
    return baseline.all_lowered(pairs, labels)


def unlearnable(model: Model, structures: list[Atoms]) -> dict[int, str]:
    """If the model took these in turn: the places of those that it would refuse, and why."""
    kept: list[Atoms] = []
    refused, spans = {}, [(0, len(structures))]
    while spans:
        start, stop = spans.pop()
        try:
            core_of(model).check_room(kept + structures[start:stop])
            for atoms in structures[start:stop]:
                check_separation(atoms)
            kept += structures[start:stop]
        except ValueError as error:
            if (middle := (start + stop) // 2) > start:
                spans += [(middle, stop), (start, middle)]
            else:
                refused[start] = str(error)
    return refused


def teach(model: Model, labels: list[Label]) -> None:
    """Learn what is ``lacking``. If a fit to them all has no room, those that have are learned one by one."""
    core, problems = core_of(model), []
    if len(labels) > tuning.LEARN_ONE_BY_ONE:
        core.check_theory(labels[0])
        with suppress(TooLarge):
            return core.fit(core.labels.extended(labels), silent)
    for label in labels:
        try:
            core.learn(label)
        except TooLarge as error:
            problems.append(str(error))
    _warn_of_left_out(problems)


def as_label(model: Model, labelled: Atoms) -> Label:
    """A label with the energy that the model keeps to."""
    return Label.from_atoms(labelled, core_of(model).labels.energy)


def _with_weights(name: str | None, weights: str | None) -> str:
    return f"{name} with the weights {weights}" if weights else str(name)


def _warn_of_left_out(problems: list[str]) -> None:
    if problems:
        message = f"{len(problems)} label(s) stay in the store but cannot be learned, because {problems[0]}"
        warnings.warn(message, stacklevel=4)
