"""Bringing a model level with the labels of a store."""

from dataclasses import replace
from pathlib import Path

from ase import Atoms

from ase_decaf.fingerprint.fingerprint import to_options
from ase_decaf.learning.baseline import Baseline
from ase_decaf.model.formats.archive import DamagedModel
from ase_decaf.model.model import Model, core_of
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.neighbours import check_separation
from ase_decaf.structures.provenance import Origin
from ase_decaf.structures.state import total_charge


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


def lacking(model: Model, stored: list[Atoms], baseline: Baseline) -> list[Label]:
    """Those of a store's labels that the model has not learned, as it should learn them."""
    labels = core_of(model).labels
    return [for_model(model, atoms, baseline) for atoms in stored if not labels.of(structure_key(atoms))]


def for_model(model: Model, labelled: Atoms, baseline: Baseline) -> Label:
    """A label with the energy that the model keeps to, less the baseline."""
    check_separation(labelled)
    label = Label.from_atoms(labelled, core_of(model).labels.energy)
    energy = core_of(model).labels.energy or label.origin.energy
    return replace(label, values=baseline.subtract_from(label.values, labelled, energy))
