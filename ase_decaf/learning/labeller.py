"""The labeller: it runs the reference, and keeps every answer, in the store if there is one."""

import time
from copy import deepcopy
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf.learning.records import reference_results
from ase_decaf.learning.store import Store, failed_structure
from ase_decaf.references.calling import offers
from ase_decaf.references.dipoles import why_no_dipole
from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.references.verdicts import missing_flag
from ase_decaf.structures.extent import Extent
from ase_decaf.structures.labels import structure_key
from ase_decaf.structures.results import BORN, DIELECTRIC, Results
from ase_decaf.structures.state import total_charge
from ase_decaf.structures.writing import write_structure


class Labeller:
    """It knows no model. With no ``reference`` it only recalls."""

    def __init__(self, reference: Any) -> None:
        self.reference = reference
        self.identity = None if reference is None else identify(reference)
        self.stress_advice = missing_flag(reference, "stress")  # what its input lacks to give a stress
        self.store: Store | None = None
        self.calls = 0
        self.seconds = 0.0
        self._answers: dict[bytes, Results] = {}

    def run(self, atoms: Atoms, born: bool) -> Atoms:
        """The labelled structure, which is yet to be kept. With ``born``, it is asked for Born charges."""
        began = time.perf_counter()
        try:
            labelled = run_reference(self.reference, atoms, born)
        except ReferenceFailed as error:
            raise ReferenceFailed(
                f"{error}. Nothing was learned from reference call {self.calls + 1}; "
                f"its structure is in {self.keep_failed(atoms)}"
            ) from error.__cause__
        self.seconds += time.perf_counter() - began
        return labelled

    def keep(self, labelled: Atoms) -> Atoms:
        """Put a new label on the disk. Returns it as the store gives it back."""
        if self.store is not None:
            self.store.append(labelled)
            labelled = self.store.with_origin(labelled)
        self.remember([labelled])
        return labelled

    def keep_failed(self, atoms: Atoms) -> Path | str:
        """Where the structure of a failed calculation has been written."""
        try:
            if self.store is not None:
                return self.store.save_failed(atoms)
            path = Path(mkdtemp(prefix="ase-decaf-")) / "failed.xyz"
            write_structure(path, failed_structure(atoms))
        except OSError as error:
            return f"no file ({error})"
        return path

    def remember(self, labels: list[Atoms]) -> None:
        """Let ``recall`` find these."""
        self._answers |= {structure_key(atoms): reference_results(atoms) for atoms in labels}

    def recall(self, key: bytes) -> Results | None:
        """What the reference gave for the structure with this ``structure_key``, if it has been asked."""
        return deepcopy(self._answers.get(key))

    def knows(self, key: bytes) -> bool:
        """Whether it has been asked."""
        return key in self._answers

    def are_labels(self, forces: list[np.ndarray]) -> bool:
        """Whether each of these arrays is the reference's answer for some structure, to the last bit."""
        known = {results["forces"].tobytes() for results in self._answers.values()}
        return all(array.tobytes() in known for array in forces)

    def response(self, atoms: Atoms) -> dict[str, np.ndarray]:
        """Born charges and a dielectric tensor, from one more call, if the reference lists both."""
        if not all(offers(self.reference, name) for name in (BORN, DIELECTRIC)):
            return {}
        results = run_reference(self.reference, atoms, born=True).calc.results
        self.calls += 1
        return {name: np.asarray(results[name]) for name in (BORN, DIELECTRIC) if name in results}

    def dipole_problem(self, atoms: Atoms) -> str | None:
        """Why the dipole that the reference lists is not valid for a structure with vacuum in its cell."""
        if self.reference is None or not offers(self.reference, "dipole") or Extent.of(atoms).is_bulk:
            return None
        return why_no_dipole(self.reference, atoms)

    def charged(self, atoms: Atoms) -> Atoms:
        """The structure with the reference's charge, if only the reference states one."""
        if self.identity and self.identity.get("charge") and not total_charge(atoms):
            atoms = atoms.copy()
            atoms.info["charge"] = self.identity["charge"]
        return atoms
