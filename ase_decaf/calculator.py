"""The ASE calculator: it predicts, and asks the reference when it is unsure."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

from ase_decaf.structures.extent import NO_BULK_DIPOLE, UNBONDED, Extent
from ase_decaf.structures.results import BORN, Results, for_users

if TYPE_CHECKING:
    from ase_decaf.learning.ledger import Errors
    from ase_decaf.learning.model import Model
    from ase_decaf.learning.threshold import Setting
    from ase_decaf.model.lost import Doubts


class NotAvailable(PropertyNotImplementedError, ValueError):
    """A property that this structure does not have, or that no label has taught."""


class DECAF(Calculator):
    """A Gaussian-process force field that learns from a reference calculator as it is used.

    Args:
        model: A ``Model`` or the path of one. By default it starts from nothing.
        reference: Any ASE calculator. Without one, the model only predicts.
        threshold: In eV/Å. The reference is asked when the largest ``forces_std`` exceeds it, or the
            energy or the stress is in like doubt. ``"auto"`` is 0.1, and rises if the model or the reference
            cannot be so precise. Routine checks, which thin out as labels add up, ask it too. With no
            reference such steps are counted in ``doubts``, and five times the threshold raises ``ModelLost``.
        store: A folder that keeps the labels and the model, and resumes from them.
        baseline: A cheap calculator, its name such as ``"xtb"`` or ``"sevennet"``, or the path of a model.
            The model learns how much of it to use, and what remains. A saved model makes a named one itself.
        uncertainty: ``False`` skips the expected errors, and is faster. Not with a reference.
        same_reference: Vouches that the reference has the level of theory of the labels in the model and
            the store, although its settings look different.
        accuracy: In eV/Å. Routine checks go on until the mean force error is this low, and then thin out.
        call_timeout: In seconds. A call that takes longer is ended, and counts as a failure. By default the
            limit is 30 times the longest call so far, and at least two minutes.
        max_atoms: The largest structure that the reference may be asked about. The model learns a larger
            one from pieces that are cut from it, and answers every step of it. By default nothing is cut.

    Besides ASE's, ``results`` holds ``forces_std``, the expected length of each atom's force error in eV/Å,
    ``energy_std`` and ``stress_std``, and ``from_reference``, which tells whether they are the reference's.
    Born charges are worked out only when they are asked for, with ``get_property("born_effective_charges")``.
    """

    implemented_properties = [
        "energy",
        "free_energy",
        "energies",
        "forces",
        "stress",
        "stresses",
        "dipole",
        BORN,
    ]

    def __init__(
        self,
        model: "Model | str | os.PathLike[str] | None" = None,
        reference: Any = None,
        threshold: "Setting" = "auto",
        store: str | os.PathLike[str] | None = None,
        *,
        baseline: Any = None,
        uncertainty: bool = True,
        same_reference: bool = False,
        accuracy: float | None = None,
        call_timeout: float | None = None,
        max_atoms: int | None = None,
    ) -> None:
        from ase_decaf.learning.cutting import checked_max_atoms
        from ase_decaf.learning.learner import Learner
        from ase_decaf.learning.monitor import Monitor
        from ase_decaf.learning.policy import Policy

        super().__init__()
        self.monitor = Monitor(threshold, accuracy)  # This and the next two are for the package's jobs.
        self.monitor.is_watching = uncertainty
        if reference is not None and (isinstance(reference, type) or not hasattr(reference, "get_forces")):
            raise ValueError(f"the reference must be an ASE calculator object, not {reference!r}")
        if model is None and reference is None and store is None:
            raise ValueError("DECAF needs a model to predict with, or a reference to learn from")
        if reference is not None and not uncertainty:
            raise ValueError("uncertainty=False is for a calculator with no reference: learning needs it")
        if reference is None and accuracy is not None:
            raise ValueError("an accuracy needs a reference to learn from")
        if reference is None and max_atoms is not None:
            raise ValueError("max_atoms limits the calls of a reference, and none is given")
        max_atoms = checked_max_atoms(max_atoms)
        self.learner = Learner(model, reference, store, baseline, same_reference, call_timeout, max_atoms)
        self.policy = Policy(self.learner, self.monitor)
        self._dipole = False

    @property
    def threshold(self) -> float:
        """The one in force, in eV/Å. It may be set between steps, to a number or to ``"auto"``."""
        return self.monitor.limit(self.learner.potential)

    @threshold.setter
    def threshold(self, value: "Setting") -> None:
        from ase_decaf.learning.threshold import Threshold

        self.monitor.threshold = Threshold(value)

    @property
    def accuracy(self) -> float | None:
        """The mean force error that is asked for, in eV/Å, or ``None``. It may be set between steps."""
        return self.monitor.schedule.accuracy

    @accuracy.setter
    def accuracy(self, value: float | None) -> None:
        from ase_decaf.learning.schedule import checked_accuracy

        self.monitor.schedule.accuracy = checked_accuracy(value)

    @property
    def errors(self) -> "Errors | None":
        """The real error of the steps that the model has answered, or ``None`` before the first check."""
        return self.monitor.ledger.errors

    @property
    def doubts(self) -> "Doubts":
        """How unsure the model has been on the steps that it has answered."""
        return self.monitor.doubts

    @property
    def model(self) -> "Model":
        """The model learned so far."""
        return self.learner.model

    @property
    def reference(self) -> Any:
        """The reference calculator itself, or ``None``."""
        return self.learner.labeller.reference

    @property
    def store(self) -> Path | None:
        """The folder that this calculator writes to."""
        store = self.learner.labeller.store
        return store.path if store else None

    @property
    def reference_calls(self) -> int:
        """Reference calculations made by this calculator, failed ones included."""
        return self.learner.labeller.calls

    @property
    def reference_seconds(self) -> float:
        """The wall time that they took."""
        return self.learner.labeller.seconds

    @property
    def last_check(self) -> tuple[np.ndarray, np.ndarray] | None:
        """``forces_std`` and the true errors, each (n_atoms,) eV/Å, before the last label was learned."""
        miss = self.policy.last_miss
        return None if miss is None else (miss.expected, miss.lengths)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Fill ``results``. Asking a further property of one structure never costs a reference call."""
        atoms = self.atoms if atoms is None else atoms
        if "dipole" in properties and Extent.of(atoms, UNBONDED).is_bulk:
            raise NotAvailable(NO_BULK_DIPOLE)
        if "stresses" in properties:
            properties = [*properties, "stress"]
        if "stress" in properties and not (atoms.pbc.any() and atoms.cell.rank == 3):
            raise NotAvailable("stress needs a periodic structure with three cell vectors")
        self._dipole |= "dipole" in properties  # Once wanted, it is worked out along with the forces.
        if system_changes or not self.results:
            self.results = {}
            self._keep(atoms, self.policy.answer(atoms, self._dipole))
        if any(name not in self.results for name in properties):
            self._complete(atoms, properties)

    def ask(self, atoms: Atoms) -> Results:
        """The reference's results for a structure, however sure the model is. They are stored and learned.

        A calculation that fails raises ``ReferenceFailed``, and is not tried again.
        """
        if self.reference is None:
            raise ValueError("this calculator has no reference to ask")
        self.results = {}
        results = self.policy.ask(atoms, insists=False)
        if "energy" in results:
            results.setdefault("free_energy", results["energy"])
        self._keep(atoms, results.copy())
        return results

    @contextmanager
    def frozen(self) -> Iterator[Self]:
        """Hold the surface still: within ``with calc.frozen():`` the model alone answers, however unsure."""
        before = self.policy.frozen
        self.policy.frozen = True
        self.results = {}
        try:
            yield self
        finally:
            self.policy.frozen = before
            self.results = {}

    def close(self) -> None:
        """Let another writer use the store. The reference is left as it is."""
        self.learner.close()

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """What differs from the last structure. ASE's own comparison would take a third of a step."""
        last = self.atoms
        if last is None or len(last) != len(atoms):
            return list(all_changes)
        keys = ("numbers", "positions", "initial_charges", "initial_magmoms")
        pairs = {key: (last.arrays.get(key), atoms.arrays.get(key)) for key in keys}
        pairs |= {"cell": (last.cell.array, atoms.cell.array), "pbc": (last.pbc, atoms.pbc)}
        changed = [key for key, (a, b) in pairs.items() if _bytes(a) != _bytes(b)]
        state = ("charge", "spin", "multiplicity")
        return changed + [key for key in state if last.info.get(key) != atoms.info.get(key)]

    def set(self, **options: Any) -> dict[str, Any]:
        """Change the ``threshold`` or the ``accuracy``, the only options that can change."""
        if unknown := options.keys() - {"threshold", "accuracy"}:
            raise ValueError(
                f"only the threshold and the accuracy can be set, not {', '.join(sorted(unknown))}"
            )
        for name, value in options.items():
            setattr(self, name, value)
        return options

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _complete(self, atoms: Atoms, properties: Sequence[str]) -> None:
        """Add from the model what the first answer lacks, such as a label's per-atom energies."""
        potential = self.learner.potential
        predicted: dict[str, Any] = dict(self.learner.predict(atoms, False, "dipole" in properties))
        if "stress" in properties and (advice := self._why_no_stress()):
            raise NotAvailable(f"no label has a stress: {advice}")
        if "stress" in properties and (problem := potential.scope.stress_problem):
            raise NotAvailable(f"the model cannot give a stress, because {problem}")
        if "energies" in predicted and "energy" in self.results:
            predicted["energies"] += (self.results["energy"] - predicted["energy"]) / len(atoms)
        if "stresses" in properties and (shares := potential.stresses(atoms)) is not None:
            total = self.results.get("stress", predicted["stress"])
            predicted["stresses"] = shares + (total - shares.sum(axis=0)) / len(atoms)
        if BORN in properties:
            self.results.update(potential.born_charges(atoms, True))
        for name in (name for name in properties if name not in self.results):
            if (
                name == "dipole"
                and name not in predicted
                and (why := self.learner.labeller.dipole_problem(atoms))
            ):
                raise NotAvailable(why)
            if name not in predicted:
                taught = ", ".join(self.model.properties)
                raise NotAvailable(
                    f"this model cannot give the {name} of this structure (its labels have {taught})"
                )
            self.results[name] = predicted[name]

    def _keep(self, atoms: Atoms, results: Results) -> None:
        if "energy" in results:  # A label has two with smearing, and only one lies on the model's surface.
            results["energy"] = results["free_energy"] = self.learner.on_surface(results)
        if "stress" in results and (self._why_no_stress() or self.learner.potential.scope.stress_problem):
            del results["stress"]
        self.atoms = atoms.copy()
        self.results = dict(for_users(results))

    def _why_no_stress(self) -> str | None:
        """What the reference's input lacks, if that is why no label has taught the stress."""
        taught = "stress" in self.learner.trainer.scope.properties
        return None if taught else self.learner.labeller.stress_advice


def _bytes(array: np.ndarray | None) -> bytes | None:
    return None if array is None else array.tobytes()
