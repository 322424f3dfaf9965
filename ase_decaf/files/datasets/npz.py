"""MD17-style ``.npz`` files: the original sets, the revised ones, and sGDML's."""

import io
import re
from typing import Any

import numpy as np
from ase import Atoms

_POSITIONS = ("R", "coords", "positions", "coordinates")
_NUMBERS = ("z", "Z", "nuclear_charges", "atomic_numbers", "numbers")
_SHORT = {"E": "energy", "energies": "energy", "F": "forces", "D": "dipole"}


def parse_npz(data: bytes) -> list[Atoms]:
    """Every structure, with its slice of each array in ``info``, in the file's own units."""
    arrays: dict[str, np.ndarray] = {}
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            keys = list(archive.files)
            for key in keys:
                try:
                    arrays[key] = np.asarray(archive[key])
                except ValueError as error:  # Pickled remarks are left unread: loading one would run code.
                    if "pickle" not in str(error) or key in (*_POSITIONS, *_NUMBERS, *_SHORT, "forces"):
                        raise ValueError(f"array {key}: {error}") from None
                    if "unit" in key.lower():
                        arrays[key] = np.array("(pickled)")
    except Exception as error:
        raise ValueError(f"not a readable .npz file ({error})") from None

    positions, numbers = (arrays.pop(_only(names, keys)) for names in (_POSITIONS, _NUMBERS))
    if positions.ndim != 3 or positions.shape[2] != 3 or numbers.shape[-1:] != positions.shape[1:2]:
        raise ValueError(f"positions of shape {positions.shape} do not go with elements of {numbers.shape}")
    n = len(positions)
    numbers = np.broadcast_to(numbers, positions.shape[:2])
    cells = np.zeros((3, 3))
    if "lattice" in arrays:  # sGDML keeps the cell vectors as columns.
        cells = np.swapaxes(arrays.pop("lattice"), -1, -2)
    elif "cell" in arrays:
        cells = arrays.pop("cell")
    cells = np.broadcast_to(cells, (n, 3, 3))
    pbc = np.broadcast_to(arrays.pop("pbc", cells.any(axis=2)), (n, 3))

    shared: dict[str, Any] = {}
    sliced = {}
    for key, array in arrays.items():
        name = _SHORT[key] if key in _SHORT and _SHORT[key] not in arrays else key
        if array.ndim and len(array) == n and array.dtype.kind in "fiu":
            sliced[name] = array
        elif key in _SHORT or key in _SHORT.values():
            raise ValueError(f"the array {key} has shape {array.shape}, but there are {n} frames")
        elif array.size == 1 and re.search("unit|charge|spin|mult", key, re.IGNORECASE):
            shared[key] = array.item().decode() if array.dtype.kind == "S" else array.item()
    return [
        Atoms(
            numbers[i],
            positions[i],
            cell=cells[i],
            pbc=pbc[i],
            info=shared | {key: array[i] for key, array in sliced.items()},
        )
        for i in range(n)
    ]


def _only(names: tuple[str, ...], keys: list[str]) -> str:
    found = [name for name in names if name in keys]
    if len(found) != 1:
        raise ValueError(f"expected one of the arrays {', '.join(names)}; keys seen: {', '.join(keys)}")
    return found[0]
