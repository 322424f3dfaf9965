"""The ASE calculator: it predicts, and asks the reference when it is unsure."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

if TYPE_CHECKING:
    from ase_decaf.model import Model


class NotAvailable(PropertyNotImplementedError, ValueError):
    """A property that this structure does not have, or that no label has taught."""


class DECAF(Calculator):
    """A Gaussian-process force field that learns from a reference calculator as it is used.

    Args:
        model: A ``Model`` or the path of one. By default it starts from nothing.
        reference: Any ASE calculator. Without one, the model only predicts.
        threshold: In eV/Å. The reference is asked when the largest ``forces_std`` exceeds it. With no
            reference, that gives one warning.
        store: A folder that keeps the labels and the model, and resumes from them.
        baseline: A cheap calculator. The model then learns the reference's difference from it.
        uncertainty: ``False`` skips ``forces_std``, and is about three times faster. Not with a reference.

    Besides ASE's, ``results`` holds ``forces_std``, the expected length of each atom's force error in eV/Å,
    and ``from_reference``, which tells whether they are the reference's own.
    """

    implemented_properties = ["energy", "free_energy", "energies", "forces", "stress", "dipole"]
    _threshold: float

    def __init__(
        self,
        model: "Model | str | os.PathLike[str] | None" = None,
        reference: Any = None,
        threshold: float = 0.1,
        store: str | os.PathLike[str] | None = None,
        *,
        baseline: Any = None,
        uncertainty: bool = True,
    ) -> None:
        from ase_decaf.learning.learner import Learner
        from ase_decaf.learning.stencil import Stencil

        super().__init__()
        self.threshold = threshold
        for role, calculator in (("reference", reference), ("baseline", baseline)):
            if calculator is not None and (
                isinstance(calculator, type) or not hasattr(calculator, "get_forces")
            ):
                raise ValueError(f"the {role} must be an ASE calculator object, not {calculator!r}")
        if model is None and reference is None and store is None:
            raise ValueError("DECAF needs a model to predict with, or a reference to learn from")
        if reference is not None and not uncertainty:
            raise ValueError("uncertainty=False is for a calculator with no reference: learning needs it")
        self._learner = Learner(model, reference, store, baseline)
        self._stencil = Stencil(self._learner)
        self._uncertainty, self._frozen, self._warned = uncertainty, False, False
        self._dipole = False

    @property
    def threshold(self) -> float:
        """In eV/Å. It may be changed between steps."""
        return self._threshold

    @threshold.setter
    def threshold(self, value: float) -> None:
        if not isinstance(value, Real) or not float(value) >= 0:
            raise ValueError(
                f"the threshold must be a number of eV/Å that is not negative or NaN, not {value!r}"
            )
        self._threshold = float(value)

    @property
    def model(self) -> "Model":
        """The model learned so far."""
        return self._learner.model

    @property
    def reference(self) -> Any:
        """The reference calculator itself, or ``None``."""
        return self._learner.reference

    @property
    def store(self) -> Path | None:
        """The folder that this calculator writes to."""
        return self._learner.store.path if self._learner.store else None

    @property
    def reference_calls(self) -> int:
        """Reference calculations made by this calculator."""
        return self._learner.calls

    @property
    def reference_seconds(self) -> float:
        """The wall time that they took."""
        return self._learner.seconds

    @property
    def last_check(self) -> tuple[np.ndarray, np.ndarray] | None:
        """``forces_std`` and the true errors, each (n_atoms,) eV/Å, before the last label was learned."""
        return self.model._last_check

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Fill ``results``. Asking a further property of one structure never costs a reference call."""
        atoms = self.atoms if atoms is None else atoms
        if "dipole" in properties and atoms.pbc.any():
            raise NotAvailable("a periodic structure has no dipole: it would depend on the choice of cell")
        if "stress" in properties and not (atoms.pbc.any() and atoms.cell.rank == 3):
            raise NotAvailable("stress needs a periodic structure with three cell vectors")
        self._dipole |= "dipole" in properties  # Once wanted, it is worked out along with the forces.
        if system_changes or not self.results:
            self.results = {}
            self._keep(atoms, self._answer(atoms, self._dipole))
        if any(name not in self.results for name in properties):
            self._complete(atoms, properties)

    def ask(self, atoms: Atoms) -> dict[str, Any]:
        """The reference's results for a structure, however sure the model is. They are stored and learned."""
        from ase_decaf.model.labels import structure_key

        if self.reference is None:
            raise ValueError("this calculator has no reference to ask")
        self._learner.check(atoms)
        self.results = {}
        results = _exact(self._learner.recall(structure_key(atoms)) or self._learner.ask(atoms))
        self._keep(atoms, results)
        self._stencil.centre_on(atoms, exact=True)
        return dict(results)

    @contextmanager
    def frozen(self) -> Iterator[Self]:
        """Hold the surface still: within ``with calc.frozen():`` the model alone answers, however unsure."""
        before, self._frozen, self.results = self._frozen, True, {}
        try:
            yield self
        finally:
            self._frozen, self.results = before, {}

    def close(self) -> None:
        """Let another writer use the store. The reference is left as it is."""
        self._learner.close()

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """What differs from the last structure. ASE's own comparison would take a third of a step."""
        last = self.atoms
        if last is None or len(last) != len(atoms):
            return list(all_changes)
        keys = ("numbers", "positions", "initial_charges", "initial_magmoms")
        pairs = {key: (last.arrays.get(key), atoms.arrays.get(key)) for key in keys}
        pairs |= {"cell": (last.cell.array, atoms.cell.array), "pbc": (last.pbc, atoms.pbc)}
        changed = [key for key, (a, b) in pairs.items() if _bytes(a) != _bytes(b)]
        return changed + [key for key in ("charge", "spin") if last.info.get(key) != atoms.info.get(key)]

    def set(self, **options: Any) -> dict[str, Any]:
        """Change the ``threshold``, the only option that can change."""
        if unknown := options.keys() - {"threshold"}:
            raise ValueError(f"only the threshold can be set, not {', '.join(sorted(unknown))}")
        if options:
            self.threshold = options["threshold"]
        return options

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _answer(self, atoms: Atoms, dipole: bool) -> dict[str, Any]:
        learner = self._learner
        if self._frozen or self.reference is None:
            results = learner.predict(atoms, self._uncertainty, dipole) | {"from_reference": False}
            if not (self._frozen or self._warned):
                self._warn_of_charge(atoms)
            if not (self._frozen or self._warned) and self._is_unsure(results):
                self._warn(results, "and there is no reference to ask")
            return results
        if self._stencil.holds(atoms):
            return self._answer_displaced(atoms, dipole)
        from ase_decaf.model.labels import structure_key

        learner.check(atoms)
        key = structure_key(atoms)
        label = learner.recall(key)
        if label is None and learner.model._knows_forces(atoms) and not learner.is_audit(key, self.threshold):
            results = learner.predict(atoms, True, dipole) | {"from_reference": False}
            if not self._is_unsure(results):
                self._stencil.centre_on(atoms, exact=False)
                return results
        results = _exact(label or learner.ask(atoms))
        self._stencil.centre_on(atoms, exact=True)
        return results

    def _answer_displaced(self, atoms: Atoms, dipole: bool) -> dict[str, Any]:
        """Finite differences stay on the surface that answered at their centre."""
        from ase_decaf.model.labels import structure_key

        learner = self._learner
        if self._stencil.exact:
            return _exact(learner.recall(structure_key(atoms)) or learner.ask(atoms))
        results = learner.predict(atoms, True, dipole) | {"from_reference": False}
        if not self._warned and self._is_unsure(results):
            self._warn(
                results, "but the model is held still during finite differences: see ase_decaf.workflows.vib"
            )
        return results

    def _complete(self, atoms: Atoms, properties: Sequence[str]) -> None:
        """Add from the model what the first answer lacks, such as a label's per-atom energies."""
        predicted = self._learner.predict(atoms, False, "dipole" in properties)
        if "energies" in predicted and "energy" in self.results:
            predicted["energies"] += (self.results["energy"] - predicted["energy"]) / len(atoms)
        for name in (name for name in properties if name not in self.results):
            if name not in predicted:
                taught = ", ".join(self.model.properties)
                raise NotAvailable(
                    f"this model cannot give the {name} of this structure (its labels have {taught})"
                )
            self.results[name] = predicted[name]

    def _keep(self, atoms: Atoms, results: dict[str, Any]) -> None:
        if "energy" in results:
            results["energy"] = results["free_energy"] = float(results["energy"])
        self.atoms, self.results = atoms.copy(), results

    def _is_unsure(self, results: dict[str, Any]) -> bool:
        return "forces_std" in results and not results["forces_std"].max() <= self.threshold

    def _warn_of_charge(self, atoms: Atoms) -> None:
        if "charge" in atoms.info or atoms.has("initial_charges"):
            try:
                self.model._labels.check(atoms)
            except ValueError as error:
                self._warned = True
                warnings.warn(str(error), stacklevel=6)

    def _warn(self, results: dict[str, Any], why: str) -> None:
        self._warned = True
        message = (
            f"forces_std is {results['forces_std'].max():.3g} eV/Å, above the threshold of {self.threshold:g}"
        )
        warnings.warn(f"{message}, {why}", stacklevel=6)


def _exact(values: dict[str, Any]) -> dict[str, Any]:
    return values | {"forces_std": np.zeros(len(values["forces"])), "from_reference": True}


def _bytes(array: np.ndarray | None) -> bytes | None:
    return None if array is None else array.tobytes()
