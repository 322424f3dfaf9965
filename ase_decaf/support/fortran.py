"""Reading the numbers and tables that quantum codes print, strictly, so that damage shows."""

import re
from collections.abc import Sequence

import numpy as np

_GLUED = re.compile(r"(?<=[\d*])-(?=[\d.])")  # Fortran leaves no space before the sign of a wide number.


def numbers(text: str, count: int | None = None) -> np.ndarray:
    """All the words of ``text`` as numbers. The stars of a Fortran overflow give NaN."""
    if count and "***" in text:
        return np.full(count, np.nan)
    try:
        found = np.array([float(word) for word in _GLUED.sub(" -", text).replace("D", "E").split()])
    except ValueError:
        hint = ": write decimals with a point" if re.search(r"\d,\d", text) else ""
        raise ValueError(f"expected numbers, found {text.strip()[:70]!r}{hint}") from None
    if count is not None and len(found) != count:
        raise ValueError(f"expected {count} numbers, found {text.strip()[:70]!r}")
    return found


def matrix(lines: Sequence[str], columns: int = 3) -> np.ndarray:
    return np.array([numbers(line, columns) for line in lines]).reshape(len(lines), columns)


def last(pattern: str, text: str) -> re.Match[str] | None:
    found = list(re.finditer(pattern, text, re.MULTILINE))
    return found[-1] if found else None


def last_number(pattern: str, text: str, otherwise: float | None = None) -> float | None:
    """The number in the first group of the last match."""
    match = last(pattern, text)
    return otherwise if match is None else float(numbers(match[1], 1)[0])


def table(title: re.Match[str], row: str, what: str, count: int | None = None) -> list[re.Match[str]]:
    """The run of lines that match ``row``, a few lines under ``title``.

    There must be ``count`` of them. If that is not known, a blank line or a rule must show their end.
    """
    text, pattern = title.string, re.compile(row)
    rows: list[re.Match[str]] = []
    start, skipped, closed = text.find("\n", title.end() - 1) + 1, 0, False
    while start and (end := text.find("\n", start)) >= 0 and skipped < 7:
        line, start = text[start:end], end + 1
        if match := pattern.fullmatch(line.strip()):
            rows.append(match)
        elif rows or re.search(r"\d\.\d{4}", line):  # A heading has no such numbers: it is a damaged row.
            closed = not line.strip(" \t-=x")
            break
        else:
            skipped += 1
    if count is not None and len(rows) != count:
        raise ValueError(f"the table of {what} has {len(rows)} readable rows, not {count}")
    if count is None and not (rows and closed):
        raise ValueError(f"the table of {what} is damaged or cut short after {len(rows)} rows")
    return rows
