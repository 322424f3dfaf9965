"""Molecular dynamics that can be stopped at any moment and resumed."""

import os
import secrets
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from ase import Atoms

from ase_decaf.learning.schedule import Budget
from ase_decaf.model.lost import ModelLost
from ase_decaf.structures.extent import Extent
from ase_decaf.support.progress import Progress, silent
from ase_decaf.workflows.dynamics import spectra
from ase_decaf.workflows.dynamics.ahead.course import Course
from ase_decaf.workflows.dynamics.ahead.stages import Ahead
from ase_decaf.workflows.dynamics.averages.material import analyse
from ase_decaf.workflows.dynamics.averages.series import settled_window
from ase_decaf.workflows.dynamics.journal import AHEAD, Journal
from ase_decaf.workflows.dynamics.ledger_file import LedgerFile
from ase_decaf.workflows.dynamics.log import Digest
from ase_decaf.workflows.dynamics.loop import advance
from ase_decaf.workflows.dynamics.plumed.bias import Bias
from ase_decaf.workflows.dynamics.result import MDResult, conclude
from ase_decaf.workflows.dynamics.settings import Settings
from ase_decaf.workflows.dynamics.starting import is_thermal, start
from ase_decaf.workflows.dynamics.step import decaf_in, take_step
from ase_decaf.workflows.jobs import decaf_of, require_whole
from ase_decaf.workflows.parallel.pool import employing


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
    executor: Executor | None = None,
    batch: int | None = None,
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

    With a reference the run learns ahead: it scouts on the model, and labels in batches. The workers of any
    ``executor``, which is as for ``label``, make the calls. A batch is a multiple of ``batch``, by default
    their number. ``max_calls`` are all put to use, and never passed. If the model is unsure when they are
    spent, the run ends early with a warning, and can be resumed with more.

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
    require_whole(1, interval=interval, batch=1 if batch is None else batch)
    decaf = decaf_in(calc)
    learning = decaf if decaf and decaf.policy.can_ask else None
    if check_every != 1 and (decaf or decaf_of(atoms)).policy.can_ask:
        raise ValueError(
            "check_every is for a model with no reference: a run that learns decides for itself when to check"
        )
    budget = None
    if max_calls is not None:
        require_whole(1, max_calls=max_calls)
        if learning is None:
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
    stop = ends = stop or bool
    draws = temperature is not None or not atoms.get_momenta().any()
    folder = Path(output).expanduser()
    if decaf:
        decaf.monitor.folder = folder

    with ExitStack() as stack:
        stack.enter_context(employing(learning, executor, atoms, batch))
        journal = stack.enter_context(Journal(folder, biased=plumed is not None))
        bias = None if plumed is None else stack.enter_context(Bias(plumed, folder))
        integrator = start(atoms, journal, asked, int(interval), bias, seed is None, draws)
        extent = Extent.of(journal.first or atoms)
        if bias:
            bias.start(atoms, integrator.settings, journal.last, int(interval))
            spectrum = False
            ends = partial(lambda given: bias.has_ended or given(), stop)
        dipole = spectrum if extent.is_molecule else False
        if dipole and not segments and spectra.has_born_charges(atoms):
            dipole = None
        move = partial(take_step, integrator, dipole=dipole, bias=bias)
        settings = integrator.settings
        ledger_file = LedgerFile(learning, journal, budget, stop)
        if decaf and len(timed := ledger_file.seconds_of_calls(journal.digest())):
            decaf.learner.labeller.clock.note(atoms, *timed)
        found = material = None
        try:
            with ledger_file:
                ahead = None
                # Scouts cannot see what a wrapper adds, or other runs' hills, or foresee an event.
                is_alone = calc is learning and (bias is None or bias.files.stay_in_folder)
                if is_alone and (draws or _is_no_event(journal, atoms)):
                    course = Course(atoms, steps, ledger_file, report, stop)
                    ahead = Ahead(course, settings, bias.path if bias else None)
                out_of_calls = advance(
                    atoms, move, journal, ledger_file, ahead, steps, interval, check_every, report, ends
                )
                if ahead and not (out_of_calls or stop()):
                    ahead.finish(journal)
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


def _is_no_event(journal: Journal, atoms: Atoms) -> bool:
    """For a run that was given its velocities, or is resumed from atoms that have some."""
    return (journal.folder / AHEAD).exists() or is_thermal(journal.first or atoms)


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


def _check_segments(atoms: Atoms, settings: Settings, segments: int, spectrum: bool | None) -> None:
    decaf_of(atoms)
    if segments == 1 or spectrum is False:
        raise ValueError("segments are for a spectrum with an error band, which takes at least 2 of them")
    if settings.ensemble != "nvt" or settings.final_temperature is not None or not settings.temperature:
        raise ValueError(
            "segments start from a thermal run: they need the ensemble nvt, at one temperature above 0"
        )
