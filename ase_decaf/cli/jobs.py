"""What the jobs that choose their own labels share: options, fixed atoms, and their output folder."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ase_decaf.cli import options

if TYPE_CHECKING:
    from ase import Atoms


fix = click.option("--fix", metavar="LIST", help="Atoms to hold fixed, counted from 0, as in 0-7,12.")
steps = click.option("--steps", type=click.IntRange(min=0), default=100, help="Most steps of the relaxation.")


def shared_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The calculator's options, and ``--output``."""
    folder = click.Path(file_okay=False, path_type=Path)
    decorators: list[options.Decorator] = [
        options.reference(),
        options.store(default="decaf-run"),
        options.charge,
        options.spin,
        options.model,
        options.baseline,
        options.same_reference,
        click.option(
            "--output", type=folder, metavar="DIR", help="Folder for the results.  [default: the store]"
        ),
    ]
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


def fix_atoms(atoms: "Atoms", listed: str | None) -> None:
    """Add the atoms of ``--fix`` to the structure's constraints."""
    from ase.constraints import FixAtoms

    if listed is None:
        return
    indices: set[int] = set()
    for item in listed.split(","):
        ends = [end.strip() for end in item.split("-")]
        if len(ends) > 2 or not all(end.isdecimal() for end in ends) or int(ends[0]) > int(ends[-1]):
            raise click.BadParameter(
                f"{item!r} is neither an index nor a range such as 0-7", param_hint="--fix"
            )
        if int(ends[-1]) >= len(atoms):
            raise click.BadParameter(
                f"the atoms are 0 to {len(atoms) - 1}, not {ends[-1]}", param_hint="--fix"
            )
        indices.update(range(int(ends[0]), int(ends[-1]) + 1))
    atoms.set_constraint([*atoms.constraints, FixAtoms(sorted(indices))])


def output_folder(reference: str | None, store: Path, output: Path | None) -> Path:
    """Where results go. Those of a model alone must not replace the ones that the reference has checked."""
    return output or (store / "unchecked" if reference is None and options.has_learned(store) else store)
