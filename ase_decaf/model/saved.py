"""A saved model in the place of a quantum code: as another model's baseline, or as its reference."""

import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from zipfile import is_zipfile

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from ase_decaf.model.core import Core
from ase_decaf.model.formats.archive import MODEL
from ase_decaf.model.lost import lost_above
from ase_decaf.structures.results import BORN, Values

_DIGITS = 16  # of a SHA-256 digest, as for a network


def model_file(spec: str) -> Path | None:
    """The file of the model that a SPEC names, if that is the path of a model or of a store."""
    path = Path(spec).expanduser()
    if os.path.isdir(path) and (path / "store.json").exists():
        if not (path / MODEL).exists():
            raise ValueError(f"the store {spec} has no model yet: make one with ase-decaf fit {spec}")
        return (path / MODEL).resolve()
    return path.resolve() if path.suffix == ".decaf" or (os.path.isfile(path) and is_zipfile(path)) else None


def digest_of(core: Core) -> str:
    """What tells this model's predictions from those of all others. Saving it again leaves that the same."""
    digest = hashlib.sha256(f"{core.baseline} {core.baseline_weights}".encode())
    for _, array in sorted(core.regressor.state()[1].items()):
        digest.update(array.tobytes())
    return digest.hexdigest()[:_DIGITS]


class SavedModel(Calculator):
    """It never learns. ``under`` gives the values of its own baseline.

    If it is ``checked``, it refuses a structure where it is lost, since its answers are then taken as labels.
    """

    def __init__(self, core: Core, under: Callable[[Atoms], Values], checked: bool) -> None:
        super().__init__(weights=digest_of(core))
        self._core, self._under, self._checked = core, under, checked
        given = {"energy", "forces", "stress", *core.labels.properties} - {BORN}
        self.implemented_properties = sorted(given - {"stress"} if core.stress_problem else given)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Fill ``results``."""
        super().calculate(atoms, properties, system_changes)
        core = self._core
        if self._checked:
            core.check_state(self.atoms)
        results = core.predict(self.atoms, self._checked, True, self._under(self.atoms))
        largest = np.max(results.get("forces_std", 0.0))
        if largest > lost_above(0.0, core.calibration, len(self.atoms)):
            raise ValueError(
                f"the model is itself lost, since forces_std is {largest:.3g} eV/Å: "
                "first let it learn these conditions from its own reference"
            )
        self.results = {name: x for name, x in results.items() if name in self.implemented_properties}
