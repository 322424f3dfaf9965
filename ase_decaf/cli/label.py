"""``ase-decaf label``."""

from pathlib import Path

import click

from ase_decaf.cli import memory, options, reading
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.workers import EACH_CORE, open_executor, scheduler_option, workers_option

_SHOWN = 10  # failures


@click.command("label", short_help="Run the reference over a file of structures, in parallel.")
@reading.structure_file
@options.reference(required=True)
@options.store(required=True)
@options.charge
@options.spin
@options.same_reference
@options.call_timeout
@workers_option(EACH_CORE)
@scheduler_option
@memory.option
def command(
    structures: str,
    reference: str,
    store: Path,
    charge: int | None,
    spin: int | None,
    same_reference: bool,
    call_timeout: float | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Run the reference over STRUCTURES, any file that ASE reads or another store, in parallel.

    Labels go to the store as they arrive, and a rerun does only what is missing. A failed calculation
    does not end the batch, but makes the exit status 1.

    \b
    Example:
      ase-decaf label frames.xyz --reference pyscf:pbe/def2-svp --store run --workers 8
    """
    from ase_decaf.learning.store import LABELS
    from ase_decaf.workflows.parallel.labelling import label

    given = reading.load_structure_file(structures, charge, spin)
    with open_executor(workers, scheduler, reference) as executor, progress_bar("Labelling") as report:
        report("waiting for a worker", 0.0)
        result = label(
            given,
            reference,
            store,
            executor=executor,
            progress=report,
            same_reference=same_reference,
            call_timeout=call_timeout,
        )
        report("done", 1.0)
    click.echo(f"Labelled         {len(result.frames)} of {len(given)} structures")
    click.echo(f"Reference calls  {result.reference_calls}")
    click.echo(f"Labels           {store / LABELS}")
    if result.failed:
        lines = [f"  structure {index}: {why}" for index, why in result.failed.items()]
        more = [f"  and {len(lines) - _SHOWN} more"] if len(lines) > _SHOWN else []
        raise click.ClickException(
            "\n".join([f"{len(lines)} failed; a rerun tries them again", *lines[:_SHOWN], *more])
        )
