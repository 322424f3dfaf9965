"""``ase-decaf lammps``."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ase_decaf.cli import options


@click.command("lammps", short_help="Run a LAMMPS input script on a saved model, under mpirun too.")
@click.argument("script", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
@click.option(
    "--model", type=click.Path(exists=True, path_type=Path), required=True, help="A model or a store."
)
@click.option("--elements", metavar="LIST", required=True, help="The element of each atom type, as in O,H.")
@click.option(
    "--check-every",
    type=click.IntRange(min=0),
    default=100,
    metavar="N",
    help="Work out the uncertainty every Nth step; 0 never does.",
)
@options.threshold("a step is doubtful")
@click.option(
    "--doubtful",
    type=click.Path(dir_okay=False, path_type=Path),
    default="doubtful.xyz",
    help="The file to which doubtful structures are added, for label.",
)
@click.option(
    "--stop-above",
    type=float,
    metavar="EV/Å",
    help="End the run at an uncertainty above this; inf never does.  [default: where the model is lost]",
)
def command(script: Path, arguments: tuple[str, ...], model: Path, elements: str, **checks: Any) -> None:
    """Run SCRIPT in LAMMPS, with the model as its potential.

    SCRIPT has units metal, and no pair_style. ARGUMENTS after -- go to LAMMPS itself. The exit status is 1
    if the run was ended because the model was too unsure.

    \b
    Examples:
      ase-decaf lammps in.water --model water.decaf --elements O,H
      mpirun -n 8 ase-decaf lammps in.melt --model run/model.decaf --elements Cu -- -var T 1500
    """
    from ase_decaf.lammps import attach, library
    from ase_decaf.lammps.attaching import usable_model
    from ase_decaf.lammps.session import run_script

    lmp = library.new_session(list(arguments))
    comm = library.communicator(lmp)
    try:
        found = run_script(lmp, script, partial(attach, lmp, usable_model(model), elements, **checks))
    except BaseException as error:
        if comm is None:
            lmp.close()
            raise
        click.echo(f"Error on rank {comm.rank}: {str(error) or type(error).__name__}", err=True)
        comm.Abort(1)  # The error may be this rank's alone, and the others would wait for ever.
    lmp.close()
    first = comm is None or comm.rank == 0
    lmp.finalize()
    if first and checks["check_every"]:
        where = f", in {checks['doubtful']}" if found.doubtful_steps else ""
        click.echo(
            f"Largest uncertainty  {found.largest_std:.3g} eV/Å (the threshold is {found.threshold:g})"
        )
        click.echo(f"Doubtful steps       {found.doubts.doubtful} of {found.doubts.checked} checked{where}")
    if found.lost and first:
        raise found.lost
    if found.stopped and first:
        raise click.ClickException(
            f"the run was stopped at step {found.doubtful_steps[-1]}: the model is unsure"
        )
