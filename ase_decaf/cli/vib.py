"""``ase-decaf vib``."""

from typing import TYPE_CHECKING, Any

import click

from ase_decaf.cli import jobs, memory, options, reading
from ase_decaf.cli.progress import progress_bar
from ase_decaf.cli.workers import executor_if_asked, scheduler_option, workers_option

if TYPE_CHECKING:
    from ase_decaf.workflows.vibrations.result import VibResult


@click.command("vib", short_help="Harmonic frequencies with error bars, and infrared intensities.")
@reading.structure
@jobs.shared_options
@workers_option()
@scheduler_option
@jobs.fix
@jobs.steps
@click.option("--relax/--no-relax", default=True, help="Skip the relaxation for a transition state.")
@click.option("--fmax", type=float, default=0.002, help="Largest force that may remain, in eV/Å.")
@click.option("--tolerance", type=float, default=1.0, help="The model's error bar, in 1/cm, that is enough.")
@click.option("--delta", type=float, default=0.005, help="Largest displacement of an atom, in Å.")
@click.option("--width", type=float, default=15.0, help="Full width of the spectrum's lines, in 1/cm.")
@click.option("--temperature", type=float, default=298.15, metavar="K", help="Of the thermochemistry.")
@click.option("--pressure", type=float, default=1.0, metavar="BAR", help="Of the thermochemistry.")
@memory.option
def command(
    setup: jobs.Setup,
    structure: str,
    fix: str | None,
    workers: int | None,
    scheduler: str | None,
    **settings: Any,
) -> None:
    """Relax, learn around the minimum, and find the normal modes, the spectrum and the free energy.

    STRUCTURE is a file that ASE reads, or a name such as H2O. Fixed atoms do not vibrate. The same command
    again resumes. With no --reference, it uses --model or the store's model as it is.

    \b
    Examples:
      ase-decaf vib H2O --reference pyscf:b3lyp/def2-svp --baseline xtb --store water
      ase gui water/modes/mode_001.traj
    """
    from ase.units import kJ, mol

    from ase_decaf.workflows.relaxation.output import STRUCTURE
    from ase_decaf.workflows.vibrations.output import MODES, SPECTRUM, TABLE
    from ase_decaf.workflows.vibrations.run import vib

    atoms = reading.load_structure(structure, setup.charge, setup.spin)
    folder = setup.folder
    jobs.fix_atoms(atoms, fix)
    with (
        executor_if_asked(workers, scheduler, setup.reference) as executor,
        setup.calculator(atoms) as calc,
        progress_bar("Vib") as report,
    ):
        atoms.calc = calc
        result = vib(atoms, executor=executor, output=folder, progress=report, **settings)
    _print_modes(result)
    click.echo(f"\nZero-point energy  {result.zero_point_energy:.5f} ± {result.zero_point_error:.5f} eV")
    if gas := result.thermochemistry:
        click.echo(
            f"Ideal gas          {gas.temperature:g} K, {gas.pressure:g} bar, "
            f"symmetry number {gas.symmetry_number}"
        )
        click.echo(f"  Enthalpy         {gas.enthalpy:.5f} eV")
        click.echo(
            f"  Entropy          {1e3 * gas.entropy:.5f} meV/K = {gas.entropy * 1e3 * mol / kJ:.2f} J/(mol K)"
        )
        click.echo(f"  Free energy      {gas.free_energy:.5f} eV")
    click.echo(
        f"Reference calls    {result.reference_calls}{'' if setup.reference else ' (the model alone)'}"
    )
    if settings["relax"]:
        click.echo(f"Structure          {folder / STRUCTURE}")
    click.echo(f"Table              {folder / TABLE}")
    click.echo(f"Spectrum           {folder / SPECTRUM}.png, {folder / SPECTRUM}.csv")
    click.echo(f"Modes              {folder / MODES}")
    if setup.reference:
        options.hint_at_baseline(atoms, calc.model)


def _print_modes(result: "VibResult") -> None:
    from ase_decaf.workflows.vibrations.output import KM_PER_MOL

    infrared = "" if result.intensities is None else f"{'(D/Å)²/amu':>13}{'km/mol':>10}"
    infrared += "" if result.intensity_errors is None else f"{'error':>8}"
    click.echo(f"Mode{'1/cm':>10}{'error':>9}{infrared}")
    for i, (frequency, error) in enumerate(zip(result.frequencies, result.errors, strict=True)):
        row = f"{i + 1:4}{abs(frequency):10.1f}{'i' if frequency < 0 else ' '}{error:8.1f}"
        if result.intensities is not None:
            row += f"{result.intensities[i]:13.4f}{result.intensities[i] * KM_PER_MOL:10.2f}"
        if result.intensity_errors is not None:
            row += f"{result.intensity_errors[i] * KM_PER_MOL:8.2f}"
        click.echo(row)
