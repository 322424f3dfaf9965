"""From a posterior's deviations to the errors to expect.

    forces_std = scale[element] · √((surprise · factor · deviation)² + floor²)

Each label is predicted before it is learned, which is a free test. Factor and floor are the most likely
ones given the latest such checks, and are raised while those are few or hold few atoms. The floor is for
what the basis cannot fit: a model with more weights than labelled numbers reproduces them all, and so
sees none of it. The scale is for an element whose errors the others would hide, such as an adsorbate's.
One check moves those little, so a check that finds the model far too sure also sets the surprise, which
later checks wear down. The energy and the stress each have one factor of their own.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from ase.data import chemical_symbols

from ase_decaf import tuning
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Property, Results

TOTALS: tuple[Property, Property] = ("energy", "stress")


class Check(NamedTuple):
    """A test on a label that the model had not learned."""

    atoms: np.ndarray  # (3, n) the deviation and the error of each force in eV/Å, and the atomic number
    totals: np.ndarray  # (2, 2) for energy and stress, the RMS deviation and error; NaN if not tested

    @classmethod
    def of_forces(cls, deviation: np.ndarray, error: np.ndarray, numbers: np.ndarray) -> Self:
        """A check of nothing else."""
        return cls(np.array([deviation, error, numbers]), np.full((2, 2), np.nan))

    @classmethod
    def of_prediction(cls, results: Results, label: Label) -> Self:
        """From a regressor's results, which are not calibrated."""
        error = np.linalg.norm(results["forces"] - label.values["forces"], axis=1)
        check = cls.of_forces(results["forces_std"], error, label.atoms.numbers)
        if "energy_std" in results and "energy" in label.values:
            check.totals[0] = results["energy_std"], abs(results["energy"] - label.values["energy"])
        if "stress_std" in results and "stress" in label.values:
            both = np.array([results["stress_std"], results["stress"] - label.values["stress"]])
            check.totals[1] = np.sqrt((both**2).mean(axis=1))
        return check


class Miss(NamedTuple):
    """How wrong the prediction of a label was, just before it was learned."""

    expected: np.ndarray  # (n_atoms,) eV/Å: ``forces_std``
    forces: np.ndarray  # (n_atoms, 3) eV/Å
    energy: float  # eV an atom, the model's less the label's; NaN if it was not predicted
    stress: np.ndarray  # (6,) eV/Å³, likewise
    kept: int | None = None  # Of a piece, only so many atoms have the surroundings that they had in the run.

    @classmethod
    def of_values(cls, results: Mapping[str, Any], label: Mapping[Any, Any]) -> Self:
        """From calibrated results, and the values of the label."""
        energy = float(results.get("energy", np.nan) - label.get("energy", np.nan))
        stress = np.zeros(6) + results.get("stress", np.nan) - label.get("stress", np.nan)
        forces = results["forces"] - label["forces"]
        return cls(results["forces_std"], forces, energy / len(forces), stress)

    def of_first(self, kept: int) -> Self:
        """For a piece. Its energy and stress are partly those of its faces, and so tell nothing."""
        if kept == len(self.forces):
            return self
        return self._replace(energy=np.nan, stress=np.full(6, np.nan), kept=kept)

    @property
    def mean_error(self) -> float:
        """Of a force component, on the atoms that are a fair test."""
        return float(np.abs(self.forces[: self.kept]).mean())

    @property
    def lengths(self) -> np.ndarray:
        """Of each atom's force error."""
        return np.linalg.norm(self.forces, axis=1)


class Calibration:
    """``scales`` is by atomic number, and ``totals`` holds the factors of the energy and the stress."""

    def __init__(self, checks: list[Check], surprise: float = 1.0) -> None:
        self.checks = checks = checks[-tuning.CHECKS_KEPT :]
        distrust, self.scales = _distrust(checks), np.ones(len(chemical_symbols))
        factor, floor, totals = 1.0, 0.0, np.ones(2)
        if checks:
            sizes, by_age = [check.atoms.shape[1] for check in checks], _age_weights(len(checks))
            weights = np.repeat(by_age / sizes, sizes)
            deviation, error, numbers = np.hstack([check.atoms for check in checks])
            deviation, error = deviation + tuning.NEGLIGIBLE_ERROR, error + tuning.NEGLIGIBLE_ERROR
            error = np.minimum(error, tuning.FREAK * np.maximum(deviation, np.median(error)))
            factor, floor = _most_likely(deviation, error, weights / weights.sum())
            ratios = error / np.hypot(factor * deviation, floor)
            elements = np.unique(numbers[weights > 0]).astype(int)
            for z in elements if len(elements) > 1 else []:
                self.scales[z] = _scale(ratios[numbers == z], weights[numbers == z])
            found = np.array([check.totals for check in checks])
            totals = np.array([_total_factor(found[:, q], by_age, factor) for q in range(2)])
        self.factor, self.floor, self.totals = distrust * factor, distrust * floor, distrust * totals
        self.distrust, self.surprise = distrust, surprise

    @classmethod
    def of_fit(cls, left_out: list[Check]) -> "Calibration":
        """From labels left out of a fit. They have no age, so each check is made a sample of them all."""
        if not left_out:
            return cls([])
        pooled = np.hstack([check.atoms for check in left_out])
        pooled[1] *= tuning.FLATTERY
        pooled = np.random.default_rng(0).permutation(np.tile(pooled, 2), axis=1)
        totals = np.full((2, 2), np.nan)
        for q, found in enumerate(np.array([check.totals for check in left_out]).swapaxes(0, 1)):
            if len(ratios := _ratios(found)[0]):
                totals[q] = 1.0, tuning.FLATTERY * np.sqrt(np.mean(ratios**2))
        return cls([Check(_sample(part), totals) for part in np.array_split(pooled, len(left_out), axis=1)])

    @cached_property
    def usual_error(self) -> float:
        """eV/Å in a force component, in the recent checks, or in the last if that was worse."""
        errors = [check.atoms[1].mean() / 2 for check in self.checks[-tuning.RECENT :]]  # half the length
        return float(max(np.median(errors), errors[-1])) if errors else np.inf

    @cached_property
    def workable(self) -> float:
        """eV/Å: the lowest threshold that an ordinary step stays under, or 0 until there are four checks.

        It goes by the lower quartile of the recent worst errors, because alarms, which pick the worst steps,
        may be most of the checks. While checks are few, it is distrusted as much as the doubt is.
        """
        worst = sorted(check.atoms[1].max() for check in self.checks[-tuning.RECENT :])
        usual = worst[len(worst) // 4 - 1] if len(worst) >= 4 else 0.0
        return float(f"{tuning.HEADROOM * self.distrust * usual:.2g}")

    def auto_threshold(self, thrift: float = 1.0, crowd: float = 1.0) -> float:
        """In eV/Å, for a structure with ``crowd`` times the atoms of a check, whose worst is that much worse.

        A run that is short of calls multiplies it by ``thrift``.
        """
        wanted = thrift * max(tuning.THRESHOLD, crowd**tuning.CROWD_POWER * self.workable)
        return min(float(f"{wanted:.2g}"), tuning.THRESHOLD_CAP)

    def __call__(self, deviation: np.ndarray | float, numbers: np.ndarray) -> np.ndarray:
        """The expected force error of atoms of these elements, in eV/Å."""
        return self.scales[numbers] * np.hypot(self.surprise * self.factor * deviation, self.floor)

    def apply(self, results: Results, numbers: np.ndarray) -> None:
        """Calibrate a regressor's results in place."""
        if "forces_std" in results:
            results["forces_std"] = self(results["forces_std"], numbers)
        if "deviations" in results:
            results["deviations"] = self.factor * results["deviations"]
        if "removable" in results:
            results["removable"] = self.totals * results["removable"]
            results["energy_std"] = float(self.totals[0] * results["energy_std"])
        if "stress_std" in results:
            results["stress_std"] = self.totals[1] * results["stress_std"]

    def extended(self, check: Check, unfamiliar: np.ndarray | float = 0.0) -> "Calibration":
        """With one more check. The doubt rises at once if that is a surprise, and only ever falls slowly.

        It rises until the check is no surprise. If the error was also far above what is usual, and worth an
        alarm, it rises until that error is the expected one. The ``unfamiliar`` part of the deviation does
        not count, because the label ends it, and the next steps have only the posterior's own.
        """
        new = Calibration([*self.checks, Check(_sample(check.atoms), check.totals)])
        deviation, error, numbers = check.atoms
        deviation = np.sqrt(np.maximum(deviation**2 - unfamiliar**2, 0.0))
        ratio = error.max() / (new(deviation, numbers.astype(int)).max() + tuning.NEGLIGIBLE_ERROR)
        if error.max() < max(tuning.SURPRISE * self.workable, tuning.THRESHOLD):
            ratio /= tuning.SURPRISE
        held = tuning.FASTEST_FALL * self.surprise * self.factor / new.factor if self.checks else 1.0
        new.surprise = float(np.clip(max(ratio, held), 1.0, tuning.FREAK))
        return new

    def state(self) -> dict[str, np.ndarray]:
        """The checks and the surprise, from which all else follows."""
        return {
            "sizes": np.array([check.atoms.shape[1] for check in self.checks], int),
            "atoms": np.hstack([np.zeros((3, 0)), *(check.atoms for check in self.checks)]),
            "totals": np.array([check.totals for check in self.checks]).reshape(-1, 2, 2),
            "surprise": np.array(self.surprise),
        }

    @classmethod
    def restore(cls, arrays: dict[str, np.ndarray]) -> "Calibration":
        """Undo ``state``."""
        parts = np.split(arrays["atoms"], np.cumsum(arrays["sizes"]), axis=1)[:-1]
        checks = [Check(*pair) for pair in zip(parts, arrays["totals"], strict=True)]
        return cls(checks, float(arrays["surprise"]))


def _sample(atoms: np.ndarray) -> np.ndarray:
    """Of a large structure, an even sample of each element. A rare one is kept whole."""
    if atoms.shape[1] <= tuning.ATOMS_IN_A_CHECK:
        return atoms
    by_element = [atoms[:, atoms[2] == z] for z in np.unique(atoms[2])]
    most = max(tuning.ATOMS_IN_A_CHECK // len(by_element), 1)
    return np.hstack([part[:, :: -(-part.shape[1] // most)] for part in by_element])


def _age_weights(n: int) -> np.ndarray:
    """The later half of the checks counts, the newest most."""
    ages = np.arange(n)[::-1]
    return 0.5 ** (ages / (tuning.CHECK_HALF_LIFE * n)) * (ages <= 0.5 * n)


def _distrust(checks: list[Check]) -> float:
    """By how much to raise all factors, because the checks in use are few or hold few atoms."""
    n_atoms = sum(check.atoms.shape[1] for check in checks[(len(checks) - 1) // 2 :])
    few_atoms = min(tuning.FEW_ATOMS / max(n_atoms, 1), tuning.FEW_ATOMS_CAP) ** tuning.FEW_ATOMS_POWER
    return 1 + tuning.FEW_CHECKS / (1 + len(checks)) ** 2 + few_atoms


def _most_likely(deviation: np.ndarray, error: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Factor and floor by maximum likelihood. For each trial ratio of them, there is a closed form."""
    levels = np.exp(weights @ np.log(deviation)) * np.r_[0.0, np.geomspace(0.1, 10, 21)]
    shapes = np.hypot(deviation, levels[:, None])
    # However well the checks went, the posterior's own doubt stands.
    factors = np.maximum(np.sqrt((error / shapes) ** 2 @ weights), 1.0)
    ratios = error / (factors[:, None] * shapes)
    best = int(np.argmin((0.5 * ratios**2 - np.log(ratios)) @ weights))
    factor = factors[best] * max(_tail(ratios[best], weights), 1.0)
    usual = np.median(error[weights > 0])  # The floor is under every error, so no outlier may set it.
    return float(factor), float(min(factor * levels[best], 2 * usual))


def _tail(ratios: np.ndarray, weights: np.ndarray) -> float:
    """The factor that covers these ratios, whose tail is longer than that of a normal distribution."""
    order = np.argsort(ratios)
    shares = np.cumsum(weights[order]) / weights.sum()
    return ratios[order][np.searchsorted(shares, tuning.COVERED)] / tuning.COVERED_WITHIN


def _scale(ratios: np.ndarray, weights: np.ndarray) -> float:
    """For one element. It is never lowered, and is raised only as far as its count of atoms can show."""
    count = weights.sum() ** 2 / (weights @ weights)
    found = max(np.sqrt(ratios**2 @ weights / weights.sum()), _tail(ratios, weights), 1.0)
    return float(found ** (count / (count + tuning.ATOMS_FOR_A_SCALE)))


def _ratios(found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Error over deviation in the checks that tested a total, and which those are."""
    tested = found[:, 0] > 0
    return np.minimum(found[tested, 1] / found[tested, 0], tuning.FREAK), tested


def _total_factor(found: np.ndarray, weights: np.ndarray, of_forces: float) -> float:
    """For energy or stress. A check gives just one number, so the factor of the forces counts as another."""
    ratios, tested = _ratios(found)
    square = (ratios**2 @ weights[tested] + of_forces**2) / (weights[tested].sum() + 1)
    return tuning.TOTALS_MARGIN * max(float(np.sqrt(square)), 1.0)
