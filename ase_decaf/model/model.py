"""``Model``: labels, the Gaussian processes fitted to them, and the calibration of their uncertainty."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from ase_decaf.fingerprint import Fingerprint
from ase_decaf.fingerprint.neighbours import check_separation, check_structure
from ase_decaf.model import file
from ase_decaf.model.calibration import Calibration
from ase_decaf.model.exact import ExactRegressor
from ase_decaf.model.labels import PROPERTIES, Label, LabelSet, total_charge
from ase_decaf.model.regressor import Progress, Regressor
from ase_decaf.model.sparse import SparseRegressor


class Model:
    """Energies, forces, stresses and dipoles, learned from labelled structures.

    Args:
        forces: ``"conservative"`` forces are the gradient of the energy, and are what dynamics needs.
            ``"direct"`` forces are regressed in each frame and rotated back; they do not conserve energy.
        fingerprint: The descriptor. Smooth frames, the default, get sparse Gaussian processes. Minisum
            frames get the paper's exact ones, and allow direct forces only.
    """

    def __init__(self, *, forces: str = "conservative", fingerprint: Fingerprint | None = None) -> None:
        fingerprint = Fingerprint() if fingerprint is None else fingerprint
        if forces not in ("conservative", "direct"):
            raise ValueError(f"forces must be 'conservative' or 'direct', not {forces!r}")
        if not isinstance(fingerprint, Fingerprint):
            raise ValueError(f"fingerprint must be a Fingerprint, not {type(fingerprint).__name__}")
        if forces == "conservative" and fingerprint.frames != "smooth":
            raise ValueError(
                "conservative forces need smooth frames: with minisum frames, use forces='direct'"
            )
        self.forces, self.fingerprint = forces, fingerprint
        self.baseline: str | None = None
        """The calculator whose results must be added to this model's, if it learned a difference."""
        self._labels, self._calibration, self._regressor = LabelSet(), Calibration([]), self._new_regressor()
        self._last_check: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def paper(cls) -> Self:
        """The method as published by Tang, Zhang and Karniadakis (2018)."""
        return cls(forces="direct", fingerprint=Fingerprint.paper())

    @property
    def frames(self) -> list[Atoms]:
        """Copies of the labelled structures, in the order learned."""
        return [label.to_atoms() for label in self._labels.all]

    @property
    def elements(self) -> tuple[str, ...]:
        """Symbols of the elements learned."""
        return tuple(chemical_symbols[number] for number in sorted(self._labels.numbers))

    @property
    def properties(self) -> tuple[str, ...]:
        """Which of energy, forces, stress and dipole the labels had."""
        return tuple(name for name in PROPERTIES if name in self._labels.properties)

    def fit(self, frames: Iterable[Atoms], *, progress: Progress | None = None) -> Self:
        """Forget what was learned, and fit to labelled structures. If that fails, the model is unchanged.

        Each frame may carry any of energy, forces, stress and dipole, on its calculator or in ``info`` and
        ``arrays``. ``progress`` is called with the name of a stage and the fraction that is done.
        """
        labels = LabelSet()
        for i, frame in enumerate([frames] if isinstance(frames, Atoms) else frames):
            try:
                labels.append(_checked_label(frame))
            except ValueError as error:
                raise ValueError(f"frame {i}: {error}") from None
        if not labels.all:
            raise ValueError("there are no frames to fit")
        regressor = self._new_regressor()
        regressor.fit(labels.distinct, progress or (lambda stage, done: None))
        calibration = Calibration.of_fit(regressor.left_out(labels.distinct))
        self._labels, self._calibration, self._regressor = labels, calibration, regressor
        return self

    def learn(self, frame: Atoms) -> None:
        """Absorb one more labelled structure, far more cheaply than a fit. If that fails, nothing changes."""
        label = _checked_label(frame)
        self._labels.check(label.atoms)
        calibration, check = self._calibration, None
        if self._labels.is_new(label):
            if "forces" in label.values and self._knows_forces(label.atoms):
                before = self._regressor.predict(label.atoms, True, False)
                error = np.linalg.norm(before["forces"] - label.values["forces"], axis=1)
                check = calibration(before["forces_std"]), error
                calibration = calibration.extended(before["forces_std"], error)
            self._regressor.update([*self._labels.distinct, label])
        self._labels.append(label)
        self._calibration, self._last_check = calibration, check

    def predict(self, atoms: Atoms, *, uncertainty: bool = True) -> dict[str, Any]:
        """Whichever of ``energy``, ``energies``, ``forces``, ``stress`` and ``dipole`` it can give.

        ``forces_std``, (n_atoms,) eV/Å, is the expected length of each atom's force error. Leaving out the
        ``uncertainty`` makes a call about three times faster. Only ``DECAF`` adds a ``baseline``.
        """
        results = self._predict(atoms, uncertainty, dipole=True)
        results.pop("deviations", None)
        return results

    def describe(self) -> dict[str, Any]:
        """What the model is and what it has learned, as plain values."""
        return {
            "forces": self.forces,
            "frames": self.fingerprint.frames,
            "cutoff": self.fingerprint.cutoff,
            "labels": len(self._labels.all),
            "elements": list(self.elements),
            "properties": list(self.properties),
            "baseline": self.baseline,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its labels to one file, atomically."""
        self._require_labels()
        header, arrays = self._state()
        file.write(path, header | {"fingerprint": self.fingerprint._to_json()}, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that ``save`` wrote. A damaged or newer one is a ``ValueError``."""
        header, arrays = file.read(path)
        try:
            model = cls(forces=header["forces"], fingerprint=Fingerprint._from_json(header["fingerprint"]))
            model._restore(header, arrays)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise file.DamagedModel(path, repr(error)) from None
        return model

    def __getstate__(self) -> tuple[Any, ...]:
        return self.forces, self.fingerprint, self.baseline, self._state() if self._labels.all else None

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Model.__init__(self, forces=state[0], fingerprint=state[1])
        self.baseline = state[2]
        if state[3] is not None:
            self._restore(*state[3])

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{key}={value!r}' for key, value in self.describe().items())})"

    def _predict(self, atoms: Atoms, uncertainty: bool, dipole: bool) -> dict[str, Any]:
        """With ``uncertainty`` the default model adds ``deviations``, (n_draws, n_atoms, 3) eV/Å."""
        self._require_labels()
        if not self._labels.numbers.issuperset(atoms.numbers.tolist()):
            check_structure(atoms)
            unknown = sorted(set(atoms.numbers.tolist()) - self._labels.numbers)
            raise ValueError(
                f"the model has no label with the element {', '.join(chemical_symbols[z] for z in unknown)} "
                f"(it knows {', '.join(self.elements)}): give it a reference, or fit it to more frames"
            )
        if dipole and total_charge(atoms) == 0 and "charge" not in atoms.info:
            atoms = self._labels.with_known_charge(atoms)
        results = self._regressor.predict(atoms, uncertainty, dipole)
        if "forces_std" in results:
            results["forces_std"] = self._calibration(results["forces_std"])
        if "deviations" in results:
            results["deviations"] = self._calibration.factor * results["deviations"]
        return results

    def _knows_forces(self, atoms: Atoms) -> bool:
        return self._labels.force_numbers.issuperset(atoms.numbers.tolist()) and bool(self._labels.all)

    def _require_labels(self) -> None:
        if not self._labels.all:
            raise ValueError("the model has no labels yet: fit it, or give the calculator a reference")

    def _new_regressor(self) -> Regressor:
        if self.fingerprint.frames == "minisum":
            return ExactRegressor(self.fingerprint)
        return SparseRegressor(self.fingerprint, direct=self.forces == "direct")

    def _state(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        regressor, parts = self._regressor.state()
        checks = self._calibration.checks
        groups = {
            "regressor": parts,
            "labels": file.labels_to_arrays(self._labels.all),
            "checks": {"values": np.hstack([np.zeros((2, 0)), *checks])},
        }
        header = {
            "forces": self.forces,
            "baseline": self.baseline,
            "checks": [check.shape[1] for check in checks],
            "regressor": regressor,
        }
        return header, {
            f"{group}/{key}": value for group, part in groups.items() for key, value in part.items()
        }

    def _restore(self, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        def group(name: str) -> dict[str, np.ndarray]:
            return {
                key.split("/", 1)[1]: value for key, value in arrays.items() if key.startswith(f"{name}/")
            }

        for label in file.labels_from_arrays(group("labels")):
            self._labels.append(label)
        self.baseline = header["baseline"]
        self._calibration = Calibration(
            np.split(arrays["checks/values"], np.cumsum(header["checks"], dtype=int), axis=1)[:-1]
        )
        self._regressor.restore(header["regressor"], group("regressor"), self._labels.distinct)


def _checked_label(frame: Atoms) -> Label:
    label = Label.from_atoms(frame)
    check_separation(label.atoms)
    return label
