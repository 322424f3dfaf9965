"""Labels laid end to end in a few arrays, as a model file keeps them."""

from collections.abc import Mapping, Sequence

import numpy as np
from ase import Atoms

from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import PROPERTIES, Property, Values, shapes_for


def labels_to_arrays(labels: Sequence[Label]) -> dict[str, np.ndarray]:
    """The structures, their values, their weights, and what a baseline gave for them."""
    structures, baselines = [label.atoms for label in labels], [label.baseline for label in labels]
    return {
        "sizes": np.array([len(atoms) for atoms in structures]),
        "numbers": np.concatenate([atoms.numbers for atoms in structures]),
        "positions": np.concatenate([atoms.positions for atoms in structures]),
        "cells": np.array([atoms.cell.array for atoms in structures]),
        "pbc": np.array([atoms.pbc for atoms in structures]),
        "charges": np.array([atoms.info["charge"] for atoms in structures]),
        "repeats": np.array([label.is_repeat for label in labels]),
        **_joined([label.values for label in labels], ""),
        **_joined([label.weights for label in labels], "weights."),
        **(_joined(baselines, "baseline.") if any(baselines) else {}),
    }


def labels_from_arrays(arrays: Mapping[str, np.ndarray]) -> list[Label]:
    """Undo ``labels_to_arrays``."""
    sizes = arrays["sizes"]
    shapes = [shapes_for(n) for n in sizes]
    values = _parted(arrays, "", shapes)
    baselines = _parted(arrays, "baseline.", shapes) if "baseline.has" in arrays else [{} for _ in sizes]
    weights = _parted(arrays, "weights.", [{"forces": (n,)} for n in sizes])
    repeats = arrays.get("repeats", np.zeros(len(sizes), bool))
    labels = []
    for i, end in enumerate(np.cumsum(sizes)):
        mine = slice(end - sizes[i], end)
        atoms = Atoms(
            arrays["numbers"][mine], arrays["positions"][mine], cell=arrays["cells"][i], pbc=arrays["pbc"][i]
        )
        atoms.info["charge"] = float(arrays["charges"][i])
        labels.append(Label(atoms, values[i], weights[i], baseline=baselines[i], is_repeat=bool(repeats[i])))
    return labels


def _joined(entries: list[Values], prefix: str) -> dict[str, np.ndarray]:
    """One flat array for each property, and ``has``, which tells the entries that have each."""
    arrays = {f"{prefix}has": np.array([[name in entry for name in PROPERTIES] for entry in entries])}
    for name in PROPERTIES:
        arrays[prefix + name] = np.concatenate([[], *(x[name].ravel() for x in entries if name in x)])
    return arrays


def _parted(
    arrays: Mapping[str, np.ndarray], prefix: str, shapes: list[dict[Property, tuple[int, ...]]]
) -> list[Values]:
    """Undo ``_joined``. A property that has no shape listed is one number. Older files list fewer."""
    entries: list[Values] = [{} for _ in shapes]
    for name, present in zip(PROPERTIES, arrays[f"{prefix}has"].T, strict=False):
        first = 0
        for i in np.flatnonzero(present):
            shape = shapes[i].get(name, ())
            end = first + int(np.prod(shape))
            entries[i][name], first = arrays[prefix + name][first:end].reshape(shape), end
    return entries
