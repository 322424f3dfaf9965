"""What ``ase-decaf md`` prints at its end."""

from pathlib import Path
from textwrap import fill

import click
import numpy as np

from ase_decaf.support.progress import duration
from ase_decaf.workflows.dynamics.averages.material import MSD, RDF, Material
from ase_decaf.workflows.dynamics.averages.series import Estimate
from ase_decaf.workflows.dynamics.log import Digest
from ase_decaf.workflows.dynamics.plots import clear_peaks
from ase_decaf.workflows.dynamics.result import MDResult
from ase_decaf.workflows.dynamics.spectra import SPECTRUM


def summarise(result: MDResult, calls_now: int, learns: bool) -> None:
    """``calls_now`` are those of this job, which has a reference if it ``learns``."""
    folder = result.plot.parent
    digest = Digest.of(folder)
    share = f"{100 * result.reference_calls / (result.steps + 1):.3g} % of the force evaluations"
    resumed = f"; {calls_now} in this job" if calls_now != result.reference_calls else ""
    _line("Steps", f"{result.steps} ({digest.at_end('time_fs') / 1000:g} ps)")
    failed = f"; {result.failed_calls} failed" if result.failed_calls else ""
    _line("Reference calls", f"{result.reference_calls} ({share}{resumed}{failed})")
    if result.scouting_calls:
        others = result.reference_calls - result.scouting_calls
        _line(
            "Scouting",
            f"{result.scouting_calls} of those calls; the other {others} were for steps of the run",
        )
    _, lows, highs = digest.binned("threshold_eV_A")
    low, high = np.nanmin(lows), np.nanmax(highs)
    span = f" at the end, between {low:g} and {high:g} on the way" if high > low else ""
    _line("Threshold", f"{digest.at_end('threshold_eV_A'):g} eV/Å{span}")
    if result.errors is not None:
        _prose("Error", str(result.errors))
    if result.doubts is not None and (result.doubts.doubtful or not learns):
        _prose("Doubt", str(result.doubts))
    _line("Time", duration(result.seconds))
    if result.seconds_saved is None:
        _line("Time saved", "not known: no reference call on the whole structure was timed")
    else:
        saved = f"about {duration(result.seconds_saved)}" if result.seconds_saved > 0 else "none"
        alone = duration(result.seconds + result.seconds_saved)
        _line("Time saved", f"{saved}: the reference alone would take about {alone}")
    _line("Trajectory", str(result.trajectory))
    _line("Plot", str(result.plot))
    if result.spectrum is not None and result.spectrum_error is not None:
        rows = clear_peaks(np.column_stack([result.spectrum, result.spectrum_error]))
        peaks = ", ".join(f"{x:.0f}" for x in result.spectrum[rows, 0]) or "none stands clear of the error"
        _line("Spectrum", f"{_files(folder / SPECTRUM)} (peaks in 1/cm: {peaks})")
    if result.material is not None:
        _describe(
            result.material, folder, has_model=bool(result.doubts and result.doubts.checked) or not learns
        )


def _describe(material: Material, folder: Path, has_model: bool) -> None:
    def average(title: str, name: str, found: Estimate, unit: str) -> None:
        value, error = found
        digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 6)) if error > 0 else 4
        text = f"{value:.{digits}f} ± {error:.{digits}f} {unit}"
        if name in material.model_errors:
            share = np.format_float_positional(material.model_errors[name], 1, fractional=False, trim="-")
            text += f" from sampling, and ± {share} from the model"
        elif has_model:
            text += " from sampling; no checks have measured the model's share"
        _line(title, text)

    _line("Averaged", "from {:.3g} to {:.3g} ps, with standard errors".format(*material.window))
    if material.density and material.density[1]:
        average("Density", "density", material.density, "g/cm³")
    elif material.density:
        _line("Density", f"{material.density[0]:.4f} g/cm³, as the cell fixes it")
    if material.enthalpy:
        average("Enthalpy", "enthalpy", material.enthalpy, "eV an atom")
    for name, found in material.lattice.items():
        average(f"Lattice {name}", name, found, "Å" if len(name) == 1 else "degrees")
    flat = {1: " in one dimension", 2: " in two dimensions"}.get(material.dimensions, "")
    for symbol, (value, error) in material.diffusion.items():
        _line(
            f"Diffusion of {symbol}",
            f"{value:.2e} ± {error:.1e} cm²/s{flat}" + " from sampling alone" * has_model,
        )
    if material.diffusion:
        _line("", "Diffusion is slower in a small cell than in a large one, and is not corrected for that.")
    for name, reason in material.missing.items():
        _line(name[0].upper() + name[1:], reason)
    if material.rdf:
        _line("Distributions", _files(folder / RDF))
        _line("Displacements", _files(folder / MSD))


def _line(title: str, text: str) -> None:
    click.echo(f"{title:16} {text}")


def _prose(title: str, text: str) -> None:
    click.echo(fill(text, 100, initial_indent=f"{title:17}", subsequent_indent=" " * 17))


def _files(stem: Path) -> str:
    return f"{stem}.png, {stem}.csv"
