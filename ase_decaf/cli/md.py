"""``ase-decaf md``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ase_decaf import tuning
from ase_decaf.cli import memory, options, reading, signals
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.workers import executor_if_asked, scheduler_option, workers_option

if TYPE_CHECKING:
    from ase_decaf.learning.threshold import Setting


@click.command("md", short_help="Molecular dynamics that learns on the fly.")
@reading.structure
@options.reference()
@click.option(
    "--steps", type=click.IntRange(min=0), default=1000, help="Steps in all, with those already made."
)
@click.option(
    "--temperature", type=float, metavar="K", help="[default: 300, keeping any velocities of the structure]"
)
@options.final_temperature
@options.store(default="decaf-run")
@options.charge
@options.spin
@options.threshold()
@options.accuracy
@options.max_atoms
@click.option("--max-calls", type=int, metavar="N", help="Use so many reference calls, and no more.")
@click.option(
    "--plumed",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A PLUMED input, whose bias is added to the forces. Its files go to the output folder.",
)
@options.model
@options.baseline
@options.same_reference
@options.call_timeout
@workers_option()
@scheduler_option
@click.option(
    "--batch",
    type=click.IntRange(min=1),
    metavar="N",
    help="Make each batch of calls a multiple of this.  [default: the number of workers]",
)
@click.option("--timestep", type=float, default=0.5, metavar="FS")
@click.option("--ensemble", type=click.Choice(["nvt", "nve", "npt"], case_sensitive=False), default="nvt")
@click.option(
    "--friction",
    type=float,
    help="Use Langevin's thermostat with this friction, in 1/fs.  "
    f"[default: {tuning.FRICTION:g} for a molecule, and else velocity rescaling]",
)
@options.pressure
@options.barostat
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="[default: random, and kept for resuming]"
)
@click.option("--interval", type=click.IntRange(min=1), default=1, metavar="N", help="Write every Nth step.")
@click.option(
    "--spectrum/--no-spectrum", default=None, help="The infrared spectrum.  [default: if the run has dipoles]"
)
@click.option(
    "--segments",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Average the spectrum over N runs at constant energy, for sharp bands.",
)
@click.option(
    "--check-every",
    type=click.IntRange(min=0),
    default=1,
    metavar="N",
    help="With no reference, work out the uncertainty only every Nth step; 0 never does.",
)
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Folder for the trajectory and plots.  [default: the store]",
)
@memory.option
def command(
    structure: str,
    reference: str | None,
    store: Path,
    charge: int | None,
    spin: int | None,
    threshold: "Setting",
    accuracy: float | None,
    max_atoms: int | None,
    model: Path | None,
    baseline: str | None,
    same_reference: bool,
    call_timeout: float | None,
    workers: int | None,
    scheduler: str | None,
    output: Path | None,
    **settings: Any,
) -> None:
    """Run molecular dynamics, on a model that first learns from the reference what the run will meet.

    STRUCTURE is a file that ASE reads, or a name such as H2O. The same command again resumes the run.
    With no --reference, it runs on --model or the store's model, which then stays as it is. The run
    stops with the exit status 1 if that model is lost.

    \b
    Examples:
      ase-decaf md H2O --reference pyscf:b3lyp/def2-svp --baseline xtb --steps 5000 --store run
      ase-decaf md H2O --model run/model.decaf --ensemble nve --steps 50000 --output nve
      ase-decaf md start.xyz --reference xtb --plumed plumed.dat --steps 50000 --store metadynamics
      ase-decaf md melt.xyz --reference espresso.toml --steps 20000 --temperature 1500 --workers 8
      ase-decaf md grains.xyz --reference espresso.toml --max-atoms 150 --steps 20000 --workers 8
    """
    from ase_decaf.cli.md_summary import summarise
    from ase_decaf.learning.store import MODEL
    from ase_decaf.workflows.dynamics.run import md

    atoms = reading.load_structure(structure, charge, spin)
    with (
        executor_if_asked(workers, scheduler, reference) as executor,
        options.open_calculator(
            atoms,
            reference=reference,
            model=model,
            store=store,
            threshold=threshold,
            accuracy=accuracy,
            max_atoms=max_atoms,
            baseline=baseline,
            same_reference=same_reference,
            call_timeout=call_timeout,
        ) as calc,
        signals.deferred() as received,
        progress_bar("MD") as report,
    ):
        atoms.calc = calc
        result = md(
            atoms,
            executor=executor,
            output=output or store,
            progress=report,
            stop=lambda: bool(received),
            **settings,
        )
        report(
            f"step {result.steps}, {result.reference_calls} reference calls",
            result.steps / (settings["steps"] or 1),
        )
    summarise(result, calc.reference_calls, learns=reference is not None)
    if reference:
        click.echo(f"Model            {store / MODEL} ({calc.model.describe()['labels']} labels)")
        options.hint_at_baseline(atoms, calc.model)
        if not received:  # It takes two more fits, and a scheduler's signal leaves little time.
            options.report_baseline(calc.model, calc.learner.baseline)
    if received and result.steps < settings["steps"]:
        click.echo(f"Stopped at step {result.steps}. Run the same command to resume.", err=True)
        raise click.exceptions.Exit(128 + received[0])
    if result.out_of_calls:
        raise click.ClickException(
            f"out of reference calls at step {result.steps}: raise --max-calls to resume"
        )
