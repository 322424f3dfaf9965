"""What the jobs that choose their own labels share: options, fixed atoms, and their output folder."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ase_decaf.cli import options

if TYPE_CHECKING:
    from ase import Atoms

    from ase_decaf.calculator import DECAF


fix = click.option("--fix", metavar="LIST", help="Atoms to hold fixed, counted from 0, as in 0-7,12.")
steps = click.option("--steps", type=click.IntRange(min=0), default=100, help="Most steps of the relaxation.")


@dataclass(frozen=True)
class Setup:
    """The calculator's options, and ``--output``."""

    reference: str | None
    store: Path
    charge: int | None
    spin: int | None
    model: Path | None
    baseline: str | None
    same_reference: bool
    call_timeout: float | None
    output: Path | None

    @property
    def folder(self) -> Path:
        """Where results go. Those of a model alone must not replace those that the reference has checked."""
        is_unchecked = self.reference is None and options.has_learned(self.store)
        return self.output or (self.store / "unchecked" if is_unchecked else self.store)

    def calculator(self, atoms: "Atoms") -> AbstractContextManager["DECAF"]:
        return options.open_calculator(
            atoms,
            self.reference,
            self.model,
            self.store,
            self.baseline,
            self.same_reference,
            self.call_timeout,
        )


def shared_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options of a ``Setup``. The command gets that as its first argument."""

    @wraps(command)
    def with_setup(**given: Any) -> None:
        setup = Setup(**{field.name: given.pop(field.name) for field in fields(Setup)})
        command(setup, **given)

    folder = click.Path(file_okay=False, path_type=Path)
    decorators: list[options.Decorator] = [
        options.reference(),
        options.store(default="decaf-run"),
        options.charge,
        options.spin,
        options.model,
        options.baseline,
        options.same_reference,
        options.call_timeout,
        click.option(
            "--output", type=folder, metavar="DIR", help="Folder for the results.  [default: the store]"
        ),
    ]
    decorated: Callable[..., Any] = with_setup
    for decorator in reversed(decorators):
        decorated = decorator(decorated)
    return decorated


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
