"""Which labels may be mistakes: those far from what a model expected, and those that it cannot fit."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ase_decaf import tuning
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.potential import Potential
from ase_decaf.structures.labels import Label

_QUANTITIES = ("forces", "energy", "stress")


class Misfit(NamedTuple):
    """A potential's values less a label's. The last two have an entry each for forces, energy and stress."""

    label: Label
    forces: np.ndarray  # (n_atoms, 3) eV/Å
    energy: float  # eV
    stress: np.ndarray  # (6,) eV/Å³
    expected: np.ndarray  # the ``sizes`` that the potential's uncertainty allows
    suspect: np.ndarray  # whether the size is too large to be believed

    @classmethod
    def of(cls, potential: Potential, label: Label, uncertainty: bool = True) -> Self | None:
        """``None`` if it cannot predict the label. A quantity that either lacks has no misfit."""
        known = potential.scope.force_numbers if "forces" in label.values else potential.scope.numbers
        if not (known.issuperset(label.atoms.numbers) and Surface.labels_among([label])):
            return None
        results = potential.predict(label.atoms, uncertainty, baseline=label.baseline)
        forces, energy, stress = (_difference(results, label, name) for name in _QUANTITIES)
        stds: list[Any] = [results.get(f"{name}_std", np.inf) for name in _QUANTITIES]
        expected = np.array([_rms(std) for std in stds])
        misfit = cls(label, forces.reshape(-1, 3), energy.item(), stress, expected, np.zeros(3, bool))
        if not uncertainty:
            return misfit
        suspect = misfit.ratios > tuning.SUSPECT_RATIOS
        is_unusual = np.abs(forces).mean() > tuning.UNUSUAL * potential.calibration.usual_error
        suspect[0] |= is_unusual and misfit.ratios[0] > tuning.UNUSUAL_RATIO
        worst = np.linalg.norm(misfit.forces, axis=1).max()
        suspect[0] |= worst > tuning.SUSPECT_ATOM * np.max(stds[0])
        can_be_told = tuning.AGREEMENT * misfit.sizes > tuning.REPEATABLE
        return misfit._replace(suspect=suspect & can_be_told)

    @property
    def sizes(self) -> np.ndarray:
        """The RMS length of the force errors, the error of the energy, and the RMS error of the stress."""
        return _sizes(self.forces, self.energy, self.stress)

    @property
    def ratios(self) -> np.ndarray:
        """Those over what was expected."""
        return self.sizes / np.maximum(self.expected, 1e-12)

    @property
    def is_gross(self) -> bool:
        """Whether its energy is off by what only another electronic state or a collision would explain."""
        return bool(self.suspect[1] and abs(self.energy) > tuning.GROSS_MISFIT * np.sqrt(len(self.forces)))

    def agrees_with(self, other: "Misfit", at_stake: "Misfit | None" = None) -> bool:
        """Whether two labels of nearly one structure lie on one surface.

        Their misfits must then be alike, and their energies differ by the work of their forces. What is
        suspect in the label ``at_stake`` must agree far better than it does with the model. The rest may
        differ by what the small move between them can do, since a young model may not know the stiffness.
        """
        shift = other.label.atoms.positions - self.label.atoms.positions
        work = np.vdot(self.forces + other.forces, shift) / 2
        apart = _sizes(
            other.forces - self.forces, other.energy - self.energy + work, other.stress - self.stress
        )
        allowed = np.maximum(tuning.AGREEMENT * np.maximum(self.sizes, other.sizes), 2 * self.expected)
        if at_stake is not None:
            allowed = np.maximum(allowed, tuning.STIFFEST_RESPONSE)
            allowed = np.where(at_stake.suspect, tuning.AGREEMENT * at_stake.sizes, allowed)
        change = _sizes(other.predicted_forces - self.predicted_forces, 0.0, np.zeros(6))
        return bool((apart <= np.maximum(allowed, tuning.AGREEMENT * change + tuning.REPEATABLE)).all())

    @property
    def predicted_forces(self) -> np.ndarray:
        """The potential's."""
        return self.label.values.get("forces", 0.0) + self.forces


def unfitted(potential: Potential, labels: Sequence[Label], ratios: Sequence[float]) -> list[Misfit]:
    """Those of a potential's own labels that it fits so many times worse than the rest, the worst first.

    A smooth surface cannot follow a label that its neighbours contradict.
    """
    misfits = [misfit for label in labels if (misfit := Misfit.of(potential, label, False))]
    if len(misfits) < tuning.FEWEST_TO_COMPARE:
        return []
    sizes = np.array([x.sizes[:2] / [1, np.sqrt(len(x.forces))] for x in misfits])
    strengths = np.array([np.sqrt(3) * _rms(x.predicted_forces) for x in misfits])
    # Errors grow with the forces, so a hot or squeezed structure may miss by more.
    sizes /= np.maximum(strengths / max(np.median(strengths), tuning.WEAK_FORCE), 1.0)[:, None]
    usual = [np.median(each[each > 0]) if each.any() else 0.0 for each in sizes.T]
    limits = np.maximum(np.array(usual) * ratios, tuning.LEAST_MISFITS)
    limits[1] = min(limits[1], tuning.GROSS_MISFIT)  # If the reference has two states, no label fits.
    excess = sizes / limits
    return [
        misfits[i]._replace(suspect=np.append(excess[i] > 1, False))
        for i in np.argsort(-excess.max(axis=1), kind="stable")
        if excess[i].max() > 1
    ]


def are_slight(potential: Potential, some: Sequence[Label], labels: Sequence[Label]) -> bool:
    """Whether ``some`` of a potential's own labels hold only a small share of its squared misfits."""

    def squares(among: Sequence[Label]) -> np.ndarray:
        misfits = [misfit for label in among if (misfit := Misfit.of(potential, label, False))]
        n = np.array([len(x.forces) for x in misfits])  # The rows of a fit are scaled by the atoms so.
        return (np.array([x.sizes for x in misfits]).T ** 2 * [n, 1 / n, n]).sum(axis=1)

    return bool((squares(some) <= tuning.SLIGHT_SHARE * squares(labels)).all())


def fit_no_surface(potential: Potential, labels: Sequence[Label]) -> bool:
    """Whether a potential misses most of its labels' energies grossly, as if they were of two states."""
    if len(labels) < tuning.FEWEST_FOR_A_SURFACE:
        return False
    misfits = (Misfit.of(potential, label, False) for label in labels[-tuning.SWITCHING_AMONG :])
    return bool(
        np.median([abs(x.energy) / np.sqrt(len(x.forces)) for x in misfits if x]) > tuning.GROSS_MISFIT
    )


def _difference(results: Mapping[str, Any], label: Label, name: str) -> np.ndarray:
    """Flat. It is zero for a value that is missing, and counts less for one of low weight."""
    if name not in results or name not in label.values:
        return np.zeros({"forces": 3 * len(label.atoms), "energy": 1, "stress": 6}[name])
    return np.ravel(results[name] - label.values[name]) * np.sqrt(np.minimum(label.row_weights(name), 1.0))


def _sizes(forces: np.ndarray, energy: float, stress: np.ndarray) -> np.ndarray:
    return np.array([np.sqrt(3) * _rms(forces), abs(energy), _rms(stress)])


def _rms(values: np.ndarray | float) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
