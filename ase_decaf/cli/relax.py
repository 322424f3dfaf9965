"""``ase-decaf relax``."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ase_decaf.cli import jobs, memory, options, reading
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.workers import EACH_CORE, open_executor, scheduler_option, workers_option

if TYPE_CHECKING:
    from ase import Atoms

    from ase_decaf.workflows.parallel.ranking import Relaxed
    from ase_decaf.workflows.relaxation.steps import RelaxResult


@click.command("relax", short_help="Optimise a geometry or a cell, until the reference agrees.")
@reading.structures
@jobs.shared_options
@jobs.fix
@jobs.steps
@click.option("--fmax", type=float, default=0.02, help="Largest force that may remain, in eV/Å.")
@click.option("--cell", is_flag=True, help="Relax the periodic directions of the cell too.")
@click.option("--pressure", type=float, default=0.0, metavar="BAR", help="With --cell.")
@workers_option(EACH_CORE)
@scheduler_option
@memory.option
def command(
    setup: jobs.Setup,
    structures: tuple[str, ...],
    fix: str | None,
    workers: int | None,
    scheduler: str | None,
    **settings: Any,
) -> None:
    """Relax on the model, ask the reference, learn, and repeat until the reference's forces are under fmax.

    STRUCTURES are files that ASE reads, with any constraints in them, or names such as H2O. Several are
    relaxed through one model, with their reference calls in parallel. The same command again resumes. With
    no --reference, it relaxes on --model or the store's model alone.

    \b
    Examples:
      ase-decaf relax CH3CH2OH --reference xtb --store run
      ase-decaf relax crystal.cif --reference emt --cell --fmax 0.005 --store crystal
      ase-decaf relax fcc.xyz hcp.xyz top.xyz --reference espresso.toml --workers 4 --store sites
      ase-decaf relax start.xyz --model run/model.decaf --output quick
    """
    from ase_decaf.workflows.parallel.screening import screen
    from ase_decaf.workflows.parallel.tasks import maker_of
    from ase_decaf.workflows.relaxation.descent import Goal
    from ase_decaf.workflows.relaxation.run import relax

    starts = reading.load_starts(structures, setup.charge, setup.spin)
    atoms = starts[0]
    folder = setup.folder
    for start in starts:
        jobs.fix_atoms(start, fix)
    with ExitStack() as stack:
        executor = None
        if setup.reference and len(starts) > 1:
            maker_of(setup.reference, starts)  # It refuses a mixture of charges or spins.
            executor = stack.enter_context(open_executor(workers, scheduler, setup.reference))
        calc = stack.enter_context(setup.calculator(atoms))
        report = stack.enter_context(progress_bar("Relax"))
        if len(starts) > 1:
            steps = settings.pop("steps")
            outcomes = screen(starts, calc, Goal.checked(**settings), steps, folder, report, executor)
        else:
            atoms.calc = calc
            result = relax(atoms, output=folder, progress=report, **settings)
    if setup.reference:
        options.hint_at_baseline(atoms, calc.model)
    if len(starts) > 1:
        _summarise_many(outcomes, calc.reference_calls, bool(setup.reference), folder)
    else:
        _summarise(atoms, result, settings, folder)


def _summarise(atoms: "Atoms", result: "RelaxResult", settings: dict[str, Any], folder: Path) -> None:
    from ase_decaf.workflows.relaxation.output import PLOT, STRUCTURE, TRAJECTORY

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
    if not result.converged:
        raise click.ClickException(
            f"the forces are still above {settings['fmax']:g} eV/Å: allow more --steps, or raise --fmax"
        )


def _summarise_many(outcomes: list["Relaxed"], calls: int, checked: bool, folder: Path) -> None:
    from ase_decaf.workflows.parallel.ranking import FOLDER, PLOT, TABLE, rows_of

    rows = rows_of(outcomes)
    click.echo(f"{'':5}{'Formula':16}{'Energy, eV':>14}{'Force, eV/Å':>13}{'Calls':>7}  Notes")
    for row in rows:
        numbers = f"{row['energy_eV']:14.4f}{row['fmax_eV_A']:13.4f}{row['reference_calls']:7.0f}"
        notes = ["NOT converged" * (not row["converged"]), row["changed"] and f"changed: {row['changed']}"]
        rest = f"{'':34}  FAILED" if row["failure"] else f"{numbers}  {'; '.join(filter(None, notes))}"
        click.echo(f"{row['structure']:<5}{row['formula']:16}{rest}".rstrip())
    source = "by the reference" if checked else "on the model alone, unchecked"
    click.echo(f"Converged        {sum(row['converged'] for row in rows)} of {len(rows)} ({source})")
    click.echo(f"Reference calls  {calls}")
    click.echo(f"Structures       {folder / FOLDER}")
    click.echo(f"Table            {folder / TABLE}")
    click.echo(f"Plot             {folder / PLOT}")
    lines = [
        f"  structure {row['structure']}: {row['failure'] or 'allow more --steps, or raise --fmax'}"
        for row in rows
        if not row["converged"]
    ]
    if lines:
        raise click.ClickException(
            "\n".join([f"{len(lines)} did not converge; a rerun goes on with them", *lines])
        )
