"""Looking into a code's settings.

A *key* is the path to a parameter, in lower case and with dots, such as ``dft.mult``. A pattern for the input
is searched for in lines of the form ``key=value``, also in lower case.
"""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from functools import lru_cache
from hashlib import blake2b
from pathlib import Path
from typing import Any

Settings = dict[str, Any]

_NUMBER_OR_TRUTH = r"(?i)[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|\.?(true|false)\.?"
_SHORTEST_SLIP = 4  # A shorter key is one letter away from too many that are right.


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each key, as a path in lower case, with its value."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.".lower())
        else:
            yield f"{prefix}{key}".lower(), value


def input_has(settings: Mapping[str, Any], pattern: str) -> bool:
    """Whether a pattern for the input matches. An empty one never does."""
    lines = (f"{key}={' '.join(str(value).split())}" for key, value in flattened(settings))
    return bool(pattern and re.search(pattern, "\n".join(lines).lower(), re.MULTILINE))


def require_known(keys: Iterable[str], known: Collection[str], what: str) -> None:
    """Raise a ``ValueError`` for the first key that is not known, with the nearest that is."""
    for key in keys:
        if key not in known:
            near = get_close_matches(key.lower(), known, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"Use one of {', '.join(sorted(known))}."
            raise ValueError(f"unknown {what}: {key!r}." + (f" {hint}" if near or len(known) < 60 else ""))


def refuse_slips(keys: Iterable[str], usual: str, advice: str = "") -> None:
    """Raise a ``ValueError`` for a key that is one slip of the fingers from one of the ``usual`` words.

    It is for codes that pass over a key which they do not know, and have too many keys to list them all.
    """
    for key in keys:
        if meant := _meant(key, usual):
            raise ValueError(f"unknown parameter: {key!r}. Did you mean {meant!r}? {advice}".strip())


def quoted(settings: Mapping[str, Any]) -> list[str]:
    """The keys whose values are texts that spell a number, true or false, or lists with such texts."""

    def is_quoted(value: Any) -> bool:
        if isinstance(value, list):
            return any(map(is_quoted, value))
        return isinstance(value, str) and bool(re.fullmatch(_NUMBER_OR_TRUTH, value.strip()))

    return [key for key, value in flattened(settings) if is_quoted(value)]


def hint_at_quotes(settings: Mapping[str, Any]) -> str:
    """To follow the message of a ``TypeError``."""
    keys = ", ".join(quoted(settings))
    return f". Is the cause the quotes around the value of {keys}?" if keys else ""


def checksum(data: bytes) -> str:
    """A short text that stands for the data."""
    return blake2b(data, digest_size=6).hexdigest()


def content_of(path: Path) -> str | None:
    """The checksum of a file, or ``None`` if it cannot be read."""
    try:
        return _checksum(path.absolute(), path.stat().st_mtime_ns, path.stat().st_size)
    except OSError:
        return None


@lru_cache(maxsize=256)
def _checksum(path: Path, changed: int, size: int) -> str:
    return checksum(path.read_bytes())


@lru_cache(maxsize=1024)
def _meant(key: str, usual: str) -> str | None:
    given = _letters(key)
    known = {_letters(word): word for word in usual.split()}
    if given in known or len(given) < _SHORTEST_SLIP:
        return None
    return next((word for letters, word in known.items() if _one_slip_apart(given, letters)), None)


def _letters(key: str) -> str:
    return re.sub("[-_.]", "", key.lower())


def _one_slip_apart(one: str, other: str) -> bool:
    """Whether a letter is missing, added or replaced, or two neighbours are swapped."""
    for _ in range(2):
        shared = len(os.path.commonprefix([one, other]))
        one, other = one[shared:][::-1], other[shared:][::-1]
    return max(len(one), len(other)) == 1 or (len(one) == 2 and one == other[::-1])
