"""Writing structures so that they read back, whatever their ``info`` and ``arrays`` hold.

ASE's writers take some entries that its readers then refuse, or mistake for results. Each entry is
therefore tried, and one that would not come back as it went is left out.
"""

import io
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_properties
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian, dict2constraint
from ase.io import jsonio
from ase.io.extxyz import key_val_dict_to_str, key_val_str_to_dict, read_xyz, write_xyz
from ase.io.trajectory import TrajectoryWriter
from ase.spacegroup import Spacegroup

from ase_decaf.structures.results import BORN
from ase_decaf.support.disk import replacing, write_atomically

CONSTRAINTS = "decaf_constraints"  # in the header of an XYZ file, whose own column only fixes atoms
_RESERVED = {"lattice", "properties", "pbc", "config_weight", *all_properties}
# What data sets call labels, their weights and their units. Those were for other values than are written now.
_WHOSE = "ref|dft|qm|true|target|total|tot|potential|free|config"
_STALE = re.compile(
    rf"(({_WHOSE})[_-]?)*(energy|forces?|frc|stress(es)?|virials?|dipoles?|dipole_?moment|bec)"
    rf"([_-]({_WHOSE}|weight|mask|\w*sigma))?|(?!unit_cell$)(.*units?|(.*[_.-])?units?[_.-].*)"
)
_NAME = re.compile(r"[\w.+/()-]+", re.ASCII)
_WORDS = re.compile(r"[\w.+/ -]+", re.ASCII)


def write_structure(path: Path, atoms: Atoms) -> None:
    """Replace an extended XYZ file with one structure, and the results stored on its calculator."""
    kept = atoms.copy()
    kept.info, kept.arrays = {}, {"numbers": atoms.numbers, "positions": atoms.positions}
    if atoms.calc is not None:
        kept.calc = SinglePointCalculator(kept, **atoms.calc.results)
        if BORN in kept.calc.results:  # A file has nine columns for them.
            kept.calc.results[BORN] = kept.calc.results[BORN].reshape(-1, 9)
    for name, array in atoms.arrays.items():
        if name not in kept.arrays and _is_free(name):
            kept.arrays[name] = array
            if not _column_reads_back(kept, name):
                del kept.arrays[name]
    held = [each for each in atoms.constraints if hasattr(each, "todict")]
    has_more = not all(isinstance(each, FixAtoms | FixCartesian) for each in held)
    notes = {key: value for key, value in atoms.info.items() if key != CONSTRAINTS}
    kept.info = as_texts(notes | ({CONSTRAINTS: [each.todict() for each in held]} if has_more else {}))
    write_atomically(path, _xyz(kept))


def restore_constraints(atoms: Atoms) -> None:
    """Give a structure from an XYZ file the constraints that ``write_structure`` has noted in it."""
    if CONSTRAINTS in atoms.info:
        try:
            atoms.set_constraint([dict2constraint(each) for each in atoms.info.pop(CONSTRAINTS)])
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"its {CONSTRAINTS} are damaged ({error})") from None


def write_trajectory(path: Path, snapshots: Iterable[Atoms]) -> None:
    """Replace a trajectory in ASE's own format, all at once."""
    with replacing(path) as draft, TrajectoryWriter(draft) as writer:
        for snapshot in snapshots:
            kept = snapshot.copy()
            kept.constraints = [held for held in kept.constraints if hasattr(held, "todict")]
            kept.info = for_trajectories(snapshot.info)
            writer.write(kept, **(snapshot.calc.results if snapshot.calc else {}))


def for_trajectories(info: Mapping[Any, Any]) -> dict[Any, Any]:
    """The entries that a trajectory in ASE's own format can hold."""
    kept = {}
    for key, value in info.items():
        with suppress(Exception):
            jsonio.decode(jsonio.encode({key: value}))
            kept[key] = value
    return kept


def as_texts(info: Mapping[Any, Any]) -> dict[str, str]:
    """The entries as ASCII text, which ASE's writer of XYZ files quotes and its reader makes values again."""
    return {key: text for key, value in info.items() if _is_free(key) and (text := _text(key, value))}


def _is_free(name: object) -> bool:
    """Whether a file can hold the name, and no reader gives it a meaning."""
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        return False
    return name.lower() not in _RESERVED and not _STALE.fullmatch(name.lower())


def _text(key: str, value: Any) -> str | None:
    """Plain words and numbers where they will do, and JSON for the rest."""
    with suppress(Exception):
        coded = json.dumps(value, default=_simple)
        value = json.loads(coded)
        items = value if isinstance(value, list) else [value]
        plain = " ".join("FT"[item] if isinstance(item, bool) else str(item) for item in items)
        # With no equals sign left, nothing in a text can be taken for an entry of its own.
        escaped = "_JSON " + coded.replace("=", r"\u003d").replace("\\", "\\\\")
        for text in [plain, escaped] if _WORDS.fullmatch(plain) else [escaped]:
            with suppress(ValueError):
                read = key_val_str_to_dict(key_val_dict_to_str({key: text}))[key]
                again = json.dumps(read, default=_simple)
                if again == coded or json.loads(again) == value:
                    return text
    return None


def _simple(value: Any) -> Any:
    return value.symbol if isinstance(value, Spacegroup) else value.tolist()


def _column_reads_back(atoms: Atoms, name: str) -> bool:
    with suppress(Exception):
        given, text = atoms.arrays[name], _xyz(atoms)
        read = next(read_xyz(io.StringIO(text))).arrays[name].reshape(given.shape)
        if not text.isascii():
            return False
        if given.dtype.kind in "OU":
            return np.array_equal(read.astype(str), np.char.strip(given.astype(str)))
        return np.allclose(read, given, atol=1e-7, equal_nan=True)
    return False


def _xyz(atoms: Atoms) -> str:
    text = io.StringIO()
    write_xyz(text, atoms)
    return text.getvalue()
