"""One step of a run: the move, the snapshot that records it, and its row of the log."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from ase_decaf.calculator import DECAF, NotAvailable
from ase_decaf.references.identity import identify
from ase_decaf.references.wrappers import members
from ase_decaf.structures.state import stated_charge
from ase_decaf.structures.writing import for_trajectories
from ase_decaf.workflows.dynamics.barostats import pressure_tensor
from ase_decaf.workflows.dynamics.integrators import Integrator
from ase_decaf.workflows.dynamics.log import BIAS
from ase_decaf.workflows.dynamics.plumed.bias import NOTE, Bias, with_bias
from ase_decaf.workflows.jobs import require_stress


def decaf_in(calc: Any) -> DECAF | None:
    """The calculator if it is a ``DECAF``, or the one inside a wrapper such as ``SumCalculator``."""
    if isinstance(calc, DECAF):
        return calc
    found = _decafs(calc)
    return found[0] if len(found) == 1 else None


def take_step(
    integrator: Integrator, step: int, last: Atoms | None, dipole: bool | None, bias: Bias | None = None
) -> tuple[Atoms, dict[str, float]]:
    """Advance, and return the new snapshot, with raw forces and no bias in them, and its row of the log."""
    began = time.perf_counter()
    atoms, settings = integrator.atoms, integrator.settings
    calc = atoms.calc
    decaf = decaf_in(calc)
    before = _spent(calc)
    if last is not None:
        integrator.advance(step, with_bias(last) if bias else last)

    values = {"forces": calc.get_forces(atoms), "energy": calc.get_potential_energy(atoms)}
    if settings.ensemble == "npt":
        if decaf and not decaf.learner.labeller.stress_advice:
            require_stress(decaf, "NPT")
        values["stress"] = _insist(calc.get_stress, atoms, "NPT needs the stress")
    elif dipole:
        values["dipole"] = _insist(calc.get_dipole_moment, atoms, "an infrared spectrum needs the dipole")
    elif dipole is None and "dipole" in _learned(calc):
        with suppress(NotAvailable):  # A boxed molecule may have come apart.
            values["dipole"] = calc.get_dipole_moment(atoms)
    results = getattr(calc, "results", {})
    name = "stress" if atoms.pbc.any() else "dipole"
    if name not in values and results.get(name) is not None:
        values[name] = results[name]
    if np.shape(values.get("stress", 0)) == (3, 3):
        values["stress"] = full_3x3_to_voigt_6_stress(values["stress"])

    snapshot = atoms.copy()
    snapshot.info = for_trajectories(atoms.info) | {"step": step, "time_fs": step * settings.timestep}
    if stated_charge(atoms) is None and last is None:
        charge = identify(getattr(calc, "reference", None) or calc).get("charge")
        snapshot.info |= {"charge": charge} if charge else {}
    snapshot.calc = SinglePointCalculator(snapshot, **values)
    integrator.note(snapshot)
    snapshot.info.pop(NOTE, None)
    if bias:
        bias.act_on(snapshot, integrator, step, is_first=last is None)
    calls, seconds = _spent(calc) - before
    row = {
        "step": step,
        "time_fs": step * settings.timestep,
        "potential_eV": snapshot.get_potential_energy(),  # with that of any spring among the constraints
        "kinetic_eV": snapshot.get_kinetic_energy(),
        "temperature_K": integrator.temperature_of(snapshot),
        "reference_calls": calls,
        "reference_seconds": seconds,
        **({BIAS: snapshot.info[NOTE]["energy"]} if bias else {}),
    }
    if "stress" in values and snapshot.cell.rank == 3:
        row["volume_A3"] = snapshot.get_volume()
        row["pressure_bar"] = np.trace(pressure_tensor(snapshot)) / (3 * units.bar)
    if decaf:  # What a wrapper has added to the reference's results makes them no label.
        snapshot.info["from_reference"] = decaf is calc and bool(results["from_reference"])
        row |= _doubt(decaf, asked=calls > 0 and not decaf.learner.is_too_large(atoms))
    return snapshot, row | {"seconds": time.perf_counter() - began}


def _decafs(calc: Any) -> list[DECAF]:
    return [*{id(member): member for member in members(calc) if isinstance(member, DECAF)}.values()]


def _spent(calc: Any) -> np.ndarray:
    """The reference calls so far, and their seconds."""
    found = [calc] if isinstance(calc, DECAF) else _decafs(calc)
    return np.sum([(0, 0.0), *((each.reference_calls, each.reference_seconds) for each in found)], axis=0)


def _learned(calc: Any) -> tuple[str, ...]:
    """What a ``DECAF`` can give at no reference call. Another calculator might repeat its SCF for it."""
    return calc.model.properties if isinstance(calc, DECAF) else ()


def _insist(getter: Callable[[Atoms], np.ndarray], atoms: Atoms, need: str) -> np.ndarray:
    try:
        return getter(atoms)
    except NotImplementedError as error:
        raise ValueError(f"{need}, which this reference or model does not give ({error})") from None


def _doubt(calc: DECAF, asked: bool) -> dict[str, float]:
    """The model's largest uncertainty, and its largest true error if the step was labelled."""
    row = {"threshold_eV_A": calc.threshold}
    if asked and calc.last_check is not None:
        expected, found = calc.last_check
        row |= {"uncertainty_eV_A": expected.max(), "checked_error_eV_A": found.max()}
    elif "forces_std" in calc.results and not calc.results["from_reference"]:
        row["uncertainty_eV_A"] = calc.results["forces_std"].max()
    return row
