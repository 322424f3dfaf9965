"""The store: a folder that keeps every label, whatever happens to the job that writes it."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

from ase import Atoms

from ase_decaf.learning import records
from ase_decaf.learning.header import (
    FORMAT,
    HEADER,
    Header,
    energy_of,
    read_header,
    with_origin,
    with_reference,
    with_state,
)
from ase_decaf.learning.inventory import INDEX, LABELS, MODEL, Inventory, add_to_index
from ase_decaf.learning.locks import take_lock
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.provenance import Energy, Identity
from ase_decaf.structures.standing import Standing
from ase_decaf.support.disk import append_at, remove_drafts, replacing, write_atomically

if TYPE_CHECKING:
    from ase_decaf.references.baseline import Baseline

__all__ = ["HEADER", "LABELS", "MODEL", "Store", "read_header", "read_labels"]

_BATCH = "batch"  # the count of labels at which a batch began, until the model has learned it
_POSTERIOR = "posterior.cache"


class Store:
    """A store opened for writing, and made if need be. docs/formats.md describes its files.

    The job's ``baseline`` serves to restore lost labels, if the model holds only their difference from it.
    """

    def __init__(self, path: str | os.PathLike[str], baseline: "Baseline | None" = None) -> None:
        self.path = Path(path).expanduser().absolute()
        self.model_path = self.path / MODEL
        self.posterior_path = self.path / _POSTERIOR
        self._size = 0
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"the store {path} is a file, and must be a folder")
        self.path.mkdir(parents=True, exist_ok=True)
        self._lock = take_lock(
            self.path / "lock",
            f"the store {path} is in use by another writer: wait for that job, "
            "close its calculator, or use another store",
        )
        try:
            for name in HEADER, INDEX, LABELS, MODEL, _BATCH, _POSTERIOR:
                remove_drafts(self.path / name)
            self._header = read_header(self.path)
            labels = self._repair(baseline)
            self._keys = list(map(structure_key, labels))
            if not self._size:  # With no label there is nothing to be consistent with.
                self._header = {"format": FORMAT}
            self.energy: Energy = energy_of(self._header, labels)
            if not (self.path / HEADER).exists():
                self._record(self._header)
        except BaseException:
            self.close()
            raise

    def labels(self) -> list[Atoms]:
        """Every label in the order of arrival, with positions and values exact to the last bit."""
        return _decode(self.path)[0]

    def with_origin(self, labelled: Atoms) -> Atoms:
        """One of its labels as ``read_labels`` gives it: saying where it came from."""
        copy = records.as_stored(labelled, self.energy)
        copy.info, copy.arrays = labelled.info | copy.info, labelled.arrays | copy.arrays
        return with_origin(self._header, self.energy, copy)

    def append(self, labelled: Atoms) -> None:
        """Add a label, and return once it is on the disk. A write that fails is taken back."""
        self.check(labelled)
        self._write(records.encode(labelled, self.energy))
        self._keys.append(structure_key(labelled))
        add_to_index(self.path, labelled)

    @property
    def before_batch(self) -> int | None:
        """How many labels came before the batch that is open, if one is."""
        with suppress(FileNotFoundError, ValueError):
            return int((self.path / _BATCH).read_bytes())
        return None

    def open_batch(self) -> None:
        """Note that the next labels come in no particular order. A job that resumes then waits with them."""
        if self.before_batch is None:
            self._require_open()
            write_atomically(self.path / _BATCH, f"{len(self._keys)}\n")

    def close_batch(self) -> None:
        """Note that the saved model has learned them."""
        (self.path / _BATCH).unlink(missing_ok=True)

    def claim(self, identity: Identity, same: bool = False) -> None:
        """Record the reference (see ``identify``), or raise a ``ValueError`` if the labels have another.

        With ``same``, the user vouches that it has their level of theory.
        """
        self._require_open()
        identity = json.loads(json.dumps(identity))
        header = with_reference(self._header if self._size else {}, identity, same, self.path)
        if header != self._header:
            self._record(header)

    def check(self, atoms: Atoms) -> None:
        """Record charge and spin, or raise a ``ValueError`` if the labels have others."""
        self._require_open()
        if (header := with_state(self._header, atoms, bool(self._size), self.path)) != self._header:
            self._record(header)

    def place_of(self, labelled: Atoms) -> int:
        """The number of the structure's latest label, counted from 0."""
        return len(self._keys) - 1 - self._keys[::-1].index(structure_key(labelled))

    def mark(self, standings: Mapping[int, Standing]) -> None:
        """Give the labels with these numbers new standings, all or none. Nothing else in them changes."""
        self._require_open()
        data = records.marked((self.path / LABELS).read_bytes()[: self._size], standings)
        self._record(self._header)  # An earlier release would learn a label that is set aside.
        with replacing(self.path / LABELS) as draft:
            draft.write_bytes(data)
        self._size = len(data)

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

    def _record(self, header: Header) -> None:
        header = {"format": FORMAT} | header | {"format": FORMAT, "energy": self.energy}
        write_atomically(self.path / HEADER, json.dumps(header, indent=2) + "\n")
        self._header = header

    def _write(self, record: bytes) -> None:
        try:
            self._size = append_at(self.path / LABELS, self._size, record)
        except OSError as error:
            message = f"could not add a label ({error.strerror or error}); the earlier labels are safe"
            raise OSError(error.errno, message, str(self.path / LABELS)) from None

    def _repair(self, baseline: "Baseline | None") -> list[Atoms]:
        """Move a half-written last record out of the labels, put back any that were lost, and return all."""
        inventory = Inventory(self.path, baseline)
        labels, self._size, tail = _decode(self.path)
        restored = inventory.restored(labels, bool(tail.strip()))
        if tail:
            with suppress(OSError), open(self.path / "labels.torn", "ab") as file:
                file.write(tail + b"\n")
            os.truncate(self.path / LABELS, self._size)
        if restored:
            energy = energy_of(self._header, labels + restored)
            self._write(b"".join(records.encode(atoms, energy) for atoms in restored))
        inventory.record(labels + restored)
        return labels + restored


def read_labels(path: str | os.PathLike[str]) -> list[Atoms]:
    """The labels of a store, each saying where it came from. Lost ones are taken from its model.

    It takes no lock and writes nothing, so a job may be running on the store.
    """
    folder = Path(path)
    if not any((folder / name).exists() for name in (LABELS, HEADER)):
        raise ValueError(f"{path} is not a store: it has no {HEADER} and no {LABELS}")
    header = read_header(path)
    inventory = Inventory(folder, None)
    labels, _, tail = _decode(folder)
    restored = inventory.restored(labels, bool(tail.strip()))
    energy = energy_of(header, labels + restored)
    labels += [records.as_stored(atoms, energy) for atoms in restored]
    return [with_origin(header, energy, atoms) for atoms in labels]


def set_aside_in(folder: Path) -> list[int]:
    """The numbers of a store's labels that are set aside. It is far quicker than reading them."""
    return records.set_aside((folder / LABELS).read_bytes()) if (folder / LABELS).exists() else []


def _decode(folder: Path) -> tuple[list[Atoms], int, bytes]:
    """The whole records, their size in bytes, and what follows them."""
    file = folder / LABELS
    data = file.read_bytes() if file.exists() else b""
    labels, size = records.decode(data, file)
    size = size if labels else 0
    return labels, size, data[size:]
