"""``ase-decaf md``."""

from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import click

from ase_decaf.cli import options, reading, signals
from ase_decaf.cli.progress import progress_bar

if TYPE_CHECKING:
    from ase_decaf.learning.threshold import Setting
    from ase_decaf.workflows.dynamics.condensed import Material
    from ase_decaf.workflows.dynamics.result import MDResult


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
@click.option("--max-calls", type=int, metavar="N", help="Spread so many reference calls over the run.")
@click.option(
    "--plumed",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A PLUMED input, whose bias is added to the forces. Its files go to the output folder.",
)
@options.model
@options.baseline
@options.same_reference
@click.option("--timestep", type=float, default=0.5, metavar="FS")
@click.option("--ensemble", type=click.Choice(["nvt", "nve", "npt"], case_sensitive=False), default="nvt")
@click.option("--friction", type=float, default=0.01, help="Of the Langevin thermostat, in 1/fs.")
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
    help="Average the spectrum over N runs at constant energy, for sharp bands and an error band.",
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
def command(
    structure: str,
    reference: str | None,
    store: Path,
    charge: int | None,
    spin: int | None,
    threshold: "Setting",
    accuracy: float | None,
    model: Path | None,
    baseline: str | None,
    same_reference: bool,
    output: Path | None,
    **settings: Any,
) -> None:
    """Run molecular dynamics, asking the reference only when the model is unsure.

    STRUCTURE is a file that ASE reads, or a name such as H2O. The same command again resumes the run.
    With no --reference, it runs on --model or the store's model, which then stays as it is.

    \b
    Examples:
      ase-decaf md H2O --reference pyscf:b3lyp/def2-svp --baseline xtb --steps 5000 --store run
      ase-decaf md H2O --model run/model.decaf --ensemble nve --steps 50000 --output nve
      ase-decaf md start.xyz --reference xtb --plumed plumed.dat --steps 50000 --store metadynamics
    """
    from ase_decaf.calculator import policy_of
    from ase_decaf.learning.store import MODEL
    from ase_decaf.workflows.dynamics.run import md

    atoms = reading.load_structure(structure, charge, spin)
    if reference is None and model is None and (store / MODEL).exists():
        model = store / MODEL
    learning = store if reference else None
    with (
        options.open_calculator(
            atoms,
            reference=reference,
            model=model,
            store=learning,
            threshold=threshold,
            accuracy=accuracy,
            baseline=baseline,
            same_reference=same_reference,
        ) as calc,
        signals.deferred() as received,
        progress_bar("MD") as report,
    ):
        atoms.calc = calc
        result = md(atoms, output=output or store, progress=report, stop=lambda: bool(received), **settings)
        report(
            f"step {result.steps}, {result.reference_calls} reference calls",
            result.steps / (settings["steps"] or 1),
        )
    _summarise(result, calc.reference_calls)
    if result.material is not None:
        _describe(result.material, result.plot.parent)
    if reference:
        click.echo(f"Model            {store / MODEL} ({calc.model.describe()['labels']} labels)")
        options.hint_at_baseline(atoms, calc.model)
        if not received:  # It takes two more fits, and a scheduler's signal leaves little time.
            options.report_baseline(calc.model, policy_of(calc).learner.baseline)
    if received and result.steps < settings["steps"]:
        click.echo(f"Stopped at step {result.steps}. Run the same command to resume.", err=True)
        raise click.exceptions.Exit(128 + received[0])
    if result.out_of_calls:
        raise click.ClickException(
            f"out of reference calls at step {result.steps}: raise --max-calls to resume"
        )


def _summarise(result: "MDResult", calls_now: int) -> None:
    from ase_decaf.workflows.dynamics.log import Digest
    from ase_decaf.workflows.dynamics.plots import main_peaks
    from ase_decaf.workflows.dynamics.spectra import SPECTRUM

    digest = Digest.of(result.plot.parent)
    share = f"{100 * result.reference_calls / (result.steps + 1):.3g} % of the force evaluations"
    resumed = f"; {calls_now} in this job" if calls_now != result.reference_calls else ""
    click.echo(f"Steps            {result.steps} ({digest.at_end('time_fs') / 1000:g} ps)")
    click.echo(f"Reference calls  {result.reference_calls} ({share}{resumed})")
    if result.reference_calls:
        low, high = min(digest.binned("threshold_eV_A")[1]), max(digest.binned("threshold_eV_A")[2])
        span = f" at the end, between {low:g} and {high:g} on the way" if high > low else ""
        click.echo(f"Threshold        {digest.at_end('threshold_eV_A'):g} eV/Å{span}")
    if result.errors is not None:
        click.echo(fill(str(result.errors), 100, initial_indent=f"{'Error':17}", subsequent_indent=" " * 17))
    click.echo(f"Time             {_duration(result.seconds)}")
    if result.seconds_saved is None:
        click.echo("Time saved       not known: no reference call was timed")
    else:
        saved = f"about {_duration(result.seconds_saved)}" if result.seconds_saved > 0 else "none"
        alone = _duration(result.seconds + result.seconds_saved)
        click.echo(f"Time saved       {saved}: the reference alone would take about {alone}")
    click.echo(f"Trajectory       {result.trajectory}")
    click.echo(f"Plot             {result.plot}")
    if result.spectrum is not None:
        found = main_peaks(result.spectrum, sharp=result.spectrum_error is not None)
        peaks = ", ".join(f"{wavenumber:.0f}" for wavenumber in found[:, 0]) or "none"
        stem = result.plot.with_name(SPECTRUM)
        click.echo(f"Spectrum         {stem}.png, {stem}.csv (peaks in 1/cm: {peaks})")


def _describe(material: "Material", folder: Path) -> None:
    from ase_decaf.workflows.dynamics.condensed import MSD, RDF

    click.echo("Averaged         from {:.3g} to {:.3g} ps, with standard errors".format(*material.window))
    if material.density:
        click.echo("Density          {:.4f} ± {:.4f} g/cm³".format(*material.density))
    for symbol, (value, error) in material.diffusion.items():
        click.echo(f"{'Diffusion of ' + symbol:17}{value:.2e} ± {error:.1e} cm²/s")
    for title, stem in ("Distributions", RDF), ("Displacements", MSD):
        click.echo(f"{title:17}{folder / stem}.png, {folder / stem}.csv")


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 5400 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{seconds / size:.3g} {unit}" if seconds < 3.6e6 else f"{seconds / size:.0f} {unit}"
