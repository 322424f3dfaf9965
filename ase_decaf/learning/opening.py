"""A model by its path. One that belongs to a store is brought level with the store's labels."""

import os
from pathlib import Path

from ase_decaf.learning.resuming import catch_up
from ase_decaf.learning.store import LABELS, MODEL, read_labels
from ase_decaf.model.baseline import Baseline
from ase_decaf.model.model import Model


def store_behind(path: str | os.PathLike[str]) -> Path | None:
    """The store with labels that this path names, itself or by its model file."""
    path = Path(path).expanduser()
    folder = path.parent if path.name == MODEL and not path.is_dir() else path
    return folder if (folder / LABELS).is_file() else None


def load(path: str | os.PathLike[str]) -> Model:
    """The model in a file or in a store, as it was saved. A store that has only labels gives an empty one."""
    path = Path(path).expanduser()
    if not path.is_dir():
        return Model.load(path)
    return Model() if store_behind(path) and not (path / MODEL).exists() else Model.load(path / MODEL)


def catch_up_with(model: Model, path: str | os.PathLike[str], baseline: Baseline) -> None:
    """Teach a model from this path the labels that it lacks, if that is a store's. Nothing is written."""
    if folder := store_behind(path):
        catch_up(model, read_labels(folder), baseline)
