"""The arguments that name a user's files, and what the commands read from them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ase_decaf.cli import options

if TYPE_CHECKING:
    from ase import Atoms

structure = click.argument("structure")
structure_file = click.argument("structures")
structures = click.argument("structures", nargs=-1, required=True)


def label_files(command: Callable[..., Any]) -> Callable[..., Any]:
    """FILES of labelled structures, and the options that ``load_labelled`` takes."""
    units = {
        "energy": "eV, meV, kcal/mol, kJ/mol, Hartree or Ry.  [default: eV]",
        "length": "Ang, Bohr or nm.  [default: Ang]",
        "forces": "Such as Hartree/Bohr.  [default: energy over length]",
        "stress": "Such as GPa or kbar.  [default: eV/Ang^3]",
        "dipole": "Debye or e*Bohr.  [default: e*Ang]",
    }
    for name, text in reversed(units.items()):
        command = click.option(f"--{name}-unit", metavar="UNIT", help=text)(command)
    for name in ("dipole", "stress", "forces", "energy"):
        text = f"Where the files keep the {name}; none leaves it out."
        command = click.option(f"--{name}-key", metavar="KEY", help=text)(command)
    return click.argument("files", nargs=-1, required=True)(options.charge(command))


def load_labelled(files: tuple[str, ...], charge: int | None, **reading: str | None) -> list["Atoms"]:
    """The labelled frames of all the files. ``charge`` is for frames that state none."""
    from ase_decaf.files import read_labelled
    from ase_decaf.structures.state import stated_charge

    frames = []
    for file in files:
        for atoms in read_labelled(file, **reading):
            if charge is not None:
                if stated_charge(atoms) not in (None, charge):
                    raise ValueError(
                        f"{file} states charge {stated_charge(atoms):g}, but --charge is {charge}"
                    )
                atoms.info["charge"] = charge
            frames.append(atoms)
    return frames


def load_structure(name: str, charge: int | None, spin: int | None) -> "Atoms":
    """STRUCTURE, carrying ``--charge`` and ``--spin`` where they were given."""
    from ase_decaf.files import read_structure

    return _with_state([read_structure(name)], charge, spin)[0]


def load_structure_file(name: str, charge: int | None, spin: int | None) -> list["Atoms"]:
    """The same for every structure of one file."""
    from ase_decaf.files import read_structures

    return _with_state(read_structures(name), charge, spin)


def load_structures(names: Sequence[str], charge: int | None, spin: int | None) -> list["Atoms"]:
    """The same for several files, or names such as H2O."""
    found = []
    for name in names:
        is_file = Path(name).exists() or Path(name.rpartition("@")[0] or name).exists()
        found += load_structure_file(name, charge, spin) if is_file else [load_structure(name, charge, spin)]
    return found


def _with_state(found: list["Atoms"], charge: int | None, spin: int | None) -> list["Atoms"]:
    for atoms in found:
        options.set_state(atoms, charge, spin)
    return found
