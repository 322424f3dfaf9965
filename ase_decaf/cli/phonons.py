"""``ase-decaf phonons``."""

from pathlib import Path
from typing import Any

import click

from ase_decaf.cli import jobs, memory, reading
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.workers import executor_if_asked, scheduler_option, workers_option


def _repeats(text: str) -> int | list[int]:
    try:
        numbers = [int(word) for word in text.lower().replace("x", ",").replace(" ", ",").split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not like 3 or 2,2,1") from None
    return numbers[0] if len(numbers) == 1 else numbers


def _numbers(text: str) -> float | list[float]:
    numbers = [float(word) for word in text.replace(",", " ").split()]
    return numbers[0] if len(numbers) == 1 else numbers


@click.command("phonons", short_help="Phonon bands with error bars, and the heat capacity of a crystal.")
@reading.structure
@jobs.shared_options
@workers_option()
@scheduler_option
@jobs.steps
@click.option("--supercell", type=_repeats, metavar="A,B,C", help="Repeats of the cell.  [default: to 10 Å]")
@click.option("--relax/--no-relax", default=True, help="Relax the crystal first.")
@click.option("--cell/--no-cell", default=True, help="Relax the cell too, and not only the atoms.")
@click.option("--fmax", type=float, default=0.002, help="Largest force that may remain, in eV/Å.")
@click.option("--tolerance", type=float, default=0.06, help="The error bar, in THz, that is enough.")
@click.option("--delta", type=float, default=0.02, help="The displacement of each atom in a label, in Å.")
@click.option(
    "--born",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Born charges for the LO-TO splitting: phonopy's BORN file, or an output of VASP or ph.x.",
)
@click.option("--dielectric", type=_numbers, metavar="EPS", help="Of the electrons: 1, 3 or 9 numbers.")
@memory.option
def command(
    setup: jobs.Setup, structure: str, workers: int | None, scheduler: str | None, **settings: Any
) -> None:
    """Relax a crystal, learn in a supercell, and find its phonons with phonopy.

    The reference only ever computes the supercell, so choose its k-points for that. The same command again
    resumes. With no --reference, it uses --model or the store's model as it is.

    \b
    Example:
      ase-decaf phonons silicon.cif --reference espresso.toml --supercell 2,2,2 --store run
    """
    from ase.units import kJ, mol

    from ase_decaf.workflows.crystals.output import BANDS, DOS, INFRARED, PHONOPY, STRUCTURE, THERMAL
    from ase_decaf.workflows.crystals.run import phonons

    atoms = reading.load_structure(structure, setup.charge, setup.spin)
    folder = setup.folder
    with (
        executor_if_asked(workers, scheduler, setup.reference) as executor,
        setup.calculator(atoms) as calc,
        progress_bar("Phonons") as report,
    ):
        atoms.calc = calc
        result = phonons(atoms, executor=executor, output=folder, progress=report, **settings)
    found = result.phonopy
    temperature, free, _, capacity = result.thermal[30]
    per = f"for a primitive cell of {len(found.primitive)} atom(s), at {temperature:g} K"
    tested = "tested by the reference" if setup.reference else "on the model alone, unchecked"
    click.echo(f"Supercell        {len(found.supercell)} atoms, {found.symmetry.get_international_table()}")
    splitting = "the" if result.splitting else "no"
    click.echo(f"Frequencies      up to {result.frequencies.max():.3f} THz, with {splitting} LO-TO splitting")
    click.echo(f"Error bars       up to {result.errors.max():.3f} THz ({tested})")
    click.echo(f"Heat capacity    {1e3 * capacity * mol / kJ:.2f} J/(mol K) {per}")
    click.echo(f"Free energy      {free:.5f} eV of the vibrations, {per}")
    click.echo(f"Reference calls  {result.reference_calls}")
    click.echo(f"Structure        {folder / STRUCTURE}")
    for title, stem in ("Bands", BANDS), ("Density", DOS), ("Thermal", THERMAL):
        click.echo(f"{title:17}{folder / stem}.png, {folder / stem}.csv")
    if result.infrared is not None:
        click.echo(f"Infrared         {folder / INFRARED}")
    click.echo(f"For phonopy      {folder / PHONOPY}")
    if setup.reference and not result.converged:
        raise click.ClickException(
            f"the error bars stay above {settings['tolerance']:g} THz: raise --tolerance, or --delta if the "
            "reference is noisy"
        )
