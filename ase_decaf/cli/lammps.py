"""``ase-decaf lammps``."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import click

from ase_decaf.cli import memory, options, signals
from ase_decaf.cli.workers import executor_if_asked, scheduler_option, workers_option

if TYPE_CHECKING:
    from ase_decaf.lammps.potential import Attached


@click.command("lammps", short_help="Run a LAMMPS input script on a model, which can learn as it goes.")
@click.argument("script", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
@click.option(
    "--model", type=click.Path(exists=True, path_type=Path), help="A model or a store to start from."
)
@click.option(
    "--elements", metavar="LIST", help="The element of each atom type, as in O,H.  [default: by the masses]"
)
@options.reference()
@options.store(default="decaf-run")
@options.max_atoms
@options.accuracy
@options.same_reference
@options.call_timeout
@workers_option()
@scheduler_option
@click.option(
    "--check-every",
    type=click.IntRange(min=0),
    default=100,
    metavar="N",
    help="With no reference, work out the uncertainty only every Nth step; 0 never does.",
)
@options.threshold("a step is doubtful")
@click.option(
    "--doubtful",
    type=click.Path(dir_okay=False, path_type=Path),
    default="doubtful.xyz",
    help="With no reference, the file to which doubtful structures are added.",
)
@click.option(
    "--stop-above",
    type=float,
    metavar="EV/Å",
    help="End the run at an uncertainty above this; inf never does.  [default: where the model is lost]",
)
@memory.option
def command(
    script: Path,
    arguments: tuple[str, ...],
    model: Path | None,
    workers: int | None,
    scheduler: str | None,
    **settings: Any,
) -> None:
    """Run SCRIPT in LAMMPS, with the model as its potential.

    SCRIPT has units metal, and no pair_style. ARGUMENTS after -- go to LAMMPS itself. With --reference the
    run pauses to learn wherever the model is unsure. With none it runs on --model or the store's model, and
    the exit status is 1 if the run was ended because that was too unsure.

    \b
    Examples:
      ase-decaf lammps in.water --model water.decaf --elements O,H
      mpirun -n 8 ase-decaf lammps in.melt --model run/model.decaf -- -var T 1500
      mpirun -n 8 ase-decaf lammps in.crack --reference espresso.toml --store run --max-atoms 150
    """
    from ase_decaf.lammps import attach, library
    from ase_decaf.lammps.attaching import usable_model
    from ase_decaf.lammps.session import run_script

    reference, store = settings["reference"], settings["store"]
    if reference is None and model is None and not options.has_learned(store):
        raise click.UsageError("give --reference to learn from, or --model to use a saved model, or both")
    lmp = library.new_session(list(arguments))
    comm = library.communicator(lmp)
    first = comm is None or comm.rank == 0
    try:
        with (
            signals.ending_codes(),
            executor_if_asked(workers, scheduler, reference) if first else nullcontext() as executor,
        ):
            start = model if reference else usable_model(model or store)
            report = partial(click.echo, err=True)
            attaching = partial(attach, lmp, start, executor=executor, report=report, **settings)
            found = run_script(lmp, script, attaching)
            found.close()
    except BaseException as error:
        if comm is None:
            lmp.close()
            raise
        click.echo(f"Error on rank {comm.rank}: {str(error) or type(error).__name__}", err=True)
        comm.Abort(1)  # The error may be this rank's alone, and the others would wait for ever.
    lmp.close()
    lmp.finalize()
    if first:
        _summarise(found, settings)


def _summarise(found: "Attached", settings: dict[str, Any]) -> None:
    from ase.data import chemical_symbols

    from ase_decaf.learning.store import MODEL

    if found.numbers is not None and not settings["elements"]:
        click.echo(f"Elements by mass     {', '.join(chemical_symbols[z] for z in found.numbers)}")
    if settings["check_every"] or settings["reference"]:
        click.echo(
            f"Largest uncertainty  {found.largest_std:.3g} eV/Å (the threshold is {found.threshold:g})"
        )
    if settings["reference"]:
        click.echo(f"Reference calls      {found.reference_calls} in {found.doubts.checked} steps")
        if found.errors:
            click.echo(
                fill(str(found.errors), 100, initial_indent=f"{'Error':21}", subsequent_indent=" " * 21)
            )
        click.echo(f"Model                {settings['store'] / MODEL} ({found.keeper.status.labels} labels)")
        options.report_trouble(settings["store"])
    elif settings["check_every"]:
        where = f", in {settings['doubtful']}" if found.doubtful_steps else ""
        click.echo(f"Doubtful steps       {found.doubts.doubtful} of {found.doubts.checked} checked{where}")
    if found.lost:
        raise found.lost
    if found.stopped:
        raise click.ClickException(
            f"the run was stopped at step {found.doubtful_steps[-1]}: the model is unsure"
        )
