"""Structures with their labels, in ASE's units."""

import os
import warnings
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.files import keys, units
from ase_decaf.files.sources import read_frames
from ase_decaf.files.structures import check_frame
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import PROPERTIES


def read_labelled(
    path: str | os.PathLike[str],
    *,
    energy_key: str | None = None,
    forces_key: str | None = None,
    stress_key: str | None = None,
    dipole_key: str | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    forces_unit: str | None = None,
    stress_unit: str | None = None,
    dipole_unit: str | None = None,
) -> list[Atoms]:
    """Every frame of a file or a store, with its labels on a ``SinglePointCalculator``.

    ``path`` is any file that ASE reads or an MD17-style ``.npz``, compressed or not, and may end in
    ASE's ``@start:stop:step``. Labels are looked for on the calculator and under the usual keys. A
    ``*_key`` names another, and ``"none"`` leaves that label out. A stress key with ``virial`` in its name
    is a virial, and a forces key with ``grad`` a gradient. A ``*_unit``, such as ``"kcal/mol"`` or
    ``"Hartree/Bohr"``, says what the file holds where that is not eV, Å, eV/Å³ and e·Å.

    Constraints are dropped, so forces are raw. What is ambiguous or unreadable is a ``ValueError`` that
    names the file and the frame; no frame is skipped.
    """
    named = {"energy": energy_key, "forces": forces_key, "stress": stress_key, "dipole": dipole_key}
    stated = dict(
        energy=energy_unit, length=length_unit, forces=forces_unit, stress=stress_unit, dipole=dipole_unit
    )
    given = {quantity: units.parse_unit(quantity, unit) for quantity, unit in stated.items() if unit}
    source = read_frames(path)

    found = {index: keys.entries(atoms) for index, atoms in source.frames.items()}
    for name, key in named.items():
        lacking = [index for index, entries in found.items() if key not in (None, "none", *entries)]
        if len(lacking) == len(found):
            raise ValueError(
                f"{source.path}: no frame has the {name} key {key!r}; {keys.seen(found[lacking[0]])}"
            )
        if lacking:
            message = (
                f"{source.path}: {len(lacking)} frames have no {key!r}, the first being frame {lacking[0]}"
            )
            warnings.warn(message, stacklevel=2)

    frames = []
    for index, atoms in source.frames.items():
        try:
            sizes = units.stated_units(atoms.info, given)
            if not (source.has_units or "energy" in sizes):
                raise ValueError(
                    "a .npz file has no units of its own: state --energy-unit (MD17 has kcal/mol)"
                )
            frames.append(_labelled(atoms, found[index], named, sizes))
        except ValueError as error:
            raise ValueError(f"{source.path}: frame {index}: {error}") from None
    return frames


def _labelled(
    atoms: Atoms, found: dict[str, Any], named: dict[str, str | None], sizes: dict[str, float]
) -> Atoms:
    atoms.calc, atoms.constraints = None, []
    units.scale_lengths(atoms, sizes.get("length", 1.0))
    check_frame(atoms)
    applies = {"stress": atoms.pbc.any() and atoms.cell.rank == 3, "dipole": not atoms.pbc.any()}
    values = {}
    for name in PROPERTIES:
        if not applies.get(name, True) or named[name] == "none":
            continue
        key = named[name] or keys.usual_key(name, found, len(atoms))
        if key is not None and key in found:
            values[name] = _converted(name, key, found[key], atoms, sizes)
            atoms.info.pop(key, None)
            atoms.arrays.pop(key, None)
    if not values:
        hint = "name the keys with --energy-key, --forces-key and the like"
        raise ValueError(f"no energy, forces, stress or dipole found: {hint}; {keys.seen(found)}")
    for name in PROPERTIES:  # What was passed over must not be found again later.
        atoms.info.pop(name, None)
        atoms.arrays.pop(name, None)
    bare = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell.array, pbc=atoms.pbc, info=values)
    return Label(atoms, Label.from_atoms(bare).values).to_atoms()


def _converted(name: str, key: str, value: Any, atoms: Atoms, sizes: dict[str, float]) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{key} is not a number: {value!r}")
    array = array.astype(float)
    if name == "stress" and "virial" in key.lower():
        return array * (-units.label_factor("virial", sizes) / atoms.get_volume())
    if name == "forces" and "grad" in key.lower():
        array = -array
    return array * units.label_factor(name, sizes)
