"""Force constants and dipole derivatives, by central differences along the internal motions.

The reference takes the motions one by one, and the model learns each pair of structures. Once the model
predicts a pair well and is sure of the rest, it is held still and takes those. No difference has one end on
each surface, and the worst case is the reference's own Hessian, for fewer calls than Cartesian differences.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.calculator import DECAF, policy_of
from ase_decaf.model.model import core_of
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.results import Results
from ase_decaf.workflows.vibrations.modes import Analysis, Motions

Slopes = dict[str, np.ndarray]
"""Derivatives along one motion: of ``forces`` (3 n_atoms,), and perhaps ``dipole`` and ``deviations``."""


@dataclass
class Estimate:
    """``constants`` (n, n) eV/Å²; draws of ``errors``, (n_draws, n, n); ``dipoles`` (3 n_atoms, 3) e."""

    constants: np.ndarray
    errors: np.ndarray | None
    dipoles: np.ndarray | None


class Differences:
    """Central differences about ``atoms`` that move no atom by more than ``delta`` Å."""

    def __init__(self, calc: DECAF, atoms: Atoms, delta: float) -> None:
        self.calc, self.centre, self.delta = calc, atoms.copy(), delta
        self.centre.constraints = []
        self.motions = Motions.of(atoms)
        self.analysis = Analysis(self.motions, atoms.get_masses())
        self.measured: list[Slopes] = []
        self.distrust = 1.0
        """By how much the model missed the last pair more than its posterior allowed."""

    @property
    def is_complete(self) -> bool:
        """Whether the reference has taken every motion."""
        return len(self.measured) == len(self.motions.internal)

    def measure(self) -> None:
        """Label the next pair."""
        self.measured.append(self._slopes(self.motions.internal[len(self.measured)], self.calc.ask))

    def measure_and_judge(self, tolerance: float) -> bool:
        """Label the next pair as a test of the model, and tell whether the model may take the rest."""
        motion, rest = self.motions.internal[len(self.measured)], self.motions.internal[len(self.measured) :]
        learned = any(core_of(self.calc.model).labels.of(structure_key(end)) for end in self._ends(motion)[0])
        expected = {} if learned else self._slopes(motion, self._predict)
        self.measure()
        if self.is_complete or "deviations" not in expected:
            return self.is_complete
        found = self.measured[-1]
        miss = np.linalg.norm(rest @ (found["forces"] - expected["forces"]))
        allowed = np.linalg.norm(expected["deviations"] @ rest.T) / np.sqrt(len(expected["deviations"]))
        self.distrust = float(max(1.0, miss / max(allowed, 1e-12)))
        if "dipole" in found and "dipole" in expected:
            typical = np.sqrt(np.mean([slopes["dipole"] @ slopes["dipole"] for slopes in self.measured]))
            if np.linalg.norm(found["dipole"] - expected["dipole"]) > tuning.DIPOLE_MISS * typical + 1e-5:
                return False
        estimate = self.estimate(noise=False)
        frequencies, errors = self.analysis.frequencies(estimate.constants), self.spread(estimate)
        limits = tolerance * np.where(frequencies < tuning.LOW_MODE, tuning.LOW_MODE_SLACK, 1.0)
        return bool((np.sqrt(np.mean(errors**2, axis=0)) <= limits).all())

    def estimate(self, noise: bool = True) -> Estimate:
        """What was measured, completed by the model. ``noise`` adds the measurements' own error."""
        internal, k = self.motions.internal, len(self.measured)
        motions = np.vstack([internal, self.motions.rigid])
        slopes = self.measured + [self._slopes(motion, self._predict) for motion in motions[k:]]
        raw = -np.array([x["forces"] for x in slopes[: len(internal)]]) @ internal.T
        raw[k:, :k] = raw[:k, k:].T
        constants, dipoles, errors = _symmetric(raw), None, None
        if all("dipole" in x for x in slopes):
            dipoles = motions.T @ np.array([x["dipole"] for x in slopes])
        guessed = slopes[k : len(internal)]
        if all("deviations" in x for x in guessed):
            errors = self._noise(raw) if noise else np.zeros((tuning.HESSIAN_DRAWS, *raw.shape))
            if guessed:
                draws = np.stack([x["deviations"] for x in guessed], axis=1) @ internal[k:].T
                errors[:, k:, k:] += (
                    self.distrust * _symmetric(draws)[np.arange(tuning.HESSIAN_DRAWS) % len(draws)]
                )
        return Estimate(constants, errors, dipoles)

    def spread(self, estimate: Estimate) -> np.ndarray:
        """Draws of the frequencies' errors, (n_draws, n) cm⁻¹; NaN from a model with no posterior draws."""
        frequencies = self.analysis.frequencies(estimate.constants)
        if estimate.errors is None:
            return np.full((1, len(frequencies)), np.nan)
        return self.analysis.frequencies(estimate.constants + estimate.errors) - frequencies

    def _noise(self, raw: np.ndarray) -> np.ndarray:
        """Errors of the measured rows: as large as their asymmetry shows, and what anharmonicity leaves."""
        k, rng = len(self.measured), np.random.default_rng(0)
        size = np.sqrt(((raw - raw.T)[:k, :k] ** 2).sum() / max(2 * k * (k - 1), 1))
        errors = size * rng.standard_normal((tuning.HESSIAN_DRAWS, *raw.shape))
        errors[:, k:] = 0.0
        errors[:, k:, :k] = errors[:, :k, k:].transpose(0, 2, 1)
        signs = np.repeat([1.0, -1.0], tuning.HESSIAN_DRAWS // 2)[:, None, None]
        return _symmetric(errors + signs * 2 * tuning.ANHARMONICITY * self.delta**2 * raw)

    def _predict(self, atoms: Atoms) -> Results:
        results = policy_of(self.calc).learner.predict(atoms, False, True)
        if self.calc.model.fingerprint.frames == "smooth":
            results["deviations"] = core_of(self.calc.model).predict(atoms, True, False)["deviations"]
        return results

    def _ends(self, motion: np.ndarray) -> tuple[list[Atoms], float]:
        shifts = motion.reshape(-1, 3)
        step = self.delta / np.linalg.norm(shifts, axis=1).max()
        ends = [self.centre.copy(), self.centre.copy()]
        ends[0].positions += step * shifts
        ends[1].positions -= step * shifts
        return ends, step

    def _slopes(self, motion: np.ndarray, surface: Callable[[Atoms], Mapping[str, Any]]) -> Slopes:
        ends, step = self._ends(motion)
        plus, minus = (surface(end) for end in ends)
        shapes = {"forces": (-1,), "dipole": (3,), "deviations": (-1, motion.size)}
        return {
            name: (plus[name] - minus[name]).reshape(shape) / (2 * step)
            for name, shape in shapes.items()
            if name in plus and name in minus
        }


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(-1, -2)) / 2
