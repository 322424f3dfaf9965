"""Molecular dynamics that can be stopped at any moment and resumed."""

import os
import secrets
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.trajectory import TrajectoryReader
from ase.stress import full_3x3_to_voigt_6_stress

from ase_decaf.calculator import DECAF, policy_of
from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed
from ase_decaf.structures.state import stated_charge, total_charge
from ase_decaf.support.progress import Progress
from ase_decaf.workflows.dynamics import autocorrelation, plots
from ase_decaf.workflows.dynamics.integrators import Integrator, Settings, centre_in_box, pressure_of
from ase_decaf.workflows.dynamics.journal import TRAJECTORY, Journal, read_log
from ase_decaf.workflows.jobs import require_stress

SPECTRUM = "md_spectrum"


@dataclass(frozen=True)
class MDResult:
    """A run from its first step, over all the jobs that it took."""

    steps: int
    reference_calls: int
    seconds: float
    seconds_saved: float | None
    """The median reference call for every step, less ``seconds``; ``None`` if no call was timed."""
    log: dict[str, np.ndarray]
    """The columns of ``md.csv``, each (steps + 1,)."""
    spectrum: np.ndarray | None
    """Rows of wavenumber (cm⁻¹) and intensity ((D/Å)²/amu per cm⁻¹)."""
    trajectory: Path
    plot: Path


def md(
    atoms: Atoms,
    *,
    steps: int,
    temperature: float | None = None,
    timestep: float = 0.5,
    ensemble: str = "nvt",
    friction: float = 0.01,
    pressure: float = 1.0,
    seed: int | None = None,
    interval: int = 1,
    spectrum: bool | None = None,
    output: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    stop: Callable[[], bool] | None = None,
) -> MDResult:
    """Move ``atoms`` on their calculator until the run in ``output`` has ``steps`` steps in all.

    ``output`` is by default the calculator's store. If it holds a run with the same start and settings,
    that run goes on from where it was; one with others is a ``ValueError``. ``atoms`` end at the last step.

    ``ensemble`` is ``nvt`` (Langevin with ``friction`` in 1/fs), ``nve`` or ``npt`` (at ``pressure`` in bar).
    ``timestep`` is in fs. Velocities are drawn at ``temperature`` (K); with none given it is 300, and a
    structure that has velocities keeps them. Every ``interval``-th snapshot goes to the trajectory.

    The infrared spectrum is made if the run allows it; ``spectrum=True`` insists, and ``False`` skips it.
    After each step ``progress(status, fraction)`` is told, and the run ends early if ``stop()`` is true.
    """
    if atoms.calc is None:
        raise ValueError("the atoms have no calculator: set atoms.calc = DECAF(...) first")
    for name, value, least in ("steps", steps, 0), ("interval", interval, 1):
        if not isinstance(value, int | np.integer) or value < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    output = output or getattr(atoms.calc, "store", None)
    if output is None:
        raise ValueError("the run needs a folder: give output=, or a store to the calculator")
    folder = Path(output).expanduser()
    asked = Settings(
        ensemble.lower(),
        300.0 if temperature is None else float(temperature),
        float(timestep),
        float(friction),
        float(pressure),
        secrets.randbits(32) if seed is None else int(seed),
    )
    if spectrum and (obstacle := _no_spectrum(atoms, steps, interval, timestep)):
        raise ValueError(f"no infrared spectrum: {obstacle}")

    with Journal(folder) as journal:
        integrator = _start(
            atoms, journal, asked, int(interval), any_seed=seed is None, draw=temperature is not None
        )
        step = journal.last.info["step"] if journal.last else -1
        calls = int(read_log(folder)["reference_calls"].sum())
        while step < steps and not (journal.last and stop and stop()):
            try:
                snapshot, row = _take_step(integrator, step + 1, journal.last, dipole=spectrum)
            except (ReferenceFailed, ValueError) as error:
                if journal.last and stop and stop():  # The signal has ended the reference's process too.
                    break
                kind = ReferenceFailed if isinstance(error, ReferenceFailed) else ValueError
                raise kind(f"MD step {step + 1}: {error}") from error
            step += 1
            journal.add(snapshot, row, keep=step % interval == 0)
            calls += int(row["reference_calls"])
            if progress:
                progress(f"step {step}, {calls} reference calls", step / max(steps, 1))
        assert journal.last is not None
        wanted = spectrum is not False and "dipole" in journal.last.calc.results
        possible = wanted and not _no_spectrum(atoms, step, interval, timestep)
        return _conclude(folder, step, _spectrum(folder, interval, timestep) if possible else None)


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
    atoms.cell, atoms.positions = last.cell.array, last.positions
    atoms.set_momenta(last.get_momenta(), apply_constraint=False)
    del now["interval"]
    return Integrator(atoms, Settings(**now), known.get("centre"))


def _same_structure(atoms: Atoms, snapshot: Atoms) -> bool:
    return (
        np.array_equal(atoms.numbers, snapshot.numbers)
        and np.array_equal(atoms.pbc, snapshot.pbc)
        and np.allclose(atoms.get_masses(), snapshot.get_masses())
        and np.allclose(atoms.positions, snapshot.positions, rtol=0, atol=1e-6)
        and np.allclose(atoms.cell.array, snapshot.cell.array, rtol=0, atol=1e-6)
        and stated_charge(atoms) in (None, total_charge(snapshot))
    )


def _take_step(
    integrator: Integrator, step: int, last: Atoms | None, dipole: bool | None
) -> tuple[Atoms, dict[str, float]]:
    """Advance, and return the new snapshot, with raw forces, and its row of the log."""
    atoms, settings, calc = integrator.atoms, integrator.settings, integrator.atoms.calc
    began = time.perf_counter()
    calls, spent = getattr(calc, "reference_calls", 0), getattr(calc, "reference_seconds", 0.0)
    if last is not None:
        integrator.advance(step, last)

    values = {"forces": calc.get_forces(atoms), "energy": calc.get_potential_energy(atoms)}
    if settings.ensemble == "npt":
        if isinstance(calc, DECAF) and not policy_of(calc).learner.stress_advice:
            require_stress(calc, "NPT")
        values["stress"] = _insist(calc.get_stress, atoms, "NPT needs the stress")
    elif dipole:
        values["dipole"] = _insist(calc.get_dipole_moment, atoms, "an infrared spectrum needs the dipole")
    elif dipole is None and not atoms.pbc.any() and "dipole" in _learned(calc):
        values["dipole"] = calc.get_dipole_moment(atoms)
    results = getattr(calc, "results", {})
    if isinstance(calc, DECAF):
        values["energy"] = policy_of(calc).learner.on_surface(results)
    for name in ("stress",) if atoms.pbc.any() else ("dipole",):
        if name not in values and results.get(name) is not None:
            values[name] = results[name]
    if np.shape(values.get("stress", 0)) == (3, 3):
        values["stress"] = full_3x3_to_voigt_6_stress(values["stress"])

    snapshot = atoms.copy()
    snapshot.info |= {"step": step, "time_fs": step * settings.timestep}
    if stated_charge(atoms) is None and last is None:
        charge = identify(getattr(calc, "reference", None) or calc).get("charge")
        snapshot.info |= {"charge": charge} if charge else {}
    snapshot.calc = SinglePointCalculator(snapshot, **values)
    row = {
        "step": step,
        "time_fs": step * settings.timestep,
        "potential_eV": values["energy"],
        "kinetic_eV": snapshot.get_kinetic_energy(),
        "temperature_K": snapshot.get_temperature(),
        "reference_calls": getattr(calc, "reference_calls", 0) - calls,
        "reference_seconds": getattr(calc, "reference_seconds", 0.0) - spent,
    }
    if "stress" in values and snapshot.cell.rank == 3:
        row |= {"volume_A3": snapshot.get_volume(), "pressure_bar": pressure_of(snapshot) / units.bar}
    if isinstance(calc, DECAF):
        snapshot.info["from_reference"] = bool(results["from_reference"])
        row |= _doubt(calc, asked=row["reference_calls"] > 0)
    return snapshot, row | {"seconds": time.perf_counter() - began}


def _learned(calc: Any) -> tuple[str, ...]:
    """What a ``DECAF`` can give at no reference call. Another calculator might repeat its SCF for it."""
    return calc.model.properties if isinstance(calc, DECAF) else ()


def _insist(getter: Callable[[Atoms], np.ndarray], atoms: Atoms, need: str) -> np.ndarray:
    try:
        return getter(atoms)
    except NotImplementedError as error:
        raise ValueError(f"{need}, which this reference or model does not give ({error})") from None


def _doubt(calc: DECAF, asked: bool) -> dict[str, float]:
    """The model's largest uncertainty, and its largest true error where the reference was asked."""
    row = {"threshold_eV_A": calc.threshold}
    if asked and calc.last_check is not None:
        expected, found = calc.last_check
        row |= {"uncertainty_eV_A": expected.max(), "checked_error_eV_A": found.max()}
    elif not calc.results["from_reference"] and "forces_std" in calc.results:
        row["uncertainty_eV_A"] = calc.results["forces_std"].max()
    return row


def _no_spectrum(atoms: Atoms, steps: int, interval: int, timestep: float) -> str | None:
    if atoms.pbc.any():
        return "a periodic structure has no dipole"
    if len(atoms) < 2:
        return "one atom does not vibrate"
    if interval * timestep > autocorrelation.MAX_SPACING:
        most = autocorrelation.MAX_SPACING
        return f"snapshots are {interval * timestep:g} fs apart, and at most {most} will do"
    if steps < autocorrelation.MIN_SNAPSHOTS * interval:
        return f"it takes at least {autocorrelation.MIN_SNAPSHOTS * interval} steps"
    return None


def _spectrum(folder: Path, interval: int, timestep: float) -> np.ndarray | None:
    with TrajectoryReader(folder / TRAJECTORY) as snapshots:
        # The first tenth is left to warm up. Records are read as they lie, which is far quicker than Atoms.
        records = (snapshots.backend[i] for i in range(len(snapshots) // 10, len(snapshots)))
        pairs = [(record.positions, record.calculator.get("dipole")) for record in records]
        if any(dipole is None for _, dipole in pairs):
            return None
        positions, dipoles = (np.array(column) for column in zip(*pairs, strict=True))
        return autocorrelation.infrared_spectrum(
            snapshots[0], positions, dipoles, interval * timestep, timestep
        )


def _conclude(folder: Path, steps: int, spectrum: np.ndarray | None) -> MDResult:
    log = read_log(folder)
    plots.draw_run(log, folder / "md.png")
    if spectrum is not None:
        header = "wavenumber_cm-1,intensity_(D/A)^2/amu/cm-1"
        np.savetxt(
            folder / f"{SPECTRUM}.csv", spectrum, fmt="%.6g", delimiter=",", header=header, comments=""
        )
        plots.draw_spectrum(spectrum, folder / f"{SPECTRUM}.png")
    asked = log["reference_calls"] > 0
    seconds = float(log["seconds"].sum())
    saved = float(np.median(log["reference_seconds"][asked])) * (steps + 1) - seconds if asked.any() else None
    calls = int(log["reference_calls"].sum())
    return MDResult(steps, calls, seconds, saved, log, spectrum, folder / TRAJECTORY, folder / "md.png")
