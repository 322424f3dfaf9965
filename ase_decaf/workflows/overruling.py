"""The user's last word on which labels of a store are true."""

import os
from collections.abc import Iterable
from contextlib import suppress

from ase_decaf.learning import resuming
from ase_decaf.learning.model import settled_baseline
from ase_decaf.learning.store import Store, read_labels
from ase_decaf.references.baseline import Baseline
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.standing import Standing
from ase_decaf.workflows.jobs import require_whole


def overrule(
    store: str | os.PathLike[str], *, keep: Iterable[int] = (), set_aside: Iterable[int] = ()
) -> None:
    """Vouch for the labels of a ``store`` that you ``keep``, and have those that you ``set_aside`` left out.

    Labels are counted from 0, in the order of ``labels.extxyz``. One that is kept is never doubted again. The
    store's model follows at once, or with a baseline that it cannot make itself when a job next opens it.
    """
    keep, set_aside = set(keep), set(set_aside)
    if both := keep & set_aside:
        raise ValueError(f"label {min(both)} cannot be both kept and set aside")
    read_labels(store)  # It refuses a folder that is no store, which opening would make one.
    with Store(store) as opened:
        keys = [structure_key(atoms) for atoms in opened.labels()]
        for place in keep | set_aside:
            require_whole(0, label=place)
            if place >= len(keys):
                raise ValueError(f"the store has {len(keys)} labels, counted from 0, and no label {place}")
        kept = {keys[place] for place in keep}
        rivals = {place for place, key in enumerate(keys) if key in kept}  # what was put in their place
        standings: dict[int, Standing] = dict.fromkeys(rivals | set_aside, "wrong")
        opened.mark(standings | dict.fromkeys(keep, "confirmed"))
        stored = read_labels(opened.path)
        if model := resuming.saved_model(opened.model_path, stored, None, None):
            with suppress(ValueError, ImportError):
                resuming.catch_up(model, stored, settled_baseline(model, Baseline(None)), screens=False)
                model.save(opened.model_path)
