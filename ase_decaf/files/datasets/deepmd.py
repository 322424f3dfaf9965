"""DeePMD-kit's folders. A *system* is a folder with ``type.raw``, and its arrays in ``set.*`` or as text."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ase_decaf.files import text as texts
from ase_decaf.files.elements import symbols_of_types
from ase_decaf.files.entry import Entry, without_zero_stress
from ase_decaf.support.fortran import numbers


def find_systems(folder: Path) -> list[Path]:
    """The folder itself, or all the systems under it in the order of their names."""
    if (folder / "type.raw").is_file():
        return [folder]
    return sorted(file.parent for file in folder.rglob("type.raw"))


def read_deepmd(folder: Path, elements: Sequence[str]) -> Iterator[Entry]:
    for system in find_systems(folder):
        for part in sorted(path for path in system.glob("set.*") if path.is_dir()) or [system]:
            try:
                yield from _read_set(system, part, elements)
            except ValueError as error:
                where = "" if part == folder else f"in {part.relative_to(folder)}, "
                raise ValueError(f"{where}{error}") from None


def _array(folder: Path, name: str, width: int, count: int | None = None) -> np.ndarray | None:
    """A row for each structure, or ``None`` if there is no such file."""
    file = next((path for kind in ("npy", "raw") if (path := folder / f"{name}.{kind}").is_file()), None)
    if file is None:
        return None
    try:
        if file.suffix == ".raw":
            texts.check_last_number(text := texts.read_plain_text(file))
        array = numbers(text) if file.suffix == ".raw" else np.load(file, allow_pickle=False).astype(float)
    except Exception as error:
        raise ValueError(f"{file.name} is damaged or cut short ({error})") from None
    if not array.size or array.size % width or count not in (None, array.size // width):
        expected = f"a multiple of {width}" if count is None else count * width
        raise ValueError(f"{file.name} has {array.size} numbers, not {expected}")
    return array.reshape(-1, width)


def _elements(system: Path, given: Sequence[str]) -> Sequence[str]:
    file = system / "type_map.raw"
    stated = [name.capitalize() for name in texts.read_plain_text(file).split()] if file.is_file() else []
    # dpdata writes Type_0 for what it does not know.
    if not stated or not set(stated) <= set(atomic_numbers):
        return given
    if any(ours != theirs for ours, theirs in zip(stated, given, strict=False)):
        raise ValueError(f"type_map.raw lists {','.join(stated)}, but --elements is {','.join(given)}")
    return stated


def _read_set(system: Path, folder: Path, given: Sequence[str]) -> Iterator[Entry]:
    types = numbers(texts.read_plain_text(system / "type.raw"))
    size = max(1, len(types))
    elements = _elements(system, given)
    positions = _array(folder, "coord", 3 * size)
    if positions is None:
        raise ValueError("there is no coord.npy and no coord.raw")
    widths = dict(box=9, energy=1, force=3 * size, virial=9, atom_pref=size, real_atom_types=size)
    if (system / "nopbc").exists():
        del widths["box"]
    found = {name: _array(folder, name, width, len(positions)) for name, width in widths.items()}
    arrays = {name: array for name, array in found.items() if array is not None}
    if "box" in widths and "box" not in arrays:
        raise ValueError("there is no box.npy or box.raw, and no file nopbc to say that none is needed")
    for place, coordinates in enumerate(positions):
        row = {name: array[place] for name, array in arrays.items()}
        kinds = row.get("real_atom_types", types)
        real = kinds != -1  # Sets of mixed types are padded with these.
        atoms = Atoms(symbols_of_types(kinds[real], elements, first=0), coordinates.reshape(-1, 3)[real])
        if "box" in row:
            atoms.cell = row["box"].reshape(3, 3)
            atoms.pbc = row["box"].any()
        atoms.info = {name: row[name] for name in ("energy", "virial") if name in row}
        if "force" in row:
            atoms.arrays["forces"] = row["force"].reshape(-1, 3)[real]
        if "atom_pref" in row:
            atoms.arrays["forces_weight"] = row["atom_pref"][real]
        yield without_zero_stress(Entry(atoms))
