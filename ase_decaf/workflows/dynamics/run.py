"""Molecular dynamics that can be stopped at any moment and resumed."""

import os
import secrets
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import MISSING, asdict, dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.trajectory import TrajectoryReader

from ase_decaf.calculator import DECAF, policy_of
from ase_decaf.learning.ledger import Errors, Ledger
from ase_decaf.learning.schedule import Budget, BudgetSpent
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.structures.state import stated_charge, total_charge
from ase_decaf.support.progress import Progress, silent
from ase_decaf.workflows.dynamics import condensed, plots, spectra
from ase_decaf.workflows.dynamics.account import Account
from ase_decaf.workflows.dynamics.condensed import Material
from ase_decaf.workflows.dynamics.integrators import Integrator, Settings, centre_in_box
from ase_decaf.workflows.dynamics.journal import TRAJECTORY, Journal
from ase_decaf.workflows.dynamics.log import read_log
from ase_decaf.workflows.dynamics.step import take_step
from ase_decaf.workflows.jobs import can_ask, decaf_of, require_whole

_LOG_IN_MEMORY = 100_000  # steps


@dataclass(frozen=True)
class MDResult:
    """A run from its first step, over all the jobs that it took."""

    steps: int
    reference_calls: int
    seconds: float
    seconds_saved: float | None
    """The median reference call for every step, less ``seconds``; ``None`` if no call was timed."""
    spectrum: np.ndarray | None
    """Rows of wavenumber (cm⁻¹) and intensity ((D/Å)²/amu per cm⁻¹)."""
    spectrum_error: np.ndarray | None
    """The standard error of each intensity, if the spectrum is a mean over ``segments``."""
    material: Material | None
    """The radial distributions, diffusion and density of a periodic run."""
    trajectory: Path
    plot: Path
    errors: Errors | None = None
    """The real error of the steps that the model answered; ``None`` if no reference call has tested it."""
    out_of_calls: bool = False
    """Whether the run stopped early, because it needed the reference and ``max_calls`` were spent."""

    @cached_property
    def log(self) -> dict[str, np.ndarray]:
        """The columns of ``md.csv``, each (steps + 1,). Those of a long run are read only when asked for."""
        return {name: column[: self.steps + 1] for name, column in read_log(self.trajectory.parent).items()}


def md(
    atoms: Atoms,
    *,
    steps: int,
    temperature: float | None = None,
    final_temperature: float | None = None,
    timestep: float = 0.5,
    ensemble: str = "nvt",
    friction: float = 0.01,
    pressure: float = 1.0,
    barostat: str = "isotropic",
    seed: int | None = None,
    interval: int = 1,
    check_every: int = 1,
    spectrum: bool | None = None,
    segments: int = 0,
    max_calls: int | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    stop: Callable[[], bool] | None = None,
) -> MDResult:
    """Move ``atoms`` on their calculator until the run in ``output`` has ``steps`` steps in all.

    ``output`` is by default the calculator's store. If it holds a run with the same start and settings,
    that run goes on from where it was; one with others is a ``ValueError``. ``atoms`` end at the last step.

    ``ensemble`` is ``nvt`` (Langevin with ``friction`` in 1/fs), ``nve`` or ``npt`` (at ``pressure`` in bar).
    The ``barostat`` is ``isotropic``, or frees the three ``axes`` of the cell, or its whole ``shape``.
    ``timestep`` is in fs. Velocities are drawn at ``temperature`` (K); with none given it is 300, and a
    structure that has velocities keeps them. The thermostat goes evenly to any ``final_temperature`` over the
    ``steps`` of the run's first job, and then stays. Every ``interval``-th snapshot goes to the trajectory.
    A model with no reference works out its uncertainty only every ``check_every`` steps, or with 0 never.

    ``max_calls`` spreads so many reference calls over the whole run, and is never passed. If the model is
    unsure when they are spent, the run ends early with a warning, and can be resumed with more.

    The infrared spectrum is made if the run allows it; ``spectrum=True`` insists, and ``False`` skips it.
    With ``segments``, it is the mean of so many NVE runs on the frozen model, which the thermostat does not
    blur. After each step ``progress(status, fraction)`` is told, and the run ends early if ``stop()`` is
    true.
    """
    if (calc := atoms.calc) is None:
        raise ValueError("the atoms have no calculator: set atoms.calc = DECAF(...) first")
    require_whole(0, steps=steps, check_every=check_every, segments=segments)
    require_whole(1, interval=interval)
    if check_every != 1 and can_ask(decaf_of(atoms)):
        raise ValueError(
            "check_every is for a model with no reference: a run that learns decides for itself when to check"
        )
    policy = policy_of(calc) if isinstance(calc, DECAF) and can_ask(calc) else None
    budget = None
    if max_calls is not None:
        require_whole(1, max_calls=max_calls)
        if policy is None:
            raise ValueError("max_calls needs a DECAF calculator with a reference to call")
        budget = Budget(int(max_calls), int(steps))
    output = output or getattr(calc, "store", None)
    if output is None:
        raise ValueError("the run needs a folder: give output=, or a store to the calculator")
    asked = Settings(
        ensemble.lower(),
        300.0 if temperature is None else float(temperature),
        float(timestep),
        float(friction),
        float(pressure),
        secrets.randbits(32) if seed is None else int(seed),
        barostat.lower(),
        None if final_temperature is None else float(final_temperature),
        0 if final_temperature is None else int(steps),
    )
    if segments:
        _check_segments(atoms, asked, segments, spectrum)
        spectrum = True
    if spectrum and (obstacle := spectra.obstacle(atoms, steps, interval, timestep, segments)):
        raise ValueError(f"no infrared spectrum: {obstacle}")
    report, stop = progress or silent, stop or bool

    with Journal(Path(output).expanduser()) as journal:
        integrator = _start(
            atoms, journal, asked, int(interval), any_seed=seed is None, draw=temperature is not None
        )
        with Account(policy, journal, budget) as account:
            out_of_calls = _advance(
                integrator, journal, account, steps, interval, check_every, spectrum, report, stop
            )
        assert journal.last is not None
        step = journal.last.info["step"]
        found: tuple[np.ndarray | None, np.ndarray | None] = None, None
        wanted = spectrum is not False and "dipole" in journal.last.calc.results
        if wanted and not spectra.obstacle(atoms, step, interval, timestep, segments):
            if not segments:
                found = spectra.of_trajectory(journal.folder, interval, timestep), None
            elif step >= steps:
                found = (
                    spectra.of_segments(atoms, journal.folder, integrator.settings, segments, report, stop)
                    or found
                )
        material = condensed.analyse(journal.folder, integrator.settings, interval)
        return replace(_conclude(journal, account.ledger, *found, material), out_of_calls=out_of_calls)


def _advance(
    integrator: Integrator,
    journal: Journal,
    account: Account,
    steps: int,
    interval: int,
    check_every: int,
    dipole: bool | None,
    report: Progress,
    stop: Callable[[], bool],
) -> bool:
    """Make the steps that are left. Returns whether the calls ran out first."""
    calc, ledger = integrator.atoms.calc, account.ledger
    for step in range(journal.last.info["step"] + 1 if journal.last else 0, steps + 1):
        if journal.last and stop():
            break
        ledger.step, check = step, check_every > 0 and step % check_every == 0
        try:
            with policy_of(calc).checking(check) if isinstance(calc, DECAF) else nullcontext():
                snapshot, row = take_step(integrator, step, journal.last, dipole)
        except BudgetSpent as why:
            assert journal.last is not None
            _put_at(integrator.atoms, journal.last)
            warnings.warn(
                f"the run has stopped after step {step - 1}: its {ledger.spent} reference calls are spent, "
                f"and at the next step {why}. Raise max_calls (--max-calls) to go on",
                stacklevel=3,
            )
            return True
        except (ReferenceFailed, ValueError) as error:
            if journal.last and stop():  # The signal has ended the reference's process too.
                break
            kind = ReferenceFailed if isinstance(error, ReferenceFailed) else ValueError
            raise kind(f"MD step {step}: {error}") from error
        account.note(snapshot)
        journal.add(snapshot, row, keep=step % interval == 0)
        report(f"step {step}, {ledger.spent} reference calls", step / max(steps, 1))
    return False


def _check_segments(atoms: Atoms, settings: Settings, segments: int, spectrum: bool | None) -> None:
    decaf_of(atoms)
    if segments == 1 or spectrum is False:
        raise ValueError("segments are for a spectrum with an error band, which takes at least 2 of them")
    if settings.ensemble != "nvt" or settings.final_temperature is not None or not settings.temperature:
        raise ValueError(
            "segments start from a thermal run: they need the ensemble nvt, at one temperature above 0"
        )


def _start(
    atoms: Atoms, journal: Journal, asked: Settings, interval: int, any_seed: bool, draw: bool
) -> Integrator:
    """Put the atoms at the start of a new run, or at the last snapshot of the journal's."""
    known, last = journal.settings(), journal.last
    draw = draw or not atoms.get_momenta().any()
    atoms.set_positions(atoms.get_positions())  # Constraints on distances take their values from the start.
    now: dict[str, Any] = asdict(asked) | {"interval": interval}
    if known is None or last is None:
        centre = centre_in_box(atoms, asked)
        integrator = Integrator(atoms, asked, centre)
        journal.begin(now if centre is None else now | {"centre": centre})
        if draw:
            integrator.draw_momenta()
        return integrator

    if any_seed:
        now["seed"] = known["seed"]
    known = {each.name: each.default for each in fields(Settings) if each.default is not MISSING} | known
    now["ramp_steps"] = known["ramp_steps"]
    changes = [
        f"{key} {known.get(key)}, not {value}" for key, value in now.items() if known.get(key) != value
    ]
    with TrajectoryReader(journal.folder / TRAJECTORY) as snapshots:
        if not any(_same_structure(atoms, snapshot) for snapshot in (snapshots[0], snapshots[-1], last)):
            changes.append("another starting structure")
    if changes:
        raise ValueError(
            f"{journal.folder} holds a run with {'; '.join(changes)}. Repeat its settings to resume it, "
            "or give another output folder (--output) for a new run on the same labels"
        )
    _put_at(atoms, last)
    del now["interval"]
    return Integrator(atoms, Settings(**now), known.get("centre"))


def _put_at(atoms: Atoms, snapshot: Atoms) -> None:
    atoms.cell, atoms.positions = snapshot.cell.array, snapshot.positions
    atoms.set_momenta(snapshot.get_momenta(), apply_constraint=False)


def _same_structure(atoms: Atoms, snapshot: Atoms) -> bool:
    return (
        np.array_equal(atoms.numbers, snapshot.numbers)
        and np.array_equal(atoms.pbc, snapshot.pbc)
        and np.allclose(atoms.get_masses(), snapshot.get_masses())
        and np.allclose(atoms.positions, snapshot.positions, rtol=0, atol=1e-6)
        and np.allclose(atoms.cell.array, snapshot.cell.array, rtol=0, atol=1e-6)
        and stated_charge(atoms) in (None, total_charge(snapshot))
    )


def _conclude(
    journal: Journal,
    ledger: Ledger,
    spectrum: np.ndarray | None,
    error: np.ndarray | None,
    material: Material | None,
) -> MDResult:
    folder, digest = journal.folder, journal.digest()
    steps, calls = int(digest.at_end("step")), int(digest.total("reference_calls"))
    plots.draw_run(digest, ledger, folder / "md.png")
    if spectrum is not None:
        spectra.write(folder, spectrum, error)
    if material is not None:
        condensed.write(folder, material)
    seconds, timed = digest.total("seconds"), digest.at_calls("reference_seconds")
    saved = float(np.median(timed)) * (steps + 1) - seconds if len(timed) else None
    files = journal.folder / TRAJECTORY, journal.folder / "md.png"
    result = MDResult(steps, calls, seconds, saved, spectrum, error, material, *files, ledger.errors)
    if steps <= _LOG_IN_MEMORY:  # Then it outlasts a temporary folder.
        _ = result.log
    return result
