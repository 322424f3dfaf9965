"""The model file: a zip archive of one JSON header and plain arrays. docs/formats.md describes it."""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ase_decaf.support.disk import replacing

FORMAT = 4
MODEL = "model.decaf"  # its name in a store
_HEADER = "model.json"


def write(path: str | os.PathLike[str], header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Replace ``path`` in one step, so that a reader finds the whole old model or the whole new one."""
    path = Path(path).expanduser()
    try:
        with replacing(path) as draft, zipfile.ZipFile(draft, "x") as archive:
            archive.writestr(
                _HEADER, json.dumps({"program": "ase-decaf", "format": FORMAT, **header}, indent=1)
            )
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array, order="C"), allow_pickle=False)
    except OSError as error:
        raise OSError(
            error.errno, f"could not save the model ({error.strerror or error})", str(path)
        ) from None


def prefixed(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays under longer names."""
    return {prefix + name: array for name, array in arrays.items()}


def under(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Undo ``prefixed``, and leave out the arrays that have other names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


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
