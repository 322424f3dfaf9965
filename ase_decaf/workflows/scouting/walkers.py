"""Walkers: dynamics on a fixed model, which brings back what it has met and leaves nothing else behind."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ase_decaf import tuning
from ase_decaf.learning.threshold import Threshold
from ase_decaf.model.force_field import ForceField
from ase_decaf.model.lost import lost_above
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.results import Results
from ase_decaf.workflows.dynamics.integrators import Integrator, centre_in_box
from ase_decaf.workflows.dynamics.plumed.bias import Bias, with_bias
from ase_decaf.workflows.dynamics.settings import Settings

_SPARE = (
    4  # A walker brings back up to so many times the structures wanted, so that they can be evenly spaced.
)


class Sight(NamedTuple):
    """A structure, with the uncertainty (eV/Å) of its least sure atom and the index of that."""

    atoms: Atoms
    std: float
    atom: int


class Walk(NamedTuple):
    """What one or more walkers bring back."""

    samples: list[Sight]  # evenly spaced, whatever their uncertainty
    doubts: list[Sight]  # the least sure step between each two of those, if it passed the threshold
    steps: int
    was_lost: bool  # whether a run with no reference would have had to stop

    @classmethod
    def of(cls, walks: list["Walk"]) -> "Walk":
        """All of these together."""
        return cls(
            [sight for walk in walks for sight in walk.samples],
            [sight for walk in walks for sight in walk.doubts],
            sum(walk.steps for walk in walks),
            any(walk.was_lost for walk in walks),
        )


@dataclass(frozen=True)
class Walker:
    """It goes on well beyond where a run would stop, since labels that are far apart teach the most."""

    start: Atoms
    settings: Settings
    steps: int
    threshold: Threshold
    wanted: int  # the size of the batch that is to be chosen
    check_every: int = 1  # steps between two looks at the uncertainty, while the model is not lost
    keeps_energy: bool = False  # whether its new velocities have the kinetic energy of those at the start
    follows: int | None = None  # the step of a run whose velocities and random numbers it takes over instead
    plumed: Path | None = None

    def walk(
        self, force_field: ForceField, stream: tuple[int, ...], on_step: Callable[[int], None] | None = None
    ) -> Walk:
        """Each ``stream`` has random numbers of its own."""
        scope = force_field.potential.scope
        if self.settings.ensemble == "npt" and (problem := scope.stress_problem):
            raise ValueError(f"NPT needs the stress, but {problem}")
        integrator = self._integrator(stream)
        atoms = integrator.atoms
        atoms.calc = driver = _Driver(force_field)
        limit = self.threshold.in_force(force_field.potential)
        lost = lost_above(limit, force_field.potential.calibration, len(atoms) / self.threshold.crowd)
        trail = _Trail(_SPARE * self.wanted)
        step, was_lost, snapshot = 0, False, None
        with ExitStack() as stack:
            bias = None
            if self.plumed:
                with suppress(ValueError):  # The input may need a file that only the run's own folder has.
                    own = stack.enter_context(
                        Bias(self.plumed, Path(stack.enter_context(TemporaryDirectory())))
                    )
                    own.start(atoms, integrator.settings, None, 1)
                    bias = own
            stack.enter_context(suppress(BaselineFailed))  # Where the baseline fails, nothing can be learned.
            for step in range(self.steps + 1):
                driver.uncertainty = step % self.check_every == 0 or trail.latest > lost
                try:
                    snapshot = _moved(integrator, (self.follows or 0) + step, snapshot, bias)
                except ValueError:  # After the start, that is atoms which have run into each other.
                    if step == 0:
                        raise
                    was_lost = True
                    break
                if driver.uncertainty:
                    trail.add(step, atoms, driver.results["forces_std"])
                    was_lost |= trail.latest > lost
                if trail.latest > max(lost, tuning.ASTRAY) or (bias and bias.has_ended):
                    break
                if on_step:
                    on_step(step)
        return Walk(trail.samples, [sight for sight in trail.worst if sight.std > limit], step, was_lost)

    def _integrator(self, stream: tuple[int, ...]) -> Integrator:
        atoms = self.start.copy()
        atoms.set_positions(atoms.get_positions())  # Constraints on distances take their values from here.
        centre = None if self.plumed else centre_in_box(atoms, self.settings)
        if self.follows is not None:
            return Integrator(atoms, self.settings, centre)
        seed = np.random.SeedSequence([self.settings.seed, *stream]).generate_state(1)[0]
        integrator = Integrator(atoms, replace(self.settings, seed=int(seed)), centre)
        integrator.draw_momenta()
        if self.keeps_energy and (drawn := atoms.get_kinetic_energy()):
            atoms.set_momenta(atoms.get_momenta() * np.sqrt(self.start.get_kinetic_energy() / drawn))
        return integrator


class _Driver:
    """As much of a calculator as an integrator needs. That asks for the forces once, at the end of a step."""

    def __init__(self, force_field: ForceField) -> None:
        self._force_field = force_field
        self.uncertainty = True
        self.results: Results = {}

    def get_forces(self, atoms: Atoms) -> np.ndarray:
        self.results = self._force_field.predict(atoms, self.uncertainty)
        return self.results["forces"].copy()


def _moved(integrator: Integrator, step: int, last: Atoms | None, bias: Bias | None) -> Atoms:
    """Make a step, and return its snapshot."""
    atoms = integrator.atoms
    if last is None:
        atoms.calc.get_forces(atoms)
    else:
        integrator.advance(step, with_bias(last) if bias else last)
    values = {name: x for name, x in atoms.calc.results.items() if name in ("energy", "forces", "stress")}
    snapshot = atoms.copy()
    snapshot.calc = SinglePointCalculator(snapshot, **values)
    if bias:
        bias.act_on(snapshot, integrator, step, is_first=last is None)
    return snapshot


class _Trail:
    """The last and the least sure structure of each of up to ``most`` equal stretches, which grow."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._length = tuning.SHORTEST_GAP
        self._worst: dict[int, Sight] = {}
        self.samples: list[Sight] = []
        self.latest = 0.0  # eV/Å

    @property
    def worst(self) -> list[Sight]:
        return list(self._worst.values())

    def add(self, step: int, atoms: Atoms, forces_std: np.ndarray) -> None:
        self.latest = float(forces_std.max())
        stretch, into = divmod(max(step, 1) - 1, self._length)
        is_sample = into == self._length - 1 and self.latest <= tuning.ASTRAY
        is_worst = stretch not in self._worst or self.latest > self._worst[stretch].std
        if not (is_sample or is_worst):
            return
        sight = Sight(atoms.copy(), self.latest, int(forces_std.argmax()))
        if is_worst:
            self._worst[stretch] = sight
        if is_sample:
            self.samples.append(sight)
        if len(self.samples) == self._most:
            self._length *= 2
            self.samples = self.samples[1::2]
            rising = sorted(self._worst.items(), key=lambda item: item[1].std)
            self._worst = {stretch // 2: sight for stretch, sight in rising}


def at_rest(atoms: Atoms) -> Atoms:
    """A copy with no velocities."""
    atoms = atoms.copy()
    atoms.arrays.pop("momenta", None)
    return atoms
