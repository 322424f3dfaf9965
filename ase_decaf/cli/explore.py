"""``ase-decaf explore``."""

from pathlib import Path
from typing import Any

import click

from ase_decaf.cli import memory, options, reading
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.workers import EACH_CORE, open_executor, scheduler_option, workers_option

_COUNT = click.IntRange(min=1)


@click.command("explore", short_help="Grow a model with many MD walkers and parallel labelling.")
@reading.structures
@options.reference(required=True)
@options.store(required=True)
@options.charge
@options.spin
@options.baseline
@options.same_reference
@options.call_timeout
@options.threshold()
@options.accuracy
@click.option("--walkers", type=_COUNT, default=8, metavar="N", help="At least one for each structure.")
@click.option("--steps", type=_COUNT, default=1000, metavar="N", help="That each must make without doubt.")
@click.option("--temperature", type=float, default=300.0, metavar="K")
@options.final_temperature
@click.option("--timestep", type=float, default=0.5, metavar="FS")
@click.option("--ensemble", type=click.Choice(["nvt", "npt"], case_sensitive=False), default="nvt")
@options.pressure
@options.barostat
@click.option("--batch", type=_COUNT, default=16, metavar="N", help="Labels in a round.")
@click.option("--rounds", type=_COUNT, default=50, metavar="N", help="Give up after so many batches.")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N")
@workers_option(EACH_CORE)
@scheduler_option
@memory.option
def command(
    structures: tuple[str, ...],
    reference: str,
    store: Path,
    charge: int | None,
    spin: int | None,
    workers: int | None,
    scheduler: str | None,
    **settings: Any,
) -> None:
    """Run MD walkers on the model, label what they are unsure of, learn, and repeat until none doubts.

    Walkers start from STRUCTURES: names such as H2O, or files that ASE reads. Every frame of a file is a
    start, so write FILE@-1 for the last alone. The same command again resumes. The exit status is 1 if it
    ends in doubt.

    \b
    Example:
      ase-decaf explore CH3OH --reference xtb --store run --walkers 8 --steps 2000 --temperature 500
    """
    from ase_decaf.learning.store import MODEL
    from ase_decaf.workflows.scouting.exploration import explore

    starts = reading.load_structures(structures, charge, spin)
    with open_executor(workers, scheduler, reference) as executor, progress_bar("Exploring") as report:
        report("waiting for a worker", 0.0)
        result = explore(starts, reference, store, executor=executor, progress=report, **settings)
    failed = f" ({len(result.failed)} failed)" if result.failed else ""
    click.echo(f"Rounds           {result.rounds}")
    click.echo(f"Reference calls  {result.reference_calls}{failed}")
    if result.force_error is not None:
        click.echo(
            f"Force error      {1e3 * result.force_error:.3g} meV/Å, on the last batch of ordinary steps"
        )
    click.echo(f"Model            {store / MODEL} ({result.model.describe()['labels']} labels)")
    options.report_trouble(store)
    options.report_baseline(result.model)
    options.hint_at_baseline(starts[0], result.model)
    if result.converged:
        click.echo(f"Every walker made its {settings['steps']} steps without doubt.")
    elif result.rounds >= settings["rounds"]:
        lack = "walkers are still unsure" + (
            ", or the accuracy is not confirmed" if settings["accuracy"] else ""
        )
        raise click.ClickException(f"{lack}: run the same command for more rounds")
    else:
        raise click.ClickException(
            "walkers are unsure only of structures that are labelled or that the reference fails on: "
            "raise --threshold, or try another --seed"
        )
