"""Molecular dynamics that can be stopped at any moment and resumed."""

import os
import secrets
import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from ase import Atoms

from ase_decaf.learning.schedule import Budget, BudgetSpent
from ase_decaf.model.lost import ModelLost
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.structures.extent import Extent
from ase_decaf.support.progress import Progress, silent
from ase_decaf.workflows.dynamics import spectra
from ase_decaf.workflows.dynamics.averages.material import analyse
from ase_decaf.workflows.dynamics.averages.series import settled_window
from ase_decaf.workflows.dynamics.journal import Journal
from ase_decaf.workflows.dynamics.ledger_file import LedgerFile, Stopped
from ase_decaf.workflows.dynamics.log import Digest
from ase_decaf.workflows.dynamics.plumed.bias import Bias
from ase_decaf.workflows.dynamics.result import MDResult, conclude
from ase_decaf.workflows.dynamics.settings import Settings
from ase_decaf.workflows.dynamics.starting import put_at, start
from ase_decaf.workflows.dynamics.step import decaf_in, take_step
from ase_decaf.workflows.jobs import decaf_of, require_whole


def md(
    atoms: Atoms,
    *,
    steps: int,
    temperature: float | None = None,
    final_temperature: float | None = None,
    timestep: float = 0.5,
    ensemble: str = "nvt",
    friction: float | None = None,
    pressure: float = 1.0,
    barostat: str = "isotropic",
    seed: int | None = None,
    interval: int = 1,
    check_every: int = 1,
    spectrum: bool | None = None,
    segments: int = 0,
    max_calls: int | None = None,
    plumed: str | os.PathLike[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    stop: Callable[[], bool] | None = None,
) -> MDResult:
    """Move ``atoms`` on their calculator until the run in ``output`` has ``steps`` steps in all.

    ``output`` is by default the calculator's store. If it holds a run with the same start and settings,
    that run goes on from where it was; one with others is a ``ValueError``. ``atoms`` end at the last step.

    ``ensemble`` is ``nvt``, ``nve`` or ``npt`` (at ``pressure`` in bar). The thermostat rescales the
    velocities of a liquid, a solid or a slab. It is Langevin's for a molecule, or with a ``friction`` (1/fs).
    The ``barostat`` is ``isotropic``, or frees the three ``axes`` of the cell, or its whole ``shape``.
    ``timestep`` is in fs. Velocities are drawn at ``temperature`` (K); with none given it is 300, and a
    structure that has velocities keeps them. The thermostat goes evenly to any ``final_temperature`` over the
    ``steps`` of the run's first job, and then stays. Every ``interval``-th snapshot goes to the trajectory.
    A model with no reference works out its uncertainty only every ``check_every`` steps, or with 0 never.
    Where it is lost, the run raises ``ModelLost``, and can be resumed with a reference.

    ``max_calls`` spreads so many reference calls over the whole run, and is never passed. If the model is
    unsure when they are spent, the run ends early with a warning, and can be resumed with more.

    ``plumed`` is the path of a PLUMED input, whose bias is added to the forces and whose files go to
    ``output``. A biased run has no spectrum and no averages.

    The infrared spectrum is made if there are dipoles or Born charges; ``spectrum=True`` insists, and
    ``False`` skips it.
    With ``segments``, it is the mean of so many NVE runs on the frozen model, which the thermostat does not
    blur. After each step ``progress(status, fraction)`` is told, and the run ends early if ``stop()`` is
    true.
    """
    if (calc := atoms.calc) is None:
        raise ValueError("the atoms have no calculator: set atoms.calc = DECAF(...) first")
    require_whole(0, steps=steps, check_every=check_every, segments=segments)
    require_whole(1, interval=interval)
    decaf = decaf_in(calc)
    monitor = decaf.monitor if decaf and decaf.policy.can_ask else None
    if check_every != 1 and (decaf or decaf_of(atoms)).policy.can_ask:
        raise ValueError(
            "check_every is for a model with no reference: a run that learns decides for itself when to check"
        )
    budget = None
    if max_calls is not None:
        require_whole(1, max_calls=max_calls)
        if monitor is None:
            raise ValueError("max_calls needs a DECAF calculator with a reference to call")
        budget = Budget(int(max_calls), int(steps))
    output = output or getattr(decaf or calc, "store", None)
    if output is None:
        raise ValueError("the run needs a folder: give output=, or a store to the calculator")
    asked = Settings(
        ensemble.lower(),
        300.0 if temperature is None else float(temperature),
        float(timestep),
        None if friction is None else float(friction),
        float(pressure),
        secrets.randbits(32) if seed is None else int(seed),
        barostat.lower(),
        None if final_temperature is None else float(final_temperature),
        0 if final_temperature is None else int(steps),
    )
    if segments:
        _check_segments(atoms, asked, segments, spectrum)
        spectrum = True
    if spectrum and plumed is not None:
        raise ValueError("no infrared spectrum: a bias changes the motion that it would come from")
    if spectrum and (
        obstacle := spectra.obstacle(atoms, Extent.of(atoms), steps, interval, timestep, segments)
    ):
        raise ValueError(f"no infrared spectrum: {obstacle}")
    report = progress or silent
    stop = stop or bool
    folder = Path(output).expanduser()
    if decaf:
        decaf.monitor.folder = folder

    with ExitStack() as stack:
        journal = stack.enter_context(Journal(folder, biased=plumed is not None))
        bias = None if plumed is None else stack.enter_context(Bias(plumed, folder))
        integrator = start(atoms, journal, asked, int(interval), bias, seed is None, temperature is not None)
        extent = Extent.of(journal.first or atoms)
        if bias:
            bias.start(atoms, integrator.settings, journal.last, int(interval))
            spectrum = False
            stop = partial(lambda given: bias.has_ended or given(), stop)
        dipole = spectrum if extent.is_molecule else False
        if dipole and not segments and spectra.has_born_charges(atoms):
            dipole = None
        move = partial(take_step, integrator, dipole=dipole, bias=bias)
        settings = integrator.settings
        ledger_file = LedgerFile(monitor, journal, budget, stop)
        if decaf and len(timed := journal.digest().seconds_of_calls(ledger_file.tally.failed)):
            decaf.learner.labeller.clock.note(atoms, *timed)
        found = material = None
        try:
            with ledger_file:
                out_of_calls = _advance(
                    atoms, move, journal, ledger_file, steps, interval, check_every, report, stop
                )
            digest = journal.digest()
            if spectrum is not False:
                found = _spectrum(atoms, journal, digest, settings, interval, segments, steps, report, stop)
        except ModelLost:
            if journal.last is not None:  # The plot shows how it came about.
                conclude(folder, journal.digest(), ledger_file, None, None, False)
            raise
        if not (bias or extent.is_molecule):
            material = analyse(folder, digest, ledger_file.ledger, settings, interval)
        return conclude(folder, digest, ledger_file, found, material, out_of_calls)


def _spectrum(
    atoms: Atoms,
    journal: Journal,
    digest: Digest,
    settings: Settings,
    interval: int,
    segments: int,
    steps: int,
    report: Progress,
    stop: Callable[[], bool],
) -> spectra.Spectrum | None:
    """If the run has dipoles or Born charges, and is long enough."""
    first, last = journal.first, journal.last
    assert last is not None and first is not None
    extent = Extent.of(first)
    if "dipole" not in last.calc.results and not spectra.has_born_charges(atoms):
        decaf = decaf_in(atoms.calc)
        labeller = decaf.learner.labeller if decaf and decaf.policy.can_ask else None
        if extent.is_molecule and labeller and (why := labeller.dipole_problem(atoms)):
            warnings.warn(f"there is no infrared spectrum, because {why}", stacklevel=3)
        return None
    if spectra.obstacle(atoms, extent, last.info["step"], interval, settings.timestep, segments):
        return None
    window = settled_window(digest, replace(settings, ramp_steps=0))
    settled = round(1000 * window.start / (interval * settings.timestep))
    if not segments:
        return spectra.of_trajectory(journal.folder, atoms.calc, settings, interval, settled)
    if last.info["step"] < steps:
        return None
    return spectra.of_segments(atoms, journal.folder, settings, segments, settled, report, stop)


def _advance(
    atoms: Atoms,
    move: Callable[[int, Atoms | None], tuple[Atoms, dict[str, float]]],
    journal: Journal,
    ledger_file: LedgerFile,
    steps: int,
    interval: int,
    check_every: int,
    report: Progress,
    stop: Callable[[], bool],
) -> bool:
    """Make the steps that are left. Returns whether the calls ran out first."""
    decaf = decaf_in(atoms.calc)
    ledger = ledger_file.ledger
    for step in range(journal.last.info["step"] + 1 if journal.last else 0, steps + 1):
        if journal.last and stop():
            break
        ledger.step = step
        check = check_every > 0 and step % check_every == 0
        try:
            with decaf.monitor.watching(check) if decaf else nullcontext():
                snapshot, row = move(step, journal.last)
        except BudgetSpent as why:
            if journal.last is None:
                raise ValueError("the first step alone needs more reference calls: raise max_calls") from None
            put_at(atoms, journal.last)
            warnings.warn(
                f"the run has stopped after step {step - 1}: its {ledger.spent} reference calls are spent, "
                f"and at the next step {why}. Raise max_calls (--max-calls) to go on",
                stacklevel=3,
            )
            return True
        except Stopped:
            break
        except ModelLost as lost:
            if journal.last is not None:
                put_at(atoms, journal.last)
            raise ModelLost(f"MD step {step}: {lost}", lost.path) from None
        except (ReferenceFailed, ValueError) as error:
            if journal.last and stop():  # The signal has ended the reference's process too.
                break
            kind = ReferenceFailed if isinstance(error, ReferenceFailed) else ValueError
            raise kind(f"MD step {step}: {error}") from error
        ledger_file.note(snapshot, row)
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
