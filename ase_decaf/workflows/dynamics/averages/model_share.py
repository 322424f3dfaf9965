"""The model's share of the error of an average, from the signed errors that the run's checks found.

If the model's stress is off by δσ, its energy is off by V δσ : ε at the strain ε. To first order, the mean of
anything, A, then moves by

    δ⟨A⟩ = −V cov(A, ε) : δσ / kT

and the run's own fluctuations give that covariance. For the density this is the compressibility times δP.
"""

import numpy as np
from ase import units
from ase.stress import full_3x3_to_voigt_6_strain

from ase_decaf import tuning
from ase_decaf.learning.ledger import Ledger
from ase_decaf.workflows.dynamics.averages.sample import Sample


class Checks:
    """Those since ``first_step``, or more if they are too few. Each stands for the steps before it."""

    def __init__(self, ledger: Ledger, first_step: int) -> None:
        tested = [call for call in ledger.witnesses if call.steps and np.isfinite(call.energy_bias)]
        count = sum(call.step > first_step for call in tested)
        calls = tested[-max(count, tuning.FEWEST_CHECKS) :]
        self.energies = np.array([call.energy_bias for call in calls])
        self.stresses = np.reshape([call.stress_bias for call in calls], (-1, 6))
        self._steps = np.array([call.steps for call in calls])

    def share(self, shifts: np.ndarray) -> float | None:
        """From the shift that each check points to: their mean and its standard error, added in squares."""
        if len(shifts) < 2 or not np.isfinite(shifts).all():
            return None
        weights = self._steps / self._steps.sum()
        mean, concentration = weights @ shifts, weights @ weights
        return float(np.sqrt(mean**2 + shifts.var(ddof=1) * concentration))

    def through_the_cell(self, values: np.ndarray, sample: Sample, temperature: float) -> np.ndarray:
        """By how much each check's stress would move the mean of ``values``, one for each snapshot."""
        cell = sample.cells.mean(axis=0)
        strains = full_3x3_to_voigt_6_strain(np.linalg.inv(cell) @ sample.cells)
        covariance = (values - values.mean()) @ strains / len(values)
        kt = units.kB * temperature or np.nan
        return -abs(np.linalg.det(cell)) / kt * self.stresses @ covariance
