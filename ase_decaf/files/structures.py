"""Structures without their labels: from a file, or by the name of a molecule."""

import os
import warnings

from ase import Atoms
from ase.build import molecule
from ase.build.molecule import extra
from ase.collections import g2

from ase_decaf.files.sources import read_frames, split_index
from ase_decaf.files.units import length_factor, scale_lengths
from ase_decaf.structures.neighbours import find_neighbours
from ase_decaf.structures.results import PROPERTIES

_COMMON_NAMES = {
    "water": "H2O",
    "ammonia": "NH3",
    "methane": "CH4",
    "methanol": "CH3OH",
    "ethanol": "CH3CH2OH",
    "benzene": "C6H6",
}
_STATE_KEYS = {
    "charge": ("charge", "total_charge", "tot_charge", "net_charge"),
    "spin": ("spin",),
    "multiplicity": ("multiplicity", "spin_multiplicity", "mult"),
}


def read_structure(name_or_path: str | os.PathLike[str]) -> Atoms:
    """One structure, from any file that ASE reads or by a name such as ``H2O``.

    Of several frames it takes the last, with a warning; ``file@0`` names one.
    """
    name = os.fspath(name_or_path)
    path, _ = split_index(name)
    if not path.is_file() and (known := _molecule_name(name)):
        return molecule(known)
    if not path.exists():
        raise ValueError(f"{name}: no such file, and no molecule of that name (such as H2O, NH3 or CH3CH2OH)")
    frames = read_frames(name).frames
    index = list(frames)[-1]
    if len(frames) > 1:
        warnings.warn(f"{path} has {len(frames)} frames: using the last; {path}@0 is the first", stacklevel=2)
    return _unlabelled(frames[index], f"{path}: frame {index}")


def read_structures(path: str | os.PathLike[str]) -> list[Atoms]:
    """Every structure of a file or a store, or those that ``file@start:stop:step`` selects."""
    source = read_frames(path)
    return [_unlabelled(atoms, f"{source.path}: frame {index}") for index, atoms in source.frames.items()]


def check_frame(atoms: Atoms) -> None:
    """Refuse what no model could use, and put charge and spin under their usual keys in ``info``."""
    find_neighbours(atoms, 1.0)
    for name, keys in _STATE_KEYS.items():
        found = {key: value for key, value in atoms.info.items() if str(key).lower() in keys}
        try:
            values = {float(str(value).rstrip(",;")) for value in found.values()}
        except ValueError:
            raise ValueError(f"the {name} is not one number: {found}") from None
        if len(values) > 1:
            raise ValueError(f"it states more than one {name}: {found}")
        for value in values:
            atoms.info[name] = int(value) if value.is_integer() else value


def _molecule_name(name: str) -> str | None:
    names = [*g2.names, *extra]
    if name in names:
        return name
    alike = [
        known for known in names if known.lower() == name.lower() and not name.istitle()
    ]  # Co is not CO.
    return alike[0] if len(alike) == 1 else _COMMON_NAMES.get(name.lower())


def _unlabelled(atoms: Atoms, where: str) -> Atoms:
    try:
        scale_lengths(atoms, length_factor(atoms.info))
        check_frame(atoms)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    atoms.calc = None
    for name in PROPERTIES:
        atoms.info.pop(name, None)
        atoms.arrays.pop(name, None)
    return atoms
