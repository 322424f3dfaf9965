"""``ase-decaf fit``."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ase_decaf.cli import memory, options, reading
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.tables import print_errors

if TYPE_CHECKING:
    from ase import Atoms

    from ase_decaf.learning.model import Model


@click.command("fit", short_help="Fit a model to labelled structures.")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    default="model.decaf",
    help="The model file.",
)
@click.option(
    "--holdout",
    type=click.FloatRange(0, 0.9),
    default=0.1,
    metavar="SHARE",
    help="Frames left out of a second fit to measure errors; 0 fits only once.",
)
@click.option("--forces", type=click.Choice(["conservative", "direct"]), help="[default: conservative]")
@click.option("--cutoff", type=float, metavar="ANG", help="Range of the fingerprint.  [default: the model's]")
@click.option("--paper", is_flag=True, help="Use the settings of the DECAF paper.")
@click.option("--keep-all", is_flag=True, help="Fit even the labels that the others contradict.")
@options.baseline
@click.option("--spin", type=click.IntRange(min=0), help="Unpaired electrons of the frames that state none.")
@reading.label_files
@memory.option
def command(
    files: tuple[str, ...],
    output: Path,
    holdout: float,
    forces: str | None,
    cutoff: float | None,
    paper: bool,
    keep_all: bool,
    baseline: str | None,
    spin: int | None,
    **how: Any,
) -> None:
    """Fit a model to the labelled structures in FILES, and report its errors on held-out frames.

    FILES are outputs of quantum codes, training sets of other force fields, anything else that ASE reads,
    or stores. FILE@::10 takes every tenth frame, and ase-decaf info FILE says what is read from it. The
    model that is saved is fitted to all frames, but for any mistakes, which are named.

    \b
    Examples:
      ase-decaf fit train.xyz --baseline xtb --output ethanol.decaf
      ase-decaf fit md17_ethanol.npz@:200 --energy-unit kcal/mol
    """
    if paper and (forces == "conservative" or cutoff is not None):
        raise click.UsageError("--paper has direct forces and its own cutoff")
    from ase_decaf.learning.model import fit_difference, settled_baseline
    from ase_decaf.references.baseline import Baseline
    from ase_decaf.structures.state import known_spin
    from ase_decaf.workflows.fitting.evaluation import OnlyTrainingLabels, evaluate, hold_out

    frames = reading.load_labelled(files, **how)
    _check_output(output, files)
    for atoms in frames if spin is not None else []:
        if known_spin(atoms) is None:
            atoms.info["spin"] = spin
    under = options.baseline_for(baseline, frames[0])
    click.echo(f"Read {len(frames)} frames.")

    def fitted(some: list["Atoms"], title: str, keep_all: bool) -> tuple["Model", list[int]]:
        model = _new_model(paper, forces, cutoff)
        with progress_bar(title) as report:
            baseline = settled_baseline(model, Baseline(under))
            return model, fit_difference(model, some, baseline, report, keep_all=keep_all)

    model, left_out = fitted(frames, f"Fit to all {len(frames)} frames", keep_all)
    model.save(output)
    on_top = f", on top of the baseline {model.baseline}" if model.baseline else ""
    click.echo(f"Saved {output}: {', '.join(model.properties)} of {', '.join(model.elements)}{on_top}.")
    if left_out:
        click.echo(f"Left out as mistakes: {', '.join(frames[place].calc.source for place in left_out)}")
    options.report_baseline(model, model.own_baseline)
    del model
    kept, held = hold_out([atoms for place, atoms in enumerate(frames) if place not in left_out], holdout)
    if held:
        try:
            found = evaluate(fitted(kept, f"Fit to {len(kept)} frames", True)[0], held, baseline=under)
        except OnlyTrainingLabels:
            click.echo("The held-out frames all repeat others, so no errors are reported.")
        else:
            click.echo(f"Errors on {found.frames} held-out frames, of a fit to the other {len(kept)}:")
            print_errors(found.errors())
    elif holdout:
        click.echo("No frame can be held out, so no errors are reported.")


def _new_model(paper: bool, forces: Any, cutoff: float | None) -> "Model":
    from ase_decaf.fingerprint import Fingerprint
    from ase_decaf.learning.model import Model

    if paper:
        return Model.paper()
    return Model(
        forces=forces or "conservative", fingerprint=None if cutoff is None else Fingerprint(cutoff=cutoff)
    )


def _check_output(output: Path, files: tuple[str, ...]) -> None:
    """Refuse before the fit what would fail after it, or would overwrite the labels."""
    from ase_decaf.files.sources import split_index

    if output.exists() and any(output.samefile(split_index(file)[0]) for file in files):
        raise ValueError(f"--output {output} is one of the files to read")
    output.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(output.parent, os.W_OK):
        raise ValueError(f"cannot write to {output.parent}")
