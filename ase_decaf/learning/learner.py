"""Learning on the fly: a model, its reference and its store, kept in step."""

import os
import time
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import ase.io
import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.fingerprint.fingerprint import to_options
from ase_decaf.learning.baseline import Baseline
from ase_decaf.learning.store import MODEL, Store, read_labels
from ase_decaf.model.core import Core
from ase_decaf.model.formats.archive import DamagedModel
from ase_decaf.model.model import Model, core_of
from ase_decaf.references.identity import identify
from ase_decaf.references.running import ReferenceFailed, run_reference
from ase_decaf.structures.labels import Label, bare_structure, structure_key
from ase_decaf.structures.neighbours import check_separation
from ase_decaf.structures.results import Results, Values, as_results
from ase_decaf.structures.state import stated_charge, stated_spin, total_charge


class Learner:
    """Nothing here depends on the steps taken, only on the labels, so a resumed run goes on as if unbroken.

    With a ``baseline`` the store holds the reference's own values, and the model learns the difference.
    """

    def __init__(
        self, model: Model | str | os.PathLike[str] | None, reference: Any, store: Any, baseline: Any
    ) -> None:
        self.reference, self.baseline, self.calls, self.seconds = reference, Baseline(baseline), 0, 0.0
        self.store: Store | None = None
        self._charge = identify(reference).get("charge") if reference is not None else None
        self._checked: tuple[object, ...] = ()
        self._answers: dict[bytes, Values] = {}  # the reference's values, by structure
        if isinstance(model, str | os.PathLike):
            model = Model.load(Path(model) / MODEL if Path(model).is_dir() else model)
        elif model is not None and not isinstance(model, Model):
            raise ValueError(
                f"model must be a Model or a path, not {type(model).__name__}; "
                "a calculator goes in reference="
            )
        self.model = Model() if model is None else model
        self.baseline.match(self.model)
        if store is None:
            return
        if reference is None:  # Only reading, so a job may be running on it.
            self._catch_up(Path(store) / MODEL, read_labels(store), model is not None)
            return
        self.store = Store(store)
        try:
            self.store.claim(identify(reference))
            if self._catch_up(self.store.model_path, self.store.labels(), model is not None):
                self.model.save(self.store.model_path)
        except BaseException:
            self.close()
            raise

    @property
    def core(self) -> Core:
        """The inside of the model."""
        return core_of(self.model)

    def predict(self, atoms: Atoms, uncertainty: bool, dipole: bool) -> Results:
        """The model's results, with the baseline's added."""
        results = self.core.predict(self._charged(atoms), uncertainty, dipole)
        results.pop("deviations", None)
        self.baseline.add_to(results, atoms)
        return results

    def check(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` if charge or spin are not those of the labels."""
        state = (atoms.numbers.tobytes(), stated_charge(atoms), stated_spin(atoms))
        if state != self._checked:
            if self.store is not None:
                self.store.check(atoms)
            self.core.labels.check(self._charged(atoms))
            self._checked = state

    def recall(self, key: bytes) -> Results | None:
        """What the reference gave for the structure with this key, if it has been asked."""
        values = self._answers.get(key)
        return None if values is None else as_results(values)

    def are_labels(self, forces: list[np.ndarray]) -> bool:
        """Whether each of these arrays is the reference's answer for some structure, to the last bit."""
        known = {values["forces"].tobytes() for values in self._answers.values()}
        return all(array.tobytes() in known for array in forces)

    def ask(self, atoms: Atoms) -> Results:
        """Run the reference, put the label on disk, learn it, and return it."""
        check_separation(atoms)  # Refuse a bad structure before it costs a calculation.
        self.check(atoms)
        began = time.perf_counter()
        try:
            labelled = run_reference(self.reference, atoms)
        except ReferenceFailed as error:
            raise ReferenceFailed(
                f"{error}. Nothing was learned from reference call {self.calls + 1}; "
                f"its structure is in {self._keep_failed(atoms)}"
            ) from error.__cause__
        self.calls += 1
        self.seconds += time.perf_counter() - began
        if self.store is not None:
            self.store.append(labelled)
        values = Label.from_atoms(labelled).values
        self.core.learn(self._for_model(labelled, values))
        self._answers[structure_key(atoms)] = values
        if self.store is not None:
            self.model.save(self.store.model_path)
        return as_results(values)

    def close(self) -> None:
        """Release the store."""
        if self.store is not None:
            self.store.close()

    def _catch_up(self, path: Path, stored: list[Atoms], given: bool) -> bool:
        """Take up the store's model, and learn the labels it lacks. Returns whether the file is behind."""
        resumed = self._saved_model(path, given)
        if resumed is not None:
            self.model = resumed
        missing = []
        for atoms in stored:
            key, values = structure_key(atoms), Label.from_atoms(atoms).values
            self._answers[key] = values
            if not self.core.labels.of(key):
                check_separation(atoms)
                missing.append(self._for_model(atoms, values))
        if len(missing) > tuning.LEARN_ONE_BY_ONE:
            self.model.fit(label.to_atoms() for label in self.core.labels.all + missing)
        else:
            for label in missing:
                self.core.learn(label)
        return bool(self.core.labels.all) and (resumed is None or bool(missing))

    def _saved_model(self, path: Path, given: bool) -> Model | None:
        """The store's model, if it carries on from the one given. Otherwise the labels make a new one."""
        try:
            saved = Model.load(path)
        except (FileNotFoundError, DamagedModel):
            return None
        if given:
            mine, its = self.core, core_of(saved)
            same = (its.forces, to_options(its.fingerprint)) == (mine.forces, to_options(mine.fingerprint))
            if not same or not all(its.labels.of(structure_key(x.atoms)) for x in mine.labels.distinct):
                return None
        if self.reference is not None and saved.baseline != self.model.baseline:
            return None
        self.baseline.match(saved)
        return saved

    def _for_model(self, labelled: Atoms, values: Values) -> Label:
        """A label as the model learns it: with its charge, and less the baseline."""
        return Label(bare_structure(self._charged(labelled)), self.baseline.subtract_from(values, labelled))

    def _charged(self, atoms: Atoms) -> Atoms:
        """The structure with the reference's charge, if only the reference states one."""
        if self._charge and not total_charge(atoms):
            atoms = atoms.copy()
            atoms.info["charge"] = self._charge
        return atoms

    def _keep_failed(self, atoms: Atoms) -> Path | str:
        try:
            if self.store is not None:
                return self.store.save_failed(atoms)
            path = Path(mkdtemp(prefix="ase-decaf-")) / "failed.xyz"
            ase.io.write(path, Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc))
        except OSError as error:
            return f"no file ({error})"
        return path
