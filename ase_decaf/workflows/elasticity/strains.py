"""The stress of a strained crystal whose ions have relaxed: the reference's, finished on the model."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from scipy.linalg import expm

from ase_decaf import tuning
from ase_decaf.structures.results import Results
from ase_decaf.workflows.elasticity.tensor import MANDEL, as_matrix
from ase_decaf.workflows.jobs import Job
from ase_decaf.workflows.relaxation.descent import Goal, descend

_NAMES, _NONE = ("energy", "forces", "stress"), (0.0,) * 6


class Settled(NamedTuple):
    """A strained cell with its ions at rest."""

    atoms: Atoms
    energy: float
    stress: np.ndarray  # (6,) eV/Å³, in Mandel's notation
    gain: float  # eV/Å³: the RMS change of that stress since the start, which only the model vouches for


class Strains:
    """Strained copies of the relaxed ``centre``, and their labels."""

    def __init__(self, job: Job, centre: Atoms) -> None:
        self._job, self._centre = job, centre.copy()
        self._goal = Goal(tuning.SETTLED_FORCE, cell=False, pressure=0.0)
        self._labels: dict[tuple[float, ...], list[tuple[Atoms, Results]]] = {}
        self._settled: dict[tuple[float, ...], Settled] = {}
        if job.can_ask:
            self._labels[_NONE] = [(self._centre, job.ask(self._centre))]

    def count(self, strain: np.ndarray) -> int:
        """How often this strain has been labelled."""
        return len(self._labels.get(tuple(strain), []))

    def label(self, strains: list[np.ndarray]) -> list[float]:
        """Ask the reference where the ions are expected to rest, for as many at once as there are workers.

        Returns the RMS error of each stress that was expected, in eV/Å³, or NaN if that was no fair test.
        """
        misses: list[float] = []
        while left := strains[len(misses) :]:
            group = left[: self._job.room()]
            expected = [self._job.decide("expected", partial(self._expect, strain)) for strain in group]
            structures = list(map(self._carried, group))
            for atoms, (positions, _, _) in zip(structures, expected, strict=True):
                atoms.positions = positions
            self._job.order(structures)
            for strain, atoms, (_, stress, is_fair) in zip(group, structures, expected, strict=True):
                results = self._job.ask(atoms)
                self._labels.setdefault(tuple(strain), []).append((atoms, results))
                misses.append(_rms(MANDEL * results["stress"] - stress) if is_fair else np.nan)
            self._settled = {}
        return misses

    def settled(self, strain: np.ndarray) -> Settled:
        """From its last label if it has one. Otherwise the model's error is taken as linear in the strain."""
        key, opposite = tuple(strain), tuple(-strain)
        if key not in self._settled:
            start, misses = self._carried(strain), self._misses(_NONE)
            if key in self._labels:
                start, misses = self._labels[key][-1][0], self._misses(key)
            elif opposite in self._labels:
                start.positions -= self._labels[opposite][-1][0].positions - self._carried(-strain).positions
                misses = {name: 2 * misses[name] - miss for name, miss in self._misses(opposite).items()}
            self._settled[key] = self._settle(start, misses)
        return self._settled[key]

    def _expect(self, strain: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        settled = self.settled(strain)
        return settled.atoms.positions, settled.stress, self._job.is_fair_test(settled.atoms)

    def _carried(self, strain: np.ndarray) -> Atoms:
        """The strained cell, with the ions carried along."""
        atoms = self._centre.copy()
        atoms.set_cell(atoms.cell.array @ expm(as_matrix(strain)), scale_atoms=True)
        return atoms

    def _misses(self, key: tuple[float, ...]) -> dict[str, Any]:
        """What the model lacks at the last label of a strain."""
        if not self._job.can_ask:
            return dict.fromkeys(_NAMES, 0.0)
        atoms, results = self._labels[key][-1]
        found, predicted = self._values(results), self._values(self._job.predict(atoms))
        return {name: found[name] - predicted[name] for name in _NAMES}

    def _values(self, results: Results) -> dict[str, Any]:
        return {
            "energy": self._job.energy_of(results),
            "forces": results["forces"],
            "stress": results["stress"],
        }

    def _settle(self, start: Atoms, misses: dict[str, Any]) -> Settled:
        start, predicted = start.copy(), self._values(self._job.predict(start))
        known = {name: predicted[name] + misses[name] for name in _NAMES}
        known["forces"] = known["forces"] - known["forces"].mean(axis=0)  # A net force is noise.
        start.calc = SinglePointCalculator(start, **known)
        end, energy = descend(self._job, start, self._goal, tuning.FIRST_RADIUS)
        gain = MANDEL * (self._job.predict(end)["stress"] - predicted["stress"])
        return Settled(end, energy, MANDEL * known["stress"] + gain, _rms(gain))


def _rms(stress: np.ndarray) -> float:
    return float(np.sqrt(np.mean(stress**2)))
