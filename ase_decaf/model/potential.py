"""A potential: a fixed surface that predicts, with its uncertainty.

It holds no labels, never changes, and can be pickled for a worker. A ``Trainer`` hands out new ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ase_decaf.model.calibration import Calibration
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Results, Values
from ase_decaf.structures.scope import Scope


@dataclass(frozen=True, kw_only=True, eq=False)
class Potential(ABC):
    """If its ``scope`` names a baseline, it gives the difference from that. ``ForceField`` adds the two."""

    scope: Scope = Scope()
    calibration: Calibration = Calibration([])

    @property
    @abstractmethod
    def cutoff(self) -> float:
        """How far an atom sees, in Å."""

    @abstractmethod
    def uncalibrated(self, atoms: Atoms, uncertainty: bool, dipole: bool, baseline: Values) -> Results:
        """``predict``, with the uncertainty that the Gaussian process itself has."""

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """What a model file keeps of it."""

    def predict(
        self, atoms: Atoms, uncertainty: bool, dipole: bool = False, baseline: Values | None = None
    ) -> Results:
        """Whichever of ASE's results the labels allow. The dipole may be left out unless it is asked for.

        A difference from a baseline is better known if the ``baseline``'s values are given.
        """
        self.scope.check_elements(atoms)
        charged = self.scope.with_known_charge(atoms) if dipole else atoms
        results = self.uncalibrated(charged, uncertainty, dipole, baseline or {})
        self.calibration.apply(results, atoms.numbers)
        return results

    def force_error(self, label: Label) -> float:
        """The mean error of a force component on a label, in eV/Å."""
        results = self.uncalibrated(label.atoms, False, False, label.baseline)
        return float(np.abs(results["forces"] - label.values["forces"]).mean())

    @property
    def baseline_weight(self) -> float:
        """The factor on any baseline."""
        return 1.0

    def born_charges(self, atoms: Atoms, uncertainty: bool) -> Results:
        """Those, if it has learned them. They are apart from ``predict``, so that no step pays for them."""
        return {}

    def polariser(self, atoms: Atoms) -> Callable[[Atoms], np.ndarray] | None:
        """The function of a structure whose derivatives are the Born charges, if those are learned."""
        return None

    def stresses(self, atoms: Atoms) -> np.ndarray | None:
        """Each atom's share of the stress, (n_atoms, 6) eV/Å³, if it has such shares."""
        return None
