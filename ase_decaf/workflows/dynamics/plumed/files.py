"""The files that a PLUMED input names. Its outputs go to the run's folder, and stay level with the run."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from hashlib import blake2b
from pathlib import Path

from ase_decaf.workflows.dynamics.plumed.reading import Action, actions_of, lines_of

LOG, COPY = "plumed.log", "md.plumed"
ANEW = "give another output folder (--output) for a new run"
_UNNAMED = ("HILLS*", "KERNELS", "DELTAFS")  # what the biases write if they are given no FILE
_ASIDE = ".before-replay"


class Files:
    """Of the input at ``path``, for a run in ``folder``. Its ``actions`` take in included ones."""

    def __init__(self, path: Path, folder: Path) -> None:
        self._source, self._folder = path.absolute().parent, folder
        self._lines = lines_of(path)
        self._text, self._names = "", set[str]()
        self.actions: list[Action] = []
        self._read(path)
        if not self._lines:
            raise ValueError(f"the PLUMED input {path} is empty")
        self.walkers = [x for x in self.actions if x.keywords.get("WALKERS_N", "1") != "1"]
        """The actions that share their hills with other runs."""
        self._growing: list[str] = []

    @property
    def digest(self) -> str:
        """It changes with the input and what that includes, but not with comments or spacing."""
        return blake2b(self._text.encode(), digest_size=8).hexdigest()

    @property
    def stay_in_folder(self) -> bool:
        """Whether the input can be run in another folder, with no file of this run or any other touched."""
        written = (x for x in self.actions if x.name not in ("INCLUDE", "EXTERNAL", "READ"))
        names = (
            value for x in written for key, value in x.keywords.items() if re.search("(?<!_R)FILE|DIR", key)
        )
        return not self.walkers and not any("/" in name for name in names)

    def write_input(self) -> None:
        """With each step on the disk, a job that is killed loses no hill."""
        (self._folder / COPY).write_text("\n".join([*self._lines, "FLUSH STRIDE=1\n"]), encoding="utf-8")

    def fetch(self) -> None:
        """Copy to the run's folder the files that the input names, and that lie beside it."""
        for name in self._names:
            source, copy = self._source / name, self._folder / name
            if source.is_file() and not os.path.isabs(name) and ".." not in Path(name).parts:
                copy.parent.mkdir(parents=True, exist_ok=True)
                if not (copy.exists() and copy.samefile(source)):
                    shutil.copyfile(source, copy)

    def cut(self, sizes: dict[str, int]) -> None:
        """Drop what PLUMED has written since the outputs had these sizes.

        Other walkers may have read past that place in this one's hills, so there a comment takes the room.
        """
        own = {name: size for name, size in sizes.items() if self._walker_of(name) in self._own_ids | {None}}
        for name, size in own.items():
            if _size(self._folder / name) < size:
                raise ValueError(
                    f"{self._folder / name} is missing or has been cut short, so the bias cannot be resumed: "
                    f"restore it, or {ANEW}"
                )
        for name, size in own.items():
            if (extra := _size(self._folder / name) - size) and self._walker_of(name) is None:
                os.truncate(self._folder / name, size)
            elif extra:
                with open(self._folder / name, "r+b") as file:
                    file.seek(size)
                    file.write(b"#" * (extra - 1) + b"\n")

    @contextmanager
    def set_aside(self, names: Iterable[str]) -> Iterator[None]:
        """These outputs are written again within it. If that fails or is killed, the old ones stay."""
        read = {action.keywords.get("FILE") for action in self.actions if action.name == "READ"}
        paths = [self._folder / name for name in [*names, LOG] if name not in read]
        pairs = [(path, path.with_name(path.name + _ASIDE)) for path in paths]
        for path, aside in pairs:
            if aside.exists():
                path.unlink(missing_ok=True)
            elif path.exists():
                path.rename(aside)
        try:
            yield
        except BaseException:
            for path, aside in pairs:
                if aside.exists():
                    aside.replace(path)
            raise
        for _, aside in pairs:
            aside.unlink(missing_ok=True)

    def watch(self) -> None:
        """Note the outputs, once PLUMED has opened them. Other walkers' hills are none of this run's."""
        found = {path.name for pattern in _UNNAMED for path in self._folder.glob(pattern)} | self._names
        found = {name for name in found if self._walker_of(name) is None and not name.endswith(_ASIDE)}
        for action in self.walkers:
            shared, own = action.keywords.get("WALKERS_DIR", "."), action.keywords.get("WALKERS_ID", "0")
            for name in action.keywords.get("FILE", "HILLS*").split(","):
                paths = (self._folder / shared).glob(f"{name}.{own}")
                found |= {os.path.normpath(Path(shared, name).with_name(path.name)) for path in paths}
        self._growing = sorted(name for name in found if (self._folder / name).is_file())

    def sizes(self) -> dict[str, int]:
        """Of the outputs that grow by rows. Grids and states are written anew each time, and are left out."""
        self._growing = [name for name in self._growing if _grows(self._folder / name)]
        return {name: _size(self._folder / name) for name in self._growing}

    @property
    def _own_ids(self) -> set[str]:
        return {action.keywords.get("WALKERS_ID", "0") for action in self.walkers}

    def _walker_of(self, name: str) -> str | None:
        """The number at the end of a walker's file of hills."""
        stem, _, number = Path(name).name.rpartition(".")
        named = {Path(x).name for action in self.walkers for x in action.keywords.get("FILE", "").split(",")}
        return (
            number
            if self.walkers and number.isdigit() and (stem.startswith("HILLS") or stem in named)
            else None
        )

    def _read(self, path: Path) -> None:
        lines = lines_of(path)
        text = "\n".join(lines)
        self._text += " ".join(text.split()) + " "
        self.actions += (actions := actions_of(lines))
        known = set(self._names)
        self._names |= {
            name for value in re.findall(r"=([^\s{}]+)", text) for name in value.split(",") if name
        }
        for name in (action.keywords.get("FILE", "") for action in actions if action.name == "INCLUDE"):
            if name not in known and (self._source / name).is_file():
                self._read(self._source / name)


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _grows(path: Path) -> bool:
    with open(path, "rb") as file:
        head = file.read(14)
    return head in (b"", b"#! FIELDS time") or head.startswith(b"##") or path.suffix in (".xyz", ".gro")
