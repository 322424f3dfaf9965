"""Cutting text into jobs and steps."""

import re
from collections.abc import Callable, Iterator, Sequence

from ase_decaf.files.entry import CUT_SHORT, Entry


def split_before(pattern: str, text: str) -> list[str]:
    """What precedes the first line that holds ``pattern``, and then a piece from each such line on."""
    starts = sorted({text.rfind("\n", 0, m.start()) + 1 for m in re.finditer(pattern, text, re.MULTILINE)})
    return [text[start:end] for start, end in zip([0, *starts], [*starts, len(text)], strict=True)]


def split_jobs(banner: str, text: str) -> list[str]:
    """A piece for each ``banner``. What precedes the first stays with it."""
    before, *jobs = split_before(banner, text)
    return [before + "".join(jobs[:1]), *jobs[1:]]


def each_step(steps: Sequence[str], parse: Callable[[str], Entry], finished: bool) -> Iterator[Entry]:
    """Parse the steps of one job. Only the last step of a job that never finished may be unreadable."""
    for place, step in enumerate(steps, 1):
        try:
            entry = parse(step)
        except ValueError:
            if finished or place < len(steps):
                raise
            entry = Entry(None, CUT_SHORT)
        yield entry
