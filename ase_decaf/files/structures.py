"""Structures without their labels: from a file, or by the name of a molecule."""

import os
import re
import warnings
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.build import molecule
from ase.build.molecule import extra
from ase.collections import g2

from ase_decaf.files.account import Account
from ase_decaf.files.geometries.crystals import check_ordered
from ase_decaf.files.sources import read_source, split_index
from ase_decaf.files.units import length_factor, scale_lengths
from ase_decaf.files.weights import gpumd_keys
from ase_decaf.structures.labels import BORN_KEYS
from ase_decaf.structures.neighbours import find_neighbours
from ase_decaf.structures.predictions import forget_prediction
from ase_decaf.structures.results import PROPERTIES

_COMMON_NAMES = {
    "water": "H2O",
    "ammonia": "NH3",
    "methane": "CH4",
    "methanol": "CH3OH",
    "ethanol": "CH3CH2OH",
    "benzene": "C6H6",
}
_COLLECTIONS = ("extxyz", "xyz", "db", "json", "aselmdb", "sdf", "cif", "res", "proteindatabank")
_STATE_KEYS = {
    "charge": ("charge", "total_charge", "tot_charge", "net_charge", "molecular_charge", "chrg"),
    "spin": ("spin", "unpaired_electrons", "uhf"),
    "multiplicity": ("multiplicity", "spin_multiplicity", "mult"),
}


def read_structure(
    name_or_path: str | os.PathLike[str], elements: str | Sequence[str] | None = None
) -> Atoms:
    """One structure, from any file that ASE reads or by a name such as ``H2O``.

    Of several structures it takes the last, with a warning; ``file@0`` names one.
    """
    return read_starts(os.fspath(name_or_path), elements, several=False)[0]


def read_starts(name: str, elements: str | Sequence[str] | None = None, several: bool = True) -> list[Atoms]:
    """The same, but with ``several`` all of a file that is not the record of one run. ``file@:`` insists."""
    path, selection = split_index(name)
    if not path.is_file() and (known := _molecule_name(name)):
        return [molecule(known)]
    if not path.exists():
        raise ValueError(f"{name}: no such file, and no molecule of that name (such as H2O, NH3 or CH3CH2OH)")
    account = Account(read_source(name, elements))
    found = account.usable(as_labels=False)
    account.report()
    takes_all = several and (selection or not _is_one_run(account.source.kind, [*found.values()]))
    if len(found) > 1 and not takes_all:
        other = f"{path}@: takes them all" if several else f"{path}@0 is the first"
        warnings.warn(f"{path} has {len(found)} frames: using the last; {other}", stacklevel=3)
        found = dict([found.popitem()])
    return _unlabelled_at(account, found)


def _is_one_run(kind: str, frames: list[Atoms]) -> bool:
    """Whether these are the steps of an optimisation or of dynamics, going by what wrote them."""
    if any(not np.array_equal(atoms.numbers, frames[0].numbers) for atoms in frames):
        return False
    if kind == "traj":
        return all(atoms.calc is not None for atoms in frames)
    return kind not in _COLLECTIONS or all(atoms.info.keys() & {"step", "objective"} for atoms in frames)


def read_structures(path: str | os.PathLike[str], elements: str | Sequence[str] | None = None) -> list[Atoms]:
    """Every structure of a file or a store, or those that ``file@start:stop:step`` selects."""
    account = Account(read_source(path, elements))
    found = take_structures(account)
    account.report()
    return found


def take_structures(account: Account) -> list[Atoms]:
    return _unlabelled_at(account, account.usable(as_labels=False))


def _unlabelled_at(account: Account, structures: dict[int, Atoms]) -> list[Atoms]:
    found = []
    for index, original in structures.items():
        atoms = original.copy()
        with account.at(index):
            scale_lengths(atoms, length_factor(atoms.info))
            settle(atoms)
        forget_labels(atoms)
        found.append(atoms)
    return found


def settle(atoms: Atoms) -> None:
    """Refuse what no model could use, and put charge and spin under their usual keys in ``info``."""
    check_ordered(atoms)
    if not atoms.numbers.all():
        raise ValueError(f"atom {atoms.numbers.argmin()} is a dummy, or the file does not give its element")
    if atoms.pbc.any() and np.array_equal(atoms.cell.array, np.eye(3)):
        raise ValueError(
            "its cell is a cube of 1 Å, which is a placeholder: remove it, or give the real cell"
        )
    find_neighbours(atoms, 1.0)
    names = {key: re.sub(r"[- ]", "_", str(key).lower()) for key in atoms.info}
    for name, keys in _STATE_KEYS.items():
        found = {key: value for key, value in atoms.info.items() if names.get(key) in keys}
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
    # Co is not CO.
    alike = [known for known in names if known.lower() == name.lower() and not name.istitle()]
    return alike[0] if len(alike) == 1 else _COMMON_NAMES.get(name.lower())


def forget_labels(atoms: Atoms) -> None:
    """Remove all that could later be taken for a label, or for a note on a new one."""
    forget_prediction(atoms)
    for name in (*PROPERTIES, *BORN_KEYS, "free_energy", *gpumd_keys(atoms)):
        atoms.info.pop(name, None)
        atoms.arrays.pop(name, None)
