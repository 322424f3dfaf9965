"""The calculations that have failed: their structures in ``failed/``, and an index of their keys."""

from collections import Counter
from contextlib import suppress
from itertools import count
from pathlib import Path

from ase import Atoms

from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.writing import write_structure

FAILED, _INDEX = "failed", "failed.index"


def keep_failure(folder: Path, atoms: Atoms, why: str) -> Path | str:
    """Write the structure and the cause to a new file. Returns its path, or why there is none."""
    structure = failed_structure(atoms)
    structure.info["failure"] = why
    try:
        (folder / FAILED).mkdir(exist_ok=True)
        path = next(path for n in count(1) if not (path := folder / FAILED / f"structure-{n}.xyz").exists())
        write_structure(path, structure)
        with open(folder / _INDEX, "a", encoding="ascii") as index:
            index.write(f"\n{structure_key(atoms).hex()}")
    except OSError as error:
        return f"no file ({error})"
    return path


def read_failures(folder: Path) -> Counter[bytes]:
    """How often each structure has failed, by ``structure_key``. A damaged index only costs calls."""
    found: Counter[bytes] = Counter()
    with suppress(OSError):
        for word in (folder / _INDEX).read_bytes().split():
            with suppress(ValueError):
                found[bytes.fromhex(word.decode())] += 1
    return found


def failed_structure(atoms: Atoms) -> Atoms:
    """What is kept of a structure that went wrong: all that is needed to try it again."""
    structure = atoms.copy()
    structure.constraints = []
    structure.info = {key: atoms.info[key] for key in ("charge", "spin", "multiplicity") if key in atoms.info}
    return structure
