"""What ``md`` returns, and the plots and tables with which it ends."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ase_decaf.learning.ledger import Errors
from ase_decaf.model.lost import Doubts
from ase_decaf.workflows.dynamics import plots, spectra
from ase_decaf.workflows.dynamics.averages import material as materials
from ase_decaf.workflows.dynamics.averages.material import Material
from ase_decaf.workflows.dynamics.journal import TRAJECTORY
from ase_decaf.workflows.dynamics.ledger_file import LedgerFile
from ase_decaf.workflows.dynamics.log import Digest, read_log

PLOT = "md.png"
_LOG_IN_MEMORY = 100_000  # steps


@dataclass(frozen=True)
class MDResult:
    """A run from its first step, over all the jobs that it took."""

    steps: int
    reference_calls: int
    seconds: float
    seconds_saved: float | None
    """The median reference call for every step, less ``seconds``; ``None`` if no call on the whole
    structure was timed."""
    spectrum: np.ndarray | None
    """Rows of wavenumber (cm⁻¹) and intensity ((D/Å)²/amu per cm⁻¹). For bulk matter the second is the
    absorption coefficient times the refractive index, in cm⁻¹."""
    spectrum_error: np.ndarray | None
    """The standard error of each intensity."""
    material: Material | None
    """The averages of a periodic run that is no molecule."""
    trajectory: Path
    plot: Path
    errors: Errors | None = None
    """The real error of the steps that the model answered; ``None`` if no reference call has tested it."""
    out_of_calls: bool = False
    """Whether the run stopped early, because it needed the reference and ``max_calls`` were spent."""
    doubts: Doubts | None = None
    """How unsure the model was on the steps that it answered; ``None`` if the run had no model."""
    failed_calls: int = 0
    """Those of the ``reference_calls`` that failed or were ended."""
    scouting_calls: int = 0
    """Those that were made ahead of the run, on what its scouts met."""

    @cached_property
    def log(self) -> dict[str, np.ndarray]:
        """The columns of ``md.csv``, each (steps + 1,). Those of a long run are read only when asked for."""
        return {name: column[: self.steps + 1] for name, column in read_log(self.trajectory.parent).items()}


def conclude(
    folder: Path,
    digest: Digest,
    ledger_file: LedgerFile,
    spectrum: spectra.Spectrum | None,
    material: Material | None,
    out_of_calls: bool,
) -> MDResult:
    """Draw the run, and write its spectrum and its averages if it has them."""
    steps = int(digest.at_end("step"))
    ledger, failed = ledger_file.ledger, ledger_file.tally.failed
    plots.draw_run(digest, ledger, failed, folder / PLOT)
    if spectrum is not None:
        spectra.write(folder, spectrum)
    if material is not None:
        materials.write(folder, material)
    seconds = digest.total("seconds")
    timed = ledger_file.seconds_of_calls(digest)
    has_model = not np.isnan(digest.at_end("threshold_eV_A"))
    result = MDResult(
        steps=steps,
        reference_calls=max(int(digest.total("reference_calls")), ledger.spent),
        seconds=seconds,
        seconds_saved=float(np.median(timed)) * (steps + 1) - seconds if len(timed) else None,
        spectrum=None if spectrum is None else spectrum.table[:, :2],
        spectrum_error=None if spectrum is None else spectrum.table[:, 2],
        material=material,
        trajectory=folder / TRAJECTORY,
        plot=folder / PLOT,
        errors=ledger.errors,
        failed_calls=len(failed),
        scouting_calls=ledger_file.tally.scouting,
        out_of_calls=out_of_calls,
        doubts=Doubts(**digest.doubts) if has_model else None,
    )
    if steps <= _LOG_IN_MEMORY:  # Then it outlasts a temporary folder.
        _ = result.log
    return result
