"""The model file: a zip archive of one JSON header and plain arrays. docs/formats.md describes it."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from ase import Atoms

from ase_decaf.model.labels import PROPERTIES, Label

FORMAT = 1
_HEADER = "model.json"


def write(path: str | os.PathLike[str], header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Replace ``path`` in one step, so that a reader finds the whole old model or the whole new one."""
    path = Path(path).expanduser()
    draft = path.with_name(f".{path.name}.{uuid4().hex}.new")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(
                    _HEADER, json.dumps({"program": "ase-decaf", "format": FORMAT, **header}, indent=1)
                )
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array, order="C"), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(
            error.errno, f"could not save the model ({error.strerror or error})", str(path)
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Delete what killed writers of ``path`` left behind. Only its one present writer may call this."""
    for draft in path.parent.glob(f".{path.name}.*.new"):
        draft.unlink(missing_ok=True)


class DamagedModel(ValueError):
    """A file is not a whole model."""

    def __init__(self, path: object, cause: object) -> None:
        super().__init__(path, str(cause))

    def __str__(self) -> str:
        return "{} is damaged or is not a model file: {}".format(*self.args)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Header and arrays, with their checksums verified. No code from the file is run."""
    with open(Path(path).expanduser(), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read(_HEADER))
                if header["format"] <= FORMAT:
                    names = [name for name in archive.namelist() if name != _HEADER]
                    return header, {name.removesuffix(".npy"): _array(archive, name) for name in names}
        except Exception as error:  # A flipped bit can surface as almost any error of the zip reader.
            raise DamagedModel(path, error) from None
    raise ValueError(
        f"{path} has model format {header['format']}, which is newer than this version of "
        f"ase-decaf reads ({FORMAT}): upgrade ase-decaf"
    )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read():  # The checksum is verified at the end.
            raise ValueError(f"{name} is longer than its array")
    return array


def labels_to_arrays(labels: Sequence[Label]) -> dict[str, np.ndarray]:
    """Labels end to end. ``has`` tells which label has which of ``PROPERTIES``."""
    structures = [label.atoms for label in labels]
    arrays = {
        "sizes": np.array([len(atoms) for atoms in structures]),
        "numbers": np.concatenate([atoms.numbers for atoms in structures]),
        "positions": np.concatenate([atoms.positions for atoms in structures]),
        "cells": np.array([atoms.cell.array for atoms in structures]),
        "pbc": np.array([atoms.pbc for atoms in structures]),
        "charges": np.array([atoms.info["charge"] for atoms in structures]),
        "has": np.array([[name in label.values for name in PROPERTIES] for label in labels]),
    }
    for name in PROPERTIES:
        arrays[name] = np.concatenate([[], *(x.values[name].ravel() for x in labels if name in x.values)])
    return arrays


def labels_from_arrays(arrays: Mapping[str, np.ndarray]) -> list[Label]:
    """Undo ``labels_to_arrays``."""
    labels, first, taken = [], 0, dict.fromkeys(PROPERTIES, 0)
    for i, n in enumerate(arrays["sizes"]):
        mine, values = slice(first, first + n), {}
        for name, shape, present in zip(PROPERTIES, [(), (n, 3), (6,), (3,)], arrays["has"][i], strict=True):
            if present:
                end = taken[name] + int(np.prod(shape))
                values[name], taken[name] = arrays[name][taken[name] : end].reshape(shape), end
        atoms = Atoms(
            arrays["numbers"][mine], arrays["positions"][mine], cell=arrays["cells"][i], pbc=arrays["pbc"][i]
        )
        atoms.info["charge"] = float(arrays["charges"][i])
        labels.append(Label(atoms, values))
        first += n
    return labels
