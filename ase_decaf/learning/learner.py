"""Learning on the fly: the labeller's labels go to the model, and the store's model follows."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ase import Atoms

from ase_decaf import tuning
from ase_decaf.learning import resuming
from ase_decaf.learning.calls import Order
from ase_decaf.learning.inquiry import Inquiry
from ase_decaf.learning.kept import KeptPosterior
from ase_decaf.learning.labeller import CallFailed, Labeller, by_structure
from ase_decaf.learning.model import Model, settled_baseline
from ase_decaf.learning.schedule import BudgetSpent
from ase_decaf.learning.store import MODEL, Store, read_labels
from ase_decaf.model.calibration import Miss
from ase_decaf.model.force_field import ForceField
from ase_decaf.model.inference.sizes import TooLarge
from ase_decaf.model.potential import Potential
from ase_decaf.model.trainer import Trainer
from ase_decaf.references.baseline import Baseline
from ase_decaf.references.electrons import label_spin
from ase_decaf.references.identity import identify, warn_if_blank
from ase_decaf.references.ordering import listed_settings
from ase_decaf.references.running import BaselineFailed, check_state
from ase_decaf.structures.extent import is_molecule
from ase_decaf.structures.labels import Label, structure_key
from ase_decaf.structures.neighbours import check_separation
from ase_decaf.structures.provenance import Energy, Origin
from ase_decaf.structures.results import Results, Values
from ase_decaf.structures.standing import standing_of
from ase_decaf.structures.state import state_key, total_charge

_LEAST_ATOMS = 50  # A smaller label takes as long to write as one of so many.


class Answer(NamedTuple):
    """What came of asking the reference about a structure."""

    results: Results | None  # ``None`` if its label was a mistake
    miss: Miss | None = None  # how wrong the model was about the true label, just before it learned that
    key: bytes = b""  # of that label, which may be of a structure very near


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
        call_timeout: float | None = None,
        max_atoms: int | None = None,
    ) -> None:
        self.max_atoms = max_atoms
        self.cuttable: set[str] = set()  # the compositions that have passed the checks for pieces
        given = Baseline(baseline)
        self.labeller = Labeller(reference, call_timeout)
        self.model, self.baseline = resuming.opened(model, given, store)
        self._same_reference = same_reference
        self._misses: dict[bytes, Miss] = {}  # of the labels that were learned on resuming
        self.retracted: list[bytes] = []  # the keys of the labels that it has learned and then found wrong
        self._reviewed = self.trainer.solver.n_built
        self._checked: tuple[object, ...] = ()
        self._unsaved = 0
        self._kept: KeptPosterior | None = None
        self._in_batch = False
        self._warned_of_baseline = False
        if (identity := self.labeller.identity) is None:
            if store is not None:  # Only reading, so a job may be running on it.
                self._resume(Path(store), model is not None)
            return
        self.trainer.require_its_labels()
        if store is not None or self.trainer.scope.count:
            warn_if_blank(reference)
        if same_reference:
            self.trainer.amend(reference=identity)
        self.trainer.scope.check_reference(identity)
        if store is None:
            return
        self.baseline.refuse_model(Path(store).expanduser() / MODEL)
        self.labeller.open(opened := Store(store, self.baseline))
        self._kept = KeptPosterior(opened.posterior_path)
        try:
            opened.claim(identity, same_reference)
            if self._resume(opened.path, model is not None):
                self._save(0)
        except BaseException:
            self.close()
            raise

    @property
    def trainer(self) -> Trainer:
        """The model's."""
        return self.model.trainer

    @property
    def potential(self) -> Potential:
        """The model's surface as it stands now."""
        return self.trainer.potential

    @property
    def force_field(self) -> ForceField:
        """The same on its baseline."""
        return ForceField(self.potential, self.baseline)

    def predict(self, atoms: Atoms, uncertainty: bool, dipole: bool, under: Values | None = None) -> Results:
        """The force field's results, in the reference's charge. With none, the state must be the labels'."""
        force_field = self.force_field
        if self.labeller.reference is None:
            force_field.potential.scope.check_asked(atoms)
        under = under or force_field.baseline_of(atoms)
        return force_field.predict(self.labeller.charged(atoms), uncertainty, dipole, under)

    def on_surface(self, results: Any) -> float:
        """Of the two energies at a label, the one that the model learns and so gives at the other steps."""
        return float(results.get(self.trainer.scope.energy or "free_energy", results["energy"]))

    def why_ask(self, atoms: Atoms, to_test_theory: bool) -> str | None:
        """Why the model cannot answer for this structure, however sure it would be."""
        scope = self.potential.scope
        if not scope.knows_forces(atoms):
            return "the model has no forces for one of these elements"
        if state := scope.new_state(atoms):
            return state
        if scope.reference:
            return None
        if to_test_theory and "energy" in scope.properties:
            return "the model has no record of its labels' level of theory"
        has_stress = "stress" in getattr(self.labeller.reference, "implemented_properties", ())
        if has_stress and not (scope.settles_stress or self.labeller.stress_advice or is_molecule(atoms)):
            return "the model's labels do not determine the stress"
        return None

    def check(self, atoms: Atoms) -> None:
        """Raise a ``ValueError`` if charge or spin are not those of the labels, or of the reference."""
        state = state_key(atoms), self.labeller.calls
        if state == self._checked:
            return
        reference = self.labeller.reference
        scope = self.trainer.scope
        origin = self._origin(atoms)
        scope.check(self.labeller.charged(atoms), origin)
        if origin.spin is not None:  # A reference with no electrons takes no notice of the moments.
            scope.orders.check(atoms)
        if scope.reference:  # Labels from files may be in any order.
            for setting in listed_settings(reference):
                setting.check(atoms, (label.atoms for label in self.trainer.labels.all))
        check_state(reference, atoms)
        if self.labeller.store is not None:
            self.labeller.store.check(atoms)
        self._checked = state

    def crowd(self, atoms: Atoms) -> float:
        """How many pieces the structure would fill, or 1 if it is not cut."""
        return max(len(atoms) / (self.max_atoms or math.inf), 1.0)

    def is_too_large(self, atoms: Atoms) -> bool:
        """Whether the reference may be asked only about pieces of it."""
        return self.crowd(atoms) > 1

    def check_labelling(self, atoms: Atoms) -> None:
        """Refuse a structure that could not be learned, before it costs a calculation."""
        if self.is_too_large(atoms):
            raise ValueError(
                f"this needs the reference's own answer for all {len(atoms):,} atoms, and max_atoms is "
                f"{self.max_atoms}. Pieces serve md, LAMMPS and ASE's own dynamics and optimisers"
            )
        check_separation(atoms)
        self.trainer.check_room([atoms])
        self.check(atoms)

    def label(self, atoms: Atoms, tries: int) -> Answer:
        """From the structure's label. A new one is made, vetted and learned, or raises ``CallFailed``."""
        self._follow_reference()
        self.check(atoms)
        if self.labeller.knows(key := structure_key(atoms)):
            return Answer(self.labeller.recall(key), self._misses.get(key), key)
        if known := self.labeller.labels.get(key):  # It is wrong, or a job was killed while it was in doubt.
            return self._learn(known, self._inquiry.vetted(known))
        self.check_labelling(atoms)
        [born] = self.trainer.wants_born_charges([atoms])
        return self.take(self.labeller.calculate(Order(atoms, born), tries))

    def fetch(
        self,
        structures: Sequence[Atoms],
        stop: Callable[[], bool] = bool,
        on_arrival: Callable[[], None] = lambda: None,
    ) -> None:
        """Have the new ones of these labelled side by side. Each is learned when ``label`` asks for it."""
        new = list({structure_key(x): x for x in structures if self.labeller.is_new(x)}.values())
        if not new or (self.trainer.scope.count and not self.trainer.scope.reference):
            return  # ``take`` must test the level of theory before a label is stored.
        self._follow_reference()
        for atoms in new:
            self.check_labelling(atoms)
        orders = list(map(Order, new, self.trainer.wants_born_charges(new)))
        self._in_batch = True
        self.labeller.fetch(orders, stop, on_arrival)

    def end_batch(self) -> None:
        """Learn what has been fetched and not asked for, as after a job that was killed."""
        if not self._in_batch:
            return
        if left := list(self.labeller.arrived.values()):
            for labelled in left:
                self.labeller.keep(labelled)
            self._misses |= resuming.catch_up(self.model, left, self.baseline, screens=False)
            self._unsaved += len(left)
            self._reviewed = -1
        self._save(1)
        if self.labeller.store is not None:
            self.labeller.store.close_batch()
        self._in_batch = False

    def refit(self) -> None:
        """Fit afresh to all the labels. The calibration then forgets the errors of a far younger model."""
        with suppress(TooLarge):
            self.trainer.fit(self.trainer.labels.extended([]))
            self._save(0)
            self.review()

    def insist(self, atoms: Atoms, goes_round: bool) -> Answer:
        """``label``, with results for this very structure. Unless it ``goes_round`` them, failures raise."""
        answer = Answer(None)
        with suppress(*[CallFailed] * goes_round):
            answer = self.label(atoms, 2 if goes_round else self.labeller.failures[structure_key(atoms)] + 1)
        if answer.results is not None:
            return answer
        mean = self._learn(atoms, self._inquiry.mean_at(atoms))
        return answer._replace(results=mean.results) if answer.miss else mean

    def take(self, labelled: Atoms) -> Answer:
        """Keep, vet and learn what the reference has given, here or on a worker."""
        if self.trainer.scope.count and not self.trainer.scope.reference:  # Refuse it before it is stored.
            with suppress(BaselineFailed):
                self.trainer.check_theory(self._as_label(labelled))
        labelled = self.labeller.keep(labelled)  # First, so that an interrupt costs no second call.
        self.trainer.amend(orders=self.trainer.scope.orders.including([labelled]))
        return self._learn(labelled, self._inquiry.vetted(labelled))

    def review(self) -> None:
        """After each rebuild, look for mistakes that were learned while the model was too young to know."""
        if self._reviewed == self.trainer.solver.n_built:
            return
        with suppress(CallFailed, BudgetSpent):
            self._inquiry.review(self._absorb, self.retracted)
        self._reviewed = self.trainer.solver.n_built

    def close(self) -> None:
        """Bring the store's model up to date, and release the store."""
        if self.labeller.store is not None:
            try:
                self._save(1, lag=0)
            finally:
                self.labeller.store.close()

    def _follow_reference(self) -> None:
        """Raise a ``ValueError`` if the reference has been given another level of theory."""
        if (now := identify(self.labeller.reference)) == self.labeller.identity:
            return
        if self._same_reference and self.trainer.scope.count:
            self.trainer.amend(reference=now)
        self.trainer.scope.check_reference(now)
        if self.labeller.store is not None:
            self.labeller.store.claim(now, self._same_reference)
        self.labeller.identity = now
        self._checked = ()

    @property
    def _inquiry(self) -> Inquiry:
        return Inquiry(self.labeller, self.trainer, self._as_label)

    def _learn(self, atoms: Atoms, true: list[Atoms]) -> Answer:
        """Learn the labels that have come of asking about this structure."""
        misses = [self._absorb(labelled) for labelled in true]
        before = len(self.retracted)
        if true and true[0] is atoms and standing_of(atoms):
            self._reviewed = -1  # What made a true label so surprising may be an older mistake.
        self.review()
        # The file holds every label, so a large one is written less often. Opening the store learns the rest.
        atoms_held = self.trainer.scope.count * max(len(atoms), _LEAST_ATOMS)
        spacing = min(1 + atoms_held // tuning.ATOMS_FOR_A_WRITE, tuning.LEARN_ONE_BY_ONE)
        self._save(spacing if len(self.retracted) == before else 0)
        if not self.labeller.arrived:
            self.end_batch()
        results = self.labeller.recall(structure_key(atoms))
        return Answer(results, misses[0], structure_key(true[0])) if true else Answer(results)

    def _absorb(self, labelled: Atoms) -> Miss | None:
        if self.trainer.labels.of(structure_key(labelled)) and standing_of(labelled):
            return None  # An inquiry has come upon it again.
        try:
            label = self._as_label(labelled)
        except BaselineFailed as error:
            if not self._warned_of_baseline:
                message = f"{error}. Wherever it does, the reference answers and the model learns nothing"
                warnings.warn(message, stacklevel=3)
            self._warned_of_baseline = True
            return None
        self._unsaved += 1
        return self.trainer.learn(label)

    def _save(self, spacing: int, lag: int = tuning.LEARN_ONE_BY_ONE) -> None:
        """Write the store's model if it lacks so many labels, and the posterior if it lacks over ``lag``."""
        if self.labeller.store is not None and self._unsaved >= spacing:
            self._unsaved = 0
            self.model.save(self.labeller.store.model_path)
        if self._kept and not self._unsaved:
            self._kept.follow(self.trainer, lag)

    def _resume(self, folder: Path, keeps_given: bool) -> bool:
        """Take up the store's model, and learn the labels it lacks. Returns whether the file is behind."""
        stored = read_labels(folder)
        required = self.baseline if self.labeller.reference is not None else None
        saved = resuming.saved_model(folder / MODEL, stored, self.model if keeps_given else None, required)
        if saved is not None:
            self.model = saved
            self.baseline = settled_baseline(saved, self.baseline, folder / MODEL)
            if self._kept:
                self._kept.take_up(self.trainer)
        if (store := self.labeller.store) and (first := store.before_batch) is not None:
            self._in_batch = True
            learned = self.trainer.labels.of
            self.labeller.arrived = by_structure(x for x in stored[first:] if not learned(structure_key(x)))
            stored = [x for x in stored if structure_key(x) not in self.labeller.arrived]
        self.labeller.labels = by_structure(stored)
        solver, before = self.trainer.solver, self.trainer.scope.count
        self._misses = resuming.catch_up(self.model, stored, self.baseline, screens=required is None)
        has_changed = self.trainer.solver is not solver or self.trainer.scope.count > before
        self._reviewed = -1 if has_changed else solver.n_built
        return has_changed or (saved is None and before > 0)

    def _origin(self, atoms: Atoms, energy: Energy | None = None) -> Origin:
        return Origin(self.labeller.identity, label_spin(self.labeller.reference, atoms), energy)

    def _as_label(self, labelled: Atoms) -> Label:
        """What the model is to learn: the energy that it keeps to, less any baseline."""
        label = resuming.as_label(self.model, labelled)
        label.atoms.info["charge"] = total_charge(self.labeller.charged(labelled))
        label = replace(label, origin=self._origin(labelled, label.origin.energy))
        return self.baseline.difference(label, labelled, self.trainer.scope)
