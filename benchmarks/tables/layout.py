"""What the tables share: looking up results, and writing numbers and Markdown."""

from catalogue import BENCHMARKS

NOT_MEASURED = "not measured yet"


class Reader:
    """Hands out the values of entries, and remembers which, so that a table can name its source."""

    def __init__(self, entries):
        self._entries = entries
        self._groups = {}
        self._used = []

    def get(self, group, case):
        """One case's values, or an empty dictionary if it has not been measured."""
        self._groups[group] = None
        entry = self._entries.get(f"{group}/{case}")
        if entry is None:
            return {}
        self._used.append(entry)
        return entry["values"]

    def all(self, group):
        """The values of each case that has been measured, in the benchmark's order."""
        return {case: values for case in BENCHMARKS[group].cases if (values := self.get(group, case))}

    def source(self):
        """The command, the hardware and the commits behind what has been handed out."""
        command = f"Command: `python benchmarks/run.py {' '.join(self._groups)}`."
        if not self._used:
            return command
        hardware, commits = (sorted({entry[key] for entry in self._used}) for key in ("hardware", "commit"))
        plural = "s" * (len(commits) > 1)
        return f"{command} Hardware: {'; '.join(hardware)}. Commit{plural}: {', '.join(commits)}."


def number(value, digits=3):
    """Rounded to so many significant digits, but never within the whole part. ``None`` is a blank."""
    if value is None:
        return ""
    if isinstance(value, int) or abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    exponent = int(f"{value:.{digits - 1}e}".split("e")[1])
    return f"{value:.{digits - 1 - exponent}f}".replace("-", "−")


def percent(share, digits=3):
    return "" if share is None else f"{number(100 * share, digits)} %"


def table(header, rows):
    """Markdown. A cell is a text, or a number to be rounded."""
    if not rows:
        return f"This is {NOT_MEASURED}."
    lines = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in [header, *rows]]
    first, *rest = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([first, "|---" * len(header) + "|", *rest])
