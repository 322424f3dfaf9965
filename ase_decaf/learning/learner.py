"""Learning on the fly: a model, its reference and its store, kept in step."""

import os
import time
import warnings
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning import opening, resuming
from ase_decaf.learning.records import reference_results
from ase_decaf.learning.store import MODEL, Store, failed_structure, read_labels
from ase_decaf.model.baseline import Baseline
from ase_decaf.model.core import Core
from ase_decaf.model.model import Model, core_of
from ase_decaf.references.calling import offers
from ase_decaf.references.dipoles import why_no_dipole
from ase_decaf.references.electrons import label_spin
from ase_decaf.references.identity import identify, warn_if_blank
from ase_decaf.references.ordering import listed_settings
from ase_decaf.references.running import BaselineFailed, ReferenceFailed, check_state, run_reference
from ase_decaf.references.verdicts import missing_flag
from ase_decaf.structures.extent import Extent
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.neighbours import check_separation
from ase_decaf.structures.provenance import Energy, Identity, Origin
from ase_decaf.structures.results import BORN, DIELECTRIC, Results, Values
from ase_decaf.structures.state import state_key, total_charge
from ase_decaf.structures.writing import write_structure

_LEAST_ATOMS = 50  # A smaller label takes as long to write as one of so many.


class Learner:
    """Nothing here depends on the steps taken, only on the labels, so a resumed run goes on as if unbroken.

    With a ``baseline`` the store holds the reference's own values, and the model learns the difference.
    """

    def __init__(
        self,
        model: Model | str | os.PathLike[str] | None,
        reference: Any,
        store: Any,
        baseline: Any,
        same_reference: bool,
    ) -> None:
        self.reference, self.baseline, self.calls, self.seconds = reference, Baseline(baseline), 0, 0.0
        self._warned_of_baseline, self._unsaved = False, 0
        self.store: Store | None = None
        self._identity: Identity | None = None if reference is None else identify(reference)
        self._same_reference = same_reference
        self.stress_advice = missing_flag(reference, "stress")
        self._checked: tuple[object, ...] = ()
        self._answers: dict[bytes, Results] = {}  # the reference's results, by structure
        source = None
        if isinstance(model, str | os.PathLike):
            source, model = model, opening.load(model)
        elif model is not None and not isinstance(model, Model):
            raise ValueError(
                f"model must be a Model or a path, not {type(model).__name__}; "
                "a calculator goes in reference="
            )
        self.model = Model() if model is None else model
        self.baseline = resuming.settled_baseline(self.model, self.baseline)
        if source is not None and not _is_of(source, store):
            opening.catch_up_with(self.model, source, self.baseline)
        if self._identity is None:
            if store is not None:  # Only reading, so a job may be running on it.
                self._catch_up(Path(store) / MODEL, read_labels(store), model is not None)
            return
        if store is not None or self.core.labels.all:
            warn_if_blank(reference)
        if same_reference:
            self.core.labels.reference = self._identity
        self.core.labels.check_reference(self._identity)
        if store is None:
            return
        self.baseline.refuse_model(Path(store).expanduser() / MODEL)
        self.store = Store(store, self.baseline)
        try:
            self.store.claim(self._identity, same_reference)
            if self._catch_up(self.store.model_path, read_labels(self.store.path), model is not None):
                self.model.save(self.store.model_path)
        except BaseException:
            self.close()
            raise

    @property
    def core(self) -> Core:
        """The inside of the model."""
        return core_of(self.model)

    def predict(
        self, atoms: Atoms, uncertainty: bool, dipole: bool, baseline: Values | None = None
    ) -> Results:
        """The model's results, with its baseline. That is run unless its values are given."""
        if self.reference is None:
            self.core.check_state(atoms)
        return self.core.predict(
            self._charged(atoms), uncertainty, dipole, baseline or self.baseline_of(atoms)
        )

    def baseline_of(self, atoms: Atoms) -> Values:
        """The baseline's values, which are empty if there is none."""
        return self.baseline.under(self.core, atoms)

    def dipole_problem(self, atoms: Atoms) -> str | None:
        """Why the dipole that the reference lists is not valid for a structure with vacuum in its cell."""
        if self.reference is None or not offers(self.reference, "dipole") or Extent.of(atoms).is_bulk:
            return None
        return why_no_dipole(self.reference, atoms)

    def on_surface(self, results: Any) -> float:
        """Of the two energies at a label, the one that the model learns and so gives at the other steps."""
        return float(results.get(self.core.labels.energy or "free_energy", results["energy"]))

    def check(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` if charge or spin are not those of the labels, or of the reference."""
        state = state_key(atoms), len(self._answers)
        if state == self._checked:
            return
        origin = self._origin(atoms)
        self.core.labels.check(self._charged(atoms), origin)
        if origin.spin is not None:  # A reference with no electrons takes no notice of the moments.
            self.core.labels.orders.check(atoms)
        if self.core.labels.reference:  # Labels from files may be in any order.
            for setting in listed_settings(self.reference):
                setting.check(atoms, (label.atoms for label in self.core.labels.all))
        check_state(self.reference, atoms)
        if self.store is not None:
            self.store.check(atoms)
        self._checked = state

    def check_reference(self, atoms: Atoms) -> None:
        """``check``, and raise a ``ValueError`` too if the reference has been given other settings."""
        assert self._identity is not None
        if (now := identify(self.reference)) != self._identity:
            if self._same_reference and self.core.labels.all:
                self.core.labels.reference = now
            self.core.labels.check_reference(now)
            if self.store is not None:
                self.store.claim(now, self._same_reference)
            self._identity, self._checked = now, ()
        self.check(atoms)

    def recall(self, key: bytes) -> Results | None:
        """What the reference gave for the structure with this key, if it has been asked."""
        return deepcopy(self._answers.get(key))

    def are_labels(self, forces: list[np.ndarray]) -> bool:
        """Whether each of these arrays is the reference's answer for some structure, to the last bit."""
        known = {results["forces"].tobytes() for results in self._answers.values()}
        return all(array.tobytes() in known for array in forces)

    def ask(self, atoms: Atoms) -> Results:
        """Run the reference, put the label on disk, learn it, and return it."""
        self.check_labelling(atoms)
        began = time.perf_counter()
        try:
            labelled = run_reference(self.reference, atoms, self.core.wants_born_charges(atoms))
        except ReferenceFailed as error:
            raise ReferenceFailed(
                f"{error}. Nothing was learned from reference call {self.calls + 1}; "
                f"its structure is in {self.keep_failed(atoms)}"
            ) from error.__cause__
        self.seconds += time.perf_counter() - began
        return self.take(atoms, labelled)

    @property
    def offers_response(self) -> bool:
        """Whether the reference lists Born charges and a dielectric tensor."""
        return all(offers(self.reference, name) for name in (BORN, DIELECTRIC))

    def ask_response(self, atoms: Atoms) -> dict[str, np.ndarray]:
        """Those two, from one more call for a structure that is a label already."""
        results = run_reference(self.reference, atoms, born=True).calc.results
        self.calls += 1
        return {name: np.asarray(results[name]) for name in (BORN, DIELECTRIC) if name in results}

    def check_labelling(self, atoms: Atoms) -> None:
        """Refuse a structure that could not be learned, before it costs a calculation."""
        check_separation(atoms)
        self.core.check_room([atoms])
        self.check(atoms)

    def take(self, atoms: Atoms, labelled: Atoms) -> Results:
        """The rest of ``ask``, once the reference has made ``labelled`` of ``atoms``, here or on a worker."""
        self.calls += 1
        if self.core.labels.all and not self.core.labels.reference:  # Refuse it before it is stored.
            with suppress(BaselineFailed):
                label = self._as_label(atoms, labelled)
                self.core.check_theory(self.baseline.lowered(label, labelled, self.core.labels))
        if self.store is not None:
            self.store.append(labelled)
            labelled = self.store.with_origin(labelled)
        # First, so that an interrupt while it is learned costs no second call.
        self._answers[structure_key(labelled)] = reference_results(labelled)
        self.core.labels.orders.note(atoms)
        self._learn(self._as_label(atoms, labelled), labelled)
        return reference_results(labelled)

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

    def close(self) -> None:
        """Bring the store's model up to date, and release the store."""
        if self.store is not None:
            try:
                self._save(1)
            finally:
                self.store.close()

    def _save(self, spacing: int) -> None:
        """Write the store's model, if that lacks so many labels."""
        if self.store is not None and self._unsaved >= spacing:
            self._unsaved = 0
            self.model.save(self.store.model_path)

    def _learn(self, label: Label, labelled: Atoms) -> None:
        try:
            label = self.baseline.lowered(label, labelled, self.core.labels)
        except BaselineFailed as error:
            self.core.last_check = None
            if not self._warned_of_baseline:
                message = f"{error}. Wherever it does, the reference answers and the model learns nothing"
                warnings.warn(message, stacklevel=3)
            self._warned_of_baseline = True
            return
        self.core.learn(label)
        self._unsaved += 1
        # The file holds every label, so a large one is written less often. Opening the store learns the rest.
        atoms_held = len(self.core.labels.all) * max(len(label.atoms), _LEAST_ATOMS)
        self._save(min(1 + atoms_held // tuning.ATOMS_FOR_A_WRITE, tuning.LEARN_ONE_BY_ONE))

    def _catch_up(self, path: Path, stored: list[Atoms], given: bool) -> bool:
        """Take up the store's model, and learn the labels it lacks. Returns whether the file is behind."""
        resumed = resuming.saved_model(path, stored)
        if resumed is not None and given and not resuming.carries_on(resumed, self.model):
            resumed = None
        if resumed is not None and self.reference is not None and not resuming.suits(resumed, self.baseline):
            resumed = None
        if resumed is not None:
            self.model, self.baseline = resumed, resuming.settled_baseline(resumed, self.baseline, path)
        self._answers |= {structure_key(atoms): reference_results(atoms) for atoms in stored}
        lagged = resuming.catch_up(self.model, stored, self.baseline)
        return bool(self.core.labels.all) and (resumed is None or lagged)

    def _origin(self, atoms: Atoms, energy: Energy | None = None) -> Origin:
        return Origin(self._identity, label_spin(self.reference, atoms), energy)

    def _as_label(self, atoms: Atoms, labelled: Atoms) -> Label:
        label = resuming.as_label(self.model, labelled)
        label.atoms.info["charge"] = total_charge(self._charged(labelled))
        return replace(label, origin=self._origin(atoms, label.origin.energy))

    def _charged(self, atoms: Atoms) -> Atoms:
        """The structure with the reference's charge, if only the reference states one."""
        if self._identity and self._identity.get("charge") and not total_charge(atoms):
            atoms = atoms.copy()
            atoms.info["charge"] = self._identity["charge"]
        return atoms


def _is_of(model: str | os.PathLike[str], store: Any) -> bool:
    """Whether the path of a model is that of this store, or of its model."""
    folder = opening.store_behind(model)
    return folder is not None and store is not None and folder.resolve() == Path(store).expanduser().resolve()
