"""Write the manual's tables from results.json, and list what needs measuring.

A page gets a table between the lines ``<!-- results: NAME -->`` and ``<!-- end -->``, where NAME is a
function of tables/model.py or tables/commands.py.
"""

import argparse
import re
import sys
from pathlib import Path

from catalogue import BENCHMARKS
from results import EDITED, HERE, RESULTS, read
from tables import commands, model
from tables.layout import Reader

ROOT = HERE.parent
_MARKED = re.compile(r"(<!-- results: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def section(name, entries):
    """The text that belongs between a pair of markers."""
    results = Reader(entries)
    table = (getattr(model, name, None) or getattr(commands, name))(results)
    return (
        table if name == "headline" else f"{table}\n\n{results.source()}"
    )  # The README only repeats figures.


def pages(entries):
    """Each page that has markers, and its text with all of them filled."""
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        text, count = _MARKED.subn(
            lambda found: f"{found[1]}\n{section(found[2], entries)}\n\n{found[3]}",
            path.read_text(encoding="utf-8"),
        )
        if count:
            yield path, text


def shortcomings(entries):
    """The names of the entries that are missing, from code that was not committed, or of no benchmark."""
    known = [f"{group}/{case}" for group, one in BENCHMARKS.items() for case in one.cases]
    usual = [f"{group}/{case}" for group, one in BENCHMARKS.items() for case in one.usual]
    found = {
        "Not measured": [name for name in usual if name not in entries],
        "Measured with code that was not committed": [
            name for name, entry in entries.items() if entry["commit"].endswith(EDITED)
        ],
        "Of no benchmark": [name for name in entries if name not in known],
    }
    return {fault: names for fault, names in found.items() if names}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add = parser.add_argument
    add(
        "--check",
        action="store_true",
        help="write nothing, and fail if a page or an entry is wanting",
    )
    add("--show", type=Path, metavar="FILE", help="only print the tables of another file, such as --quick's")
    options = parser.parse_args()
    if options.show:
        for path, _ in pages({}):
            for found in _MARKED.finditer(path.read_text(encoding="utf-8")):
                print(section(found[2], read(options.show)), end="\n\n")
        return
    entries = read(RESULTS)
    faults = shortcomings(entries)
    changed = {path: text for path, text in pages(entries) if text != path.read_text(encoding="utf-8")}
    if options.check and changed:
        faults["Pages that differ from results.json"] = [path.name for path in changed]
    if not options.check:
        from tables.curves import draw

        for path, text in changed.items():
            path.write_text(text, encoding="utf-8")
        draw(Reader(entries), ROOT / "docs" / "figures")
    for fault, names in faults.items():
        print(f"{fault}: {' '.join(names)}\n")
    if not faults:
        print("Every benchmark has its entry, and every page shows it.")
    sys.exit(options.check and bool(faults))


if __name__ == "__main__":
    main()
