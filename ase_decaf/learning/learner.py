"""Learning on the fly: a model, its reference and its store, kept in step."""

import os
import time
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import ase.io
import numpy as np
from ase import Atoms

from ase_decaf.fingerprint.neighbours import check_separation
from ase_decaf.learning.identity import describe, identify, stated_charge, stated_spin
from ase_decaf.learning.reference import ReferenceFailed, run_reference
from ase_decaf.learning.store import MODEL, Store, read_labels
from ase_decaf.model.file import DamagedModel, remove_drafts
from ase_decaf.model.labels import Label, structure_key, total_charge
from ase_decaf.model.model import Model

_ONE_BY_ONE = 20  # A model that lacks more of its store's labels than this is fitted afresh.


class Learner:
    """Nothing here depends on the steps taken, only on the labels, so a resumed run goes on as if unbroken.

    With a ``baseline`` the store holds the reference's own values, and the model learns the difference.
    """

    def __init__(
        self, model: Model | str | os.PathLike[str] | None, reference: Any, store: Any, baseline: Any
    ) -> None:
        self.reference, self.baseline, self.calls, self.seconds = reference, baseline, 0, 0.0
        self.store: Store | None = None
        self._charge = identify(reference).get("charge") if reference is not None else None
        self._checked: tuple[object, ...] = ()
        self._answers: dict[bytes, dict[str, np.ndarray]] = {}  # the reference's values, by structure
        if isinstance(model, str | os.PathLike):
            model = Model.load(Path(model) / MODEL if Path(model).is_dir() else model)
        elif model is not None and not isinstance(model, Model):
            raise ValueError(
                f"model must be a Model or a path, not {type(model).__name__}; "
                "a calculator goes in reference="
            )
        self.model = Model() if model is None else model
        self._match_baseline(self.model)
        if store is None:
            return
        if reference is None:  # Only reading, so a job may be running on it.
            self._catch_up(Path(store) / MODEL, read_labels(store), model is not None)
            return
        self.store = Store(store)
        try:
            self.store.claim(identify(reference))
            remove_drafts(self.store.model_path)
            if self._catch_up(self.store.model_path, self.store.labels(), model is not None):
                self.model.save(self.store.model_path)
        except BaseException:
            self.close()
            raise

    def predict(self, atoms: Atoms, uncertainty: bool, dipole: bool) -> dict[str, Any]:
        """The model's results, with the baseline's added."""
        results = self.model._predict(self._charged(atoms), uncertainty, dipole)
        results.pop("deviations", None)
        if self.baseline is not None:
            added = self._baseline_values(atoms)
            results.pop("energies", None)
            for name in ("energy", "forces", "stress", "dipole"):
                if name in results and name in added:
                    results[name] = results[name] + added[name]
                else:
                    results.pop(name, None)
        return results

    def check(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` if charge or spin are not those of the labels."""
        state = (atoms.numbers.tobytes(), stated_charge(atoms), stated_spin(atoms))
        if state != self._checked:
            if self.store is not None:
                self.store.check(atoms)
            self.model._labels.check(self._charged(atoms))
            self._checked = state

    def recall(self, key: bytes) -> dict[str, Any] | None:
        """What the reference gave for the structure with this key, if it has been asked."""
        values = self._answers.get(key)
        return None if values is None else {name: value.copy()[()] for name, value in values.items()}

    def is_audit(self, key: bytes, threshold: float) -> bool:
        """Whether to test the model here although it is sure: often while checks are few, then rarely.

        The structure's key stands in for a random number.
        """
        checks = len(self.model._calibration.checks)
        rate = max(0.05 / (1 + checks) ** 2, 5e-4) * min(1.0, 0.1 / max(threshold, 1e-9))
        return int.from_bytes(key[:4], "little") < rate * 2**32

    def ask(self, atoms: Atoms) -> dict[str, Any]:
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
        self.model.learn(self._for_model(labelled))
        key = structure_key(atoms)
        self._answers[key] = Label.from_atoms(labelled).values
        if self.store is not None:
            self.model.save(self.store.model_path)
        return self.recall(key) or {}

    def close(self) -> None:
        """Release the store."""
        if self.store is not None:
            self.store.close()

    def _catch_up(self, path: Path, stored: list[Atoms], given: bool) -> bool:
        """Take up the store's model, and learn the labels it lacks. Returns whether the file is behind."""
        resumed = self._saved_model(path, given)
        if resumed is not None:
            self.model = resumed
        missing = [frame for frame in stored if not self.model._labels.of(structure_key(frame))]
        frames = [self._for_model(frame) for frame in missing]
        if len(frames) > _ONE_BY_ONE:
            self.model.fit(self.model.frames + frames)
        else:
            for frame in frames:
                self.model.learn(frame)
        self._answers = {structure_key(frame): Label.from_atoms(frame).values for frame in stored}
        return bool(self.model._labels.all) and (resumed is None or bool(frames))

    def _saved_model(self, path: Path, given: bool) -> Model | None:
        """The store's model, if it carries on from the one given. Otherwise the labels make a new one."""
        try:
            saved = Model.load(path)
        except (FileNotFoundError, DamagedModel):
            return None
        if given:
            mine = self.model
            same = (saved.forces, saved.fingerprint._to_json()) == (mine.forces, mine.fingerprint._to_json())
            if not same or not all(saved._labels.of(structure_key(x.atoms)) for x in mine._labels.distinct):
                return None
        if self.reference is not None and saved.baseline != self.model.baseline:
            return None
        self._match_baseline(saved)
        return saved

    def _match_baseline(self, model: Model) -> None:
        name = None if self.baseline is None else describe(identify(self.baseline))
        if not model._labels.all:
            model.baseline = name
        elif model.baseline is None and name is not None:
            raise ValueError(f"the model was learned without a baseline, so {name} cannot be added to it")
        elif model.baseline != name:
            instead = f", not {name}" if name else ""
            raise ValueError(
                "the model learned the difference from a baseline, "
                f"and needs baseline={model.baseline}{instead}"
            )

    def _for_model(self, labelled: Atoms) -> Atoms:
        """A label as the model learns it: with its charge, and less the baseline."""
        values = Label.from_atoms(labelled).values
        if self.baseline is not None:
            cheap = self._baseline_values(labelled)
            values = {name: value - cheap[name] for name, value in values.items() if name in cheap}
        return Label(self._charged(labelled), values).to_atoms()

    def _baseline_values(self, atoms: Atoms) -> dict[str, np.ndarray]:
        try:
            return Label.from_atoms(run_reference(self.baseline, atoms)).values
        except ReferenceFailed as error:
            raise ReferenceFailed(str(error).replace("the reference", "the baseline", 1)) from error.__cause__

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
