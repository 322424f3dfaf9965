"""``ase-decaf test``."""

import json
from pathlib import Path
from typing import Any

import click

from ase_decaf.cli import options, reading
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.tables import print_errors


@click.command("test", short_help="Measure a model's errors on labelled structures.")
@click.argument("model", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    default="errors.png",
    help="The parity and calibration plots.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the errors as JSON, in eV and Å.")
@options.baseline
@reading.label_files
def command(
    model: Path, files: tuple[str, ...], plot: Path, as_json: bool, baseline: str | None, **how: Any
) -> None:
    """Print the errors of MODEL on the labelled structures in FILES, by property and by element.

    MODEL is a model file or a store. FILES are read as by fit. A model's predictions, such as most snapshots
    of md.traj, are no labels, and are left out. So are the structures that the model has learned.

    \b
    Example:
      ase-decaf test ethanol.decaf test.xyz --plot ethanol.png
    """
    from ase_decaf.workflows.fitting.evaluation import evaluate

    frames = reading.load_labelled(files, **how)
    with progress_bar("Test") as report:
        result = evaluate(model, frames, baseline=options.baseline_for(baseline, frames[0]), progress=report)
    if as_json:
        click.echo(json.dumps(result.errors(), indent=2))
    else:
        learned = f", without {result.training_labels} training labels" if result.training_labels else ""
        click.echo(f"Errors on {result.frames} frames{learned}:")
        print_errors(result.errors())
    plot.parent.mkdir(parents=True, exist_ok=True)
    result.plot(plot)
    click.echo(f"Plots: {plot}", err=as_json)
