"""``ase-decaf elastic``."""

from typing import Any

import click

from ase_decaf.cli import jobs, memory, reading
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.workers import executor_if_asked, scheduler_option, workers_option

_VERDICTS = {
    True: "yes: every small strain costs energy",
    False: "NO: some strain lowers the energy",
    None: "not known: the softest strain costs less than twice its error",
}


@click.command("elastic", short_help="Elastic constants with error bars, and the equation of state.")
@reading.structure
@jobs.shared_options
@workers_option()
@scheduler_option
@jobs.steps
@click.option("--fmax", type=float, default=0.002, help="Largest force that may remain, in eV/Å.")
@click.option(
    "--tolerance", type=float, default=0.01, help="The error, as a share of a constant, that is enough."
)
@click.option("--delta", type=float, default=0.01, help="The size of each strain.")
@memory.option
def command(
    setup: jobs.Setup, structure: str, workers: int | None, scheduler: str | None, **settings: Any
) -> None:
    """Relax a crystal, strain it, and find its elastic constants with the ions relaxed.

    The reference must give the stress. The same command again resumes. With no --reference, it uses --model
    or the store's model as it is.

    \b
    Example:
      ase-decaf elastic silicon.cif --reference espresso.toml --store run
    """
    from ase.units import GPa

    from ase_decaf.workflows.elasticity.output import CONSTANTS, PLOT, STATE
    from ase_decaf.workflows.elasticity.run import elastic
    from ase_decaf.workflows.relaxation.output import STRUCTURE

    atoms = reading.load_structure(structure, setup.charge, setup.spin)
    folder = setup.folder
    with (
        executor_if_asked(workers, scheduler, setup.reference) as executor,
        setup.calculator(atoms) as calc,
        progress_bar("Elastic") as report,
    ):
        atoms.calc = calc
        result = elastic(atoms, executor=executor, output=folder, progress=report, **settings)

    def in_gpa(value: float, error: float) -> str:
        return f"{value / GPa:.1f}{f' ± {error / GPa:.1f}' * bool(setup.reference)} GPa"

    state = result.equation_of_state
    click.echo(f"Space group      {result.space_group}")
    for index, row in enumerate((result.constants / GPa).round(1) + 0.0):
        title = "" if index else "Constants, GPa"
        click.echo(f"{title:15}{''.join(f'{value:8.1f}' for value in row)}")
    tested = f"up to {result.errors.max() / GPa:.1f} GPa (tested by the reference)"
    click.echo(f"Error bars       {tested if setup.reference else 'none: on the model alone, unchecked'}")
    click.echo(f"Bulk modulus     {in_gpa(result.bulk_modulus, result.bulk_modulus_error)}")
    click.echo(f"Shear modulus    {in_gpa(result.shear_modulus, result.shear_modulus_error)}")
    click.echo(f"Stable           {_VERDICTS[result.stable]}")
    modulus = in_gpa(state.bulk_modulus, state.bulk_modulus_error)
    slope = f"{state.derivative:.2f}" + f" ± {state.derivative_error:.2f}" * bool(setup.reference)
    click.echo(f"Birch-Murnaghan  V = {state.volume:.3f} Å³, B = {modulus}, B' = {slope}")
    click.echo(f"Reference calls  {result.reference_calls}")
    click.echo(f"Structure        {folder / STRUCTURE}")
    click.echo(f"Tables           {folder / CONSTANTS}, {folder / STATE}")
    click.echo(f"Plot             {folder / PLOT}")
    if setup.reference and not result.converged:
        raise click.ClickException(
            f"the error bars stay above {100 * settings['tolerance']:g} %: converge the reference's stress "
            "better, or raise --delta or --tolerance"
        )
