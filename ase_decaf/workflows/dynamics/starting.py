"""The start of a run: a new one, or the one in the folder if its settings are the same."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.trajectory import TrajectoryReader
from scipy.stats import chi2, norm

from ase_decaf.structures.state import stated_charge, total_charge
from ase_decaf.workflows.dynamics.integrators import Integrator, centre_in_box
from ase_decaf.workflows.dynamics.journal import TRAJECTORY, Journal
from ase_decaf.workflows.dynamics.plumed.bias import Bias
from ase_decaf.workflows.dynamics.settings import Settings, default_friction

# What the settings of earlier releases leave unsaid.
_EARLIER = {"barostat": "isotropic", "final_temperature": None, "ramp_steps": 0, "piston": False}
_BY_CHANCE = 1e-4  # how often each test may take thermal velocities for an event
_FEWEST_BONDS = 12  # With fewer, no motion of them together is that unlikely.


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


def is_thermal(atoms: Atoms) -> bool:
    """Whether the velocities are plainly those of a temperature, and of no event such as a collision.

    No atom is then far faster than the rest, and bonded atoms do not move together.
    """
    from ase.neighborlist import natural_cutoffs, neighbor_list

    scaled = atoms.get_momenta() / np.sqrt(atoms.get_masses())[:, None]
    squares = np.square(scaled).sum(axis=1)
    i, j = neighbor_list("ij", atoms, natural_cutoffs(atoms, 1.25))
    pairs = (i < j) & (squares[i] > 0) & (squares[j] > 0)
    if pairs.sum() < _FEWEST_BONDS:
        return False
    moving = squares[squares > 0]
    variance = 1.5 * np.median(moving) / chi2.median(3)  # with a margin for the scatter of a median
    is_fast = moving.max() > variance * chi2.isf(_BY_CHANCE / len(moving), 3)
    together = np.sum(scaled[i] * scaled[j], axis=1)[pairs].sum() / np.sqrt(3 * pairs.sum())
    return bool(not is_fast and together < moving.mean() / 3 * norm.isf(_BY_CHANCE))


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
