"""Walkers: MD on a fixed model, which brings back the structures that the model is unsure of."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf import tuning
from ase_decaf.calculator import DECAF
from ase_decaf.fingerprint import Fingerprint
from ase_decaf.learning.threshold import Setting
from ase_decaf.model.lost import lost_above
from ase_decaf.model.model import core_of
from ase_decaf.references.running import BaselineFailed
from ase_decaf.workflows.dynamics.integrators import Integrator, centre_in_box
from ase_decaf.workflows.dynamics.settings import Settings
from ase_decaf.workflows.jobs import require_stress


@dataclass(frozen=True)
class Doubt:
    """A structure, with the uncertainty (eV/Å), element and mean fingerprint of its least sure atom."""

    atoms: Atoms
    std: float
    number: int
    environment: np.ndarray


class Walk(NamedTuple):
    """What walkers bring back."""

    doubts: list[Doubt]
    samples: list[Atoms]  # evenly spaced, whatever their uncertainty


@dataclass(frozen=True)
class Walker:
    """It ends early when it is lost, or has ``most`` doubts."""

    start: Atoms
    settings: Settings
    steps: int
    threshold: Setting
    most: int
    make_baseline: Callable[[], Any]

    def walk(self, model: bytes, stream: tuple[int, ...]) -> Walk:
        """``model`` is the content of a model file. Each ``stream`` has random numbers of its own."""
        with tempfile.TemporaryDirectory(prefix="ase-decaf-") as folder:
            path = Path(folder, "model.decaf")
            path.write_bytes(model)
            calculator = DECAF(path, threshold=self.threshold, baseline=self.make_baseline())
        fingerprint = Fingerprint(elements=calculator.model.elements)
        atoms = self.start.copy()
        atoms.calc = calculator
        atoms.set_positions(atoms.get_positions())  # Constraints on distances take their values from here.
        seed = np.random.SeedSequence([self.settings.seed, *stream]).generate_state(1)[0]
        integrator = Integrator(
            atoms, replace(self.settings, seed=int(seed)), centre_in_box(atoms, self.settings)
        )
        integrator.draw_momenta()
        doubts, samples = found = Walk([], [])
        noted, spacing = -tuning.DOUBT_SPACING, max(self.steps // self.most, 1)
        limit = lost_above(calculator.threshold, core_of(calculator.model).calibration, len(atoms))
        if npt := self.settings.ensemble == "npt":
            require_stress(calculator, "NPT")
        with (
            calculator.frozen(),
            suppress(BaselineFailed),
        ):  # Where the baseline fails, nothing can be learned.
            for step in range(self.steps + 1):
                snapshot = atoms.copy()
                forces, stress = calculator.get_forces(atoms), calculator.get_stress(atoms) if npt else None
                snapshot.calc = SinglePointCalculator(snapshot, forces=forces, stress=stress)
                std = calculator.results["forces_std"]
                lost = std.max() > limit
                if std.max() > calculator.threshold and step - noted >= tuning.DOUBT_SPACING:
                    doubts.append(_doubt(snapshot, std, fingerprint))
                    noted = step
                if step and step % spacing == 0 and not lost:
                    samples.append(_at_rest(snapshot))
                if lost or len(doubts) == self.most or step == self.steps:
                    break
                integrator.advance(step + 1, snapshot)
        return found


def _at_rest(snapshot: Atoms) -> Atoms:
    atoms = snapshot.copy()
    atoms.arrays.pop("momenta", None)
    return atoms


def _doubt(snapshot: Atoms, std: np.ndarray, fingerprint: Fingerprint) -> Doubt:
    atoms, worst = _at_rest(snapshot), int(std.argmax())
    rows = fingerprint.compute(atoms)
    own = rows.centers == worst
    return Doubt(atoms, float(std[worst]), int(atoms.numbers[worst]), rows.weights[own] @ rows.values[own])


def diverse(doubts: list[Doubt], count: int) -> list[Doubt]:
    """The least sure first; then, again and again, the largest uncertainty × distance from those taken.

    The distance is between the fingerprints of the least sure atoms. Other elements are infinitely far.
    """
    std = np.array([doubt.std for doubt in doubts])
    distance = np.full(len(doubts), np.inf)
    left = list(range(len(doubts)))
    taken: list[Doubt] = []
    while left and len(taken) < count:
        best = max(left, key=lambda i: (std[i] * distance[i], std[i]))
        left.remove(best)
        taken.append(doubts[best])
        for i in left:
            if doubts[i].number == doubts[best].number:
                apart = float(np.linalg.norm(doubts[i].environment - doubts[best].environment))
                distance[i] = min(distance[i], apart)
    return taken
