"""Formats in which ASE misses only a later record, or a line that states the charge or the spin."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ase_decaf.files.entry import Entry, state_keys
from ase_decaf.files.parsing import split_jobs
from ase_decaf.files.through_ase import read_in_place
from ase_decaf.support.fortran import last_number

_NEVER = "(?!)"


class Columns(NamedTuple):
    start: str = _NEVER
    """The first line of a file. It appears again where files were joined."""
    charge: str = _NEVER
    spin: str = _NEVER
    remark: str | None = None


LAYOUTS = {
    "gen": Columns(start=r"^ *\d+ +[CSFcsf] *$"),
    "gromos": Columns(start="^TITLE"),
    "cfg": Columns(start="^Number of particles"),
    "magres": Columns(start=r"^#\$magres-abinitio"),
    "turbomole-gradient": Columns(start=r"^\$grad"),
    "castep-geom": Columns(start="BEGIN header"),
    "castep-md": Columns(start="BEGIN header"),
    "castep-cell": Columns(start=r"(?i)^ *%block +lattice_"),
    "abinit-in": Columns(charge="(?:cell)?charge", spin="spinmagntarget"),
    "onetep-in": Columns(charge="charge", spin="spin"),
    "dftb": Columns(charge="Charge", spin="UnpairedElectrons"),
    "octopus-in": Columns(charge="ExcessCharge"),
    "cube": Columns(
        remark="a cube file does not say whether it is periodic, and its box is taken as the cell"
    ),
}
"""By ASE's name for the format."""


def read_plain(kind: str, path: Path, text: str) -> Iterator[Entry]:
    layout = LAYOUTS[kind]
    for record in split_jobs(layout.start, text):
        settings = (rf"(?i)^[ \t]*{key}[ \t:=]+([-+]?[\d.]+)" for key in (layout.charge, layout.spin))
        charge, spin = (last_number(setting, record) for setting in settings)
        for atoms in read_in_place(record, path, kind):
            # ABINIT's way to leave the spin free is a negative one.
            atoms.info.update(state_keys(charge, None if spin is None or spin < 0 else spin + 1))
            yield Entry(atoms, remarks=[layout.remark] if layout.remark else [])
