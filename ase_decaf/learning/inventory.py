"""Noticing that a store has lost labels, as by a copy that did not finish, and getting them back.

The *index* lists each label by its structure's key and its two energies. The store's model keeps the labels
that it has learned, beside any that it had before it came to the store.
"""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf.learning.records import RESTORED, reference_results
from ase_decaf.model.formats.archive import MODEL
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.results import as_results
from ase_decaf.structures.standing import STANDING
from ase_decaf.support.disk import write_atomically

if TYPE_CHECKING:
    from ase_decaf.learning.model import Model
    from ase_decaf.references.baseline import Baseline

LABELS, INDEX = "labels.extxyz", "labels.index"

Index = dict[bytes, tuple[float, ...]]
"""By ``structure_key``: the energy and the free energy in eV, or nothing if they are not known."""

_SAME_ENERGY = 1e-6  # eV


def add_to_index(folder: Path, labelled: Atoms) -> None:
    """The index may lag behind the labels, since ``Inventory.record`` completes it."""
    with suppress(OSError), open(folder / INDEX, "a", encoding="ascii") as file:
        file.write(_text(_index_of([labelled])))


class Inventory:
    """What a store should hold. Make it before reading the labels, to which a running job adds first."""

    def __init__(self, folder: Path, baseline: "Baseline | None") -> None:
        self._folder = folder
        self._baseline = baseline
        self._listed = _read_index(folder / INDEX)
        self._model = self._saved_model() if self._listed is None else None
        self._stranded: Index = {}  # lost labels that a job with the model's baseline could restore

    def restored(self, labels: list[Atoms], torn: bool) -> list[Atoms]:
        """The labels that are missing from these and that the model gives back. Any loss is warned of."""
        present = {structure_key(atoms) for atoms in labels}
        listed = self._inferred(present) if self._listed is None else self._listed
        lost = {key: energies for key, energies in listed.items() if key not in present}
        if lost and self._model is None:
            self._model = self._saved_model()
        held = self._held() if lost else {}
        found = {key: self._whole(held[key], lost[key]) for key in lost if key in held}
        back = [atoms for atoms in found.values() if atoms is not None]
        self._stranded = {key: lost[key] for key, atoms in found.items() if atoms is None and lost[key]}
        if lost:
            self._warn(len(lost), len(back))
        elif torn and self._listed is None:
            message = "ends within a label: a job was killed while it wrote that, or the file was cut short"
            warnings.warn(f"{self._folder / LABELS} {message}", stacklevel=4)
        return back

    def record(self, labels: list[Atoms]) -> None:
        """Make the index that of these labels. Only the store's writer may."""
        if (index := _index_of(labels) | self._stranded) != self._listed:
            with suppress(OSError):
                write_atomically(self._folder / INDEX, _text(index))

    def _warn(self, lost: int, back: int) -> None:
        message = f"{self._folder / LABELS} has lost {lost} label(s), as if it had been cut short. "
        message += f"{back} could be restored from the model"
        if self._stranded:
            message += f", which holds {len(self._stranded)} more that need its baseline"
        if back < lost:
            message += ". If you have a whole copy of the file, put it back"
        warnings.warn(message, stacklevel=5)

    def _saved_model(self) -> "Model | None":
        if not (self._folder / MODEL).exists():
            return None
        from ase_decaf.learning.model import Model

        with suppress(OSError, ValueError):
            return Model.load(self._folder / MODEL)
        return None

    def _held(self) -> dict[bytes, Label]:
        """The model's labels in their order, less those that no reference call can have made."""
        if self._model is None:
            return {}
        labels = self._model.trainer.labels.all
        whole = (x for x in labels if {"energy", "forces"} <= x.values.keys() and not x.weights)
        return {structure_key(label.atoms): label for label in whole}

    def _inferred(self, present: set[bytes]) -> Index:
        """With no index, the store's own are taken to be all that the model learned after its last label."""
        keys = list(self._held())
        shared = [place for place, key in enumerate(keys) if key in present]
        if not shared and (present or not (self._folder / LABELS).exists()):
            return {}
        return dict.fromkeys(keys[shared[-1] + 1 if shared else 0 :], ())

    def _whole(self, label: Label, energies: tuple[float, ...]) -> Atoms | None:
        """The label as the reference gave it, if that can be had for certain."""
        from ase_decaf.learning.model import settled_baseline
        from ase_decaf.references.baseline import Baseline

        assert self._model is not None
        added = label.baseline
        if self._model.baseline is not None and not added:
            if not energies:  # Only they can show that the baseline gives what it gave before.
                return None
            try:
                baseline = settled_baseline(self._model, self._baseline or Baseline(None))
                added = baseline(label.atoms, self._model.trainer.scope)
            except (ValueError, ImportError, BaselineFailed):
                return None
        results = as_results({name: value + added.get(name, 0.0) for name, value in label.values.items()})
        if energies:
            if min(abs(results["energy"] - energy) for energy in energies) > _SAME_ENERGY:
                return None
            results["energy"], results["free_energy"] = energies
        atoms = label.atoms.copy()
        atoms.info[RESTORED] = True
        if label.is_repeat:
            atoms.info[STANDING] = "repeat"
        atoms.calc = SinglePointCalculator(atoms, **results)
        return atoms


def _read_index(path: Path) -> Index | None:
    """``None`` if there is none, as in a store of an earlier release, or if it is damaged."""
    with suppress(OSError, ValueError):
        lines = path.read_text(encoding="ascii").split("\n")[:-1]
        index = {bytes.fromhex(key): tuple(map(float, rest)) for key, *rest in map(str.split, lines)}
        if all(len(energies) in (0, 2) for energies in index.values()):
            return index
    return None


def _index_of(labels: Iterable[Atoms]) -> Index:
    found = {structure_key(atoms): reference_results(atoms) for atoms in labels}
    return {
        key: (x["energy"], x.get("free_energy", x["energy"])) if "energy" in x else ()
        for key, x in found.items()
    }


def _text(index: Index) -> str:
    return "".join(" ".join([key.hex(), *map(repr, energies)]) + "\n" for key, energies in index.items())
