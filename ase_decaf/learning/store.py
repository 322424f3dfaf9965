"""The store: a folder that keeps every label, whatever happens to the job that writes it."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, Self

import ase.io
from ase import Atoms
from filelock import FileLock, Timeout

from ase_decaf.learning import records
from ase_decaf.references.identity import describe
from ase_decaf.structures.provenance import Identity
from ase_decaf.structures.state import stated_charge, stated_spin
from ase_decaf.support.disk import remove_drafts, sync_folder, write_atomically

FORMAT = 1
HEADER, LABELS, MODEL = "store.json", "labels.extxyz", "model.decaf"


class StoreBusy(ValueError):
    """Another writer has the store open."""


class Store:
    """A store opened for writing, and made if need be. docs/formats.md describes its files.

    The lock is the operating system's, so it ends with the process, however that ends.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self.model_path = self.path / MODEL
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"the store {path} is a file, and must be a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = FileLock(self.path / "lock", thread_local=False)
        try:
            self._lock.acquire(timeout=0)
        except Timeout:
            raise StoreBusy(
                f"the store {path} is in use by another writer: wait for that job, "
                "close its calculator, or use another store"
            ) from None
        self._identity: Mapping[str, Any] = {}
        try:
            remove_drafts(self.path / HEADER)
            remove_drafts(self.model_path)
            self._header = read_header(self.path)
            self._size = self._repair()
            if not self._size:  # With no label there is nothing to be consistent with.
                self._header = {"format": FORMAT}
            if not (self.path / HEADER).exists():
                self._record()
        except BaseException:
            self.close()
            raise

    def labels(self) -> list[Atoms]:
        """Every label in the order of arrival, with positions and values exact to the last bit."""
        return read_labels(self.path)

    def append(self, labelled: Atoms) -> None:
        """Add a label, and return once it is on the disk. A write that fails is taken back."""
        self.check(labelled)
        record = records.encode(labelled)
        try:
            with open(self.path / LABELS, "ab") as file:
                file.truncate(self._size)  # In case an earlier failure could not be taken back.
                file.write(record)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            with suppress(OSError):
                os.truncate(self.path / LABELS, self._size)
            message = f"could not add a label ({error.strerror or error}); the earlier labels are safe"
            raise OSError(error.errno, message, str(self.path / LABELS)) from None
        if not self._size:
            sync_folder(self.path)
        self._size += len(record)

    def claim(self, identity: Identity) -> None:
        """Record the reference (see ``identify``), or raise a ``ValueError`` if the labels have another."""
        self._require_open()
        identity = json.loads(json.dumps(identity))
        known = self._header.get("reference") if self._size else None
        if known is None:
            self._record(reference=identity)
        else:
            state = {"charge": self._header.get("charge")} | known
            if _theory(known) != _theory(identity):
                raise self._mixed("the reference", describe(known), describe(identity))
            for key in ("charge", "spin"):
                if key in identity and state.get(key) not in (None, identity[key]):
                    raise self._mixed(key, f"{state[key]:g}", f"{identity[key]:g}")
        self._identity = identity

    def check(self, atoms: Atoms) -> None:
        """Record charge and spin, or raise a ``ValueError`` if the labels have others.

        A store has one charge. It has one spin for each formula, as a larger magnet has more.
        """
        self._require_open()
        charge = stated_charge(atoms)
        charge = self._identity.get("charge", 0.0) if charge is None else charge
        spin = self._identity.get("spin", stated_spin(atoms))
        formula = atoms.get_chemical_formula()
        spins = self._header.get("spins", {})
        if self._size:
            for name, known, now in (
                ("charge", self._header.get("charge"), charge),
                ("spin", spins.get(formula), spin),
            ):
                if known is not None and abs(known - now) > 1e-3:
                    raise self._mixed(name, f"{known:g}", f"{now:g}")
            charge, spin = self._header.get("charge", charge), spins.get(formula, spin)
        if self._header.get("charge") != charge or spins.get(formula) != spin:
            self._record(charge=charge, spins=spins | {formula: spin})

    def save_failed(self, atoms: Atoms) -> Path:
        """Keep a structure on which the reference failed, in a new file, and return its path."""
        folder = self.path / "failed"
        folder.mkdir(exist_ok=True)
        path = next(path for n in count(1) if not (path := folder / f"structure-{n}.xyz").exists())
        structure = atoms.copy()
        structure.constraints = []
        structure.info = {
            key: atoms.info[key] for key in ("charge", "spin", "multiplicity") if key in atoms.info
        }
        ase.io.write(path, structure, format="extxyz")
        return path

    def close(self) -> None:
        """Let another writer in."""
        self._lock.release(force=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if not self._lock.is_locked:
            raise ValueError(f"the store {self.path} has been closed")

    def _mixed(self, what: str, known: str, now: str) -> ValueError:
        return ValueError(
            f"the labels in the store {self.path} were made with {what} {known}, not {now}; "
            "mixed labels would spoil the model, so use another store"
        )

    def _record(self, **entries: Any) -> None:
        header = self._header | entries
        write_atomically(self.path / HEADER, json.dumps(header, indent=2) + "\n")
        self._header = header

    def _repair(self) -> int:
        """Move a half-written last record out of the labels, and return their size in bytes."""
        path = self.path / LABELS
        data = path.read_bytes() if path.exists() else b""
        labels, size = records.decode(data, path)
        size = size if labels else 0
        if size < len(data):
            with suppress(OSError), open(self.path / "labels.torn", "ab") as file:
                file.write(data[size:] + b"\n")
            os.truncate(path, size)
        return size


def read_header(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What a store records of itself: ``format``, and once known ``reference``, ``charge`` and ``spins``."""
    file = Path(path) / HEADER
    if not file.exists():
        return {"format": FORMAT}
    try:
        header = json.loads(file.read_bytes())
        newer = header["format"] > FORMAT
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{file} is damaged: delete it, and the store goes on with its labels") from None
    if newer:
        raise ValueError(
            f"the store {path} has format {header['format']}, which is newer than this version of "
            f"ase-decaf reads ({FORMAT}): upgrade ase-decaf"
        )
    return dict(header)


def read_labels(path: str | os.PathLike[str]) -> list[Atoms]:
    """The labels of a store. Takes no lock and writes nothing, so a job may be running on it."""
    file = Path(path) / LABELS
    if not (file.exists() or (Path(path) / HEADER).exists()):
        raise ValueError(f"{path} is not a store: it has no {HEADER} and no {LABELS}")
    read_header(path)
    return records.decode(file.read_bytes(), file)[0] if file.exists() else []


def _theory(identity: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in identity.items() if key not in ("charge", "spin")}
