"""``ase-decaf relax``."""

from pathlib import Path
from typing import Any

import click

from ase_decaf.cli import jobs, options, reading
from ase_decaf.cli.progress import progress_bar


@click.command("relax", short_help="Optimise a geometry or a cell, until the reference agrees.")
@reading.structure
@jobs.shared_options
@jobs.fix
@jobs.steps
@click.option("--fmax", type=float, default=0.02, help="Largest force that may remain, in eV/Å.")
@click.option("--cell", is_flag=True, help="Relax the periodic directions of the cell too.")
@click.option("--pressure", type=float, default=0.0, metavar="BAR", help="With --cell.")
def command(
    structure: str,
    reference: str | None,
    store: Path,
    model: Path | None,
    baseline: str | None,
    same_reference: bool,
    charge: int | None,
    spin: int | None,
    fix: str | None,
    output: Path | None,
    **settings: Any,
) -> None:
    """Relax on the model, ask the reference, learn, and repeat until the reference's forces are under fmax.

    STRUCTURE is a file that ASE reads, with any constraints in it, or a name such as H2O. The same command
    again resumes. With no --reference, it relaxes on --model or the store's model alone.

    \b
    Examples:
      ase-decaf relax CH3CH2OH --reference xtb --store run
      ase-decaf relax crystal.cif --reference emt --cell --fmax 0.005 --store crystal
      ase-decaf relax start.xyz --model run/model.decaf --output quick
    """
    from ase_decaf.workflows.relaxation.output import PLOT, STRUCTURE, TRAJECTORY
    from ase_decaf.workflows.relaxation.run import relax

    atoms = reading.load_structure(structure, charge, spin)
    folder = jobs.output_folder(reference, store, output)
    jobs.fix_atoms(atoms, fix)
    with (
        jobs.open_calculator(atoms, reference, model, store, baseline, same_reference) as calc,
        progress_bar("Relax") as report,
    ):
        atoms.calc = calc
        result = relax(atoms, output=folder, progress=report, **settings)
    source = "by the reference" if result.from_reference else "on the model alone, unchecked"
    click.echo(f"Converged        {'yes' if result.converged else 'NO'} ({source})")
    click.echo(f"Largest force    {result.fmax:.4f} eV/Å")
    click.echo(f"{'Enthalpy' if settings['pressure'] else 'Energy':17}{result.energy:.6f} eV")
    if settings["cell"]:
        a, b, c, alpha, beta, gamma = atoms.cell.cellpar()
        click.echo(f"Cell             {a:.4f}, {b:.4f}, {c:.4f} Å; {alpha:.2f}, {beta:.2f}, {gamma:.2f}°")
    click.echo(f"Steps            {len(result.frames) - 1}")
    click.echo(f"Reference calls  {result.reference_calls}")
    click.echo(f"Structure        {folder / STRUCTURE}")
    click.echo(f"Trajectory       {folder / TRAJECTORY}")
    click.echo(f"Plot             {folder / PLOT}")
    if reference:
        options.hint_at_baseline(atoms, calc.model)
    if not result.converged:
        raise click.ClickException(
            f"the forces are still above {settings['fmax']:g} eV/Å: allow more --steps, or raise --fmax"
        )
