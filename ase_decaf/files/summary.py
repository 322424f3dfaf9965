"""What is read from a file, for ``ase-decaf info``."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from ase import Atoms

from ase_decaf.files.account import Account
from ase_decaf.files.labelled import LabelReader
from ase_decaf.files.sources import read_source
from ase_decaf.files.structures import take_structures
from ase_decaf.files.units import length_factor, unit_name
from ase_decaf.structures.results import BORN, PROPERTIES
from ase_decaf.structures.state import demands_spin, stated_charge, stated_spin
from ase_decaf.structures.weights import stated_weight


def describe_file(
    path: str | os.PathLike[str], elements: str | Sequence[str] | None = None, **options: str | None
) -> dict[str, Any]:
    """JSON-able facts. ``options`` are those of ``read_labelled``.

    If the structures can be read but their labels cannot, ``problem`` says why.
    """
    source = read_source(path, elements)
    named: dict[str, str | None] = {name: options.get(f"{name}_key") for name in PROPERTIES}
    named[BORN] = options.get("born_key")
    stated = {name: options.get(f"{name}_unit") for name in (*PROPERTIES, "length")}
    reader = LabelReader(Account(source), named, stated)
    account, labelled, problem = reader.account, None, None
    try:
        labelled = reader.read() if reader.has_labels() else None
    except ValueError as error:
        problem = str(error)
    if labelled is None:
        reader = LabelReader(account := Account(source), named, stated)
        found = take_structures(account)
        entries = (source.entries[index].atoms for index in source.chosen)
        reader.units_used["length"] = {length_factor(atoms.info) for atoms in entries if atoms is not None}
    else:
        found = labelled

    units = {
        name: _distinct(unit_name(name, size) for size in sizes) for name, sizes in reader.units_used.items()
    }
    counts = Counter(name for atoms in labelled or () for name in PROPERTIES if name in atoms.calc.results)
    facts: dict[str, Any] = {
        "format": source.kind,
        "frames": len(found),
        "frames_in_file": len(source.entries),
        "elements": _distinct(symbol for atoms in found for symbol in atoms.symbols),
        "atoms": _span(len(atoms) for atoms in found),
        "periodic": sum(bool(atoms.pbc.any()) for atoms in found),
        "properties": dict(counts),
        "keys": {name: sorted(used) for name, used in reader.keys_used.items()},
        "units": "the format's own, converted to eV and Å" if source.units == "own" else units,
        "charge": _distinct(stated_charge(atoms) for atoms in found),
        "spin": _distinct(stated_spin(atoms) for atoms in found if demands_spin(atoms)),
        "weights": _weights(labelled or []),
        "left_out": _reasons(account.left_out),
        "remarks": _reasons(account.remarks),
    }
    return facts if problem is None else facts | {"problem": problem}


def _weights(labelled: list[Atoms]) -> dict[str, dict[str, float]]:
    """The range of the weights of each property that has any."""
    spans = {
        name: _span(float(w) for a in labelled if name in a.calc.results for w in stated_weight(a, name).flat)
        for name in PROPERTIES
    }
    return {name: span for name, span in spans.items() if set(span.values()) - {1.0}}


def _distinct(values: Iterable[Any]) -> list[Any]:
    return sorted(set(values) - {None})


def _span(values: Iterable[float]) -> dict[str, float]:
    found = _distinct(values)
    return {"least": found[0], "most": found[-1]} if found else {}


def _reasons(frames: dict[str, list[int]]) -> list[dict[str, Any]]:
    return [{"reason": reason, "count": len(places), "frames": places} for reason, places in frames.items()]
