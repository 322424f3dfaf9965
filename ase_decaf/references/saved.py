"""A saved model in the place of a quantum code: as another model's baseline, or as its reference."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from zipfile import is_zipfile

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from ase_decaf.model.force_field import ForceField
from ase_decaf.model.formats.archive import MODEL
from ase_decaf.model.lost import lost_above
from ase_decaf.model.potential import Potential
from ase_decaf.structures.results import BORN

DIGITS = 16  # of a SHA-256 digest, as for a network


def model_file(spec: str) -> Path | None:
    """The file of the model that a SPEC names, if that is the path of a model or of a store."""
    path = Path(spec).expanduser()
    if os.path.isdir(path) and (path / "store.json").exists():
        if not (path / MODEL).exists():
            raise ValueError(f"the store {spec} has no model yet: make one with ase-decaf fit {spec}")
        return (path / MODEL).resolve()
    return path.resolve() if path.suffix == ".decaf" or (os.path.isfile(path) and is_zipfile(path)) else None


def digest_of(potential: Potential) -> str:
    """What tells this model's predictions from those of all others. Saving it again leaves that the same."""
    digest = hashlib.sha256("{} {}".format(*potential.scope.baseline).encode())
    for _, array in sorted(potential.arrays().items()):
        digest.update(array.tobytes())
    return digest.hexdigest()[:DIGITS]


class SavedModel(Calculator):
    """If it is ``checked``, it refuses a structure where it is lost, since its answers are then labels."""

    def __init__(self, force_field: ForceField, checked: bool) -> None:
        super().__init__(weights=digest_of(force_field.potential))
        self._force_field = force_field
        self._checked = checked
        scope = force_field.potential.scope
        given = {"energy", "forces", "stress", *scope.properties} - {BORN}
        self.implemented_properties = sorted(given if scope.settles_stress else given - {"stress"})

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Fill ``results``."""
        super().calculate(atoms, properties, system_changes)
        potential = self._force_field.potential
        if self._checked:
            potential.scope.check_asked(self.atoms)
        results = self._force_field.predict(self.atoms, self._checked, dipole=True)
        largest = np.max(results.get("forces_std", 0.0))
        if largest > lost_above(0.0, potential.calibration, len(self.atoms)):
            raise ValueError(
                f"the model is itself lost, since forces_std is {largest:.3g} eV/Å: "
                "first let it learn these conditions from its own reference"
            )
        self.results = {name: x for name, x in results.items() if name in self.implemented_properties}
