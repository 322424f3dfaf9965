"""The force constants of a supercell: the model's, corrected by labels in which every atom is displaced."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.workflows.crystals.remainder import Remainder
from ase_decaf.workflows.jobs import Job


@dataclass
class Estimate:
    """In each array the first entry is the best guess, and the others are draws of its error."""

    constants: np.ndarray  # (1 + n_draws, n_primitive, n_supercell, 3, 3) eV/Å²
    remainders: np.ndarray  # the same, for the part of them that is not the model's
    noise: float  # eV/Å in a force component


class ForceConstants:
    """The labels are a fixed series of random displacements, in which each atom moves by ``delta`` Å."""

    def __init__(self, job: Job, phonon: Any, supercell: Atoms, delta: float) -> None:
        self.job, self.phonon, self.centre, self.delta = job, phonon, supercell, delta
        self._remainder = Remainder(phonon, supercell)
        self._labels: list[np.ndarray] = []  # each one's forces, less those at the centre

    @property
    def count(self) -> int:
        """Of the labels in use."""
        return len(self._labels)

    def is_known(self) -> bool:
        """Whether an earlier job has labelled the next structure, which is then no test."""
        return not self.job.is_fair_test(self._moved(self._shifts(self.count)))

    def label(self) -> np.ndarray:
        """Label the next structure, and return its forces less those at the centre."""
        at_rest = self.job.ask(self.centre)["forces"]
        self._labels.append(self.job.ask(self._moved(self._shifts(self.count)))["forces"] - at_rest)
        return self._labels[-1]

    def order(self, count: int) -> None:
        """Have so many of the next structures labelled side by side."""
        self.job.order([self._moved(self._shifts(self.count + k)) for k in range(count)])

    def expect(self, estimate: Estimate) -> tuple[np.ndarray, float]:
        """What the ``estimate`` expects of ``label``, and the mean square by which it expects to miss."""
        shifts = self._shifts(self.count)
        expected = self._predict(shifts) - self._predict(0 * shifts)
        expected += np.array([self._remainder.forces(x, shifts[None])[0] for x in estimate.remainders])
        return expected[0], np.square(expected[1:]).mean() + estimate.noise**2

    def estimate(self) -> Estimate:
        """From the model as it is now, and the labels so far."""
        at_rest, moves = self._predict(np.zeros((len(self.centre), 3))), self.phonon.dataset["first_atoms"]
        shifts = np.zeros((len(moves), len(self.centre), 3))
        for row, move in zip(shifts, moves, strict=True):
            row[move["number"]] = move["displacement"]
        of_model = np.array(
            [self._produced(x) for x in np.stack([self._predict(x) - at_rest for x in shifts], 1)]
        )
        if not self.count:
            return Estimate(np.array([self._finished(x) for x in of_model]), 0 * of_model, 0.0)

        shifts = np.array([self._shifts(k) for k in range(self.count)])
        predicted = np.stack([self._predict(x) - at_rest for x in shifts], axis=1)
        mean, scale = self._remainder.fitted(shifts, np.array(self._labels) - predicted[0])
        remainders, noise, rng = [mean], scale * self._remainder.noise(shifts), np.random.default_rng(0)
        for deviation in predicted[1:]:  # Were this draw the truth, the fit would miss so much of it.
            truth = scale * self._remainder.draw(rng)
            seen = (
                deviation + self._remainder.forces(truth, shifts) + noise * rng.standard_normal(shifts.shape)
            )
            remainders.append(truth - self._remainder.fitted(shifts, seen)[0])
        total = [
            self._finished(x + self._remainder.completed(y))
            for x, y in zip(of_model, remainders, strict=True)
        ]
        return Estimate(np.array(total), np.array(remainders), noise)

    def _produced(self, forces: np.ndarray) -> np.ndarray:
        self.phonon.forces = forces
        self.phonon.produce_force_constants(calculate_full_force_constants=False, show_drift=False)
        return self.phonon.force_constants.copy()

    def _finished(self, constants: np.ndarray) -> np.ndarray:
        """With the acoustic sum rule held exactly."""
        self.phonon.force_constants = np.ascontiguousarray(constants)
        self.phonon.symmetrize_force_constants(level=3, show_drift=False)
        return self.phonon.force_constants.copy()

    def _predict(self, shifts: np.ndarray) -> np.ndarray:
        """The model's forces, and then the draws of their error: (1 + n_draws, n_atoms, 3)."""
        results = self.job.predict(self._moved(shifts), uncertainty=True)
        return np.concatenate([results["forces"][None], results["deviations"]])

    def _shifts(self, index: int) -> np.ndarray:
        """Every atom moves equally far, so that none is left out and none is far from harmonic."""
        directions = np.random.default_rng([1, index]).standard_normal((len(self.centre), 3))
        return self.delta * directions / np.linalg.norm(directions, axis=1)[:, None]

    def _moved(self, shifts: np.ndarray) -> Atoms:
        atoms = self.centre.copy()
        atoms.positions += shifts
        return atoms
