"""What ``Model`` needs from a family of Gaussian processes."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from ase import Atoms

from ase_decaf.model.calibration import Check
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Property, Results, Values
from ase_decaf.support.progress import Progress

if TYPE_CHECKING:
    from gpytorch.models import GP


class Regressor(Protocol):
    """Fitting is deterministic, and so is a series of updates, with or without a ``restore`` between."""

    noises: dict[Property, float]
    """The variance of each property that the fit has left unexplained, where one number can tell it."""

    @property
    def cutoff(self) -> float:
        """How far an atom sees, in Å."""

    def fit(self, labels: Sequence[Label], progress: Progress) -> None:
        """Forget everything, and choose hyperparameters and posterior from these labels."""

    def update(self, labels: Sequence[Label]) -> None:
        """Absorb ``labels[-1]``. The others have been learned already, in this order."""

    def check_room(self, learned: Sequence[Label], more: Sequence[Label]) -> None:
        """Raise ``TooLarge`` if ``more`` labels would pass the memory limit."""

    def predict(
        self, atoms: Atoms, uncertainty: bool, dipole: bool, baseline: Values | None = None
    ) -> Results:
        """ASE results for a structure of known elements: whichever the labels allow.

        With ``uncertainty`` they include ``forces_std``, (n_atoms,) eV/Å, not yet calibrated.
        The dipole may be left out unless ``dipole`` is set. With a baseline the results are the difference
        from it, and that is better known if the ``baseline``'s values are given.
        """

    def born_charges(self, atoms: Atoms, uncertainty: bool) -> Results:
        """Those, if it has learned them. They are apart from ``predict``, so that no step pays for them."""

    def left_out(self, labels: Sequence[Label]) -> list[Check]:
        """For some of the labels just fitted: the expected and the true errors, had each been left out."""

    def to_gpytorch(self, labels: Sequence[Label]) -> "GP":
        """The same prior, likelihood and labels, as a GPyTorch model."""

    def state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Everything but the labels, as JSON values and plain arrays."""

    def restore(
        self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], labels: Sequence[Label]
    ) -> None:
        """Undo ``state``."""
