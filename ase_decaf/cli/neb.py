"""``ase-decaf neb``."""

from typing import Any

import click

from ase_decaf.cli import jobs, memory, options, reading
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.workers import executor_if_asked, scheduler_option, workers_option


@click.command("neb", short_help="A reaction path, with a saddle and a barrier that the reference confirms.")
@reading.ends
@jobs.shared_options
@workers_option()
@scheduler_option
@jobs.fix
@click.option("--images", type=click.IntRange(min=1), default=7, help="Images between the two ends.")
@click.option(
    "--fmax", type=float, default=0.03, help="Largest force that may remain at the saddle, in eV/Å."
)
@click.option("--steps", type=click.IntRange(min=0), default=200, help="Most labels along the path.")
@memory.option
def command(
    setup: jobs.Setup,
    reactant: str,
    product: str,
    fix: str | None,
    workers: int | None,
    scheduler: str | None,
    **settings: Any,
) -> None:
    """Relax both ends, learn along a nudged elastic band, and climb until the reference confirms the saddle.

    REACTANT and PRODUCT are files that ASE reads, with the same atoms in the same order. The same command
    again resumes. With no --reference, it uses --model or the store's model as it is.

    \b
    Example:
      ase-decaf neb enol.xyz aldehyde.xyz --reference pyscf:b3lyp/def2-svp --baseline xtb --store run
    """
    from ase.units import kJ, mol

    from ase_decaf.workflows.reactions.output import BAND, PLOT, SADDLE, TABLE
    from ase_decaf.workflows.reactions.run import neb

    start, end = (reading.load_structure(name, setup.charge, setup.spin) for name in (reactant, product))
    folder = setup.folder
    for atoms in (start, end) if end.constraints else (start,):
        jobs.fix_atoms(atoms, fix)
    with (
        executor_if_asked(workers, scheduler, setup.reference) as executor,
        setup.calculator(start) as calc,
        progress_bar("NEB") as report,
    ):
        start.calc = calc
        result = neb(start, end, executor=executor, output=folder, progress=report, **settings)
    source = "by the reference" if result.from_reference else "on the model alone, unchecked"
    click.echo(f"Converged        {'yes' if result.converged else 'NO'} ({source})")
    for title, energy in {
        "Barrier": result.barrier,
        "Reverse barrier": result.barrier - result.reaction_energy,
        "Reaction energy": result.reaction_energy,
    }.items():
        click.echo(f"{title:17}{energy:.4f} eV = {energy * mol / kJ:.1f} kJ/mol")
    if result.frequency is not None:
        click.echo(f"Frequency        {abs(result.frequency):.0f}{'i' * (result.frequency < 0)} 1/cm")
    click.echo(f"Largest force    {result.fmax:.4f} eV/Å at the saddle")
    click.echo(f"Reference calls  {result.reference_calls}")
    click.echo(f"Saddle           {folder / SADDLE}")
    click.echo(f"Band             {folder / BAND}")
    click.echo(f"Plot             {folder / PLOT}, {folder / TABLE}")
    if setup.reference:
        options.hint_at_baseline(start, calc.model)
    if not result.converged:
        raise click.ClickException("no saddle is confirmed: allow more --steps or --images, or raise --fmax")
