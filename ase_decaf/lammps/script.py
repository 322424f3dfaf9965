"""Reading LAMMPS's input language, so that each command is seen just before LAMMPS carries it out.

LAMMPS has no hook for that. So the commands that lead to other commands are followed here: `include`, `jump`,
`if`, `partition` and `run ... every`. LAMMPS still keeps the variables, and decides each condition.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ase_decaf.lammps.library import send
from ase_decaf.support.decoding import NOT_TEXT, decode

_QUOTED = r'''"""[\s\S]*?"""|"[^"]*"|'[^']*\''''
_WORD, _BEFORE_COMMENT = re.compile(rf"{_QUOTED}|\S+"), re.compile(rf"(?:{_QUOTED}|[^#])*")
_BRANCH = "decaf_branch"
_REPORTS = {"NULL", "print", "quit", "shell", "variable", "write_data", "write_dump", "write_restart"}


class Command(NamedTuple):
    """``text`` is for LAMMPS. ``words`` are its name and arguments, without their quotes."""

    text: str
    words: list[str]

    @classmethod
    def of(cls, text: str) -> "Command":
        return cls(text, [_unquoted(word) for word in _WORD.findall(_without_comment(text))])


class Run(NamedTuple):
    """A `run` command. ``options`` has its `start`, `stop`, `pre` and `post`."""

    steps: int
    options: dict[str, str]
    every: int
    between: list[str]

    @classmethod
    def of(cls, command: Command, now: int) -> "Run | None":
        """``None`` for another command, or for a malformed one, which LAMMPS will explain."""
        if command.words[:1] != ["run"]:
            return None
        words = command.words[1:]
        end = words.index("every") if "every" in words else len(words)
        pairs = [word for word in words[1:end] if word != "upto"]
        try:
            steps = int(float(words[0])) - now * ("upto" in words[:end])
            every = int(float(words[end + 1])) if words[end:] else 0
            return cls(steps, dict(zip(pairs[::2], pairs[1::2], strict=True)), every, words[end + 2 :])
        except (ArithmeticError, IndexError, ValueError):
            return None

    def wants(self, option: str) -> bool:
        """Whether `pre` or `post` is on."""
        return self.options.get(option) not in ("no", "off", "false", "0")

    def alone(self, **options: str) -> Command:
        """Without `every`, and with these options changed."""
        pairs = (f"{key} {value}" for key, value in (self.options | options).items())
        return Command.of(" ".join([f"run {self.steps}", *pairs]))


class Reader:
    """Hands ``execute`` the commands of a session in their order, with their variables filled in."""

    def __init__(self, lmp: Any, comm: Any, execute: Callable[[Command], None]) -> None:
        self._lmp = lmp
        self._comm = comm
        self._execute = execute
        self._jump: list[str] = []  # the file, and perhaps the label, at which reading is to go on
        self._loop_has_ended = False

    def file(self, path: str | Path) -> None:
        self._follow(self._read(path))

    def string(self, text: str) -> None:
        """As in LAMMPS, a `quit` here ends the string and not the process."""
        self._follow(_lines(text), last="quit")

    def line(self, text: str) -> None:
        self._follow([text])

    def _follow(self, lines: list[str], last: str | None = None) -> None:
        place = 0
        self._jump = []
        while place < len(lines) and lines[place].split(maxsplit=1)[:1] != [last]:
            self._one(lines[place])
            place += 1
            if self._jump:
                (name, *label) = self._jump
                self._jump = []
                lines = lines if name == "SELF" else self._read(name)
                place = _place_of(label[0], lines) if label else 0

    def _one(self, text: str) -> None:
        if len(self._jump) > 1:  # LAMMPS skips all commands while it looks for a label.
            return
        command = Command.of(self._expanded(text))
        match command.words:
            case []:
                send(self._lmp, command.text)  # A comment goes to the log.
            case ["include", name]:
                self.file(self._expanded(name))
            case ["jump", *target] if len(target) in (1, 2):
                self._jump = [] if self._loop_has_ended else target
                self._loop_has_ended = False
            case ["next", *names]:
                self._execute(command)
                self._loop_has_ended |= not all(self._lmp.has_id("variable", name) for name in names)
            case ["if", _, "then", _, *_]:
                self._choose(_branches(command.text), quote='"')
            case ["partition", _, _, _, *_]:
                *head, rest = command.text.split(maxsplit=3)
                self._choose([(" ".join(head), [rest])], quote="")
            case ["run", *words] if "every" in words:
                self._run_in_parts(command)
            case _:
                self._execute(command)

    def _choose(self, branches: list[tuple[str, list[str]]], quote: str) -> None:
        """LAMMPS gets the command with each branch replaced by one that only notes its own number."""
        notes = (
            f"{head} {quote}variable {_BRANCH} string {i}{quote}" for i, (head, _) in enumerate(branches)
        )
        send(self._lmp, " ".join(notes))
        if self._lmp.has_id("variable", _BRANCH):
            chosen = int(self._lmp.extract_variable(_BRANCH))
            send(self._lmp, f"variable {_BRANCH} delete")
            for text in branches[chosen][1]:
                self._one(text)

    def _run_in_parts(self, command: Command) -> None:
        """Commands that only report are left inside the run, where they may use such values as `elapsed`."""
        lmp = self._lmp
        run = Run.of(command, lmp.extract_global("ntimestep"))
        if run is None or run.steps < 0 or run.every < 1 or all(map(_only_reports, run.between)):
            return self._execute(command)
        for done in range(0, max(run.steps, 1), run.every):
            left = run.steps - done
            options = {"pre": "yes"} if done == 0 else {}
            options |= {"post": "yes"} if left <= run.every else {}
            self._execute(run._replace(steps=min(left, run.every)).alone(**options))
            lmp.clearstep_compute()
            for text in run.between:
                self._one(text)
            lmp.addstep_compute(lmp.extract_global("ntimestep") + run.every)
            if lmp.eval("is_timeout()"):
                break

    def _expanded(self, text: str) -> str:
        if "$" in text and "$" in (bare := _without_comment(text)):
            return self._lmp.expand(bare) or ""
        return text

    def _read(self, path: str | Path) -> list[str]:
        """The first rank reads for all, since it may have only just written the file."""
        text: str | OSError = ""
        if self._comm is None or self._comm.rank == 0:
            try:
                found = decode(Path(path).read_bytes())
                text = OSError(f"{path}: {NOT_TEXT}") if found is None else found
            except OSError as error:
                text = error
        text = text if self._comm is None else self._comm.bcast(text)
        if isinstance(text, OSError):
            raise text
        return _lines(text)


def _lines(text: str) -> list[str]:
    """One for each command, however many it takes in the text."""
    return re.findall(r'(?:"""[\s\S]*?"""|[^\n])+', re.sub(r"&[ \t\r]*\n", "", text))


def _without_comment(text: str) -> str:
    return found.group() if "#" in text and (found := _BEFORE_COMMENT.match(text)) else text


def _unquoted(word: str) -> str:
    if word[0] not in "\"'" or word[-1] != word[0]:
        return word
    return word[3:-3] if word.startswith('"""') else word[1:-1]


def _place_of(label: str, lines: list[str]) -> int:
    for place, line in enumerate(lines):
        if Command.of(line).words == ["label", label]:
            return place
    raise RuntimeError(f"the script jumps to `label {label}`, which it does not have")


def _branches(text: str) -> list[tuple[str, list[str]]]:
    """Of an `if`: what opens each branch, with its condition, and its commands."""
    words = _WORD.findall(_without_comment(text))
    branches = []
    while words:
        start = {"elif": 2, "else": 1}.get(words[0], 3)
        end = next((i for i in range(start, len(words)) if words[i] in ("elif", "else")), len(words))
        branches.append((" ".join(words[:start]), [_unquoted(word) for word in words[start:end]]))
        words = words[end:]
    return branches


def _only_reports(text: str) -> bool:
    words = Command.of(text).words
    if words[:1] == ["if"]:
        return all(_only_reports(each) for _, body in _branches(text) for each in body)
    return not words or words[0] in _REPORTS
