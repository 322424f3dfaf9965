"""Molecular dynamics that can be stopped at any moment and resumed."""

import os
import secrets
import warnings
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_decaf.calculator import policy_of
from ase_decaf.learning.schedule import Budget, BudgetSpent
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.structures.extent import Extent
from ase_decaf.support.progress import Progress, silent
from ase_decaf.workflows.dynamics import condensed, spectra
from ase_decaf.workflows.dynamics.integrators import Settings
from ase_decaf.workflows.dynamics.journal import Journal
from ase_decaf.workflows.dynamics.ledger_file import LedgerFile
from ase_decaf.workflows.dynamics.plumed.bias import Bias
from ase_decaf.workflows.dynamics.result import MDResult, conclude
from ase_decaf.workflows.dynamics.starting import put_at, start
from ase_decaf.workflows.dynamics.step import decaf_in, take_step
from ase_decaf.workflows.jobs import can_ask, decaf_of, require_whole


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
    plumed: str | os.PathLike[str] | None = None,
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
    policy = policy_of(decaf) if decaf and can_ask(decaf) else None
    if check_every != 1 and can_ask(decaf or decaf_of(atoms)):
        raise ValueError(
            "check_every is for a model with no reference: a run that learns decides for itself when to check"
        )
    budget = None
    if max_calls is not None:
        require_whole(1, max_calls=max_calls)
        if policy is None:
            raise ValueError("max_calls needs a DECAF calculator with a reference to call")
        budget = Budget(int(max_calls), int(steps))
    output = output or getattr(decaf or calc, "store", None)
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
    if spectrum and plumed is not None:
        raise ValueError("no infrared spectrum: a bias changes the motion that it would come from")
    if spectrum and (
        obstacle := spectra.obstacle(atoms, Extent.of(atoms), steps, interval, timestep, segments)
    ):
        raise ValueError(f"no infrared spectrum: {obstacle}")
    report, stop, folder = progress or silent, stop or bool, Path(output).expanduser()

    with ExitStack() as stack:
        journal = stack.enter_context(Journal(folder, biased=plumed is not None))
        bias = None if plumed is None else stack.enter_context(Bias(plumed, folder))
        integrator = start(atoms, journal, asked, int(interval), bias, seed is None, temperature is not None)
        extent = Extent.of(journal.first or atoms)
        if bias:
            bias.start(atoms, integrator.settings, journal.last)
            spectrum, stop = False, partial(lambda given: bias.has_ended or given(), stop)
        with LedgerFile(policy, journal, budget) as ledger_file:
            dipole = spectrum if extent.is_molecule else False
            if dipole and not segments and spectra.has_born_charges(atoms):
                dipole = None
            move = partial(take_step, integrator, dipole=dipole, bias=bias)
            out_of_calls = _advance(
                atoms, move, journal, ledger_file, steps, interval, check_every, report, stop
            )
        assert journal.last is not None
        step = journal.last.info["step"]
        found: tuple[np.ndarray | None, np.ndarray | None] = None, None
        wanted = spectrum is not False and (
            "dipole" in journal.last.calc.results or spectra.has_born_charges(atoms)
        )
        if (
            not wanted
            and spectrum is None
            and extent.is_molecule
            and policy
            and (why := policy.learner.dipole_problem(atoms))
        ):
            warnings.warn(f"there is no infrared spectrum, because {why}", stacklevel=2)
        if wanted and not spectra.obstacle(atoms, extent, step, interval, timestep, segments):
            if not segments:
                found = spectra.of_trajectory(folder, calc, interval, timestep), None
            elif step >= steps:
                found = (
                    spectra.of_segments(atoms, folder, integrator.settings, segments, report, stop) or found
                )
        material = (
            None if bias or extent.is_molecule else condensed.analyse(folder, integrator.settings, interval)
        )
        return replace(
            conclude(journal, ledger_file.ledger, *found, material, extent.is_bulk), out_of_calls=out_of_calls
        )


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
    decaf, ledger = decaf_in(atoms.calc), ledger_file.ledger
    for step in range(journal.last.info["step"] + 1 if journal.last else 0, steps + 1):
        if journal.last and stop():
            break
        ledger.step, check = step, check_every > 0 and step % check_every == 0
        try:
            with policy_of(decaf).checking(check) if decaf else nullcontext():
                snapshot, row = move(step, journal.last)
        except BudgetSpent as why:
            assert journal.last is not None
            put_at(atoms, journal.last)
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
        ledger_file.note(snapshot)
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
