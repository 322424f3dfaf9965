"""A model with no reference to ask: its doubt is counted, and where it is lost the job stops.

The calculator, ``md``, LAMMPS, the walkers and a model that serves as a reference all go by this rule.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ase_decaf import tuning
from ase_decaf.model.calibration import Calibration


class ModelLost(ValueError):
    """The model is far too unsure of a structure, and has no reference to ask. ``path`` has the structure."""

    def __init__(self, message: str, path: Path | None = None) -> None:
        super().__init__(message)
        self.path = path


@dataclass
class Doubts:
    """How unsure a model was on the steps that it answered."""

    checked: int = 0
    """The steps on which the uncertainty was worked out."""
    doubtful: int = 0
    """Those on which an atom's was above the threshold."""
    largest: float = 0.0
    """The largest ``forces_std``, in eV/Å."""

    def add(self, largest: float | np.ndarray, threshold: float | np.ndarray) -> None:
        """Count a step on which this was the largest ``forces_std``, or several."""
        self.checked += int(np.size(largest))
        self.doubtful += int(np.count_nonzero(largest > threshold))
        self.largest = float(np.max(largest, initial=self.largest))

    def __str__(self) -> str:
        if not self.checked:
            return "The model's uncertainty was not checked on any step."
        return (
            f"The model was unsure on {self.doubtful:,} of {self.checked:,} checked steps, "
            f"and its largest uncertainty was {self.largest:.3g} eV/Å."
        )


def lost_above(threshold: float, calibration: Calibration, n_atoms: float) -> float:
    """The ``forces_std`` in eV/Å at which a model is lost. A strict ``threshold`` does not lower it."""
    crowd = max(n_atoms / tuning.LOST_ATOMS, 1.0) ** tuning.CROWD_POWER
    return tuning.LOST * crowd * max(threshold, calibration.auto_threshold())
