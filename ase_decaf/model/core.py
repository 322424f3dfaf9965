"""The inside of a ``Model``: its labels, the regressor fitted to them, and the calibration of its doubt."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.fingerprint.fingerprint import Fingerprint, density_of
from ase_decaf.model.calibration import Calibration
from ase_decaf.model.formats.archive import FORMAT, prefixed, under
from ase_decaf.model.formats.upgrades import State
from ase_decaf.model.paper.regressor import ExactRegressor
from ase_decaf.model.regressor import Regressor
from ase_decaf.model.sparse import SparseRegressor
from ase_decaf.structures.checks import check_structure
from ase_decaf.structures.label_set import LabelSet
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Results
from ase_decaf.structures.state import total_charge
from ase_decaf.support.progress import Progress

_log = logging.getLogger(__name__)


class Core:
    """The other layers reach it through ``core_of``. Unlike ``Model``, it may change between releases."""

    def __init__(self, forces: str, fingerprint: Fingerprint) -> None:
        self.forces, self.fingerprint = forces, fingerprint
        self.baseline: str | None = None
        self.labels, self.calibration, self.regressor = LabelSet(), Calibration([]), self._new_regressor()
        self.last_check: tuple[np.ndarray, np.ndarray] | None = None
        """``forces_std`` and the true errors just before the last label was learned."""

    def fit(self, labels: LabelSet, progress: Progress) -> None:
        """Forget what was learned, and fit to these labels. If that fails, nothing changes."""
        regressor = self._new_regressor()
        regressor.fit(labels.distinct, progress)
        calibration = Calibration.of_fit(regressor.left_out(labels.distinct))
        self.labels, self.regressor = labels, regressor
        self._calibrate(calibration)

    def learn(self, label: Label) -> None:
        """Test the model on a label, and then absorb it. If that fails, nothing changes."""
        self.labels.check(label.atoms, label.origin)
        calibration, check = self.calibration, None
        if self.labels.is_new(label):
            if label.count("forces") == 3 * len(label.atoms) and self.knows_forces(label.atoms):
                before = self.regressor.predict(label.atoms, True, False)
                error = np.linalg.norm(before["forces"] - label.values["forces"], axis=1)
                check = calibration(before["forces_std"]), error
                calibration = calibration.extended(before["forces_std"], error)
                _log.info(
                    "The worst force error was %.3g eV/Å, and %.3g was expected", error.max(), check[0].max()
                )
            self.regressor.update([*self.labels.distinct, label])
        self.labels.append(label)
        self.last_check = check
        self._calibrate(calibration)

    def predict(self, atoms: Atoms, uncertainty: bool, dipole: bool) -> Results:
        """With ``uncertainty``, the default model's results include the ``deviations``."""
        self.require_labels()
        if not self.labels.numbers.issuperset(atoms.numbers.tolist()):
            check_structure(atoms)
            unknown = sorted(set(atoms.numbers.tolist()) - self.labels.numbers)
            raise ValueError(
                f"the model has no label with the element {', '.join(chemical_symbols[z] for z in unknown)} "
                f"(it knows {', '.join(self.elements)}): give it a reference, or fit it to more frames"
            )
        if dipole and total_charge(atoms) == 0 and "charge" not in atoms.info:
            atoms = self.labels.with_known_charge(atoms)
        results = self.regressor.predict(atoms, uncertainty, dipole)
        if "forces_std" in results:
            results["forces_std"] = self.calibration(results["forces_std"])
        if "deviations" in results:
            results["deviations"] = self.calibration.factor * results["deviations"]
        return results

    @property
    def elements(self) -> tuple[str, ...]:
        """Symbols of the elements learned."""
        return tuple(chemical_symbols[number] for number in sorted(self.labels.numbers))

    def knows_forces(self, atoms: Atoms) -> bool:
        """Whether each element of the structure is in some label that has forces."""
        return self.labels.force_numbers.issuperset(atoms.numbers.tolist()) and bool(self.labels.all)

    def require_labels(self) -> None:
        """Raise a ``ValueError`` if nothing has been learned."""
        if not self.labels.all:
            raise ValueError("the model has no labels yet: fit it, or give the calculator a reference")

    def state(self) -> State:
        """All that has been learned, as the header and the arrays of a model file."""
        regressor, of_regressor = self.regressor.state()
        labels, of_labels = self.labels.state()
        checks = self.calibration.checks
        header = {
            "format": FORMAT,
            "forces": self.forces,
            "baseline": self.baseline,
            "labels": labels,
            "checks": [check.shape[1] for check in checks],
            "regressor": regressor,
        }
        arrays = prefixed("regressor/", of_regressor) | prefixed("labels/", of_labels)
        return header, arrays | {"checks/values": np.hstack([np.zeros((2, 0)), *checks])}

    def restore(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        """Undo ``state``."""
        self.labels = LabelSet.restore(header["labels"], under("labels/", arrays))
        self.baseline = header["baseline"]
        ends = np.cumsum(header["checks"], dtype=int)
        self.calibration = Calibration(np.split(arrays["checks/values"], ends, axis=1)[:-1])
        self.regressor.restore(header["regressor"], under("regressor/", arrays), self.labels.distinct)

    def _calibrate(self, calibration: Calibration) -> None:
        if calibration is not self.calibration and calibration.checks:
            message = "Calibration from %d checks: factor %.3g, floor %.3g eV/Å"
            _log.info(message, len(calibration.checks), calibration.factor, calibration.floor)
        self.calibration = calibration

    def _new_regressor(self) -> Regressor:
        if self.fingerprint.frames == "minisum":
            return ExactRegressor(self.fingerprint)
        return SparseRegressor(density_of(self.fingerprint), direct=self.forces == "direct")
