"""Force constants and dipole derivatives, by finite differences along the internal motions.

The model gives a central difference along every motion. The reference corrects that where it has been asked:
with one end of the motion labelled, the change of the model's error from the centre is added, and with both
the difference is the reference's own. So the worst case is the reference's Hessian, at two calls a mode.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.references.running import BaselineFailed
from ase_decaf.structures.results import Values
from ase_decaf.workflows.jobs import Job
from ase_decaf.workflows.vibrations.modes import Analysis, Motions

End = tuple[int, int]
"""The number of a motion, and the side: 1, −1, or 0 for the centre."""

CENTRE: End = (0, 0)

Answer = dict[str, np.ndarray]
"""``forces`` (3 n_atoms,), and perhaps ``dipole`` (3,) and ``deviations`` (n_draws, 3 n_atoms)."""


@dataclass
class HessianEstimate:
    """``constants`` (n, n) eV/Å², and ``dipoles`` (3 n_atoms, 3) e.

    The others are draws of errors of the constants, (n_draws, n, n), or ``None`` if the model has no draws.
    """

    constants: np.ndarray
    dipoles: np.ndarray | None
    unmeasured: np.ndarray | None  # from the motions that have no label
    one_sided: np.ndarray | None  # from those that have one
    noise: np.ndarray  # from the labels themselves

    @property
    def errors(self) -> np.ndarray | None:
        """All three together."""
        if self.unmeasured is None or self.one_sided is None:
            return None
        return self.unmeasured + self.one_sided + self.noise


class Differences:
    """Finite differences about ``atoms`` that move no atom by more than ``delta`` Å.

    Motions are labelled in their order: the first ``measured`` on one side, and the first ``paired`` on both.
    ``distrust`` tells, for each side, by how much the model missed its last tests more than it expected.
    ``dipole_miss`` is its recent error in the change of the dipole, as a share of the usual change.
    """

    def __init__(self, job: Job, atoms: Atoms, delta: float, motions: Motions | None = None) -> None:
        self.job, self.centre, self.delta = job, atoms.copy(), delta
        self.centre.constraints = []
        self.motions = Motions.of(atoms) if motions is None else motions
        self.analysis = Analysis(self.motions, atoms.get_masses())
        self.measured = self.paired = 0
        self.distrust, self.dipole_miss = {1: 1.0, -1: 1.0}, np.nan
        self._rows = np.vstack([self.motions.internal, self.motions.rigid])
        self._steps = delta / np.linalg.norm(self._rows.reshape(len(self._rows), -1, 3), axis=2).max(axis=1)
        self._dipole_misses: list[float] = []
        self._labels: dict[End, Answer] = {}
        self._baseline: dict[End, Values] = {}  # It never changes, and is the dearest part of a prediction.
        self._predicted: dict[End, Answer] = {}

    @property
    def count(self) -> int:
        """The number of modes."""
        return len(self.motions.internal)

    def order(self, wanted: list[int]) -> list[int]:
        """Have an end labelled on each of these sides, or else on the other. Returns those to ``measure``."""
        ends: list[End] = []
        done = {1: self.measured, -1: self.paired}
        for side in wanted:
            limits = {1: self.count, -1: done[1]}
            if found := next((each for each in (side, -side) if done[each] < limits[each]), 0):
                ends.append((done[found], found))
                done[found] += 1
        self.job.order(list(map(self._structure, ends)))
        return [side for _, side in ends]

    def next_end(self, side: int) -> End | None:
        """The one that ``measure`` would label, if any is left on this side."""
        motion, limit = (self.measured, self.count) if side == 1 else (self.paired, self.measured)
        return (motion, side) if motion < limit else None

    def take_up_labels(self) -> None:
        """Label the centre, and use the ends that an earlier job has labelled."""
        self._labels[CENTRE] = _answer(self.job.ask(self.centre))
        for side in 1, -1:
            while (end := self.next_end(side)) and self.job.decide("known", partial(self._is_label, end)):
                self.measure(side)

    def measure(self, side: int) -> bool:
        """Label the next end on this side. Returns whether that was a fair test of the model.

        A first end tests the slope along its motion, and a second the curvature of the forces.
        """
        end = self.next_end(side)
        assert end is not None
        factors = {end: 1, CENTRE: -1} if side == 1 else {end: 1, CENTRE: -2, (end[0], 1): 1}
        rest = self.motions.internal[end[0] if side == 1 else 0 :]
        expected = self.job.decide("expected", lambda: self._expect(end, factors, rest))
        self._labels[end], self._predicted = _answer(self.job.ask(self._structure(end))), {}
        self.measured, self.paired = self.measured + (side == 1), self.paired + (side == -1)
        if expected:
            self._test(side, expected, _combined(factors, [self._labels[each] for each in factors]), rest)
        return bool(expected)

    def estimate(self) -> HessianEstimate | None:
        """What was measured, completed by the model. ``None`` if that takes a baseline which fails."""
        internal, n, k = self.motions.internal, self.count, self.measured
        found = [self._slopes(motion) for motion in range(len(self._rows))]
        if not all(found[:n]):
            return None
        raw = -np.array([slopes["forces"] for slopes in found[:n]]) @ internal.T
        dipoles = None
        if all("dipole" in slopes for slopes in found):
            dipoles = self._rows.T @ np.array([slopes["dipole"] for slopes in found])
        unmeasured = one_sided = None
        if all("deviations" in slopes for slopes in found[self.paired : n]):
            draws = np.zeros((2, tuning.DRAWS, n, n))
            for motion in range(self.paired, n):
                row = self.distrust[1 if motion >= k else -1] * found[motion]["deviations"] @ internal.T
                draws[int(motion < k), :, motion] = row
            mixing = np.random.default_rng(0).standard_normal((2, tuning.HESSIAN_DRAWS, tuning.DRAWS))
            mixing = np.sqrt(tuning.HESSIAN_DRAWS / tuning.DRAWS) * np.linalg.qr(mixing)[0]
            unmeasured, one_sided = (np.tensordot(mixing[q], self._merged(draws[q]), 1) for q in range(2))
        return HessianEstimate(self._merged(raw), dipoles, unmeasured, one_sided, self._noise(raw))

    def spread(self, constants: np.ndarray, errors: np.ndarray | None) -> np.ndarray:
        """Draws of the frequencies' errors, (n_draws, n) cm⁻¹; NaN from a model with no posterior draws."""
        frequencies = self.analysis.frequencies(constants)
        if errors is None:
            return np.full((1, len(frequencies)), np.nan)
        return self.analysis.frequencies(constants + errors) - frequencies

    def _is_label(self, end: End) -> bool:
        return self.job.is_label(self._structure(end))

    def _expect(self, end: End, factors: dict[End, int], rest: np.ndarray) -> dict[str, Any]:
        """What the model makes of a difference, and the ``error`` that it expects. Nothing if no test."""
        predicted = self._predict_all(list(factors)) if self.job.is_fair_test(self._structure(end)) else None
        if predicted is None or "deviations" not in predicted[0]:
            return {}
        expected = _combined(factors, predicted)
        error = np.linalg.norm(expected.pop("deviations") @ rest.T) / np.sqrt(tuning.DRAWS)
        return expected | {"error": error}

    def _test(self, side: int, expected: dict[str, Any], found: Answer, rest: np.ndarray) -> None:
        miss = np.linalg.norm(rest @ (found["forces"] - expected["forces"]))
        self.distrust[side] = tuning.HESSIAN_MARGIN * float(max(1.0, miss / max(expected["error"], 1e-12)))
        if side == 1 and "dipole" in found and "dipole" in expected:
            at_rest = self._labels[CENTRE]["dipole"]
            changes = [self._labels[m, 1]["dipole"] - at_rest for m in range(self.measured)]
            miss = np.linalg.norm(found["dipole"] - expected["dipole"])
            self._dipole_misses.append(miss / (np.sqrt(3 * np.mean(np.square(changes))) + 1e-3 * self.delta))
            # One test has just three numbers, and may go well by chance.
            self.dipole_miss = float(
                np.sqrt(np.mean(np.square(self._dipole_misses[-1 - self.measured // 3 :])))
            )
        elif side == 1:
            self.dipole_miss = 0.0

    def _slopes(self, motion: int) -> Answer:
        """The derivatives along a motion, where ``deviations`` are errors that may remain in them."""
        step, ends = self._steps[motion], [(motion, 1), (motion, -1), CENTRE]
        if motion < self.paired:
            plus, minus = (self._labels[end] for end in ends[:2])
            return {name: (plus[name] - minus[name]) / (2 * step) for name in plus.keys() & minus.keys()}
        if (predicted := self._predict_all(ends)) is None:
            return {}
        plus, minus, centre = predicted
        slopes = {name: (plus[name] - minus[name]) / (2 * step) for name in plus}
        if motion < self.measured:
            for name in list(slopes):
                slopes[name] -= (plus[name] - centre[name]) / step
                if name in self._labels[CENTRE]:
                    slopes[name] += (self._labels[motion, 1][name] - self._labels[CENTRE][name]) / step
                elif name != "deviations":
                    del slopes[name]
        return slopes

    def _merged(self, raw: np.ndarray) -> np.ndarray:
        """Symmetric matrices from rows. Of two entries that should be equal, the better known counts."""
        rank = (np.arange(self.count) < self.measured).astype(int) + (np.arange(self.count) < self.paired)
        share = (1 + np.sign(rank[:, None] - rank)) / 2
        return share * raw + (share * raw).swapaxes(-1, -2)

    def _noise(self, raw: np.ndarray) -> np.ndarray:
        """Errors of the measured rows: as large as their asymmetry shows, and what anharmonicity leaves."""
        k, rng = self.measured, np.random.default_rng(0)
        size = np.sqrt(((raw - raw.T)[:k, :k] ** 2).sum() / max(2 * k * (k - 1), 1))
        errors = size * rng.standard_normal((tuning.HESSIAN_DRAWS, *raw.shape))
        errors[:, k:] = 0.0
        signs = np.repeat([1.0, -1.0], tuning.HESSIAN_DRAWS // 2)[:, None, None]
        return self._merged(errors + signs * 2 * tuning.ANHARMONICITY * self.delta**2 * raw)

    def _predict_all(self, ends: list[End]) -> list[Answer] | None:
        try:
            return [self._predict(end) for end in ends] if self.job.n_learned else None
        except BaselineFailed:
            return None

    def _predict(self, end: End) -> Answer:
        if end not in self._predicted:
            atoms = self._structure(end)
            if end not in self._baseline:
                self._baseline[end] = self.job.baseline_of(atoms)
            self._predicted[end] = _answer(self.job.predict_all(atoms, self._baseline[end]))
        return self._predicted[end]

    def _structure(self, end: End) -> Atoms:
        atoms, (motion, side) = self.centre.copy(), end
        if side:
            atoms.positions += side * self._steps[motion] * self._rows[motion].reshape(-1, 3)
        return atoms


def _combined(factors: dict[End, int], answers: list[Answer]) -> dict[str, Any]:
    pairs = list(zip(factors.values(), answers, strict=True))
    shared = (name for name in answers[0] if all(name in answer for answer in answers))
    return {name: sum(factor * answer[name] for factor, answer in pairs) for name in shared}


def _answer(results: Mapping[str, Any]) -> Answer:
    shapes = {"forces": (-1,), "dipole": (3,), "deviations": (-1, results["forces"].size)}
    return {name: results[name].reshape(shape) for name, shape in shapes.items() if name in results}
