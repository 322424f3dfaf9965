"""Write the tables of README.md and docs/benchmarks.md from results.json, and list what needs measuring.

A page gets a table between the lines ``<!-- results: NAME -->`` and ``<!-- end -->``, where NAME is a key
of ``tables.TABLES``.
"""

import argparse
import re
import sys
from pathlib import Path

from catalogue import BENCHMARKS
from results import EDITED, HERE, RESULTS, read
from tables import TABLES
from tables.layout import Reader

PAGES = (HERE.parent / "README.md", HERE.parent / "docs" / "benchmarks.md")
_MARKED = re.compile(r"(<!-- results: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def section(name, entries):
    """The text that belongs between a pair of markers. The README's repeats figures, so it has no source."""
    results = Reader(entries)
    table = TABLES[name](results)
    return table if name == "headline" else f"{table}\n\n{results.source()}"


def pages(entries):
    """Each page, and its text with all its markers filled."""

    def filled(found):
        return f"{found[1]}\n{section(found[2], entries)}\n\n{found[3]}"

    for path in PAGES:
        yield path, _MARKED.sub(filled, path.read_text(encoding="utf-8"))


def shortcomings(entries):
    """The names of the entries that are missing, from code that was not committed, or of no benchmark."""
    known = [f"{group}/{case}" for group, one in BENCHMARKS.items() for case in one.cases]
    found = {
        "Not measured": [name for name in known if name not in entries],
        "Measured with code that was not committed": [
            name for name, entry in entries.items() if entry["commit"].endswith(EDITED)
        ],
        "Of no benchmark": [name for name in entries if name not in known],
    }
    return {fault: names for fault, names in found.items() if names}


def show(entries):
    """Print the tables in which these entries appear."""
    for name in TABLES:
        if (text := section(name, entries)) != section(name, {}):
            print(text, end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add("--check", action="store_true", help="write nothing, and fail if a page or an entry is wanting")
    add("--show", type=Path, metavar="FILE", help="only print the tables of another file, such as --quick's")
    options = parser.parse_args()
    if options.show:
        show(read(options.show))
        return
    entries = read(RESULTS)
    faults = shortcomings(entries)
    changed = {path: text for path, text in pages(entries) if text != path.read_text(encoding="utf-8")}
    if not options.check:
        for path, text in changed.items():
            path.write_text(text, encoding="utf-8")
    elif changed:
        faults["Pages that differ from results.json"] = [path.name for path in changed]
    for fault, names in faults.items():
        print(f"{fault}: {' '.join(names)}\n")
    if not faults:
        print("Every benchmark has its entry, and every page shows it.")
    sys.exit(options.check and bool(faults))


if __name__ == "__main__":
    main()
