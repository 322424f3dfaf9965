"""The start of a run: a new one, or the one in the folder if its settings are the same."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.trajectory import TrajectoryReader

from ase_decaf.structures.state import stated_charge, total_charge
from ase_decaf.workflows.dynamics.integrators import Integrator, centre_in_box
from ase_decaf.workflows.dynamics.journal import TRAJECTORY, Journal
from ase_decaf.workflows.dynamics.plumed.bias import Bias
from ase_decaf.workflows.dynamics.settings import Settings, default_friction

# What the settings of earlier releases leave unsaid.
_EARLIER = {"barostat": "isotropic", "final_temperature": None, "ramp_steps": 0, "piston": False}


def start(
    atoms: Atoms,
    journal: Journal,
    asked: Settings,
    interval: int,
    bias: Bias | None,
    any_seed: bool,
    draw: bool,
) -> Integrator:
    """Put the atoms at the start of a new run, or at the last snapshot of the journal's."""
    known, last = journal.settings(), journal.last
    draw = draw or not atoms.get_momenta().any()
    atoms.set_positions(atoms.get_positions())  # Constraints on distances take their values from the start.
    more = {"interval": interval, "plumed": bias and bias.files.digest}
    if known is None or last is None:
        if asked.friction is None:
            asked = replace(asked, friction=default_friction(atoms, bias is not None))
        centre = None if bias else centre_in_box(atoms, asked)  # A bias may act on where the atoms are.
        integrator = Integrator(atoms, asked, centre)
        journal.begin(asdict(asked) | more | ({} if centre is None else {"centre": centre}))
        if draw:
            integrator.draw_momenta()
        return integrator

    known = _EARLIER | known
    kept = ["ramp_steps", "piston", *["seed"] * any_seed, *["friction"] * (asked.friction is None)]
    settings = replace(asked, **{key: known[key] for key in kept})
    now = asdict(settings) | more
    changes = [_change(key, known.get(key), value) for key, value in now.items() if known.get(key) != value]
    with TrajectoryReader(journal.folder / TRAJECTORY) as snapshots:
        first = snapshots[0]
        if not any(_same_structure(atoms, snapshot) for snapshot in (first, snapshots[-1], last)):
            changes.append("another starting structure")
    if changes:
        raise ValueError(
            f"{journal.folder} holds a run with {'; '.join(changes)}. Repeat its settings to resume it, "
            "or give another output folder (--output) for a new run on the same labels"
        )
    put_at(atoms, last)
    integrator = Integrator(atoms, settings, known.get("centre"), first)
    integrator.resume(last)
    return integrator


def put_at(atoms: Atoms, snapshot: Atoms) -> None:
    """Give the atoms its cell, positions and momenta."""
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


def _change(key: str, old: Any, new: Any) -> str:
    if key == "plumed":
        return f"{'another' if old and new else 'a' if old else 'no'} PLUMED input"
    if key == "friction" and old is None:
        return f"no friction, not {new}"
    return f"{key} {old}, not {new}"
