"""One function for each old model format, which rewrites its header and arrays as the next format.

An upgrade is never edited once its format has been released. It names things outright, and uses none of the
model's code, which will have moved on.
"""

from typing import Any

import numpy as np

from ase_decaf.model.formats.archive import FORMAT

State = tuple[dict[str, Any], dict[str, np.ndarray]]


def upgrade(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> State:
    """The content of a file of any format so far, as today's format."""
    for version in range(header["format"], FORMAT):
        header, arrays = _UPGRADES[version](header, arrays)
    return header | {"format": FORMAT}, arrays


def _from_1(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> State:
    """Format 2 files each array under the part of the head that owns it, and gives labels weights.

    Its checks also tell the elements and test energy and stress. The old ones get element 0 and no such test.
    """
    basis = ("means", "even", "odd", "lengths", "points", "sizes")
    owners: dict[str, dict[str, tuple[str, ...]]] = {
        "surface": {
            "many_body": basis,
            "pair": ("walls",),
            "three_body": ("ranges", "triplets"),
            "constants": (),
        },
        "direct": {"vectors": basis, "pair": ("walls",)},
        "dipole": {"atomic_dipoles": (*basis, "walls")},
    }
    for head, entry in header["regressor"].get("heads", {}).items():
        entry["parts"] = list(owners[head])
        entry["cutoff"] = header["fingerprint"]["cutoff"]
        entry["restraint"] = 1.0
        for part, keys in owners[head].items():
            for key in keys:
                name = "combinations" if key == "triplets" else key
                arrays[f"regressor/{head}.{part}.{name}"] = arrays.pop(f"regressor/{head}.{key}")
        if head == "surface":
            arrays["regressor/surface.three_body.groups"] = np.arange(len(entry["elements"]))
    if "noise" in (regressor := header["regressor"]):
        noises = regressor["heads"].get("surface", {}).get("noises", {})
        regressor["noises"] = noises | {"forces": regressor.pop("noise")}
    arrays["checks/sizes"] = np.array(header.pop("checks"), int)
    arrays["checks/atoms"] = np.pad(arrays.pop("checks/values"), ((0, 1), (0, 0)))
    arrays["checks/totals"] = np.full((len(arrays["checks/sizes"]), 2, 2), np.nan)
    arrays["labels/weights.has"] = np.zeros_like(arrays["labels/has"])
    arrays |= {f"labels/weights.{name}": np.zeros(0) for name in ("energy", "forces", "stress", "dipole")}
    return header | {"labels": {}, "allowance": 0.0}, arrays


def _from_2(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> State:
    """Format 3 finds the automatic threshold from the checks alone, and records any surprise."""
    del header["allowance"]
    return header, arrays | {"checks/surprise": np.array(1.0)}


def _from_3(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> State:
    """Format 4 may have a summary in place of the labels. Older files all have the labels."""
    return header, arrays


_UPGRADES = {1: _from_1, 2: _from_2, 3: _from_3}
