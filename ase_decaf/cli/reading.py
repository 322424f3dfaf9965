"""The arguments that name a user's files, and what the commands read from them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ase_decaf.cli import options

if TYPE_CHECKING:
    from ase import Atoms

_ELEMENTS = "ase_decaf.elements"


def _keep_elements(ctx: click.Context, _: click.Parameter, value: str | None) -> None:
    ctx.meta[_ELEMENTS] = value


# The loaders below fetch it from the context, so that no command has to hand it on.
_elements = click.option(
    "--elements",
    metavar="LIST",
    expose_value=False,
    callback=_keep_elements,
    help="The element of each type, in a file that only numbers them, as in Cu,Au.",
)


def given_elements() -> str | None:
    ctx = click.get_current_context(silent=True)
    return None if ctx is None else ctx.meta.get(_ELEMENTS)


def structure(command: Callable[..., Any]) -> Callable[..., Any]:
    return click.argument("structure")(_elements(command))


def ends(command: Callable[..., Any]) -> Callable[..., Any]:
    return click.argument("reactant")(click.argument("product")(_elements(command)))


def structure_file(command: Callable[..., Any]) -> Callable[..., Any]:
    return click.argument("structures")(_elements(command))


def structures(command: Callable[..., Any]) -> Callable[..., Any]:
    return click.argument("structures", nargs=-1, required=True)(_elements(command))


def label_files(command: Callable[..., Any]) -> Callable[..., Any]:
    """FILES of labelled structures, and the options that ``load_labelled`` takes."""
    return click.argument("files", nargs=-1, required=True)(options.charge(label_options(command)))


def label_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The options that say where a file keeps its labels, and in which units."""
    units = {
        "energy": "eV, meV, kcal/mol, kJ/mol, Hartree or Ry.  [default: eV]",
        "length": "Ang, Bohr or nm.  [default: Ang]",
        "forces": "Such as Hartree/Bohr.  [default: energy over length]",
        "stress": "Such as GPa or kbar.  [default: eV/Ang^3]",
        "dipole": "Debye or e*Bohr.  [default: e*Ang]",
    }
    for name, text in reversed(units.items()):
        command = click.option(f"--{name}-unit", metavar="UNIT", help=text)(command)
    for name in ("born", "dipole", "stress", "forces", "energy"):
        text = f"Where the files keep the {name.replace('born', 'Born charges')}; none leaves it out."
        command = click.option(f"--{name}-key", metavar="KEY", help=text)(command)
    return _elements(command)


def load_labelled(files: tuple[str, ...], charge: int | None, **reading: str | None) -> list["Atoms"]:
    """The labelled structures of all the files. ``charge`` is for those that state none."""
    from ase_decaf.files import read_labelled
    from ase_decaf.structures.state import stated_charge

    found = []
    for file in files:
        for atoms in read_labelled(file, elements=given_elements(), **reading):
            if charge is not None:
                if stated_charge(atoms) not in (None, charge):
                    raise ValueError(
                        f"{file} states charge {stated_charge(atoms):g}, but --charge is {charge}"
                    )
                atoms.info["charge"] = charge
            found.append(atoms)
    return found


def load_structure(name: str, charge: int | None, spin: int | None) -> "Atoms":
    """STRUCTURE, carrying ``--charge`` and ``--spin`` where they were given."""
    from ase_decaf.files import read_structure

    return _with_state([read_structure(name, given_elements())], charge, spin)[0]


def load_structure_file(name: str, charge: int | None, spin: int | None) -> list["Atoms"]:
    """The same for every structure of one file."""
    from ase_decaf.files import read_structures

    return _with_state(read_structures(name, given_elements()), charge, spin)


def load_structures(names: Sequence[str], charge: int | None, spin: int | None) -> list["Atoms"]:
    """The same for several files, or names such as H2O."""
    found = []
    for name in names:
        is_file = Path(name).exists() or Path(name.rpartition("@")[0] or name).exists()
        found += load_structure_file(name, charge, spin) if is_file else [load_structure(name, charge, spin)]
    return found


def load_starts(names: Sequence[str], charge: int | None, spin: int | None) -> list["Atoms"]:
    """The same, but of the record of one run only its last structure."""
    from ase_decaf.files.structures import read_starts

    return _with_state([x for name in names for x in read_starts(name, given_elements())], charge, spin)


def _with_state(found: list["Atoms"], charge: int | None, spin: int | None) -> list["Atoms"]:
    """The options go before what the file states. Either is put wherever a calculator may look for it."""
    from ase_decaf.structures.state import demands_spin, stated_spin

    for atoms in found:
        own_charge = atoms.info.get("charge")
        if charge is not None and own_charge is not None and (charge - own_charge) % 2:
            for key in "spin", "multiplicity":  # They were for an electron more or less.
                atoms.info.pop(key, None)
        own_spin = stated_spin(atoms) if demands_spin(atoms) else None
        # The moments of a crystal are a pattern to start from, and a fractional spin is no count.
        whole_spin = (
            int(own_spin) if own_spin is not None and own_spin % 1 == 0 and not atoms.pbc.any() else None
        )
        options.set_state(
            atoms, own_charge if charge is None else charge, whole_spin if spin is None else spin
        )
    return found
