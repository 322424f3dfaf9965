"""A program that follows a release's manual keeps working: no name, argument or flag goes unnoticed.

fixtures/interface.json lists them. `python tests/project/test_interface.py` adds the new ones for a release.
"""

import inspect
import json
import pkgutil
import re
from pathlib import Path

import click
import pytest

import ase_decaf.workflows
from ase_decaf.cli import main

TESTS = Path(__file__).resolve().parents[1]
RELEASED = TESTS / "fixtures" / "interface.json"


def arguments(function):
    """As words: those that may go by position, a star, and the others. An optional one ends in '?'."""
    words = {True: [], False: []}
    for name, each in inspect.signature(function).parameters.items():
        if name != "self" and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            words[each.kind != each.KEYWORD_ONLY].append(name + "?" * (each.default is not each.empty))
    return " ".join([*words[True], "*", *words[False]])


def flags(command):
    """The same for a command. A flag with choices also stands once with each of them."""
    words = {True: [], False: []}
    for each in command.params:
        placed = isinstance(each, click.Argument)  # No user types its name, so it is numbered.
        names = [f"argument-{len(words[True]) + 1}"] if placed else each.opts + each.secondary_opts
        words[placed] += [name + "?" * (not each.required) for name in names]
        words[False] += [f"{names[0]}={choice}?" for choice in getattr(each.type, "choices", ())]
    return " ".join([*words[True], "*", *words[False]])


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("ase_decaf")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(cls, name, None)
        called = inspect.isfunction(member) or inspect.ismethod(member)
        yield f"{cls.__name__}.{name}", arguments(member) if called else "*"


def present():
    """What the package exports, the members of the documented classes and functions, and the commands."""
    page = (TESTS.parent / "docs" / "api.rst").read_text(encoding="utf-8")
    documented = [pkgutil.resolve_name(x) for x in re.findall(r"auto(?:class|function):: ([\w.]+)", page)]
    exported = [getattr(x, name) for x in (ase_decaf, ase_decaf.workflows) for name in x.__all__]
    found = {}
    for each in exported + documented:
        if inspect.isclass(each):
            found |= members(each)
        if inspect.isfunction(each) or each in exported:
            found[each.__name__] = arguments(each.__init__ if inspect.isclass(each) else each)
    commands = {f"ase-decaf {name}": flags(main.get_command(None, name)) for name in main.list_commands(None)}
    return found | {"ase-decaf": flags(main)} | commands


def breaks(old, new):
    """The words of a call that was right for the old arguments, and is wrong for the new."""
    before, after = (text.replace("?", "").split() for text in (old, new))
    moved = [name for i, name in enumerate(before[: before.index("*")]) if after[i : i + 1] != [name]]
    gone = [name for name in before if name not in after]
    required = [word for word in new.split() if not word.endswith("?") and word not in old.split()]
    return sorted({*moved, *gone, *required})


def broken(released, now):
    found = {name: breaks(old, now[name]) if name in now else ["gone"] for name, old in released.items()}
    return {name: words for name, words in found.items() if words}


def test_what_was_released_is_still_there():
    released = json.loads(RELEASED.read_text(encoding="utf-8"))
    assert {"DECAF", "Model.fit", "md", "MDResult.errors", "attach", "ase-decaf md"} <= set(released)
    assert broken(released, present()) == {}


@pytest.mark.parametrize(
    ("new", "wrong"),
    [
        ("atoms? steps? more? * seed? log?", []),
        ("atoms steps? seed? *", []),
        ("atoms * steps? seed?", ["steps"]),
        ("atoms more? steps? * seed?", ["steps"]),
        ("atoms steps? * rng?", ["seed"]),
        ("atoms steps * seed?", ["steps"]),
        ("atoms steps? * seed? store", ["store"]),
    ],
)
def test_a_break_would_be_noticed(new, wrong):
    assert breaks("atoms steps? * seed?", new) == wrong


if __name__ == "__main__":
    now = present()
    if found := broken(json.loads(RELEASED.read_text(encoding="utf-8")), now):
        raise SystemExit(f"These would break a program: {found}")
    RELEASED.write_text(json.dumps(now, indent=1, sort_keys=True) + "\n", encoding="utf-8")
