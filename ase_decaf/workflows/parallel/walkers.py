"""Walkers: MD on a fixed model, which brings back the structures that the model is unsure of."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf import tuning
from ase_decaf.fingerprint import Fingerprint
from ase_decaf.learning.monitor import Monitor
from ase_decaf.learning.threshold import Setting
from ase_decaf.model.force_field import ForceField
from ase_decaf.model.potential import Potential
from ase_decaf.references.baseline import Baseline
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.results import Results
from ase_decaf.workflows.dynamics.integrators import Integrator, centre_in_box
from ase_decaf.workflows.dynamics.settings import Settings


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

    def walk(self, potential: Potential, make_baseline: Callable[[], Any], stream: tuple[int, ...]) -> Walk:
        """Each ``stream`` has random numbers of its own."""
        baseline = Baseline(make_baseline())
        if not baseline.fits(potential.scope.baseline):
            raise ValueError(f"a worker has the baseline {baseline.record}, not {potential.scope.baseline}")
        potential.scope.check_asked(self.start)
        if self.settings.ensemble == "npt" and (problem := potential.scope.stress_problem):
            raise ValueError(f"NPT needs the stress, but {problem}")
        atoms = self.start.copy()
        atoms.calc = _Driver(ForceField(potential, baseline))
        atoms.set_positions(atoms.get_positions())  # Constraints on distances take their values from here.
        seed = np.random.SeedSequence([self.settings.seed, *stream]).generate_state(1)[0]
        integrator = Integrator(
            atoms, replace(self.settings, seed=int(seed)), centre_in_box(atoms, self.settings)
        )
        integrator.draw_momenta()
        found = Walk([], [])
        with suppress(BaselineFailed):  # Where the baseline fails, nothing can be learned.
            self._run(integrator, potential, found)
        return found

    def _run(self, integrator: Integrator, potential: Potential, found: Walk) -> None:
        atoms = integrator.atoms
        monitor = Monitor(self.threshold)
        fingerprint = Fingerprint(elements=potential.scope.elements)
        spacing = max(self.steps // self.most, 1)
        noted = -tuning.DOUBT_SPACING
        atoms.calc.get_forces(atoms)
        for step in range(self.steps + 1):
            results = atoms.calc.results
            snapshot = atoms.copy()
            snapshot.calc = SinglePointCalculator(
                snapshot, forces=results["forces"], stress=results.get("stress")
            )
            action = monitor.watch(potential, atoms, {"forces_std": results["forces_std"]}).action
            if action != "go on" and step - noted >= tuning.DOUBT_SPACING:
                found.doubts.append(_doubt(snapshot, results["forces_std"], fingerprint))
                noted = step
            if step and step % spacing == 0 and action != "stop":
                found.samples.append(_at_rest(snapshot))
            if action == "stop" or len(found.doubts) == self.most or step == self.steps:
                break
            integrator.advance(step + 1, snapshot)


class _Driver:
    """As much of a calculator as an integrator needs. That asks for the forces once, at the end of a step."""

    def __init__(self, force_field: ForceField) -> None:
        self._force_field = force_field
        self.results: Results = {}

    def get_forces(self, atoms: Atoms) -> np.ndarray:
        self.results = self._force_field.predict(atoms, True)
        return self.results["forces"].copy()


def _at_rest(snapshot: Atoms) -> Atoms:
    atoms = snapshot.copy()
    atoms.arrays.pop("momenta", None)
    return atoms


def _doubt(snapshot: Atoms, std: np.ndarray, fingerprint: Fingerprint) -> Doubt:
    atoms = _at_rest(snapshot)
    worst = int(std.argmax())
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
