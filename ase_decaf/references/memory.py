"""What is kept for a calculator from one calculation to the next."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from ase import Atoms

from ase_decaf.structures.provenance import Identity


class Stamp(NamedTuple):
    """What tells whether a file has been written again."""

    path: Path
    changed: int
    size: int


@dataclass
class Memory:
    """What its calculations have shown."""

    refused: set[str] = field(default_factory=set)  # Properties that it lists, but has not given.
    last: Atoms | None = None  # The structure of its last calculation, if that succeeded.
    restart_files: set[Stamp] = field(default_factory=set)  # Those that its own calculations have written.
    identities: tuple[Identity, Identity] | None = None  # Before its calculations, and after them.
    maker: Callable[..., Any] | None = None  # What made it, and can make another on a worker.


@dataclass(frozen=True)
class Request:
    """What was asked of a calculator made from a SPEC, where it has no parameter to hold that."""

    charge: int | None = None
    spin: int | None = None
    reuse: bool = True


_memories: "WeakKeyDictionary[Any, Memory]" = WeakKeyDictionary()
_REQUEST = "_decaf_request"


def stamp_of(path: Path) -> Stamp | None:
    """``None`` if there is no such file."""
    try:
        return Stamp(path.resolve(), path.stat().st_mtime_ns, path.stat().st_size)
    except OSError:
        return None


def memory_of(calculator: Any) -> Memory:
    """It ends with the calculator. One that cannot be hashed starts with an empty memory each time."""
    with suppress(TypeError):
        return _memories.setdefault(calculator, Memory())
    return Memory()


def request_of(calculator: Any) -> Request:
    """An empty request for a calculator that the user made."""
    return getattr(calculator, "__dict__", {}).get(_REQUEST, Request())


def attach(calculator: Any, request: Request) -> None:
    """Put the request on the calculator itself, so that it is pickled with it."""
    vars(calculator)[_REQUEST] = request
