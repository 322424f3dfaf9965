"""The files that a PLUMED input names. Its outputs go to the run's folder, and stay level with the run."""

import os
import re
import shutil
from hashlib import blake2b
from pathlib import Path

LOG, _COPY = "plumed.log", "md.plumed"
_UNNAMED = ("HILLS*", "KERNELS", "DELTAFS")  # what the biases write if they are given no FILE


class Files:
    """Of the input at ``path``, for a run in ``folder``."""

    def __init__(self, path: Path, folder: Path) -> None:
        self._source, self._folder = path.absolute().parent, folder
        self._lines = _uncommented(path)
        self._text, self._names = "", set[str]()
        self._read(path)
        if not self._lines:
            raise ValueError(f"the PLUMED input {path} is empty")
        self._growing: list[str] = []

    @property
    def digest(self) -> str:
        """It changes with the input and what that includes, but not with comments or spacing."""
        return blake2b(self._text.encode(), digest_size=8).hexdigest()

    def prepare(self, sizes: dict[str, int] | None) -> str:
        """Make the folder ready for a new run, or one that had these ``sizes``. Returns the input's name."""
        if sizes is None:
            for name in self._names:
                source, copy = self._source / name, self._folder / name
                if source.is_file() and not os.path.isabs(name) and ".." not in Path(name).parts:
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    if not (copy.exists() and copy.samefile(source)):
                        shutil.copyfile(source, copy)
        elif found := re.search(r"\w+_RFILE=\S+|RESTART[= ]NO\b", self._text):
            raise ValueError(
                f"this run cannot be resumed: with {found[0]}, PLUMED would lose the bias that it has "
                "added. Give another output folder (--output) for a new run"
            )
        else:
            self.cut(sizes)
        # With each step on the disk, a job that is killed loses no hill.
        (self._folder / _COPY).write_text("\n".join([*self._lines, "FLUSH STRIDE=1\n"]), encoding="utf-8")
        return _COPY

    def cut(self, sizes: dict[str, int]) -> None:
        """Drop what PLUMED has written since the outputs had these sizes."""
        for name, size in sizes.items():
            path = self._folder / name
            if (path.stat().st_size if path.exists() else 0) < size:
                raise ValueError(
                    f"{path} is missing or has been cut short, so the bias cannot be resumed: "
                    "restore it, or give another output folder (--output) for a new run"
                )
        for name, size in sizes.items():
            if (path := self._folder / name).exists():
                os.truncate(path, size)

    def watch(self) -> None:
        """Note the outputs, once PLUMED has opened them."""
        unnamed = {path.name for pattern in _UNNAMED for path in self._folder.glob(pattern)}
        self._growing = sorted(name for name in self._names | unnamed if (self._folder / name).is_file())

    def sizes(self) -> dict[str, int]:
        """Of the outputs that grow by rows. Grids and states are written anew each time, and are left out."""
        self._growing = [name for name in self._growing if _grows(self._folder / name)]
        return {name: (self._folder / name).stat().st_size for name in self._growing}

    def _read(self, path: Path) -> None:
        text = "\n".join(_uncommented(path))
        self._text += " ".join(text.split()) + " "
        new = {
            name for value in re.findall(r"=([^\s{}]+)", text) for name in value.split(",") if name
        } - self._names
        self._names |= new
        for name in re.findall(r"\bINCLUDE\s+FILE=(\S+)", text):
            if name in new and (self._source / name).is_file():
                self._read(self._source / name)


def _uncommented(path: Path) -> list[str]:
    text = path.read_text(encoding="utf-8-sig", errors="replace").partition("ENDPLUMED")[0]
    return [words for line in text.splitlines() if (words := line.partition("#")[0].strip())]


def _grows(path: Path) -> bool:
    with open(path, "rb") as file:
        head = file.read(14)
    return head in (b"", b"#! FIELDS time") or path.suffix in (".xyz", ".gro")
