"""Labels as extended XYZ records that keep every bit. ASE reads them; its own writer keeps 8 decimals."""

import io
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_properties
from ase.io.extxyz import key_val_dict_to_str, key_val_str_to_dict, read_xyz
from ase.stress import voigt_6_to_full_3x3_stress

from ase_decaf.structures.labels import Label
from ase_decaf.structures.predictions import forget_prediction
from ase_decaf.structures.provenance import ORIGIN, Energy
from ase_decaf.structures.results import BORN, PROPERTIES, Results, as_results
from ase_decaf.structures.standing import SET_ASIDE, STANDING, Standing
from ase_decaf.structures.weights import set_weights
from ase_decaf.structures.writing import as_texts

RESTORED = "decaf_restored"
"""The flag in the ``info`` of a label that came back from the model, which keeps no initial moments."""
_COLUMNS = ("initial_charges", "initial_magmoms")
_UNLEARNED = "unlearned_free_energy"
_NO_LABELS = set(all_properties) - {*PROPERTIES, "free_energy"} | {BORN}  # in the second line
_LAYOUT = re.compile(rb"\sProperties=")  # Each record has it once.
_STANDING = re.compile(rf" {STANDING}=(\w+)".encode())


def reference_results(labelled: Atoms) -> Results:
    """A label's values with both energies, as the reference gave them."""
    results = as_results(Label.from_atoms(labelled, "energy").values)
    free = labelled.calc.results.get("free_energy", labelled.info.get(_UNLEARNED))
    return results if free is None else results | {"free_energy": float(free)}


def encode(atoms: Atoms, learned: Energy = "free_energy") -> bytes:
    """One record: structure, labels, initial charges and moments, and the numbers and texts of ``info``.

    A free energy that is not the energy ``learned`` goes under a name that no reader takes for a label.
    """
    values = Label.from_atoms(atoms, "energy").values
    columns = {"pos": atoms.positions}
    columns |= {name: atoms.arrays[name] for name in _COLUMNS if name in atoms.arrays}
    columns |= {name: values[name] for name in ("forces", BORN) if name in values}
    table = [array.reshape(len(atoms), -1) for array in columns.values()]

    header = [f'Lattice="{_numbers(atoms.cell.array.flat)}"'] if atoms.cell.array.any() else []
    layout = ":".join(f"{name}:R:{array.shape[1]}" for name, array in zip(columns, table, strict=True))
    header.append(f"Properties=species:S:1:{layout}")
    if "energy" in values:
        header.append(f"energy={float(values['energy'])!r}")
        if (free := float(Label.from_atoms(atoms).values["energy"])) != values["energy"]:
            header.append(f"{_UNLEARNED if learned == 'energy' else learned}={free!r}")
    if "stress" in values:
        header.append(f'stress="{_numbers(voigt_6_to_full_3x3_stress(values["stress"]).flat)}"')
    if "dipole" in values:
        header.append(f'dipole="{_numbers(values["dipole"])}"')
    info = {key: x for key, x in atoms.info.items() if np.isscalar(x) and key not in (ORIGIN, _UNLEARNED)}
    header += [key_val_dict_to_str({key: text}) for key, text in as_texts(info).items()]
    header.append('pbc="{}"'.format(" ".join("T" if periodic else "F" for periodic in atoms.pbc)))

    rows = [
        f"{symbol:2} {_numbers(row)}" for symbol, row in zip(atoms.symbols, np.hstack(table), strict=True)
    ]
    return "\n".join([str(len(atoms)), " ".join(header), *rows, ""]).encode("ascii")


def decode(data: bytes, source: object) -> tuple[list[Atoms], int]:
    """The whole records in ``data``, and the number of bytes that they take.

    What follows them can only be the start of one more record, left by an interrupted write. Damage
    anywhere else is a ``ValueError``, so that no good label is ever taken for part of a torn tail.
    """
    lines = data.split(b"\n")[:-1]
    labels: list[Atoms] = []
    line = size = 0
    while line < len(lines):
        count = lines[line].strip()
        stop = line + (int(count) + 2 if count.isdigit() else 1)
        record = b"\n".join(lines[line:stop]) + b"\n"
        if count:
            # A file system that lost power can leave zeros where the last write should be.
            if (stop > len(lines) or b"\0" in record) and len(_LAYOUT.findall(data, size)) <= 1:
                break
            try:
                labels.append(_read(record.decode()))
            except Exception as error:
                raise ValueError(
                    f"{source} is damaged in label {len(labels)}, from line {line + 1} ({error}): "
                    "mend or delete that record, and the others are kept"
                ) from None
        line, size = stop, size + len(record)
    return labels, size


def marked(data: bytes, standings: Mapping[int, Standing]) -> bytes:
    """The records, with these standings in the second lines of those at these places."""
    lines = data.split(b"\n")
    seconds = _second_lines(lines)
    for place, standing in standings.items():
        bare = _STANDING.sub(b"", lines[seconds[place]].rstrip())
        lines[seconds[place]] = bare + f" {STANDING}={standing}".encode()
    return b"\n".join(lines)


def set_aside(data: bytes) -> list[int]:
    """The places of the records that are."""
    lines = data.split(b"\n")
    found = (_STANDING.search(lines[number]) for number in _second_lines(lines))
    return [place for place, match in enumerate(found) if match and match[1].decode() in SET_ASIDE]


def as_stored(labelled: Atoms, learned: Energy) -> Atoms:
    """The label as it reads back."""
    return _read(encode(labelled, learned).decode())


def _second_lines(lines: list[bytes]) -> list[int]:
    return [number for number, line in enumerate(lines) if _LAYOUT.search(b" " + line)]


def _numbers(values: Iterable[float]) -> str:
    return " ".join(repr(float(value)) for value in values)


def _read(record: str) -> Atoms:
    """Earlier releases wrote entries of ``info``, such as ``polarization``, that ASE takes for results."""
    aside = {}

    def parse(line: str) -> dict[str, Any]:
        entries = key_val_str_to_dict(line)
        aside.update({key: entries.pop(key) for key in _NO_LABELS & entries.keys()})
        return entries

    labelled = next(read_xyz(io.StringIO(record), properties_parser=parse))
    labelled.info |= aside
    set_weights(labelled, {})  # They came with the structure, and were for other values than these.
    forget_prediction(labelled)
    Label.from_atoms(labelled)
    return labelled
